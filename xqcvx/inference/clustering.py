"""Whether exceedances come in runs, which would make rows dependent."""

from typing import Any, NamedTuple

import numpy as np

from xqcvx._types import Array

_LOW_EXCEEDANCES, _FEWEST_EXCEEDANCES = 600, 5
_STEEPEST = 0.6  # in a Gaussian series the power tends to one half


def extremal_index(exceeds: Array) -> float:
    """The intervals estimator of Ferro and Segers (2003): about one over the mean size of a cluster."""
    gaps = np.diff(np.flatnonzero(exceeds)).astype(float)
    if len(gaps) < 2:
        return 1.0
    if gaps.max() <= 2:
        return min(1.0, 2 * gaps.mean() ** 2 / np.mean(gaps**2))
    return min(1.0, 2 * np.mean(gaps - 1) ** 2 / np.mean((gaps - 1) * (gaps - 2)))


def clustering(response: Array, points: Array, exceeds: Array) -> float | None:
    """The extremal index if neighbouring rows clearly exceed together, and else None."""
    if exceeds.sum() < 10 or sorted_by_response(response, points):
        return None
    together = np.count_nonzero(exceeds[1:] & exceeds[:-1])
    expected = exceeds.sum() ** 2 / len(exceeds)
    if any(_reversals(np.diff(column)) < 0.25 for column in points.T):
        # In x order, a stretch that the curve fits badly also makes runs. Unlike dependence, it
        # pairs rows some way apart as often as it pairs neighbours.
        lag = int(np.clip(len(exceeds) // 200, 5, 200))
        apart = [np.count_nonzero(exceeds[step:] & exceeds[:-step]) for step in range(lag, 2 * lag)]
        expected = max(expected, float(np.mean(apart)))
    if together < max(1.25 * expected, expected + 5 * np.sqrt(expected + 1)):
        return None
    # Long dry spells can blind the intervals estimator; the share of runs that end is an upper bound.
    return min(extremal_index(exceeds), float(1 - together / exceeds.sum()))


def sorted_by_response(response: Array, points: Array) -> bool:
    """Whether the rows are in order of y: overall, in a few long runs, or within ties of a covariate."""
    steps = np.diff(response)
    ties = [np.diff(column) == 0 for column in points.T]
    return _reversals(steps) < 0.05 or any(tied.sum() >= 20 and _reversals(steps[tied]) == 0 for tied in ties)


def _reversals(steps: Array) -> float:
    """The share of moves that go against the majority."""
    rises, falls = np.count_nonzero(steps > 0), np.count_nonzero(steps < 0)
    return min(rises, falls) / (rises + falls) if rises + falls else 0.5


class Clusters(NamedTuple):
    """The extremal index at the tail probability `tail`, and the power of -log(tail) by which it rises beyond.

    The errors are those of its logarithm and of the power.
    """

    tail: float
    extremal_index: float
    error: float
    power: float = 0.0
    power_error: float = 0.0

    def at(self, tails: Any) -> tuple[Array, Array]:
        """Return the extremal index at each tail probability, and the standard error of its logarithm."""
        reach = np.maximum(np.log(np.log(np.clip(tails, 1e-300, 0.5)) / np.log(self.tail)), 0.0)
        index = np.minimum(self.extremal_index * np.exp(self.power * reach), 1.0)
        return index, np.hypot(self.error, self.power_error * reach)


def cluster_tails(n: int) -> tuple[float, float]:
    """Of the two curves whose exceedances `measure_clusters` takes."""
    low = min(max(_LOW_EXCEEDANCES / n, 0.01), 0.25)
    return low, low / 5


def measure_clusters(low: Array, high: Array) -> Clusters | None:
    """From which rows, in order of time, pass a lower and a higher curve. None if too few do.

    The intervals estimator says how many clusters the lower exceedances form, and the longest gaps part them. Where
    dependence fades towards the tail, as it does in a Gaussian series, the higher ones form smaller clusters.
    """
    rows, high = np.flatnonzero(low), high & low
    if high.sum() < _FEWEST_EXCEEDANCES:
        return None
    gaps = np.diff(rows)
    parting = np.sort(gaps)[::-1][max(int(extremal_index(low) * len(rows)) - 2, 0)]
    cluster = np.append(0, np.cumsum(gaps >= max(parting, 2)))
    sizes = [counts[counts > 0] for counts in (np.bincount(cluster), np.bincount(cluster, high[rows]))]
    mean, error = sizes[1].mean(), sizes[1].std() / sizes[1].mean() / np.sqrt(len(sizes[1]))
    span = np.log(np.log(high.mean()) / np.log(low.mean())) if high.sum() < len(rows) else np.inf
    rise = np.log(sizes[0].mean() / mean) / span
    power = float(np.clip(rise, 0.0, _STEEPEST))
    return Clusters(float(high.mean()), float(1 / mean), float(error), power, float(error / span))
