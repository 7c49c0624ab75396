"""The density of the response at a fitted quantile curve, which sets the curve's variance."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.special import expit, logit

from xqcvx._types import Array
from xqcvx.data.sample import Sample, thinning
from xqcvx.problems.quantile import on_curve_tolerance
from xqcvx.smoothing.log_linear import fit_occurrence, fit_spread
from xqcvx.smoothing.tuning import Method, SmoothingTuning

ENOUGH_ROWS = 200_000  # for whatever only guides the choice of a penalty
_MANY_ROWS = 20_000
_LEAST_SPARSITY = 1e-4  # a point mass has none


def density_at_curve(sample: Sample, residuals: Array, level: float, method: Method, rough: bool = False) -> Array:
    """f(q(level | x_i) | x_i) at each row.

    Residuals are divided by their smooth spread and pooled. A smooth correction then follows
    whatever the share of rows near the curve still owes to x. If `rough`, a large sample's two curves are
    fitted to part of it.
    """
    tuning = method.tuning
    design = sample.design.smoothest(tuning.density_dimension)
    some: Array | slice = slice(None)
    part = sample
    if rough and len(sample) > ENOUGH_ROWS:
        part = sample.take(some := thinning(len(sample), ENOUGH_ROWS))
    spread = np.exp(2 * fit_spread(part, design, residuals[some], method).at(sample.rows))
    scaled = residuals / spread
    free = not_interpolated(residuals, sample.design.size)
    density, (low, high) = pooled_density(scaled, sample.weights, level, tuning, free)
    near = ((low <= scaled) & (scaled <= high) & free)[some].astype(float)
    if near.sum() < tuning.few_beyond or near.all():
        return density / spread
    correction = expit(fit_occurrence(part, design, near, method).at(sample.rows))
    return density / spread * correction / np.average(correction, weights=sample.weights)


def not_interpolated(residuals: Array, size: int) -> Array:
    """A fit passes through up to `size` rows by construction; they say nothing about the density."""
    on_curve = np.abs(residuals) <= on_curve_tolerance(residuals)
    is_point_mass = on_curve.sum() > size or len(residuals) - on_curve.sum() < 3
    return np.ones(len(residuals), dtype=bool) if is_point_mass else ~on_curve


def pooled_density(
    residuals: Array, weights: Array, level: float, tuning: SmoothingTuning, free: Array | None = None
) -> tuple[float, tuple[float, float]]:
    """The density at `level` of identically distributed residuals, and the window that measured it."""
    if level < 0.5:
        density, (low, high) = pooled_density(-residuals, weights, 1 - level, tuning, free)
        return density, (-high, -low)
    masses = weights / weights.sum()
    # Rounded, or the order of a sum would decide the branch below for 300 rows at 0.9.
    n, tail = round(float(1 / (masses @ masses)), 6), 1 - level

    if n * tail < tuning.few_beyond and n >= 6 * tuning.few_beyond:
        # The tail formula f = (1 - tau) / (gamma (q - location)), with Hill's gamma about the median.
        location, threshold, curve = _quantiles(residuals, masses)[0]([0.5, 1 - tuning.few_beyond / n, level])
        beyond = residuals > threshold
        if threshold - location > 1e-9 and beyond.any():
            ratios = (residuals[beyond] - location) / (threshold - location)
            gamma = np.average(np.log(ratios), weights=masses[beyond])
            return tail / max(gamma * (curve - location), _LEAST_SPARSITY * tail), (threshold, np.inf)

    used = slice(None) if free is None else free
    quantiles, first, last = _quantiles(residuals[used], masses[used])
    # Quantiles are close to linear in the logit of the level, so a wide window has little bias.
    widest, factor = tuning.density_window
    reach = min(widest, factor * (n * level * tail) ** -0.25)
    ends = np.clip(expit(logit(level) + np.array([-reach, reach])), first, last)
    ends[0] = min(ends[0], max(ends[1] - 4 / n, first))
    low, high = quantiles(ends)
    slope = (high - low) / max(float(np.diff(logit(ends))[0]), 1e-9)
    return level * tail / max(slope, _LEAST_SPARSITY), (low, high)


def _quantiles(values: Array, weights: Array) -> tuple[Callable[..., Any], float, float]:
    """The function that runs straight between the middles of the rows' steps, and the first and last of those."""
    if len(values) > _MANY_ROWS and np.ptp(weights) == 0:  # the same, without a sort
        return partial(np.quantile, values, method="hazen"), 0.5 / len(values), 1 - 0.5 / len(values)
    order = np.argsort(values)
    masses = weights[order] / weights.sum()
    levels = np.cumsum(masses) - masses / 2
    return partial(np.interp, xp=levels, fp=values[order]), levels[0], levels[-1]
