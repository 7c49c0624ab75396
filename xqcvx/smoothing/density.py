"""The density of the response at a fitted quantile curve, which sets the curve's variance."""

import numpy as np
from scipy.special import expit, logit

from xqcvx._types import Array
from xqcvx.basis.design import Columns
from xqcvx.problems.quantile import on_curve_tolerance
from xqcvx.smoothing.log_linear import fit_occurrence, fit_spread
from xqcvx.smoothing.sample import Sample

_FEW_BEYOND = 30  # with fewer points beyond the curve, only the tail formula can give the density
_NUISANCE_SIZE = 12
_LEAST_SPARSITY = 1e-4  # a point mass has none


def density_at_curve(sample: Sample, residuals: Array, level: float) -> Array:
    """f(q(level | x_i) | x_i) at each row.

    Residuals are divided by their smooth spread and pooled. A smooth correction then follows
    whatever the share of rows near the curve still owes to x.
    """
    design = sample.design.smoothest(_NUISANCE_SIZE)
    columns = Columns(sample.rows, design.transform)
    spread_fit = fit_spread(sample, design, residuals)
    spread = np.exp(2 * (columns @ spread_fit.theta))
    scaled = residuals / spread
    free = not_interpolated(residuals, sample.design.size)
    density, (low, high) = pooled_density(scaled, sample.weights, level, free)
    near = ((low <= scaled) & (scaled <= high) & free).astype(float)
    if near.sum() < _FEW_BEYOND or near.all():
        return density / spread
    correction = expit(columns @ fit_occurrence(sample, design, near).theta)
    return density / spread * correction / np.average(correction, weights=sample.weights)


def not_interpolated(residuals: Array, size: int) -> Array:
    """A fit passes through up to `size` rows by construction; they say nothing about the density."""
    on_curve = np.abs(residuals) <= on_curve_tolerance(residuals)
    is_point_mass = on_curve.sum() > size or len(residuals) - on_curve.sum() < 3
    return np.ones(len(residuals), dtype=bool) if is_point_mass else ~on_curve


def pooled_density(
    residuals: Array, weights: Array, level: float, free: Array | None = None
) -> tuple[float, tuple[float, float]]:
    """The density at `level` of identically distributed residuals, and the window that measured it."""
    if level < 0.5:
        density, (low, high) = pooled_density(-residuals, weights, 1 - level, free)
        return density, (-high, -low)
    order = np.argsort(residuals)
    values, masses = residuals[order], weights[order] / weights.sum()
    levels = np.cumsum(masses) - masses / 2
    n, tail = 1 / (masses @ masses), 1 - level

    if n * tail < _FEW_BEYOND and n >= 6 * _FEW_BEYOND:
        # The tail formula f = (1 - tau) / (gamma (q - location)), with Hill's gamma about the median.
        location, threshold, curve = np.interp([0.5, 1 - _FEW_BEYOND / n, level], levels, values)
        beyond = values > threshold
        if threshold - location > 1e-9 and beyond.any():
            ratios = (values[beyond] - location) / (threshold - location)
            gamma = np.average(np.log(ratios), weights=masses[beyond])
            return tail / max(gamma * (curve - location), _LEAST_SPARSITY * tail), (threshold, np.inf)

    if free is not None:
        values, masses = values[free[order]], masses[free[order]] / masses[free[order]].sum()
        levels = np.cumsum(masses) - masses / 2
    # Quantiles are close to linear in the logit of the level, so a wide window has little bias.
    reach = min(1.5, 1.8 * (n * level * tail) ** -0.25)
    ends = np.clip(expit(logit(level) + np.array([-reach, reach])), levels[0], levels[-1])
    ends[0] = min(ends[0], max(ends[1] - 4 / n, levels[0]))
    low, high = np.interp(ends, levels, values)
    slope = (high - low) / max(float(np.diff(logit(ends))[0]), 1e-9)
    return level * tail / max(slope, _LEAST_SPARSITY), (low, high)
