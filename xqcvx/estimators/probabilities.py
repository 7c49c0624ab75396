"""The probability of passing a value, found by inverting the quantile curve and its band."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import expit, logit

from xqcvx._runtime import single_threaded
from xqcvx._types import Array
from xqcvx.estimators.base import BandOptions
from xqcvx.inference import bands
from xqcvx.inference.hurdle import TailFit
from xqcvx.inference.inversion import crossing
from xqcvx.inference.linearised import Fit, Linearised, Target

if TYPE_CHECKING:
    from xqcvx.estimators.extrapolating import ExtrapolatingEstimator

_HAIR = 1e-9  # a value on a point mass is not exceeded by it


def exceedance_logits(model: "ExtrapolatingEstimator", fit: Fit, points: Array, values: Array) -> Array:
    """-logit of the probability beyond each standardised value."""

    def quantiles(rows: Array, t: Array) -> Array:
        return model._evaluate(fit, points[rows], Target("quantile", expit(-t)))

    return crossing(quantiles, values + _HAIR, np.full(len(points), -logit(model._target().tail)))


def exceedance_limits(
    model: "ExtrapolatingEstimator", points: Array, values: Array, options: BandOptions
) -> tuple[Array, Array, Array, str]:
    """The probability, its lower and upper limits, and the method that gave those."""
    fit = model._fitted.fit
    edges = fit.cell_tops(values) if isinstance(fit, TailFit) else values

    def probability(refit: Fit) -> Array:
        return expit(-exceedance_logits(model, refit, points, edges))

    def limit(side: str, rows: Array, t: Array) -> Array:
        def expand(part: Array) -> Linearised:
            return model._linearise(points[rows[part]], Target("quantile", expit(-t[part])))

        limits = bands.plug_in_limits(expand, np.arange(len(rows)), fit.sample, options.confidence, False)
        return np.clip(getattr(limits, side), *model._bounds())

    if fit.sample.is_l1.any():
        limits, method = model._limits(len(points), None, probability, options)
        return limits.estimate, limits.lower.clip(0, 1), limits.upper.clip(0, 1), method
    with single_threaded():
        t = exceedance_logits(model, fit, points, edges)
        high, low = (expit(-crossing(partial(limit, side), edges + _HAIR, t, 1e-5)) for side in ("upper", "lower"))
        estimate = expit(-t)
        if (at_floor := np.abs(edges - model._bounds()[0]) < _HAIR).any():
            critical = bands.critical_value(bands.pointwise_critical(options.confidence), fit.sample)
            odds = bands.limits_of(fit.log_odds(points[at_floor]), critical)
            estimate[at_floor], low[at_floor], high[at_floor] = expit([odds.estimate, odds.lower, odds.upper])
    return estimate, low, high, "plugin"
