"""Confidence bands for quantiles, the tail index and expected shortfall."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xqcvx._messages import PLUG_IN, Message
from xqcvx._progress import working
from xqcvx._runtime import single_threaded
from xqcvx._types import Array
from xqcvx.data.arrays import distinct_rows
from xqcvx.data.checks import check_choice, check_count, check_level, check_random_state
from xqcvx.exceptions import ApproximationWarning, UndefinedResultWarning, XqcvxWarning, warn
from xqcvx.fitted.model import FittedModel
from xqcvx.fitted.results import Band
from xqcvx.fitted.tail_functions import AtPoints, TailFunction
from xqcvx.inference.bands import (
    Limits,
    bootstrap_draws,
    critical_value,
    limits_of,
    percentile_limits,
    plug_in_limits,
    pointwise_critical,
    with_independent_error,
)
from xqcvx.inference.clustering import Clusters
from xqcvx.inference.linearised import Linearised, Target
from xqcvx.inference.rising import RisingLimits
from xqcvx.inference.shapes import shaped_blocks
from xqcvx.models.base import ExtrapolatingFit, Fit


@dataclass(frozen=True)
class BandOptions:
    confidence: float = 0.95
    simultaneous: bool = False
    method: str = "plugin"
    n_boot: int = 200
    random_state: Any = 0
    n_jobs: int | None = None

    def __post_init__(self) -> None:
        check_level(self.confidence, "confidence")
        check_choice(self.method, "method", ("plugin", "printed", "bootstrap", "profile"))
        if self.method == "profile" and self.simultaneous:
            raise ValueError("Profile intervals hold one at a time; for a simultaneous band use " + PLUG_IN + ".")
        check_count(self.n_boot, "n_boot", 10)


def band(model: FittedModel[Fit], points: Array, target: Target, options: BandOptions) -> Band:
    """Return the band of a quantile, a shortfall or the index at some points."""
    return at_levels(model, points, [target], options, None)[0]


def at_levels(
    model: FittedModel[Any], points: Array, targets: list[Target], options: BandOptions, clusters: Clusters | None
) -> list[Band]:
    """Return a band for each of the targets, which are of one kind. `clusters` are as in `TailLimits`."""
    distinct, position = distinct_rows(points)
    # Points outside the range take a slower route, so they go together.
    order = np.argsort((model.design.clamp(distinct) != distinct).any(axis=1), kind="stable")
    distinct, position = distinct[order], np.argsort(order)[position]
    kind, tails = targets[0].kind, [target.tail for target in targets]
    function, rows = AtPoints(model, distinct, kind), np.arange(len(distinct))
    if kind == "index":
        each = [_plain_limits(model, function, rows, tail, options) for tail in tails]
    else:
        each = list(map(TailLimits(model, function, len(rows), options, clusters).at, tails))
    return [
        user_band(model, Limits(*(array[position] for array in found)), options, method, kind != "index")
        for found, method in each
    ]


class TailLimits:
    """The one path to the interval of an answer in the units of y, for the `count` answers of a `function`.

    Return levels ask it for their tail probability, and probabilities and periods invert it. If the tail probabilities
    were worked out from `clusters`, the error of the clusters' size is added.
    """

    def __init__(
        self,
        model: FittedModel[Any],
        function: TailFunction,
        count: int,
        options: BandOptions,
        clusters: Clusters | None,
    ) -> None:
        self._model, self._function, self._options, self._clusters = model, function, options, clusters
        self._rows, mildest = np.arange(count), model.fit.unsteady_tail(model.support)
        self._rising = None
        if mildest:
            # A simultaneous band, a shape and a direct fit each belong to one level.
            is_plain = not (options.simultaneous or shaped_blocks(model.design))
            together = is_plain and model.fit.is_extrapolated(Target("quantile", mildest))
            self._rising = RisingLimits(self._on_rungs, count, mildest, together)

    def at(self, tails: Any, rows: Array | None = None) -> tuple[Limits, str]:
        """Return the standardised limits of all the answers, or of these rows, and the method that gave them."""
        rows = self._rows if rows is None else rows
        found, method = self._widened(rows, tails)
        if self._rising and method == "plugin":
            own = np.array([found.lower, found.upper])
            lower, upper = self._rising.held(own, rows, np.broadcast_to(tails, len(rows)))
            found = found._replace(lower=np.minimum(lower, found.estimate), upper=np.maximum(upper, found.estimate))
        return found, method

    def _on_rungs(self, rows: Array, tails: Any) -> Array:
        found, _ = self._widened(rows, tails)
        return np.array([found.lower, found.upper])

    def _widened(self, rows: Array, tails: Any) -> tuple[Limits, str]:
        found, method = _plain_limits(self._model, self._function, rows, tails, self._options)
        if self._clusters and self._clusters.error:
            critical = pointwise_critical(self._options.confidence)
            rarer = tails * np.exp(-critical * self._clusters.at(tails)[1])
            with single_threaded():
                reach = self._function.values(self._model.fit, rows, rarer) - found.estimate
            found = with_independent_error(found, reach, critical)
        return found, method


def _plain_limits(
    model: FittedModel[Any], function: TailFunction, rows: Array, tails: Any, options: BandOptions
) -> tuple[Limits, str]:
    """Return the limits that the method itself gives."""

    def expand(part: Array) -> Linearised:
        own = tails[part] if np.ndim(tails) else tails
        return function.expansion(rows[part], own, options.method, options.simultaneous)

    found, method = limits(model, len(rows), expand, lambda fit: function.values(fit, rows, tails), options)
    if method == "profile":
        assert isinstance(function, AtPoints)
        found = _profiled(model, function.points[rows], Target(function.kind, tails), found, options.confidence)
    return found, method


def _profiled(model: FittedModel[Fit], points: Array, target: Target, plug_in: Limits, confidence: float) -> Limits:
    """Past the range of the data, the limits move from those at its edge as the plug-in ones do."""
    critical, inside = (
        critical_value(pointwise_critical(confidence), model.support.n_groups),
        model.design.clamp(points),
    )
    with single_threaded(), working("profile likelihood"):
        lower, upper = model.fit.profile(inside, target, critical)
        edge = limits_of(model.fit.expansion(inside, target), critical)
    if (failed := np.isnan([lower, upper]) & np.isfinite(edge.std_error)).any():
        message = f"The search for {failed.sum():,} profile limit(s) broke down, so those are the plug-in ones."
        warn(message, ApproximationWarning)
        lower, upper = np.where(failed, [edge.lower, edge.upper], [lower, upper])
    if np.isinf([lower, upper]).any():
        warn("Some profile limits are infinite: the record is too short to bound this level.", UndefinedResultWarning)
    lower, upper = lower + plug_in.lower - edge.lower, upper + plug_in.upper - edge.upper
    return plug_in._replace(lower=np.minimum(lower, plug_in.estimate), upper=np.maximum(upper, plug_in.estimate))


def limits(
    model: FittedModel[Fit],
    count: int,
    expand: Callable[[Array], Linearised] | None,
    evaluate: Callable[[Any], Array],
    options: BandOptions,
) -> tuple[Limits, str]:
    """Standardised limits for `count` answers, and their method. `expand` takes some of their numbers."""
    if options.method == "plugin" and model.design.is_l1.any():
        instead = Message("method='bootstrap'", "from the bootstrap")
        warn("The theorems do not cover the l1 penalty, so this band is " + instead + ".", XqcvxWarning)
        options = replace(options, method="bootstrap")
    confidence, simultaneous = options.confidence, options.simultaneous
    fit, n_groups = model.fit, model.support.n_groups
    with single_threaded(), working("band"):
        if expand and options.method != "bootstrap":
            found = plug_in_limits(expand, np.arange(count), n_groups, confidence, simultaneous)
            is_constrained = options.method == "plugin" and fit.constrains_its_bands
            return fit.within_constraints(evaluate, found) if is_constrained else found, options.method
        fit.rows_for("The bootstrap")
        draws = bootstrap_draws(fit, evaluate, options.n_boot, check_random_state(options.random_state), options.n_jobs)
        rule, walled = fit.tuning.percentile_rule, fit.n_constraints > 0
        found, lost = percentile_limits(evaluate(fit), draws, n_groups, confidence, simultaneous, rule, walled)
    is_lopsided = ((found.lower == found.estimate) | (found.upper == found.estimate)) & (found.std_error > 1e-6)
    if is_lopsided.mean() > 0.5 and not walled:
        warn(
            "Nearly all the bootstrap's refits lie on one side of the estimate, so one limit is the estimate itself, "
            "and the band is too narrow on that side. No resample reaches beyond a short record; use " + PLUG_IN + ".",
            ApproximationWarning,
        )
    if lost.any():
        warn(
            f"At {np.mean(lost > 0):.0%} of x, up to {lost.max():.0%} of the bootstrap refits were not finite "
            "and were left out, so the band is too narrow there.",
            UndefinedResultWarning,
        )
    return found, options.method


def user_band(model: FittedModel[Fit], found: Limits, options: BandOptions, method: str, of_y: bool = True) -> Band:
    estimate, lower, upper, bias, std_error = found
    model.explain_undefined(np.where(np.isfinite(estimate), std_error, estimate))
    if of_y:
        response, bounds = model.response, model.fit.bounds
        model.check_sign(np.clip(estimate, *bounds), upper)
        estimate, lower, upper = (response.to_user(np.clip(values, *bounds)) for values in (estimate, lower, upper))
        lower, upper = (upper, lower) if response.is_mirrored else (lower, upper)
        bias, std_error = bias * response.scale, std_error * abs(response.scale)
    arrays = estimate, lower, upper, bias, std_error
    return Band(*arrays, options.confidence, options.simultaneous, method, *about_constraints(model.fit, method))


def about_constraints(fit: Fit, method: str) -> tuple[bool | None, tuple[int, ...]]:
    """Whether a band by this method allows for the user's constraints, if there are any, and which of them bind."""
    if not fit.n_constraints:
        return None, ()
    return method == "bootstrap" or (method == "plugin" and fit.constrains_its_bands), fit.binding


def shortfall(
    model: FittedModel[ExtrapolatingFit], points: Array, quantile: float | None, options: BandOptions
) -> Band:
    target, most = model.target(quantile, "shortfall"), min(model.fit.largest_tail(model.tail), 0.5)
    if target.tail > most + 1e-12:
        raise ValueError(
            f"The quantile leaves {target.tail:.3g} of the probability beyond it, and this model's tail covers "
            f"at most {most:.3g}; ask for a more extreme quantile, in the tail that was fitted."
        )
    result = band(model, points, target, options)
    with np.errstate(invalid="ignore"):
        unbounded = np.isinf(result.estimate) | np.isnan(result.std_error) & ~np.isnan(result.estimate)
    if np.isinf(model.fit.bounds[1]):
        index = Target("index", joint=False)
        found, _ = limits(
            model,
            len(points),
            lambda rows: model.fit.expansion(points[rows], index),
            lambda fit: fit.values(points, index),
            options,
        )
        unbounded |= found.upper >= 1
    if unbounded.any() and np.isfinite(result.std_error[unbounded]).all():
        message = f"At {unbounded.mean():.0%} of x the tail index may be 1 or more, so the interval is unbounded."
        warn(message, UndefinedResultWarning)
    # The shortfall lies beyond the quantile, so neither limit may fall short of that band's. On a point mass the two
    # are equal but for rounding error, which must not take the near limit past the estimate.
    inner = band(model, points, replace(target, kind="quantile"), options)
    if model.response.is_mirrored:
        far = model.response.to_user(np.array(model.fit.bounds[1]))
        near = np.fmin(result.upper, np.maximum(inner.upper, result.estimate))
        return replace(result, lower=np.where(unbounded, far, np.minimum(result.lower, inner.lower)), upper=near)
    near = np.fmax(result.lower, np.minimum(inner.lower, result.estimate))
    return replace(result, lower=near, upper=np.where(unbounded, np.inf, np.maximum(result.upper, inner.upper)))
