"""From quantiles to probabilities: the chance of exceeding a value, given x or over all x.

The search runs in t = -logit(tail probability), in which quantiles rise smoothly.
"""

from collections.abc import Callable

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, logit

from xqcvx._types import Array
from xqcvx.data.sample import representative
from xqcvx.inference.linearised import Linearised, Quantiles, Target

_FURTHEST = 36.0  # a probability of 2e-16, the least that can be subtracted from one
_KEPT = 1000
_MOST_TANGENTS, _NUDGE, _LONGEST_STEP = 25, 1e-5, 4.0
RowFunction = Callable[[Array, Array], Array]


def crossing(function: RowFunction, values: Array, start: Array, tolerance: float = 1e-10) -> Array:
    """For each row, the t nearest `start` at which function(rows, t) rises through its value.

    Infinite where it never does, and NaN where the function is undefined.
    """
    near = np.clip(start, -_FURTHEST, _FURTHEST)
    at_near = function(np.arange(len(values)), near) - values
    direction = np.where(at_near <= 0, 1.0, -1.0)
    far, at_far = near.copy(), at_near.copy()
    result = np.where(np.isnan(at_near), np.nan, direction * np.inf)
    walking, step = np.flatnonzero(~np.isnan(at_near)), 0.5
    while len(walking):
        near[walking], at_near[walking] = far[walking], at_far[walking]
        far[walking] = np.clip(far[walking] + direction[walking] * step, -_FURTHEST, _FURTHEST)
        at_far[walking] = function(walking, far[walking]) - values[walking]
        passed = (at_far[walking] > 0) == (direction[walking] > 0)
        result[walking[passed]] = far[walking[passed]]
        walking, step = walking[~passed & (np.abs(far[walking]) < _FURTHEST)], min(1.5 * step, 4.0)

    active = np.flatnonzero(np.isfinite(result))
    for iteration in range(200):
        if len(active) == 0:
            break
        # The Illinois method, with a bisection now and then for curves that are flat or jump.
        share = 0.5 if iteration % 6 == 5 else np.nan_to_num(at_far[active] / (at_far[active] - at_near[active]))
        trial = far[active] + np.clip(share, 1e-6, 1 - 1e-6) * (near[active] - far[active])
        at_trial = function(active, trial) - values[active]
        same_side = (at_trial > 0) == (at_far[active] > 0)
        near[active] = np.where(same_side, near[active], far[active])
        at_near[active] = np.where(same_side, at_near[active] / 2, at_far[active])
        far[active], at_far[active], result[active] = trial, at_trial, trial
        settled = np.abs(at_trial) < tolerance * np.abs(at_trial - at_near[active]).clip(max=1e-2)
        active = active[~settled & (np.abs(far[active] - near[active]) > tolerance)]
    return result


def exceedance_logits(fit: Quantiles, points: Array, values: Array, start: Array) -> Array:
    """t at which each point's quantile equals its value."""
    return crossing(lambda rows, t: fit.evaluate(points[rows], Target("quantile", expit(-t))), values, start)


def averaging_points(points: Array, weights: Array, heights: Array) -> tuple[Array, Array]:
    """A few thousand points and shares that stand for all the rows.

    One row with a very high curve can decide a long return level, so the highest are kept as they are.
    """
    order = np.argsort(-heights, kind="stable")
    parts = [part for part in np.split(order, [_KEPT, 10 * _KEPT]) if len(part)]
    thinned = [representative(points[part], weights[part], _KEPT) for part in parts]
    shares = [share * weights[part].sum() for part, (_, share) in zip(parts, thinned, strict=True)]
    return np.vstack([kept for kept, _ in thinned]), np.concatenate(shares) / weights.sum()


def overall_value(fit: Quantiles, points: Array, shares: Array, tail: float) -> tuple[float, Array]:
    """The value exceeded with probability `tail` on average over the points, and each point's t there."""
    return _by_tangents(fit, points, shares, tail) or _by_bracketing(fit, points, shares, tail)


def _by_tangents(fit: Quantiles, points: Array, shares: Array, tail: float) -> tuple[float, Array] | None:
    """Move the value and every t at once, by Newton's method. It is quick, but gives None if the quantiles jump."""
    t = np.full(len(points), -logit(tail))
    for _ in range(_MOST_TANGENTS):
        here, next_to = (fit.evaluate(points, Target("quantile", expit(-t - h))) for h in (0.0, _NUDGE))
        if not (np.isfinite([here, next_to]).all() and (next_to >= here).all()):
            return None
        slopes = np.maximum((next_to - here) / _NUDGE, 1e-200)

        def moved(value: float, t: Array = t, here: Array = here, slopes: Array = slopes) -> Array:
            found = t + (value - here) / slopes
            return np.where(np.abs(found) < _FURTHEST, found, np.copysign(np.inf, found))

        low, high = (here - 2 * _FURTHEST * slopes).min(), (here + 2 * _FURTHEST * slopes).max()
        if not shares @ expit(-moved(low)) > tail > shares @ expit(-moved(high)):
            return None
        value = brentq(lambda v: shares @ expit(-moved(v)) - tail, low, high, xtol=1e-13, maxiter=1000, disp=False)
        before, aimed = expit(-t) * (t < _FURTHEST), expit(-moved(value))
        if max(shares @ np.abs(aimed - before), abs(shares @ aimed - tail)) < 1e-9 * tail:
            return value, moved(value)
        t = np.clip(moved(value), t - _LONGEST_STEP, t + _LONGEST_STEP).clip(-_FURTHEST, _FURTHEST)
    return None


def _by_bracketing(fit: Quantiles, points: Array, shares: Array, tail: float) -> tuple[float, Array]:
    """Search for the value, and at each trial for every t."""
    t = np.full(len(points), -logit(tail))
    conditional = fit.evaluate(points, Target("quantile", expit(-t)))

    def surplus(value: float) -> float:
        nonlocal t
        t = exceedance_logits(fit, points, np.full(len(points), value), t)
        return float(np.log(shares @ expit(-t) + 1e-300) - np.log(tail))

    margin = 1e-6 * (1 + np.abs(conditional).max())
    value = brentq(surplus, conditional.min() - margin, conditional.max() + margin, xtol=1e-9, maxiter=1000)
    surplus(value)
    return value, t


def overall_quantile(fit: Quantiles, points: Array, shares: Array, tail: float) -> tuple[Linearised, Array]:
    """`overall_value` with its error, and each point's probability.

    Its error is the average error of the conditional quantiles that pass through it, weighted by
    the density there. The points and their shares are taken as known.
    """
    if len(points) == 1:
        return fit.linearise(points, Target("quantile", np.array([tail]))), np.array([tail])
    value, t = overall_value(fit, points, shares, tail)
    tails = expit(-t)
    live = np.flatnonzero(np.abs(t) < 30)
    rise = [fit.evaluate(points[live], Target("quantile", expit(-t[live] - h))) for h in (-0.01, 0.01)]
    density = shares[live] * tails[live] * (1 - tails[live]) / np.maximum(rise[1] - rise[0], 1e-12)
    influence = density / density.sum()
    # Points that hardly ever reach the value do not move it.
    order = np.argsort(-influence)
    order = order[: np.searchsorted(np.cumsum(influence[order]), 1 - 1e-6) + 1]
    parts = [
        fit.linearise(points[live[chunk]], Target("quantile", tails[live[chunk]])).combine(influence[None, chunk])
        for chunk in np.array_split(order, len(order) // 500 + 1)
    ]
    width = max(part.loadings.shape[1] for part in parts)
    total = Linearised(
        np.zeros(len(parts)),
        np.concatenate([part.bias for part in parts]),
        np.vstack([np.pad(part.loadings, [(0, 0), (0, width - part.loadings.shape[1])]) for part in parts]),
        np.concatenate([part.curvature for part in parts]),
    ).combine(np.ones((1, len(parts))))
    return Linearised(np.array([value]), total.bias, total.loadings, total.curvature), tails
