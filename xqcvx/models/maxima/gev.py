"""The generalized extreme value distribution, in its location, log-scale and index."""

from functools import cache

import numpy as np
from scipy.special import exprel, gamma, gammainc

from xqcvx._types import Array
from xqcvx.problems.smooth import log_ratio, log_ratio_slopes

_REGULAR_INDICES = np.linspace(-0.4, 1.5, 39)  # Fisher's information is infinite from -1/2 down
_NEAR_GUMBEL = 1e-3


def gumbel_residuals(z: Array, index: Array) -> Array:
    """Standard Gumbel if z = (y - location) / scale has this index; infinite outside the support."""
    w = index * z
    return np.where(w > -1, z * log_ratio(np.where(w > -1, w, 0.0)), np.copysign(np.inf, z))


def negative_log_density(y: Array, location: Array, log_scale: Array, index: Array) -> Array:
    h = gumbel_residuals((y - location) * np.exp(-np.clip(log_scale, -200, 200)), index)
    inside = np.isfinite(h) & (h > -100) & (log_scale > -100)
    h = np.where(inside, h, 0.0)
    return np.where(inside, log_scale + (1 + index) * h + np.exp(-h), np.inf)


def derivatives(z: Array, scale: Array, index: Array) -> tuple[Array, Array]:
    """Of the negative log-density in the three parameters: 3 by rows, and 3 by 3 by rows."""
    w = index * z
    u, h, (slope, bend) = 1 / (1 + w), z * log_ratio(w), log_ratio_slopes(w)
    below, h_index = np.exp(-h), z * z * slope
    a = 1 + index - below
    by_z, by_zz, by_z_index = a * u, (below - a * index) * u * u, u * (1 + below * h_index) - a * z * u * u
    mixed, own = by_z + z * by_zz, 2 * h_index + below * h_index**2 + a * z**3 * bend
    second = [
        [by_zz / scale**2, mixed / scale, -by_z_index / scale],
        [mixed / scale, z * mixed, -z * by_z_index],
        [-by_z_index / scale, -z * by_z_index, own],
    ]
    return np.array([-by_z / scale, 1 - z * by_z, h + a * h_index]), np.array(second)


@cache
def _information_table() -> Array:
    """At unit scale, for each regular index: the scores' covariance, by quadrature over the Gumbel residual."""
    h, step = np.linspace(-3.5, 40, 1500, retstep=True)
    index = _REGULAR_INDICES[:, None] + 0 * h
    first = derivatives(h * exprel(index * h), np.ones(1), index)[0]
    return np.einsum("aik,bik,k->abi", first, first, step * np.exp(-h - np.exp(-h)))


def fisher_information(scale: Array, index: Array) -> Array:
    """3 by 3 by rows. Past the regular indices it is that at the nearest."""
    table = np.array([[np.interp(index, _REGULAR_INDICES, entry) for entry in row] for row in _information_table()])
    units = np.array([1 / scale, np.ones(len(scale)), np.ones(len(scale))])
    return table * units[:, None] * units


def quantile(index: Array, tail: Array) -> Array:
    """In scales above the location."""
    h = -np.log(-np.log1p(-np.minimum(tail, 1 - 1e-16)))
    return h * exprel(np.minimum(index * h, 300.0))


def shortfall(index: Array, tail: Array) -> Array:
    """The mean beyond `quantile`, in the same units; infinite for an index of 1 or more."""

    def closed_form(index: Array) -> Array:
        power = np.maximum(1 - index, 1e-12)
        return (gamma(power) * gammainc(power, -np.log1p(-tail)) / tail - 1) / index

    near = np.abs(index) < _NEAR_GUMBEL  # where that cancels, and a straight line serves
    low, high = (closed_form(np.where(near, side, index)) for side in (-_NEAR_GUMBEL, _NEAR_GUMBEL))
    return np.where(index < 1, (high + low) / 2 + near * index * (high - low) / (2 * _NEAR_GUMBEL), np.inf)
