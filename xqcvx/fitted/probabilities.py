"""The probability of passing a value, found by inverting the quantile curve and its band."""

from functools import partial
from typing import Any

import numpy as np
from scipy.special import expit, logit

from xqcvx._messages import TAIL_SPLINE, K
from xqcvx._progress import working
from xqcvx._runtime import single_threaded
from xqcvx._types import Array
from xqcvx.data.arrays import as_numbers, distinct_rows, warn_of_index_mismatch
from xqcvx.exceptions import UndefinedResultWarning, warn
from xqcvx.fitted.bands import BandOptions, about_constraints, limits
from xqcvx.fitted.model import FittedModel
from xqcvx.fitted.results import Band
from xqcvx.inference import bands
from xqcvx.inference.inversion import crossing
from xqcvx.inference.linearised import Linearised, Target
from xqcvx.models.base import ExtrapolatingFit

_HAIR = 1e-9  # a value on a point mass is not exceeded by it


def paired(model: FittedModel[ExtrapolatingFit], X: Any, value: Any) -> tuple[Array, Array]:
    """A point for each value. One row serves any number of values, and one value any number of rows."""
    points = model.points(X)
    values = as_numbers(np.ma.repeat(value, len(points)) if np.ndim(value) == 0 else value, "value")
    if len(points) not in (1, len(values)) or len(values) == 0:
        raise ValueError(f"X has {len(points):,} rows but value has {len(values):,}; pass one value, or one a row.")
    warn_of_index_mismatch(X=X, value=value)
    return np.repeat(points, len(values) // len(points), axis=0), values


def exceedance_probability(model: FittedModel[ExtrapolatingFit], X: Any, value: Any, options: BandOptions) -> Band:
    points, values = paired(model, X, value)
    distinct, position = distinct_rows(np.column_stack([points, values]))
    estimate, low, high, method = _limits(model, distinct[:, :-1], model.response.to_standard(distinct[:, -1]), options)
    if (inside := estimate > model.fit.largest_tail(model.tail) * (1 + 1e-6)).any():
        warn(
            f"The result is NaN at {inside.mean():.0%} of x, where the value lies short of the modelled tail; raise "
            + (K + ", or use " + TAIL_SPLINE + "."),
            UndefinedResultWarning,
        )
    else:
        model.explain_undefined(estimate)
    estimate[inside] = np.nan
    low, high = np.minimum(low, estimate)[position], np.maximum(high, estimate)[position]
    std_error = (high - low) / (2 * bands.pointwise_critical(options.confidence))
    arrays = estimate[position], low, high, 0 * std_error, std_error
    return Band(*arrays, options.confidence, False, method, *about_constraints(model.fit, method))


def exceedance_logits(fit: ExtrapolatingFit, points: Array, values: Array, start_tail: float) -> Array:
    """-logit of the probability beyond each standardised value."""

    def quantiles(rows: Array, t: Array) -> Array:
        return fit.values(points[rows], Target("quantile", expit(-t)))

    return crossing(quantiles, values + _HAIR, np.full(len(points), -logit(start_tail)))


def _limits(
    model: FittedModel[ExtrapolatingFit], points: Array, values: Array, options: BandOptions
) -> tuple[Array, Array, Array, str]:
    """The probability, its lower and upper limits, and the method that gave those."""
    fit, n_groups = model.fit, model.support.n_groups
    edges = fit.unrounded(values)

    def probability(refit: ExtrapolatingFit) -> Array:
        return expit(-exceedance_logits(refit, points, edges, model.tail))

    def limit(side: str, rows: Array, t: Array) -> Array:
        def expand(part: Array) -> Linearised:
            return fit.expansion(points[rows[part]], Target("quantile", expit(-t[part]), joint=False))

        found = bands.plug_in_limits(expand, np.arange(len(rows)), n_groups, options.confidence, False)
        return np.clip(getattr(found, side), *fit.bounds)

    if model.design.is_l1.any():
        found, method = limits(model, len(points), None, probability, options)
        return found.estimate, found.lower.clip(0, 1), found.upper.clip(0, 1), method
    with single_threaded(), working("probabilities"):
        t = exceedance_logits(fit, points, edges, model.tail)
        high, low = (expit(-crossing(partial(limit, side), edges + _HAIR, t, 1e-5)) for side in ("upper", "lower"))
        estimate = expit(-t)
        if (at_floor := np.abs(edges - fit.bounds[0]) < _HAIR).any():
            critical = bands.critical_value(bands.pointwise_critical(options.confidence), n_groups)
            odds = bands.limits_of(fit.floor_log_odds(points[at_floor]), critical)
            estimate[at_floor], low[at_floor], high[at_floor] = expit([odds.estimate, odds.lower, odds.upper])
    return estimate, low, high, "plugin"
