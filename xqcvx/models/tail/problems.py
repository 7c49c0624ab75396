"""The convex problem behind each of TailSpline's curves, and the steps that follow when a user amends one."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse

from xqcvx._messages import THRESHOLD, Note
from xqcvx._types import Array
from xqcvx.data.response import Response
from xqcvx.exceptions import XqcvxWarning
from xqcvx.models.posed import Amended, Posed
from xqcvx.models.tail.checks import fit_notes
from xqcvx.models.tail.continuous import Continuous, Half
from xqcvx.models.tail.curves import TailCurves
from xqcvx.models.tail.fit import fit_tail_above, with_pareto
from xqcvx.models.tail.model import TailFit
from xqcvx.models.tail.readings import curve_of, predicted, reading_of, shape_rows, stated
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
    curve, problem = curve_of(fit, name), _problem(fit, name)

    def solve(amendment: Amendment, n_jobs: int | None, leading: bool = False) -> tuple[TailFit, Amended]:
        if later := [other for other in fit.amended if _follows(other, name)]:
            raise ValueError(
                f"A refit of {name!r} would fit {later[0]!r} afresh, and drop what was added to it. Start from the "
                "original fit, and refit the curves in the order of certificates_."
            )
        if isinstance(problem, QuantileProblem):
            (solution,), x = solve_amended([problem], amendment, fit.how.rule.method.solver, [curve.theta], None)
        else:
            (solution,), x = solve_amended_smooth(problem, amendment, curve.theta)
        new = _rerun(replace(fit, amended=fit.amended | {name: Amended.at(amendment, x)}), name, solution, n_jobs)
        if leading or _undone(fit, new, name):
            new = _led_by_constraints(new)
        if other := _undone(fit, new, name):
            raise ValueError(
                f"This refit of {name!r} would move the quantiles so that they break the constraints on {other!r}; "
                "relax those of one of the two curves."
            )
        return new, new.amended[name]

    def above_median(points: Array) -> sparse.csr_array:
        return sparse.csr_array(curve.design.rows(curve.design.clamp(points)) @ curve.design.transform)

    def notes(new: TailFit) -> list[Note]:
        return [*fit_notes(new, response), *_lost_weight(name, fit, new), *_standing_notes(new)]

    return Posed(
        curve.design,
        [problem],
        [curve.theta],
        None,
        fit.amended.get(name),
        solve,
        lambda new, points: [predicted(new, name, points)],
        notes,
        reading_of(fit, name),
        order=above_median if name.startswith("threshold") else None,
        solve_in_order=partial(solve, leading=True),
        shaped=partial(shape_rows, fit, name) if name.startswith("threshold") else None,
        elsewhere={other: amended for other, amended in fit.amended.items() if other != name},
    )


def _undone(old: TailFit, new: TailFit, name: str) -> str | None:
    """Return the name of another curve whose constraints the new model's answers may break, if there is one."""
    for other, amended in new.amended.items():
        if other != name and (named := amended.amendment.named):
            before, after = (predicted(fit, other, named.points) for fit in (old, new))
            moved = np.abs(after - before).max() > 1e-9
            if moved and amended.broken_by(after - stated(new, other, named.points)) is not None:
                return other
    return None


def _led_by_constraints(fit: TailFit) -> TailFit:
    """Return the fit in which each threshold that has constraints decides the quantile at its own level."""
    half, constrained = fit.continuous.upper, [name for name, a in fit.amended.items() if a.amendment.n_constraints]
    thresholds = [replace(t, leads=f"threshold {j}" in constrained) for j, t in enumerate(half.curves.thresholds)]
    return _with_curves(fit, weighted(replace(half.curves, thresholds=tuple(thresholds)), half.sample, fit.how.tuning))


def _standing_notes(fit: TailFit) -> Iterator[Note]:
    """Yield what a user should know of how the constraints on quantile curves reach the answers."""
    curves = fit.curves
    if leaders := [m.number for m in curves.members[1:] if m.threshold.leads]:
        yield Note(
            XqcvxWarning,
            f"The thresholds below 'threshold {leaders[-1]}' now have no weight, as their tails would break its "
            "constraints. The tail therefore rests on fewer rows. To keep more, constrain the lowest threshold.",
        )
    for name, amended in fit.amended.items():
        if fit.floor and amended.amendment.n_constraints and name.startswith(("median", "threshold")):
            yield Note(
                XqcvxWarning,
                f"The constraints on {name!r} hold for a quantile of the rows that clear the point mass of y. Its "
                "level among all rows changes with x, so predict_quantiles at one fixed level need not meet them.",
            )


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


def _rerun(fit: TailFit, name: str, solution: Solution, n_jobs: int | None) -> TailFit:
    """With this solution for one curve, and every step that depends on it done afresh."""
    if fit.floor and name == "occurrence":
        occurrence = replace(fit.floor.occurrence, theta=solution.theta, certificate=solution.certificate)
        return replace(fit, floor=replace(fit.floor, occurrence=occurrence, saved_loadings=None))
    return _with_curves(fit, _curves_after(fit, name, solution, n_jobs))


def _with_curves(fit: TailFit, curves: TailCurves) -> TailFit:
    half = Half(curves, fit.how, fit.continuous.upper.sample)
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
