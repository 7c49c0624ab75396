"""How much to trust each threshold.

A low threshold has more data, and a high one assumes less. Each step up is judged by how much
better the higher threshold and its tail explain the rows above the lower one (compare Northrop and
Coleman 2014). Small gains are ignored, so the weights move only on clear evidence.
"""

from dataclasses import replace

import numpy as np

from xqcvx._types import Array
from xqcvx.data.sample import Sample
from xqcvx.models.tail.curves import TailCurves
from xqcvx.models.tail.pareto import pareto_rarity
from xqcvx.models.tail.thresholds import beyond
from xqcvx.models.tail.tuning import TailTuning
from xqcvx.problems.smooth import negative_log_density


def weighted(curves: TailCurves, sample: Sample, tuning: TailTuning) -> TailCurves:
    surplus = _gains(curves, sample) - tuning.chance_gain
    evidence = tuning.evidence_weight * np.sign(surplus) * np.maximum(np.abs(surplus) - tuning.gain_noise, 0.0)
    log_weights = np.append(0.0, np.cumsum(evidence))
    log_weights += np.log(tuning.threshold_decay) * np.maximum(np.arange(len(log_weights)) - 1, 0)
    # The tail of a lower threshold would have its own say on the quantile that a leading one must decide.
    leader = max((j for j, threshold in enumerate(curves.thresholds) if threshold.leads), default=0)
    log_weights[[member.number < leader for member in curves.members]] = -np.inf
    weights = np.exp(log_weights - log_weights.max())
    weights[weights < tuning.least_weight] = 0.0
    thresholds = list(curves.thresholds)
    for member, weight in zip(curves.members, (weights / weights.sum()).tolist(), strict=True):
        thresholds[member.number] = replace(member.threshold, weight=weight)
    return replace(curves, thresholds=tuple(thresholds))


def _gains(curves: TailCurves, sample: Sample) -> Array:
    """For each step, the gain in who passes the higher threshold, and in how far they pass it."""
    members = curves.members
    excess = curves.standardised(sample) - members[0].threshold.curve.at(sample.rows)
    sample = sample.take(np.flatnonzero(excess >= min(excess.max(), 0.0) - 1e-3))  # no other row enters
    weights = sample.weights
    median, spread, thresholds, scales, indices = curves.parameters(curves.predictors(sample.rows))
    excess = (sample.response - median) / spread - thresholds[members[0].number :]

    def cost(j: int, rows: Array) -> Array:
        return np.minimum(negative_log_density(excess[j, rows], np.log(scales[j, rows]), indices[j, rows]), 50.0)

    gains = []
    for j in range(len(members) - 1):
        passes = beyond(sample, excess[j + 1], curves.mass)
        stops = beyond(sample, excess[j], curves.mass) & beyond(sample, -excess[j + 1], curves.mass)
        # -log of the chance of passing the higher threshold, according to the lower tail.
        rarity = pareto_rarity((excess[j] - excess[j + 1]) / scales[j], indices[j]).clip(1e-3, 30)
        share = members[j + 1].threshold.tail / members[j].threshold.tail
        gain = weights[passes] @ (np.log(share) - cost(j + 1, passes) + cost(j, passes))
        gain += weights[stops] @ (np.log1p(-share) - np.log(-np.expm1(-rarity[stops])))
        gains.append(gain / members[j + 1].pareto.scale.dispersion)
    return np.array(gains)
