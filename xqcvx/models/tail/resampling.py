"""The curves on other data, as the bootstrap needs them: with the same thresholds and weights, and undersmoothed."""

from collections.abc import Mapping
from dataclasses import replace

from xqcvx._types import Array
from xqcvx.data.sample import Sample
from xqcvx.models.posed import Amended, amended_curves
from xqcvx.models.tail.curves import TailCurves, standardised
from xqcvx.models.tail.excesses import refit_pareto
from xqcvx.models.tail.thresholds import Threshold, excesses, threshold_problem
from xqcvx.problems.smooth import SmoothProblem
from xqcvx.smoothing.log_linear import spread_problem
from xqcvx.smoothing.quantile_curve import QuantileCurve, undersmoothed
from xqcvx.smoothing.tuning import Method
from xqcvx.solvers.amended import solve_amended_smooth
from xqcvx.solvers.exact import solve
from xqcvx.solvers.newton import solve_smooth


def solve_again(problem: SmoothProblem, start: Array, amended: Amended | None, method: Method) -> Array:
    if amended:
        return solve_amended_smooth(problem, amended.amendment, start).solutions[0].theta
    return solve_smooth(problem, start, method.solver).theta


def refitted_median(curves: TailCurves, sample: Sample, amended: Amended | None, method: Method) -> QuantileCurve:
    linked, factor = sample.with_response(curves.link.linked(sample.response)), method.tuning.undersmoothing
    if not amended:
        return undersmoothed(curves.median, linked, factor, method.solver)
    median = replace(curves.median, lams=curves.median.lams * factor)
    return amended_curves(linked, [median], amended.amendment, method.solver)[0][0]


def refitted(
    curves: TailCurves, sample: Sample, median: QuantileCurve, amended_spread: Amended | None, method: Method
) -> TailCurves:
    """Every curve after the median."""
    factor = method.tuning.undersmoothing
    spread, residuals = (
        curves.spread.undersmoothed(factor),
        curves.link.residuals(sample.response, median.at(sample.rows)),
    )
    problem = spread_problem(sample, spread.design, residuals, spread.precision, method.tuning)
    spread = replace(spread, theta=solve_again(problem, spread.theta, amended_spread, method))
    z = standardised(sample, median, curves.link, spread)

    def refit(old: Threshold) -> Threshold:
        curve = old.curve.undersmoothed(factor)
        problem = threshold_problem(sample, curve.design, z, old.tail, curve.precision)
        new = replace(old, curve=replace(curve, theta=solve(problem, method.solver, curve.theta).theta))
        return replace(
            new, pareto=old.pareto and refit_pareto(old.pareto, excesses(sample, z, new, curves.mass), method)
        )

    return replace(curves, median=median, spread=spread, thresholds=tuple(map(refit, curves.thresholds)))


def moved(curves: TailCurves, moves: Mapping[str, Array]) -> TailCurves:
    """With something added to the theta of each scale and index."""
    thresholds = list(curves.thresholds)
    for member in curves.members:
        pairs = zip((member.pareto.scale, member.pareto.index), member.names[1:], strict=True)
        scale, index = (replace(curve, theta=curve.theta + moves[name]) for curve, name in pairs)
        thresholds[member.number] = replace(member.threshold, pareto=replace(member.pareto, scale=scale, index=index))
    return replace(curves, thresholds=tuple(thresholds))
