"""The level that a new observation passes at a stated rate, once the error of the estimate is averaged in.

A curve that is right on average is passed too often, as its errors downwards add more exceedances than its errors
upwards remove. Each point's true quantile function is taken as the estimate, less its bias, plus one normal error
in the band's own scale. The chance of passing a value is then averaged over that error.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import expit, logit, ndtr

from xqcvx._types import Array
from xqcvx.inference.linearised import Linearised, bend

# Steps in -logit(tail probability) from the level asked for: where the quantile is tabulated, and its error measured.
_GRID = np.linspace(-7.0, 9.0, 65)
_ERROR_STEPS = -1.5, 1.5
_CHUNK = 2000


def predictive_level(
    quantile: Callable[[Array, Array], Array], expand: Callable[[Array, Array], Linearised], points: Array, tail: float
) -> Array:
    """Both functions take points, and a tail probability for each. `tail` is at most one half."""
    chunks = np.array_split(points, len(points) // _CHUNK + 1)
    return np.concatenate([_level(quantile, expand, chunk, tail) for chunk in chunks])


def _level(
    quantile: Callable[[Array, Array], Array], expand: Callable[[Array, Array], Linearised], points: Array, tail: float
) -> Array:
    start = -logit(tail)
    t = np.unique(np.maximum(start + _GRID, 0.0))
    curves = np.array([quantile(points, np.full(len(points), p)) for p in expit(-t)])
    anchors = max(start + _ERROR_STEPS[0], 0.0), start + _ERROR_STEPS[1]
    near, far = (expand(points, np.full(len(points), expit(-anchor))) for anchor in anchors)
    position = ((t - anchors[0]) / (anchors[1] - anchors[0]))[:, None]

    # The error grows about geometrically between the anchors. Beyond them it is held to the growth of the curve.
    errors = [np.maximum(expansion.std_error, 1e-12) for expansion in (near, far)]
    error = errors[0] * np.clip(errors[1] / errors[0], 1 / 4, 20) ** np.clip(position, -1.0, 2.0)
    mixed = np.clip(position, 0.0, 1.0)
    centre = curves - error * ((1 - mixed) * near.bias / errors[0] + mixed * far.bias / errors[1])
    skew = (1 - mixed) * near.curvature * errors[0] + mixed * far.curvature * errors[1]
    edges = expit(-np.concatenate([[t[0]], (t[1:] + t[:-1]) / 2, [np.inf]]))
    shares = -np.diff(edges)

    def chance(value: Array) -> Array:
        """Each slice of the tail passes the value if its own error is large enough."""
        gap = (value - centre) / error
        bent = np.log(np.maximum(1 + skew * gap, 1e-300)) / np.where(np.abs(skew) < 1e-9, 1.0, skew)
        # A slice is a range of quantiles, which blurs its edge as an error would.
        passed = ndtr(-np.where(np.abs(skew) < 1e-9, gap, bent) / blur)
        return shares @ passed + (1 - edges[0]) * passed[0] * 0.5

    blur = np.hypot(1.0, np.gradient(centre, axis=0) / error / np.sqrt(12))
    low, high = centre[0] + bend(-4 * error[0], skew[0] / error[0]), centre.max(axis=0) + 6 * error.max(axis=0)
    for _ in range(40):
        middle = (low + high) / 2
        passes = chance(middle) > tail
        low, high = np.where(passes, middle, low), np.where(passes, high, middle)
    return (low + high) / 2
