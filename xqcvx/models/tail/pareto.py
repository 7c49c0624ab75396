"""The generalized Pareto distribution: quantiles, scores and information."""

from dataclasses import dataclass

import numpy as np

from xqcvx._types import Array
from xqcvx.problems.smooth import log_ratio, log_ratio_slopes

REGULAR_INDEX = -0.4  # Fisher's information is infinite from -1/2 down; below this we use the value here


@dataclass(frozen=True)
class IndexLink:
    """The index is `centre` plus its predictor down to `knee`. Below that it levels off, at knee - 1 / rate."""

    centre: float
    knee: float = -0.5
    rate: float = 2.5

    def __call__(self, predictor: Array) -> tuple[Array, Array]:
        """The index, and its slope in the predictor."""
        index = predictor + self.centre
        slope = np.exp(self.rate * np.clip(index - self.knee, -200, 0.0))
        return np.where(index >= self.knee, index, (slope - 1) / self.rate + self.knee), slope


def pareto_quantile(index: Array, rarity: Array) -> Array:
    """The excess, in scales, that is exceeded with probability exp(-rarity)."""
    w = np.minimum(index * rarity, 300.0)
    return rarity * np.divide(np.expm1(w), w, out=np.ones_like(w), where=w != 0)


def pareto_rarity(scaled_excess: Array, index: Array) -> Array:
    """The inverse of `pareto_quantile`; about 30 / |index| beyond the end of a bounded tail."""
    w = np.maximum(index * scaled_excess, 1e-13 - 1)
    return np.divide(w, index, out=np.array(scaled_excess, dtype=float), where=w != 0) * log_ratio(w)


def fisher_information(index: Array) -> tuple[Array, Array, Array]:
    """Per excess, for (log-scale, log-scale), (log-scale, index) and (index, index)."""
    index = np.maximum(index, REGULAR_INDEX)
    cross = 1 / ((1 + index) * (1 + 2 * index))
    return 1 / (1 + 2 * index), cross, 2 * cross


def regular_scores(scaled_excess: Array, index: Array) -> tuple[Array, Array]:
    """The scores in log-scale and index, tamed for short tails to match `fisher_information`."""
    regular = np.maximum(index, REGULAR_INDEX)
    first, _ = derivatives(pareto_quantile(regular, pareto_rarity(scaled_excess, index)), regular)
    return -first[0], -first[1]


def calibrated_scores(scaled_excess: Array, index: Array, weights: Array) -> tuple[Array, Array]:
    """`regular_scores`, with the index's own part raised to at least the variance that the model gives it.

    Its sample variance rests on the few largest excesses, and is smallest in just those samples
    that put the index too low.
    """
    by_scale, by_index = regular_scores(scaled_excess, index)
    of_scale, mixed, of_index = fisher_information(index)
    explained = mixed / of_scale * by_scale
    ratio = (weights @ (of_index - mixed**2 / of_scale)) / max(weights @ (by_index - explained) ** 2, 1e-12)
    return by_scale, explained + (by_index - explained) * np.sqrt(np.clip(ratio, 1.0, 25.0))


def derivatives(t: Array, index: Array) -> tuple[tuple[Array, Array], tuple[Array, Array, Array]]:
    """The first and second derivatives of the negative log-density in (log-scale, index), t scales out."""
    w = index * t
    u, (g, g_prime) = 1 / (1 + w), log_ratio_slopes(w)
    tu = t * u
    first = 1 - (1 + index) * tu, tu + t * t * g
    return first, ((1 + index) * tu * u, tu * u * (t - 1), t * t * t * g_prime - tu * tu)
