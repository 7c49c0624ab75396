"""The reverse question: how rare is a given value, and how much rarer at one x than at another?"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import expit, log_expit

from xqcvx._progress import working
from xqcvx._runtime import single_threaded
from xqcvx._types import Array
from xqcvx.data.arrays import as_numbers
from xqcvx.exceptions import UndefinedResultWarning, warn
from xqcvx.fitted.bands import BandOptions, about_constraints, limits
from xqcvx.fitted.probabilities import exceedance_probability, paired, probability_band, probability_limits
from xqcvx.fitted.results import Band
from xqcvx.fitted.tail_functions import OverAllRows, exceedance_logits
from xqcvx.fitted.years import Model, Year, record_with, yearly_weights
from xqcvx.inference import bands
from xqcvx.inference.linearised import Target
from xqcvx.models.base import ExtrapolatingFit

_DRAWS = 2000
# Steps in -logit(tail probability) from an estimate, at which its quantile function is drawn.
_STEPS = np.array([-24, -16, -10, -7, -5, -3.5, -2.5, -1.7, -1, -0.5, 0, 0.5, 1, 1.7, 2.5, 3.5, 5, 7, 10, 14, 20, 28])
_FURTHEST = 34.0


def conditional_period(
    model: Model, X: Any, value: Any, per_year: float | None, events: bool, options: BandOptions
) -> Band:
    year = Year.of(model, model.record, per_year, events)
    return _in_years(exceedance_probability(model, X, value, options, year.clusters), year)


def overall_period(
    model: Model, value: Any, per_year: float | None, dates: Any, events: bool, options: BandOptions
) -> Band:
    record, fit = record_with(model, dates), model.fit
    weights, year = yearly_weights(model, record), Year.of(model, record, per_year, events)
    if not model.schema.has_covariates:
        return _in_years(exceedance_probability(model, None, value, options, year.clusters), year)
    if np.size(value) == 0:
        raise ValueError("value is empty; pass one or more values of y.")
    edges = fit.unrounded(model.response.to_standard(as_numbers(np.ma.ravel(value), "value")))
    with single_threaded(), working("return periods"):
        function, most = OverAllRows.of(model, weights), min(fit.largest_tail(model.tail), 0.999)
        if (function.probabilities(fit, edges) > most).any() or (edges <= fit.bounds[0]).any():
            raise ValueError(
                "value lies short of the modelled tail, so it has no return period; pass a more extreme one."
            )
        # Each step of this search is a search itself, so it is coarser and shorter than at given points.
        found = probability_limits(model, function, edges, options, year.clusters, 1e-2, (-8.0, 28.0))
    return _in_years(probability_band(model, *found, options), year)


def _in_years(chances: Band, year: Year) -> Band:
    """Turn a band for one row's probability into one for the period."""
    if (chances.estimate == 0).any():
        warn(
            "Some return periods are infinite: the value lies at or beyond the fitted end of a bounded tail. That "
            "means too rare to estimate, and not impossible. If y reaches that end, as a dry river's flow reaches "
            "zero, ask about a value just short of it.",
            UndefinedResultWarning,
        )
    with np.errstate(divide="ignore", invalid="ignore"):
        period, shortest, longest = (year.periods(p) for p in (chances.estimate, chances.upper, chances.lower))
        spread = np.log(period / shortest) / bands.pointwise_critical(chances.confidence)
        std_error = np.where(np.isinf(period), np.inf, period * spread)
    arrays = {"estimate": period, "lower": shortest, "upper": longest, "bias": np.zeros(len(period))}
    return replace(chances, **arrays, std_error=std_error, rests_on=year.rests_on)  # type: ignore[arg-type]


def probability_ratio(model: Model, X: Any, reference: Any, value: Any, options: BandOptions) -> Band:
    (points, values), others, fit = paired(model, X, value), model.points(reference), model.fit
    if len(others) not in (1, len(points)):
        raise ValueError(f"reference has {len(others):,} rows; pass one, or one for each of the {len(points):,} of X.")
    both = np.stack([points, np.repeat(others, len(points) // len(others), axis=0)], axis=1)
    edges = fit.unrounded(model.response.to_standard(values))

    def logits(refit: ExtrapolatingFit) -> Array:
        return exceedance_logits(refit, both.reshape(2 * len(both), -1), edges.repeat(2), model.tail).reshape(-1, 2)

    with single_threaded(), working("ratios"):
        t, method = logits(fit), "plugin"
        if (expit(-t) > fit.largest_tail(model.tail) * (1 + 1e-6)).any() or (edges <= fit.bounds[0]).any():
            raise ValueError("value lies short of the modelled tail at some of these rows; pass a more extreme one.")
        estimate = _log_ratio(t)
        if model.design.is_l1.any():
            found, method = limits(model, len(both), None, lambda refit: _log_ratio(logits(refit)), options)
            low, high = found.lower, found.upper
        else:
            low, high = np.array([_ratio_limits(model, *case, options) for case in zip(both, edges, t, strict=True)]).T
    if not np.isfinite(estimate).all():
        cause = "the value lies beyond the fitted end of a bounded tail at one row or at both"
        warn(f"Some ratios are zero, infinite or NaN, as {cause}; see their limits.", UndefinedResultWarning)
    ratio, low, high = np.exp([estimate, np.fmin(low, estimate), np.fmax(high, estimate)])
    with np.errstate(invalid="ignore"):
        std_error = (high - low) / (2 * bands.pointwise_critical(options.confidence))
    return Band(
        ratio,
        low,
        high,
        np.zeros(len(ratio)),
        std_error,
        options.confidence,
        False,
        method,
        *about_constraints(fit, method),
    )


def _log_ratio(t: Array) -> Array:
    """From -logit of the two probabilities, along the last axis."""
    with np.errstate(invalid="ignore"):
        return log_expit(-t[..., 0]) - log_expit(-t[..., 1])


def _ratio_limits(model: Model, pair: Array, value: float, t: Array, options: BandOptions) -> tuple[float, float]:
    """Percentiles of the log-ratio over draws of the two quantile functions, which share their errors.

    A draw in which the value is out of reach at both rows could have any ratio, so it counts against both limits.
    """
    # Below the median, TailSpline would have to fit its other tail.
    nodes = np.clip(
        np.clip(t, -6, 12)[:, None] + _STEPS, min(0.0, t.min() - 3) if t.min() < 2 else 0.0, _FURTHEST
    ).clip(-12)
    if np.isnan(nodes).any():
        return np.nan, np.nan
    normal = bands.pointwise_critical(options.confidence)

    def normals(count: int) -> Array:
        # A fixed stream: this is numerical integration, and the interval must be reproducible.
        half = np.random.default_rng(0).standard_normal((_DRAWS // 2, count)).T
        return np.hstack([half, -half]) * bands.critical_value(normal, model.support.n_groups) / normal

    drawn = model.fit.drawn(pair.repeat(len(_STEPS), axis=0), Target("quantile", expit(-nodes.ravel())), normals)
    curves = np.clip(drawn.T, *model.fit.bounds)
    curves = np.maximum.accumulate(curves.reshape(_DRAWS, 2, -1), axis=2)

    passed = np.sum(curves <= value, axis=2, keepdims=True)
    after = passed.clip(1, len(_STEPS) - 1)
    (below, above), (near, far) = (
        [np.take_along_axis(table, place, axis=2) for place in (after - 1, after)] for table in (curves, nodes[None])
    )
    share = np.clip((value - below) / np.maximum(above - below, 1e-300), 0.0, 1.0)
    ratios = _log_ratio(np.where(passed == len(_STEPS), np.inf, near + share * (far - near))[..., 0])
    count = int(_DRAWS * (1 - options.confidence) / 2)
    low, high = (side * np.sort(np.where(np.isnan(ratios), -np.inf, side * ratios))[count] for side in (1, -1))
    return float(low), float(high)
