"""Whether exceedances come in runs, which would make rows dependent."""

import numpy as np

from xqcvx._types import Array
from xqcvx.data.sample import Sample


def extremal_index(exceeds: Array) -> float:
    """The intervals estimator of Ferro and Segers (2003): about one over the mean size of a cluster."""
    gaps = np.diff(np.flatnonzero(exceeds)).astype(float)
    if len(gaps) < 2:
        return 1.0
    if gaps.max() <= 2:
        return min(1.0, 2 * gaps.mean() ** 2 / np.mean(gaps**2))
    return min(1.0, 2 * np.mean(gaps - 1) ** 2 / np.mean((gaps - 1) * (gaps - 2)))


def clustering(sample: Sample, exceeds: Array) -> float | None:
    """The extremal index if neighbouring rows clearly exceed together, and else None."""
    if exceeds.sum() < 10 or _sorted_by_response(sample):
        return None
    together = np.count_nonzero(exceeds[1:] & exceeds[:-1])
    expected = exceeds.sum() ** 2 / len(exceeds)
    if any(_reversals(np.diff(column)) < 0.25 for column in sample.points.T):
        # In x order, a stretch that the curve fits badly also makes runs. Unlike dependence, it
        # pairs rows some way apart as often as it pairs neighbours.
        lag = int(np.clip(len(exceeds) // 200, 5, 200))
        apart = [np.count_nonzero(exceeds[step:] & exceeds[:-step]) for step in range(lag, 2 * lag)]
        expected = max(expected, float(np.mean(apart)))
    if together < max(1.25 * expected, expected + 5 * np.sqrt(expected + 1)):
        return None
    # Long dry spells can blind the intervals estimator; the share of runs that end is an upper bound.
    return min(extremal_index(exceeds), float(1 - together / exceeds.sum()))


def _sorted_by_response(sample: Sample) -> bool:
    """Whether the rows are in order of y: overall, in a few long runs, or within ties of a covariate."""
    steps = np.diff(sample.response)
    ties = [np.diff(column) == 0 for column in sample.points.T]
    return _reversals(steps) < 0.05 or any(tied.sum() >= 20 and _reversals(steps[tied]) == 0 for tied in ties)


def _reversals(steps: Array) -> float:
    """The share of moves that go against the majority."""
    rises, falls = np.count_nonzero(steps > 0), np.count_nonzero(steps < 0)
    return min(rises, falls) / (rises + falls) if rises + falls else 0.5
