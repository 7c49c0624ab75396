"""The level that a new observation passes at a stated rate, once the error of the estimate is averaged in.

A curve that is right on average is passed too often, as its errors downwards add more exceedances than its errors
upwards remove. Each point's true quantile function is taken as the estimate, less its bias, plus one normal error
in the band's own scale. The chance of passing a value is then averaged over that error.
"""

from collections.abc import Callable

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.special import expit, logit, ndtr

from xqcvx._types import Array
from xqcvx.inference.linearised import Linearised, bend

Quantile = Callable[[Array, Array], Array]
Expansion = Callable[[Array, Array], Linearised]

# Steps in -logit(tail probability) from the level asked for: where the quantile is computed, and where its error is.
_QUANTILE_STEPS = np.array([-11, -8, -5.5, -3.5, -2, -1, 0, 1, 2, 3.5, 5, 7, 9])
_ERROR_STEPS = -1.5, 1.5
_SLICES, _HALVINGS, _CHUNK = 73, 18, 2000


def predictive_level(quantile: Quantile, expand: Expansion, points: Array, tail: float) -> Array:
    """Both functions take points, and a tail probability for each. `tail` is at most one half."""
    chunks = np.array_split(points, len(points) // _CHUNK + 1)
    return np.concatenate([_level(quantile, expand, chunk, tail) for chunk in chunks])


def _level(quantile: Quantile, expand: Expansion, points: Array, tail: float) -> Array:
    start = -logit(tail)
    nodes = np.unique(np.maximum(start + _QUANTILE_STEPS, 0.0))
    t = start + np.linspace(_QUANTILE_STEPS[0], _QUANTILE_STEPS[-1], _SLICES)
    spline = PchipInterpolator(nodes, [quantile(points, np.full(len(points), p)) for p in expit(-nodes)])
    # Past the median the quantiles go on straight, which spares a fit of the other tail.
    curves = spline(np.maximum(t, nodes[0])) + np.minimum(t - nodes[0], 0.0)[:, None] * spline(nodes[0], 1)
    anchors = max(start + _ERROR_STEPS[0], 0.0), start + _ERROR_STEPS[1]
    near, far = (expand(points, np.full(len(points), expit(-anchor))) for anchor in anchors)
    position = ((t - anchors[0]) / (anchors[1] - anchors[0]))[:, None]

    # The error grows about geometrically between the anchors, and for a while beyond them.
    errors = [np.maximum(expansion.std_error, 1e-12) for expansion in (near, far)]
    error = errors[0] * np.clip(errors[1] / errors[0], 1 / 4, 20) ** np.clip(position, -1.0, 2.0)
    mixed = np.clip(position, 0.0, 1.0)
    centre = curves - error * ((1 - mixed) * near.bias / errors[0] + mixed * far.bias / errors[1])
    skew = (1 - mixed) * near.curvature * errors[0] + mixed * far.curvature * errors[1]
    # Each slice of the distribution is a range of quantiles, which blurs its edge as an error would.
    shares = -np.diff(expit(-np.concatenate([[-np.inf], (t[1:] + t[:-1]) / 2, [np.inf]])))
    blurred = np.hypot(error, np.gradient(centre, axis=0) / np.sqrt(12))
    skew, error = skew * (error / blurred) ** 3, blurred
    skew = np.where(np.abs(skew) < 1e-6, 1e-6, skew)

    def surplus(value: Array) -> Array:
        """The log of the chance of passing the value, over `tail`. A slice passes if its error is large enough."""
        needed = np.log(np.maximum(1 + skew * (value - centre) / error, 1e-300)) / skew
        return np.log(np.maximum(shares @ ndtr(-needed), 1e-300) / tail)

    own = np.argmin(np.abs(t - start))
    low = centre[0] + error[0] * bend(np.array(-4.0), skew[0])
    high = centre[min(own + _SLICES // 8, _SLICES - 1)] + error[own] * bend(np.array(6.0), np.abs(skew[own]))
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        passes = surplus(middle) > 0
        low, high = np.where(passes, middle, low), np.where(passes, high, middle)
    below, above = surplus(low), surplus(high)
    return low + (high - low) * np.clip(below / np.maximum(below - above, 1e-300), 0.0, 1.0)
