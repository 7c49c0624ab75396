"""Fit the ladder, and pool its index."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from xqcvx._messages import TAIL_SPLINE, K, Note
from xqcvx._types import Array
from xqcvx.data.constant_regions import find_constant_regions
from xqcvx.data.response import Response
from xqcvx.data.sample import Sample
from xqcvx.exceptions import DataWarning, SparseTailWarning, UndefinedResultWarning, XqcvxWarning
from xqcvx.inference import hill, shapes
from xqcvx.inference.linearised import Target
from xqcvx.models.base import refuse_dominated
from xqcvx.models.posed import Amended, Posed, amended_curves, rising_order
from xqcvx.models.tail import TailTuning
from xqcvx.models.weissman.ladder import MAX_RUNGS, Ladder, checked_tails, fit_rungs
from xqcvx.models.weissman.model import WeissmanFit
from xqcvx.problems.amendment import Amendment
from xqcvx.smoothing.approximation import approximate, approximation_notes
from xqcvx.smoothing.quantile_curve import quantile_problem
from xqcvx.smoothing.selection import Rule, fit_curve
from xqcvx.solvers.irls import IRLS


@dataclass(frozen=True)
class LadderOptions:
    """WeissmanSpline's arguments. `base_level` is tau_I for the standardised response."""

    k: int | str | None
    offset: int
    pooled: bool
    centred: bool
    normalise: bool
    rearrange: bool
    base_level: float | None
    xi_threshold: float | None
    irls: IRLS | None


def fit_weissman(
    sample: Sample, tail: float, rule: Rule, options: LadderOptions, response: Response, n_jobs: int | None
) -> tuple[WeissmanFit, list[Note]]:
    shapes.shaped_blocks(sample.design)
    refuse_dominated(sample)
    n, offset = len(sample), options.offset
    k = hill.default_k(n) if options.k is None or isinstance(options.k, str) else options.k
    tails = checked_tails(n, k, offset, options.centred)
    centre = fit_curve(sample, 0.5, rule, n_jobs) if options.centred else None
    anchor = fit_curve(sample, 1 - tails[-1], rule, n_jobs)
    if options.k == "stable":
        tails = hill.ladder_tails(n, max(k, min(4 * k, n // 3 - offset, MAX_RUNGS)), offset)
    rungs = fit_rungs(sample, tails, rule, anchor, n_jobs)
    ladder = Ladder(rungs, rungs[-1], centre, response.to_standard(0.0), options.normalise, options.rearrange)
    if options.k == "stable":
        rungs = rungs[: hill.stable_k(ladder.index_path(sample)[1], max(k // 3, 2))]
    base = rungs[-1]
    if options.base_level is not None:
        base = fit_rungs(sample, np.array([1 - options.base_level]), rule, anchor, None)[0]
    if options.irls:
        base, *approximations = (approximate(sample, curve, options.irls, response) for curve in (base, *rungs))
        rungs = tuple(approximations)

    ladder = replace(ladder, rungs=rungs, base=base)
    direct_above = max(ladder.tails[-1], 1 - base.level) * (1 + 1e-9)
    if options.xi_threshold is not None:
        direct_above = min(direct_above, options.xi_threshold / n * (1 - 1e-9))
    pooled = ladder.pooled_index(sample)
    # With independent rows, Hill's upward bias on most tails outweighs the skew of its error.
    skewed = sample.groups is not None
    fit = WeissmanFit(sample, rule, ladder, anchor, options.pooled, *pooled, float(direct_above), TailTuning(), skewed)
    return fit.ready_for(tail), list(_ladder_notes(fit))


def pose_ladder(fit: WeissmanFit) -> Posed:
    sample, ladder = fit.rows_for("The convex problem"), fit.ladder

    def solve(amendment: Amendment, n_jobs: int | None) -> tuple[WeissmanFit, Amended]:
        if fit.own_curve:
            raise ValueError(
                "This model's level lies below the ladder and is fitted directly, so a refit of the ladder would not "
                "move it; refit a QuantileSpline at that level."
            )
        curves, amended = amended_curves(sample, ladder.stated, amendment, fit.rule.method.solver, n_jobs)
        return fit.with_ladder(ladder.with_stated(curves, amended)), amended

    def predicted(new: WeissmanFit, points: Array) -> list[Array]:
        return [_stated_curves(new.ladder, points)]

    problems = [quantile_problem(sample, curve.level, curve.lams) for curve in ladder.stated]
    thetas = [curve.theta for curve in ladder.stated]
    order = (lambda points: -rising_order(fit.design, points, len(ladder.rungs))) if ladder.rearrange else None
    return Posed(
        fit.design, problems, thetas, len(problems), ladder.amended, solve, predicted, _ladder_notes, order=order
    )


def _stated_curves(ladder: Ladder, points: Array) -> Array:
    """Return the curves that a refit states, as the model uses them, with a column for each."""
    centre, rungs, base = ladder.heights(points)
    return centre[:, None] + np.column_stack([rungs, base])[:, : len(ladder.stated)]


def _extrapolation_breaks_constraints(fit: WeissmanFit) -> bool:
    if not ((amended := fit.ladder.amended) and amended.x is not None and (named := amended.amendment.named)):
        return False
    curves = _stated_curves(fit.ladder, named.points)
    targets = [Target("quantile", 1 - curve.level) for curve in fit.ladder.stated]
    answers = [fit.evaluate(named.points, t) if fit.is_extrapolated(t) else curves[:, j] for j, t in enumerate(targets)]
    number = amended.broken_by(np.nan_to_num(np.column_stack(answers) - curves))
    return number is not None and amended.amendment.n_constraints > 0


def _ladder_notes(fit: WeissmanFit) -> Iterator[Note]:
    yield from approximation_notes(fit.ladder.rungs)
    if _extrapolation_breaks_constraints(fit):
        yield Note(
            XqcvxWarning,
            "The refit's constraints hold for the ladder's curves, which predict_ladder gives. Every other answer is "
            "extrapolated from the base, even at the ladder's own levels, and there it may break them. To bind "
            "the prediction at one of those levels, refit a QuantileSpline.",
        )
    if undefined := fit.share_undefined:
        rest = " The pooled index uses the rest." if undefined < 1 else ""
        yield Note(
            UndefinedResultWarning, f"The tail index is undefined on {undefined:.1%} of x. " + fit.cause_of_nan + rest
        )
    if fit.pooled and (rows := sum(region.n_rows for region in find_constant_regions(fit.sample))):
        yield Note(
            DataWarning,
            f"y is constant over about {rows / len(fit.sample):.0%} of the data. One pooled index is far too heavy "
            "there and too light elsewhere; use " + TAIL_SPLINE + ".",
        )
    if fit.base_tail > 0.4:
        yield Note(
            SparseTailWarning,
            f"The ladder reaches down to the {1 - fit.base_tail:.2f} quantile, which is no tail; the index means "
            "little. Lower " + K + ", or use more rows.",
        )
