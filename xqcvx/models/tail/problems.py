"""The convex problem behind each of TailSpline's curves, and the steps that follow when a user amends one."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from xqcvx._messages import THRESHOLD, Note
from xqcvx._types import Array
from xqcvx.data.response import Response
from xqcvx.exceptions import XqcvxWarning
from xqcvx.models.posed import Amended, Posed, Reading
from xqcvx.models.tail.checks import fit_notes
from xqcvx.models.tail.continuous import Continuous, Half
from xqcvx.models.tail.curves import TailCurves
from xqcvx.models.tail.fit import fit_tail_above, with_pareto
from xqcvx.models.tail.model import TailFit
from xqcvx.models.tail.thresholds import beyond, excesses, threshold_problem
from xqcvx.models.tail.weighting import weighted
from xqcvx.problems.amendment import Amendment
from xqcvx.problems.certificate import Solution
from xqcvx.problems.quantile import QuantileProblem
from xqcvx.problems.smooth import SmoothProblem
from xqcvx.smoothing.log_linear import spread_problem
from xqcvx.smoothing.quantile_curve import quantile_problem
from xqcvx.solvers.amended import solve_amended, solve_amended_smooth

_STEPS = "median", "spread", "threshold", "scale"


def pose_curve(fit: TailFit, name: str, response: Response) -> Posed:
    """At the fitted penalties, and given the curves before it. A scale is given its index too."""
    fit.rows_for("The convex problem")
    if name not in fit.certificates:
        why = "The tail index is not a convex problem. " * str(name).startswith("index")
        raise ValueError(f"{why}name must be one of {', '.join(map(repr, fit.certificates))}, not {name!r}.")
    curve = fit.floor.occurrence if fit.floor and name == "occurrence" else fit.curves.by_name[name]
    problem = _problem(fit, name)

    def solve(amendment: Amendment, n_jobs: int | None) -> TailFit:
        if later := [other for other in fit.amended if _follows(other, name)]:
            raise ValueError(
                f"A refit of {name!r} would fit {later[0]!r} afresh, and drop what was added to it. Start from the "
                "original fit, and refit the curves in the order of certificates_."
            )
        if isinstance(problem, QuantileProblem):
            (solution,), x = solve_amended([problem], amendment, fit.how.rule.method.solver, [curve.theta], None)
        else:
            (solution,), x = solve_amended_smooth(problem, amendment, curve.theta)
        return _rerun(replace(fit, amended=fit.amended | {name: Amended.at(amendment, x)}), name, solution, n_jobs)

    def notes(new: TailFit) -> list[Note]:
        return [*fit_notes(new, response), *_lost_weight(name, fit, new)]

    return Posed(curve.design, [problem], [curve.theta], None, fit.amended.get(name), solve, notes, _reading(fit, name))


def _lost_weight(name: str, old: TailFit, new: TailFit) -> Iterator[Note]:
    """A threshold that is made to fit worse is outvoted by the others, which undoes the constraints."""
    if not name.startswith(("threshold", "scale")) or name not in new.amended:
        return
    before, after = (fit.curves.thresholds[int(name.split()[1])] for fit in (old, new))
    if after.pareto and (after.weight == 0 or after.weight < before.weight / 2):
        yield Note(
            XqcvxWarning,
            f"After the refit of {name!r} its threshold has a weight of {after.weight:.2g} (it had "
            f"{before.weight:.2g}), so the constraints hardly reach the quantiles. Fit with one " + THRESHOLD + " to "
            "make it decide.",
        )


def _follows(later: str, earlier: str) -> bool:
    (step, _, number), (earlier_step, _, earlier_number) = later.partition(" "), earlier.partition(" ")
    is_later = {step, earlier_step} <= set(_STEPS) and _STEPS.index(step) > _STEPS.index(earlier_step)
    return is_later and earlier_number in ("", number)


def _problem(fit: TailFit, name: str) -> QuantileProblem | SmoothProblem:
    curves, sample = fit.curves, fit.continuous.upper.sample
    if fit.floor and name == "occurrence":
        return fit.floor.problem(fit.varying)
    if name == "median":
        return quantile_problem(sample.with_response(curves.link.linked(sample.response)), 0.5, curves.median.lams)
    if name == "spread":
        residuals = curves.link.residuals(sample.response, curves.median.at(sample.rows))
        return spread_problem(sample, curves.spread.design, residuals, curves.spread.precision, fit.tuning)
    threshold, z = curves.thresholds[int(name.split()[1])], curves.standardised(sample)
    if name.startswith("scale") and (pareto := threshold.pareto):
        likelihood = pareto.likelihood(excesses(sample, z, threshold, curves.mass))
        return likelihood.scale_problem(pareto.index.theta, pareto.scale.precision)
    return threshold_problem(sample, threshold.curve.design, z, threshold.tail, threshold.curve.precision)


def _reading(fit: TailFit, name: str) -> Reading:
    curves, link = fit.curves, fit.curves.link
    if name == "occurrence":
        return Reading("plain")
    if name == "median":
        return (
            Reading("log value", -np.log(abs(link.rate)) - link.rate * link.centre, link.rate)
            if link.rate
            else Reading()
        )

    def varying(points: Array) -> tuple[Array, Array]:
        predictors = curves.predictors(fit.design.rows(points))
        median, spread, _, scales, _ = curves.parameters(predictors)
        if name.startswith("threshold"):
            return median, spread
        factor = 2.0 if name == "spread" else 1.0
        size = spread if name == "spread" else spread * scales[int(name.split()[1]) - curves.members[0].number]
        return np.log(size) - factor * predictors[name], np.full(len(points), factor)

    return Reading("value" if name.startswith("threshold") else "log distance", varying=varying)


def _rerun(fit: TailFit, name: str, solution: Solution, n_jobs: int | None) -> TailFit:
    """With this solution for one curve, and every step that depends on it done afresh."""
    if fit.floor and name == "occurrence":
        occurrence = replace(fit.floor.occurrence, theta=solution.theta, certificate=solution.certificate)
        return replace(fit, floor=replace(fit.floor, occurrence=occurrence, saved_loadings=None))
    half = Half(_curves_after(fit, name, solution, n_jobs), fit.how, fit.continuous.upper.sample)
    return replace(fit, continuous=Continuous(half, None, fit.amended.get("spread")), saved_mean_indices=None)


def _curves_after(fit: TailFit, name: str, solution: Solution, n_jobs: int | None) -> TailCurves:
    curves, sample, how = fit.curves, fit.continuous.upper.sample, fit.how
    theta, certificate, tails = solution.theta, solution.certificate, [m.threshold.tail for m in curves.members]
    if name == "median":
        median = replace(curves.median, theta=theta, certificate=certificate)
        return fit_tail_above(sample, median, tails, curves.mass, how, n_jobs)
    if name == "spread":
        spread = replace(curves.spread, theta=theta, certificate=certificate)
        return fit_tail_above(sample, curves.median, tails, curves.mass, how, n_jobs, spread)

    thresholds, number = list(curves.thresholds), int(name.split()[1])
    threshold = thresholds[number]
    if name.startswith("scale") and (pareto := threshold.pareto):
        scale = replace(pareto.scale, theta=theta, certificate=certificate)
        threshold = replace(threshold, pareto=replace(pareto, scale=scale))
    else:
        threshold = replace(threshold, curve=replace(threshold.curve, theta=theta, certificate=certificate))
        z = curves.standardised(sample)
        if threshold.pareto and not beyond(sample, z - threshold.curve.at(sample.rows), curves.mass).any():
            raise ValueError(f"Under these constraints no row lies beyond {name!r}, so it has no tail; relax them.")
        threshold = with_pareto(threshold, sample, z, curves.mass, how) if threshold.pareto else threshold
    thresholds[number] = threshold
    return weighted(replace(curves, thresholds=tuple(thresholds)), sample, how.tuning)
