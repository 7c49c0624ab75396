"""The paper's ladder of levels, and the Hill-type index of the quantiles on it."""

import numpy as np

from xqcvx._types import Array

LEAST_HEIGHT = 1e-9  # a standardised quantile this near zero is zero, as far as a solver can tell
MOST_POOLED_POINTS = 20_000


def default_k(n: int) -> int:
    """[7.5 n^(1/3)], computed so that a perfect cube does not round down."""
    return int(7.5 * np.cbrt(n) + 1e-9)


def ladder_tails(n: int, k: int, offset: int) -> Array:
    """1 - tau_j = (offset + j) / (n + 1) for j = 1..k."""
    return (offset + np.arange(1, k + 1)) / (n + 1)


def hill_weights(k: int) -> Array:
    """The index is these weights times the logarithms of the k quantiles."""
    return np.append(np.full(k - 1, 1 / (k - 1)), -1.0)


def pareto_factor(tails: Array) -> float:
    """What the printed estimator returns on exact Pareto quantiles of index one."""
    return float(-np.log(tails) @ hill_weights(len(tails)))


def positive_log(heights: Array) -> Array:
    return np.log(heights, out=np.full(heights.shape, np.nan), where=heights > LEAST_HEIGHT)


def running_index(logs: Array) -> Array:
    """The index from the first k columns, for k = 2, 3, ...; NaN from the first undefined one."""
    return np.cumsum(logs[:, :-1], axis=1) / np.arange(1, logs.shape[1]) - logs[:, 1:]


def stable_k(path: Array, least: int) -> int:
    """The k round which a path over k = 2, 3, ... moves least, allowing for noise of order k^(-1/2).

    Each window runs from k / 1.5 to 1.5 k.
    """
    candidates = np.arange(least, max(int((len(path) + 1) / 1.5), least) + 1)
    windows = [path[max(int(k / 1.5) - 2, 0) : int(1.5 * k) - 1] for k in candidates]
    movement = np.array([window.std() for window in windows]) * np.sqrt(candidates)
    return int(candidates[np.argmin(np.nan_to_num(movement, nan=np.inf))])


def pool(local: Array, shares: Array) -> tuple[Array, Array]:
    """The mean of a local index where it is defined, and the share of x where it is not."""
    defined = shares @ ~np.isnan(local)
    mean = np.where(defined > 0, shares @ np.nan_to_num(local) / np.maximum(defined, 1e-300), np.nan)
    return mean, shares @ np.isnan(local) / shares.sum()
