"""How much to trust each threshold.

A low threshold has more data, and a high one assumes less. Each step up is judged by how much
better the higher threshold and its tail explain the rows above the lower one (compare Northrop and
Coleman 2014). Small gains are ignored, so the weights move only on clear evidence.
"""

import numpy as np

from xqcvx._types import Array
from xqcvx.problems.smooth import negative_log_density
from xqcvx.tails.model import TailModel
from xqcvx.tails.pareto import distance_of
from xqcvx.tails.thresholds import beyond

_CHANCE_GAIN = 1.1  # the mean gain in log-likelihood when the lower tail is already right
_NOISE = 1.0  # and about its standard deviation
_TEMPER = 0.5
_DECAY = 0.6  # the prior weight of each threshold after the second, relative to the one before


def threshold_weights(model: TailModel) -> Array:
    surplus = _gains(model) - _CHANCE_GAIN
    evidence = _TEMPER * np.sign(surplus) * np.maximum(np.abs(surplus) - _NOISE, 0.0)
    log_weights = np.append(0.0, np.cumsum(evidence))
    log_weights += np.log(_DECAY) * np.maximum(np.arange(len(log_weights)) - 1, 0)
    weights = np.exp(log_weights - log_weights.max())
    weights[weights < 0.02] = 0.0  # a rejected tail can be so wild that any weight at all would show
    return weights / weights.sum()


def _gains(model: TailModel) -> Array:
    """For each step, the gain in who passes the higher threshold, and in how far they pass it."""
    sample, weights = model.sample, model.sample.weights
    median, spread, thresholds, scales, indices = model.unpack(model.predictors(sample.points))
    excess = (sample.response - median) / spread - thresholds[model.n_body :]
    tails = [threshold.tail for threshold in model.thresholds[model.n_body :]]

    def cost(j: int, rows: Array) -> Array:
        return np.minimum(negative_log_density(excess[j, rows], np.log(scales[j, rows]), indices[j, rows]), 50.0)

    gains = []
    for j in range(len(tails) - 1):
        passes = beyond(sample, excess[j + 1], model.mass)
        stops = beyond(sample, excess[j], model.mass) & beyond(sample, -excess[j + 1], model.mass)
        # -log of the chance of passing the higher threshold, according to the lower tail.
        rarity = distance_of((excess[j] - excess[j + 1]) / scales[j], indices[j]).clip(1e-3, 30)
        share = tails[j + 1] / tails[j]
        gain = weights[passes] @ (np.log(share) - cost(j + 1, passes) + cost(j, passes))
        gain += weights[stops] @ (np.log1p(-share) - np.log(-np.expm1(-rarity[stops])))
        gains.append(gain / model.paretos[j + 1].scale.dispersion)
    return np.array(gains)
