"""Integrated squared errors, and their Monte Carlo errors."""

import numpy as np

from paper_replication.design import SEED, Array

_RESAMPLES = 2000


def filled(extrapolated: Array, direct: Array) -> Array:
    """The one rule for undefined values: use the same family's direct estimate of the same level."""
    return np.where(np.isnan(extrapolated), direct, extrapolated)


def ise(curves: Array, true: Array) -> Array:
    return np.mean((curves - true) ** 2, axis=-1)


def standard_error(draws: Array) -> Array:
    """Of the mean over the first axis."""
    return np.std(draws, axis=0, ddof=1) / np.sqrt(len(draws))


def resamples(count: int, stream: int = 0) -> Array:
    """Bootstrap samples of replications, one a row. Equal arguments give equal rows, which keeps pairs paired."""
    return np.random.default_rng([SEED, count, stream]).integers(count, size=(_RESAMPLES, count))


def median_error(draws: Array) -> Array:
    """Half the distance between the order statistics one binomial standard deviation either side of the median."""
    half_width = 0.5 / np.sqrt(len(draws))
    return np.diff(np.quantile(draws, [0.5 - half_width, 0.5 + half_width], axis=0), axis=0)[0] / 2


def mise_ratio(first: Array, second: Array, paired: bool = True) -> tuple[float, float, float]:
    """mean(first) / mean(second) and its 95% bootstrap interval."""
    ratios = first[resamples(len(first))].mean(axis=1) / second[resamples(len(second), int(not paired))].mean(axis=1)
    low, high = np.quantile(ratios, [0.025, 0.975])
    return float(first.mean() / second.mean()), float(low), float(high)
