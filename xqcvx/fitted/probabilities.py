"""The probability of passing a value, found by inverting the quantile curve and its band."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import expit, logit

from xqcvx._messages import TAIL_SPLINE, K
from xqcvx._progress import working
from xqcvx._runtime import single_threaded
from xqcvx._types import Array
from xqcvx.data.arrays import as_numbers, distinct_rows, warn_of_index_mismatch
from xqcvx.exceptions import UndefinedResultWarning, warn
from xqcvx.fitted.bands import BandOptions, TailLimits, about_constraints, limits
from xqcvx.fitted.model import FittedModel
from xqcvx.fitted.results import Band
from xqcvx.fitted.tail_functions import HAIR, AtPoints, TailFunction
from xqcvx.inference import bands
from xqcvx.inference.clustering import Clusters
from xqcvx.inference.inversion import crossing
from xqcvx.models.base import ExtrapolatingFit

Model = FittedModel[ExtrapolatingFit]


def paired(model: Model, X: Any, value: Any) -> tuple[Array, Array]:
    """A point for each value. One row serves any number of values, and one value any number of rows."""
    points = model.points(X)
    values = as_numbers(np.ma.repeat(value, len(points)) if np.ndim(value) == 0 else value, "value")
    if len(points) not in (1, len(values)) or len(values) == 0:
        raise ValueError(f"X has {len(points):,} rows but value has {len(values):,}; pass one value, or one a row.")
    warn_of_index_mismatch(X=X, value=value)
    return np.repeat(points, len(values) // len(points), axis=0), values


def exceedance_probability(
    model: Model, X: Any, value: Any, options: BandOptions, clusters: Clusters | None = None
) -> Band:
    points, values = paired(model, X, value)
    distinct, position = distinct_rows(np.column_stack([points, values]))
    points, edges = distinct[:, :-1], model.fit.unrounded(model.response.to_standard(distinct[:, -1]))
    estimate, low, high, method = probability_limits(model, AtPoints(model, points), edges, options, clusters)
    if method == "plugin" and (at_floor := np.abs(edges - model.fit.point_mass) < HAIR).any():
        critical = bands.critical_value(bands.pointwise_critical(options.confidence), model.support.n_groups)
        with single_threaded():
            odds = bands.limits_of(model.fit.floor_log_odds(points[at_floor]), critical)
        estimate[at_floor], low[at_floor], high[at_floor] = expit([odds.estimate, odds.lower, odds.upper])
    if (inside := estimate > model.fit.largest_tail(model.tail) * (1 + 1e-6)).any():
        warn(
            f"The result is NaN at {inside.mean():.0%} of x, where the value lies short of the modelled tail; raise "
            + (K + ", or use " + TAIL_SPLINE + "."),
            UndefinedResultWarning,
        )
    else:
        model.explain_undefined(estimate)
    estimate[inside] = np.nan
    return probability_band(model, estimate[position], low[position], high[position], method, options)


def probability_band(model: Model, estimate: Array, low: Array, high: Array, method: str, options: BandOptions) -> Band:
    """Return a band whose limits hold its estimate."""
    low, high = np.minimum(low, estimate), np.maximum(high, estimate)
    std_error = (high - low) / (2 * bands.pointwise_critical(options.confidence))
    arrays = estimate, low, high, 0 * std_error, std_error
    return Band(*arrays, options.confidence, False, method, *about_constraints(model.fit, method))


def probability_limits(
    model: Model,
    function: TailFunction,
    values: Array,
    options: BandOptions,
    clusters: Clusters | None,
    tolerance: float = 1e-5,
    reach: tuple[float, float] = (-np.inf, np.inf),
) -> tuple[Array, Array, Array, str]:
    """Return the probability of passing each standardised value, its lower and upper limits, and their method.

    The interval holds every probability whose quantile's interval holds the value. The search runs in -logit of the
    probability, to this `tolerance` and within this `reach`.
    """
    if model.design.is_l1.any():
        found, method = limits(model, len(values), None, lambda fit: function.probabilities(fit, values), options)
        low, high = found.lower.clip(0, 1), found.upper.clip(0, 1)
        if clusters:
            error = bands.pointwise_critical(options.confidence) * clusters.at(found.estimate)[1]
            low, high = low * np.exp(-error), np.minimum(high * np.exp(error), 1.0)
        return found.estimate, low, high, method

    path = TailLimits(model, function, len(values), options, clusters)

    def limit(side: str) -> Callable[[Array, Array], Array]:
        def at(rows: Array, t: Array) -> Array:
            found, _ = path.at(expit(-t.clip(*reach)), rows)
            return np.clip(getattr(found, side), *model.fit.bounds)

        return at

    with single_threaded(), working("probabilities"):
        estimate = function.probabilities(model.fit, values)
        start = np.minimum(-logit(estimate), reach[1] - 8)
        high, low = (expit(-crossing(limit(side), values + HAIR, start, tolerance)) for side in ("upper", "lower"))
    return estimate, low, high, "plugin"
