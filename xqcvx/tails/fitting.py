"""Fit TailSpline's curves one after another, each as its own convex problem."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from xqcvx._runtime import parallel_map
from xqcvx._types import Array
from xqcvx.basis.design import Columns, Design
from xqcvx.smoothing.log_linear import fit_spread, spread_problem
from xqcvx.smoothing.sample import Sample
from xqcvx.smoothing.selection import Curve
from xqcvx.smoothing.shrinkage import Shrunk
from xqcvx.solvers.exact import solve
from xqcvx.solvers.newton import solve_smooth
from xqcvx.tails.excesses import Likelihood, ParetoTail, fit_pareto
from xqcvx.tails.model import TailModel
from xqcvx.tails.thresholds import Threshold, excesses, fit_threshold, threshold_problem
from xqcvx.tails.weighting import threshold_weights

# The tail cannot resolve fine detail, so its curves keep only this many of a term's smoothest directions.
_SCALE_WIGGLES, _INDEX_WIGGLES = 16, 8
_WIDEST_STEP = 0.55  # the least ratio of one threshold's tail probability to the one before


def fit_tail_model(
    sample: Sample, median: Curve, tails: Sequence[float], mass: float, smooth_index: bool, n_jobs: int | None
) -> TailModel:
    """`tails` are the falling exceedance probabilities of the thresholds that get a Pareto tail."""
    design, index_design = sample.design.smoothest(_SCALE_WIGGLES), sample.design.smoothest(_INDEX_WIGGLES)
    if not smooth_index:
        index_design = index_design.select(np.arange(index_design.size) == 0)
    steps = min(int(np.ceil(np.log(tails[0] / 0.5) / np.log(_WIDEST_STEP))), 5)
    body_tails = np.geomspace(0.5, tails[0], steps + 1)[1:-1].tolist()

    residuals = sample.response - sample.columns @ median.theta
    spread = fit_spread(sample, design, residuals)
    z = _standardise(sample, design, residuals, spread)

    def fit_member(tail: float) -> tuple[Threshold, ParetoTail | None]:
        threshold = fit_threshold(sample, design, z, tail)
        if tail in body_tails:
            return threshold, None
        lever = np.log(0.5 / tail)
        return threshold, fit_pareto(
            Likelihood(excesses(sample, design, z, threshold, mass), design, index_design, lever)
        )

    members = parallel_map(fit_member, [*body_tails, *tails], n_jobs, "thresholds")
    thresholds = tuple(threshold for threshold, _ in members)
    paretos = tuple(pareto for _, pareto in members if pareto)
    body = _tabulate(z, sample.weights, tails[-1])
    model = TailModel(
        sample, median, spread, thresholds, paretos, np.ones(len(tails)), body, design, index_design, mass
    )
    return replace(model, weights=threshold_weights(model))


def refit_tail_model(model: TailModel, sample: Sample, penalty_factor: float) -> TailModel:
    """The same thresholds and weights on other data, with each learnt penalty times `penalty_factor`."""
    design, lams = model.scale_design, model.median.lams * penalty_factor
    median = Curve(0.5, lams, sample.solve(0.5, lams, model.median.theta))
    residuals, spread = sample.response - sample.columns @ median.theta, model.spread.loosened(penalty_factor)
    problem = spread_problem(sample, design, residuals, spread.precision)
    spread = replace(spread, theta=solve_smooth(problem, spread.theta, sample.solver).theta)
    z = _standardise(sample, design, residuals, spread)

    def refit_threshold(old: Threshold) -> Threshold:
        curve = old.curve.loosened(penalty_factor)
        solution = solve(threshold_problem(sample, design, z, old.tail, curve.precision), sample.solver, curve.theta)
        return replace(old, curve=replace(curve, theta=solution.theta))

    thresholds = tuple(map(refit_threshold, model.thresholds))
    model = replace(model, sample=sample, median=median, spread=spread, thresholds=thresholds)
    paretos = tuple(
        fit_pareto(
            member_likelihood(model, z, j),
            replace(old, scale=old.scale.loosened(penalty_factor), index=old.index.loosened(penalty_factor)),
        )
        for j, old in enumerate(model.paretos)
    )
    return replace(model, paretos=paretos)


def member_likelihood(model: TailModel, z: Array, member: int) -> Likelihood:
    tail = excesses(model.sample, model.scale_design, z, model.thresholds[model.n_body + member], model.mass)
    return Likelihood(tail, model.scale_design, model.index_design, model.paretos[member].lever)


def cvxpy_problems(model: TailModel) -> dict[str, Any]:
    """The statement of each convex problem behind a model, at its fitted penalties and index."""
    sample, design, z = model.sample, model.scale_design, model.standardised()
    residuals = sample.response - sample.columns @ model.median.theta
    problems = {
        "median": sample.problem(0.5, model.median.lams).to_cvxpy().problem,
        "spread": spread_problem(sample, design, residuals, model.spread.precision).to_cvxpy()[0],
    }
    for j, threshold in enumerate(model.thresholds):
        problem = threshold_problem(sample, design, z, threshold.tail, threshold.curve.precision)
        problems[f"threshold {j}"] = problem.to_cvxpy().problem
    for j, pareto in enumerate(model.paretos):
        scale = member_likelihood(model, z, j).scale_problem(pareto.index.theta, pareto.scale.precision)
        problems[f"scale {model.n_body + j}"] = scale.to_cvxpy()[0]
    return problems


def _standardise(sample: Sample, design: Design, residuals: Array, spread: Shrunk) -> Array:
    return residuals * np.exp(-2 * (Columns(sample.rows, design.transform) @ spread.theta))


def _tabulate(z: Array, weights: Array, smallest_tail: float) -> Array:
    distances = np.linspace(np.log(2), -np.log(smallest_tail), 60)
    order = np.argsort(z)
    levels = (np.cumsum(weights[order]) - weights[order] / 2) / weights.sum()
    return np.array([distances, np.interp(-np.expm1(-distances), levels, z[order])])
