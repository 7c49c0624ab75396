"""Reconstructions of FNS (Gardes, Girard and Lekina 2010) and KSE (Daouia, Gardes and Girard 2013).

A `tail` is an upper-tail probability, 1 - tau. Results end in the axes (tails, points), and are NaN where the
formula has no value. README.md states the formulas and how far they could be checked.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import special, stats

from paper_replication.design import Array
from paper_replication.splines import positive_log

_STABLE_RUN = 5


class Windows(NamedTuple):
    """One row a point: the responses within h of it, largest first, and their distances over h. NaN pads."""

    values: Array
    distances: Array

    @property
    def sizes(self) -> Array:
        return np.count_nonzero(~np.isnan(self.values), axis=1)

    def weights(self, kernel: str) -> Array:
        """The "uniform" or "triweight" kernel's weights, not normalised."""
        if kernel == "uniform":
            return 1.0 * ~np.isnan(self.distances)
        nearness = np.fmax(1 - self.distances**2, 0.0)
        return nearness * nearness * nearness

    def largest(self, rank: Array) -> Array:
        """The rank-th largest response of each window; `rank` counts from 1 and ends in the axis of points."""
        return self.values[np.arange(len(self.values)), np.minimum(rank, self.values.shape[1]) - 1]


def windows(x: Array, y: Array, points: Array, h: float) -> Windows:
    order = np.argsort(x)
    x, y = x[order], y[order]
    start, stop = np.searchsorted(x, points - h, "left"), np.searchsorted(x, points + h, "right")
    rows = start[:, None] + np.arange((stop - start).max() + 1)
    rows = np.where(rows < stop[:, None], rows, len(x))
    x, y = np.append(x, np.nan), np.append(y, np.nan)
    rows = np.take_along_axis(rows, np.argsort(-y[rows], axis=1), axis=1)
    return Windows(y[rows], (x[rows] - points[:, None]) / h)


def cross_validation_score(x: Array, y: Array, h: float) -> dict[str, float]:
    """For each kernel, sum_i sum_j (1{y_i >= y_j} - S_(-i)(y_j | x_i))^2, for distinct y.

    The inner sum is the ranked probability score of row i's rank, which needs only the rows near x_i.
    A row with no neighbour is forecast by the whole sample.
    """
    n, ranks = len(y), stats.rankdata(y)
    near = windows(x, ranks, x, h)
    offsets = np.nan_to_num(near.values - ranks[:, None])
    others = np.arange(1, n + 1)
    alone = (ranks * (ranks - 1) + (n - ranks) * (n - ranks + 1)) / (2 * n) - np.sum(others * (n - others)) / n**2
    scores = {}
    for kernel in ("uniform", "triweight"):
        weights = near.weights(kernel) * (offsets != 0)
        totals = weights.sum(axis=1)
        weights /= np.where(totals > 0, totals, 1.0)[:, None]
        signs = 1 + weights - 2 * np.cumsum(weights, axis=1)
        by_row = (weights * (np.abs(offsets) - signs * offsets)).sum(axis=1)
        scores[kernel] = float(np.where(totals > 0, by_row, alone).sum())
    return scores


def fns_intermediate(near: Windows, tails: Array) -> Array:
    """FNS-I: the [m tail]-th largest of a window's m responses, and the largest where m tail < 1."""
    return near.largest(np.maximum(np.floor(near.sizes * tails[:, None] + 1e-9).astype(int), 1))


def fns_indices(near: Windows, k: Array) -> tuple[Array, Array]:
    """The Hill and Zipf indices from the k[..., point] largest log-spacings."""
    logs, i = positive_log(near.values), np.arange(1, near.values.shape[1])
    spacings = i * (logs[:, :-1] - logs[:, 1:])
    # An empty window, or one with k >= m, reads the column of padding.
    at = np.arange(len(logs)), np.minimum(k, len(i)) - 1
    plain, by_log = np.cumsum(spacings, axis=1)[at], np.cumsum(spacings * np.log(i), axis=1)[at]
    return plain / k, (np.log(k) * plain - by_log) / (k * np.log(k) - special.gammaln(k + 1))


def fns_extreme(near: Windows, shares: Array, tails: Array, centred: bool = False) -> tuple[Array, Array]:
    """FNS-E with Hill's and with Zipf's index, for k = max([share m], 2): shares by tails by points.

    `centred` measures the responses from their window's median.
    """
    centre = fns_intermediate(near, np.array([0.5]))[0] if centred else np.zeros(len(near.values))
    near = near._replace(values=near.values - centre[:, None])
    m = np.maximum(near.sizes, 1)
    k = np.maximum(np.floor(shares[:, None] * m + 1e-9).astype(int), 2)
    base, reach = near.largest(k)[:, None], np.log(k[:, None] / (m * tails[:, None]))
    hill, zipf = (centre + base * np.exp(index[:, None] * reach) for index in fns_indices(near, k))
    return hill, zipf


def disagreement(hill: Array, zipf: Array) -> Array:
    """The mean squared difference over the points where both are defined; infinite if there are none."""
    squares = (hill - zipf) ** 2
    count = np.count_nonzero(~np.isnan(squares), axis=-1)
    return np.where(count > 0, np.nansum(squares, axis=-1) / np.maximum(count, 1), np.inf)


def kse_intermediate(near: Windows, tails: Array) -> Array:
    """KSE-I: the least y at which the kernel-weighted survival function is at most the tail."""
    weights = near.weights("triweight")
    totals = weights.sum(axis=1)
    survival = np.cumsum(weights, axis=1) / np.where(totals > 0, totals, 1.0)[:, None]
    # Lifting each row by 2 lets one search serve them all.
    rows = np.arange(len(weights))
    found = np.searchsorted((survival + 2 * rows[:, None]).ravel(), tails[..., None] + 2 * rows, "right")
    return np.where(totals > 0, near.largest(found - rows * weights.shape[1] + 1), np.nan)


def refined_pickands(quantiles: Array, reach: Array) -> Array:
    """Extrapolate from Q_j = Q(alpha r^(j-1)) on the first axis, r = 1 / J, to the tail alpha / reach."""
    log_r = -np.log(len(quantiles))
    steps = quantiles[1:] - quantiles[:-1]
    logs = positive_log(steps)
    index = (logs[:-1] - logs[1:]).mean(axis=0) / log_r

    def box_cox(log_u: Array | float) -> Array:
        return log_u * special.exprel(index * log_u)

    scale = np.mean([-np.exp(j * log_r * index) * steps[j - 1] for j in range(1, len(steps))], axis=0)
    return quantiles[0] + scale / box_cox(log_r) * box_cox(np.log(reach))


def kse_extreme(near: Windows, alphas: Array, tails: Array, n_levels: int = 3) -> Array:
    """KSE-E from each intermediate tail alpha, with J = n_levels: alphas by tails by points."""
    quantiles = kse_intermediate(near, alphas / float(n_levels) ** np.arange(n_levels)[:, None])
    return refined_pickands(quantiles[:, :, None], alphas[:, None, None] / tails[:, None])


def most_stable(estimates: Array) -> Array:
    """Along the first axis, the middle of the five successive estimates that vary least."""
    spread = np.nan_to_num(sliding_window_view(estimates, _STABLE_RUN, axis=0).std(axis=-1), nan=np.inf, posinf=np.inf)
    chosen = np.take_along_axis(estimates, spread.argmin(axis=0)[None] + _STABLE_RUN // 2, axis=0)[0]
    return np.where(np.isfinite(spread.min(axis=0)), chosen, np.nan)
