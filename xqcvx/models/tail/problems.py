"""The convex problems behind fitted curves, to state in cvxpy or to solve again on other data."""

from dataclasses import replace
from typing import Any

from xqcvx.data.sample import Sample
from xqcvx.models.tail.curves import TailCurves, standardised
from xqcvx.models.tail.excesses import refit_pareto
from xqcvx.models.tail.thresholds import Threshold, excesses, threshold_problem
from xqcvx.smoothing.log_linear import spread_problem
from xqcvx.smoothing.quantile_curve import quantile_problem, undersmoothed
from xqcvx.smoothing.tuning import Method
from xqcvx.solvers.exact import solve
from xqcvx.solvers.newton import solve_smooth


def _linked(curves: TailCurves, sample: Sample) -> Sample:
    return sample.with_response(curves.link.linked(sample.response))


def cvxpy_problems(curves: TailCurves, sample: Sample, method: Method) -> dict[str, Any]:
    """By the name of each curve, at the fitted penalties and index."""
    median, spread = curves.median, curves.spread
    z, residuals = curves.standardised(sample), curves.link.residuals(sample.response, median.at(sample.rows))
    problems = {
        "median": quantile_problem(_linked(curves, sample), 0.5, median.lams).to_cvxpy().problem,
        "spread": spread_problem(sample, spread.design, residuals, spread.precision, method.tuning).to_cvxpy()[0],
    }
    for j, threshold in enumerate(curves.thresholds):
        problem = threshold_problem(sample, threshold.curve.design, z, threshold.tail, threshold.curve.precision)
        problems[f"threshold {j}"] = problem.to_cvxpy().problem
    for number, threshold, pareto in curves.members:
        likelihood = pareto.likelihood(excesses(sample, z, threshold, curves.mass))
        problems[f"scale {number}"] = likelihood.scale_problem(pareto.index.theta, pareto.scale.precision).to_cvxpy()[0]
    return problems


def refitted(curves: TailCurves, sample: Sample, method: Method) -> TailCurves:
    """The same thresholds and weights on other data, undersmoothed."""
    factor, solver = method.tuning.undersmoothing, method.solver
    median, spread = (
        undersmoothed(curves.median, _linked(curves, sample), factor, solver),
        curves.spread.undersmoothed(factor),
    )
    residuals = curves.link.residuals(sample.response, median.at(sample.rows))
    problem = spread_problem(sample, spread.design, residuals, spread.precision, method.tuning)
    spread = replace(spread, theta=solve_smooth(problem, spread.theta, solver).theta)
    z = standardised(sample, median, curves.link, spread)

    def refit(old: Threshold) -> Threshold:
        curve = old.curve.undersmoothed(factor)
        solution = solve(threshold_problem(sample, curve.design, z, old.tail, curve.precision), solver, curve.theta)
        new = replace(old, curve=replace(curve, theta=solution.theta))
        return replace(
            new, pareto=old.pareto and refit_pareto(old.pareto, excesses(sample, z, new, curves.mass), method)
        )

    return replace(curves, median=median, spread=spread, thresholds=tuple(map(refit, curves.thresholds)))
