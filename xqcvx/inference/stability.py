"""Whether the tail index settles as fewer and more extreme rows estimate it."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from xqcvx._types import Array

# The variance of the share of rows among the `count` most extreme, over that of independent rows.
Inflation = Callable[[Any], Array]

# A finding must be both unlikely by chance and large enough to matter.
CLEAR_SCORE = 3.0
CLEAR_P_VALUE = 0.01
_LEAST_DRIFT = 0.05


def pareto_error(index: Any, count: Any, inflation: Inflation) -> Array:
    """The large-sample standard error of a generalized Pareto index from `count` excesses."""
    return (1 + np.maximum(index, -0.5)) * np.sqrt(inflation(count) / np.maximum(count, 1))


def hill_error(index: Any, k: Any, inflation: Inflation) -> Array:
    return np.abs(index) * np.sqrt(inflation(k) / (k - 1))


def drift_findings(
    index: Array, errors: Array, counts: Array, weights: Array, places: Sequence[str], name: str, remedy: str
) -> Iterator[str]:
    """Compare the index in use, which is `weights @ index`, with those that fewer rows further out give."""
    # Estimates from nested samples share the error of the larger sample.
    covariance, contrasts = np.minimum.outer(errors, errors) ** 2, np.eye(len(index)) - weights
    variances = np.maximum(np.diag(contrasts @ covariance @ contrasts.T), errors**2 / 4) + 1e-300
    drifts = np.abs(contrasts @ index)
    scores = np.where((drifts > _LEAST_DRIFT) & (counts < weights @ counts), drifts / np.sqrt(variances), 0.0)
    if scores[j := int(scores.argmax())] > CLEAR_SCORE:
        yield (
            f"The {name} drifts, from {weights @ index:.2f} in the fit to {index[j]:.2f} at {places[j]}, so the "
            "tail has not settled into one form and far quantiles may be biased. Compare a fit with " + remedy + "."
        )
