"""Fit TailSpline's curves one after another, each as its own convex problem."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from xqcvx._runtime import parallel_map
from xqcvx._types import Array
from xqcvx.basis.design import Columns, Design
from xqcvx.problems.quantile import QuantileProblem, on_curve_tolerance
from xqcvx.problems.scale import ScaleProblem
from xqcvx.smoothing.density import not_interpolated, pooled_density
from xqcvx.smoothing.dependence import design_effect
from xqcvx.smoothing.evidence import shrinkage_prior
from xqcvx.smoothing.log_linear import Shrunk, fit_log_scale, root_distances
from xqcvx.smoothing.sample import Sample
from xqcvx.smoothing.selection import Curve, quantile_scores
from xqcvx.solvers.exact import solve
from xqcvx.solvers.newton import solve_positive, solve_scale
from xqcvx.tails.model import TailModel, Threshold
from xqcvx.tails.pareto import P, ParetoTail, fit_pareto, scale_problem
from xqcvx.tails.weighting import threshold_weights

_FEWEST_EXCESSES = 25
_WIDEST_STEP = 0.55  # the least ratio of one threshold's tail probability to the one before


def candidate_tails(sample: Sample, mass: float) -> Array:
    """Exceedance probabilities from the edge of the bulk to where about sqrt(n) rows remain."""
    n, available = sample.effective_size, np.average(sample.response > mass, weights=sample.weights)
    highest = min(P["pmax"], 0.6 * float(available))
    lowest = max(P["pmin"] * np.sqrt(n * highest / 0.3), _FEWEST_EXCESSES) / n
    count = int(np.clip(1 + np.log(lowest / highest) / np.log(0.65), 1, P["J"]))
    return np.geomspace(highest, min(lowest, highest), count)


def fit_tail_model(
    sample: Sample, median: Curve, tails: Sequence[float], mass: float, smooth_index: bool, n_jobs: int | None
) -> TailModel:
    """`tails` are the falling exceedance probabilities of the thresholds that get a Pareto tail."""
    scale_design = sample.design.smoothest(P["r"])
    index_design = sample.design.smoothest(P["ri"])
    if not smooth_index:
        index_design = index_design.select(np.arange(index_design.size) == 0)
    steps = min(int(np.ceil(np.log(tails[0] / 0.5) / np.log(_WIDEST_STEP))), 5)
    all_tails = [*np.geomspace(0.5, tails[0], steps + 1)[1:-1].tolist(), *tails]

    roots = root_distances(sample.response - sample.columns @ median.theta)
    spread = fit_log_scale(sample, scale_design, np.ones(len(sample)), roots)
    spread, z = _standardise(sample, scale_design, median, spread)

    def fit_member(j: int) -> tuple[Threshold, ParetoTail | None]:
        threshold = _learn_threshold(sample, scale_design, z, all_tails[j])
        if j < len(all_tails) - len(tails):
            return threshold, None
        return threshold, fit_pareto(excesses(sample, scale_design, z, threshold, mass), scale_design, index_design)

    members = parallel_map(fit_member, range(len(all_tails)), n_jobs, "thresholds")
    thresholds = tuple(threshold for threshold, _ in members)
    paretos = tuple(pareto for _, pareto in members if pareto)
    body = _tabulate(z, sample.weights, all_tails[-1])
    model = TailModel(
        sample,
        median,
        spread,
        thresholds,
        paretos,
        np.ones(len(tails)),
        body,
        scale_design,
        index_design,
        mass,
    )
    return replace(model, weights=threshold_weights(model))


def refit_tail_model(model: TailModel, sample: Sample, penalty_factor: float) -> TailModel:
    """The same thresholds and weights on other data, with each learnt penalty times `penalty_factor`."""

    def loosened(curve: Shrunk) -> Shrunk:
        return replace(curve, precision=np.append(curve.precision[0], curve.precision[1:] * penalty_factor))

    design, lams = model.scale_design, model.median.lams * penalty_factor
    median = Curve(0.5, lams, sample.solve(0.5, lams, model.median.theta))
    spread, z = _standardise(sample, design, median, loosened(model.spread))
    thresholds = []
    for old in model.thresholds:
        curve = loosened(old.curve)
        problem = threshold_problem(sample, design, z, old.tail, curve.precision)
        thresholds.append(replace(old, curve=replace(curve, theta=solve(problem, sample.solver, curve.theta).theta)))
    paretos = tuple(
        fit_pareto(
            excesses(sample, design, z, threshold, model.mass),
            design,
            model.index_design,
            replace(old, scale=loosened(old.scale), index=loosened(old.index)),
        )
        for threshold, old in zip(thresholds[model.n_body :], model.paretos, strict=True)
    )
    return replace(model, sample=sample, median=median, spread=spread, thresholds=tuple(thresholds), paretos=paretos)


def spread_problem(sample: Sample, design: Design, median: Curve, precision: Array) -> ScaleProblem:
    roots = root_distances(sample.response - sample.columns @ median.theta)
    columns = Columns(sample.rows, design.transform)
    return ScaleProblem(columns, roots, sample.weights, np.zeros(len(sample)), precision / 2)


def threshold_problem(sample: Sample, design: Design, z: Array, tail: float, precision: Array) -> QuantileProblem:
    none = np.zeros((0, design.size))
    return QuantileProblem(sample.rows, z, sample.weights, 1 - tail, design.transform, precision / 2, none, none)


def excesses(sample: Sample, design: Design, z: Array, threshold: Threshold, mass: float) -> Sample:
    """The rows above a threshold, with their excess as the response."""
    excess = z - Columns(sample.rows, design.transform) @ threshold.curve.theta
    above = np.flatnonzero((excess > on_curve_tolerance(excess)) & (sample.response != mass))
    if len(above) == 0:
        raise ValueError(
            f"No value of y lies beyond its {1 - threshold.tail:.4g} quantile, so there is no tail to fit; "
            "use more rows or a lower threshold, or QuantileSpline."
        )
    return replace(sample.take(above), response=excess[above]).with_rows(sample.rows.take(above))


def _standardise(sample: Sample, design: Design, median: Curve, spread: Shrunk) -> tuple[Shrunk, Array]:
    """Solve the spread's problem exactly, and return it with z."""
    problem = spread_problem(sample, design, median, spread.precision)
    spread = replace(spread, theta=solve_scale(problem, spread.theta, sample.solver).theta)
    return spread, (sample.response - sample.columns @ median.theta) * np.exp(-2 * (problem.columns @ spread.theta))


def _learn_threshold(sample: Sample, design: Design, z: Array, tail: float) -> Threshold:
    columns, weights, level = Columns(sample.rows, design.transform), sample.weights, 1 - tail
    gram, theta = columns.gram(weights), np.zeros(design.size)
    theta[0] = np.quantile(z, level)
    density = pooled_density(z, weights, level)[0]
    unequal = float(weights @ weights / weights.sum())
    dispersion = unequal * level * tail / density
    # Departures are judged against the threshold's height, or the local scale where that is larger.
    prior = shrinkage_prior(design, columns, P["td"] * max(theta[0], tail / density), P["pd"])
    change = np.inf
    for step in range(5):
        precision = prior.precision * dispersion
        problem = threshold_problem(sample, design, z, tail, precision)
        solution = solve(problem, sample.solver, theta)
        theta, residuals = solution.theta, problem.residuals(solution.theta)
        density = pooled_density(residuals, weights, level, not_interpolated(residuals, design.size))[0]
        hessian = density * gram
        if step == 4 or change < 0.2:
            break
        dispersion = unequal * level * tail / density
        dispersion *= design_effect(
            columns, weights * quantile_scores(residuals, level), sample.groups, hessian, precision
        )
        target = hessian @ theta + precision * theta
        change = prior.update(hessian / dispersion, target / dispersion, len(sample) * tail / 3)
    edf = np.diag(solve_positive(hessian + np.diag(precision), hessian)).copy()
    return Threshold(tail, Shrunk(theta, precision, dispersion), density, edf, solution.certificate)


def _tabulate(z: Array, weights: Array, smallest_tail: float) -> Array:
    distances = np.linspace(np.log(2), -np.log(smallest_tail), 60)
    order = np.argsort(z)
    levels = (np.cumsum(weights[order]) - weights[order] / 2) / weights.sum()
    return np.array([distances, np.interp(-np.expm1(-distances), levels, z[order])])


def cvxpy_problems(model: TailModel) -> dict[str, Any]:
    """The statement of each convex problem behind a model, at its fitted penalties and index."""
    sample, design = model.sample, model.scale_design
    z = model.standardised()
    problems = {
        "median": sample.problem(0.5, model.median.lams).to_cvxpy().problem,
        "spread": spread_problem(sample, design, model.median, model.spread.precision).to_cvxpy()[0],
    }
    for j, threshold in enumerate(model.thresholds):
        problem = threshold_problem(sample, design, z, threshold.tail, threshold.curve.precision)
        problems[f"threshold {j}"] = problem.to_cvxpy().problem
    for j, pareto in enumerate(model.paretos, model.n_body):
        tail = excesses(sample, design, z, model.thresholds[j], model.mass)
        problems[f"scale {j}"] = scale_problem(
            tail, design, model.index_design, pareto.index.theta, pareto.scale.precision
        ).to_cvxpy()[0]
    return problems
