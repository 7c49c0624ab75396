"""The noise in a ladder's scores when rows come in dependent groups.

The top rungs pass through the few clusters that lie beyond them, so their own scores show almost no noise. But far in
a tail, the covariance of the counts beyond two levels is homogeneous in their tail probabilities. So the lowest rung,
which has the most clusters beyond it, can measure it for all.
"""

import numpy as np

from xqcvx._types import Array
from xqcvx.data.groups import merge_groups
from xqcvx.data.sample import Sample
from xqcvx.inference.curves import ScoreNoise
from xqcvx.inference.linearised import covariance_root
from xqcvx.models.weissman.ladder import Ladder
from xqcvx.smoothing.dependence import group_scores
from xqcvx.smoothing.quantile_curve import QuantileCurve, quantile_scores

_RATIOS = np.linspace(0, 1, 21)
_DIMENSION = 3  # of each term, in the directions over which a design effect is averaged


def ladder_noise(ladder: Ladder, sample: Sample, edf: float) -> ScoreNoise:
    """For each of `ladder.curves`. `edf` is the lowest rung's."""
    assert sample.groups is not None
    foot, groups = ladder.rungs[-1], merge_groups(sample.groups)
    tails, foot_tail = 1 - np.array([curve.level for curve in ladder.curves]), 1 - foot.level

    def totals(scores: Array) -> Array:
        return np.bincount(groups, sample.weights * (scores - np.average(scores, weights=sample.weights)))

    shares = _shares_beyond(ladder, sample)
    at_foot = totals(shares <= foot_tail)
    covariances = np.array([totals(shares <= ratio * foot_tail) @ at_foot for ratio in _RATIOS])
    # Between independent rows, and clusters that pass every level together.
    covariances = np.clip(covariances / max(at_foot @ at_foot, 1e-300), _RATIOS, np.sqrt(_RATIOS))
    capped = np.minimum(tails, foot_tail)
    ratios = np.minimum.outer(capped, capped) / np.maximum.outer(capped, capped)
    correlation = np.interp(ratios, _RATIOS, covariances) / np.sqrt(ratios)

    # Only the groups that reach the tail have scores for the fit to absorb.
    reached = max(len(np.unique(groups[shares <= foot_tail])), 1)
    root = _score_root(sample, foot, edf * len(at_foot) / reached)
    roots = [root * np.sqrt(tail / foot_tail) for tail in tails]
    for j in np.flatnonzero(tails > foot_tail):
        curve = ladder.curves[j]
        own = totals(quantile_scores(curve.residuals(sample), curve.level))
        link = own @ at_foot / max(np.linalg.norm(own) * np.linalg.norm(at_foot), 1e-300)
        correlation[j] *= link
        correlation[:, j] *= link
        correlation[j, j], roots[j] = 1.0, _score_root(sample, curve, edf)
    return ScoreNoise(roots, covariance_root(correlation))


def _shares_beyond(ladder: Ladder, sample: Sample) -> Array:
    """For each row, the share of the rows that lie as far out or further, in heights of the lowest rung."""
    foot = ladder.rungs[-1].at(sample.rows)
    heights = np.abs(foot - (ladder.centre.at(sample.rows) if ladder.centre else ladder.origin))
    order = np.argsort((foot - sample.response) / np.maximum(heights, 0.05 * np.median(heights) + 1e-9), kind="stable")
    shares = np.empty(len(sample))
    shares[order] = np.cumsum(sample.weights[order]) / sample.weights.sum()
    return shares


def _score_root(sample: Sample, curve: QuantileCurve, edf: float) -> Array:
    """That of independent rows times one design effect, and more for the mean if whole groups rise and fall.

    Measured place by place, the noise would be least just where a lack of clusters has left the curve too low.
    """
    assert sample.groups is not None
    weights, variance = sample.weights, curve.level * (1 - curve.level)
    smooth = sample.columns_of(sample.design.smoothest(_DIMENSION))
    totals = group_scores(smooth, weights * quantile_scores(curve.residuals(sample), curve.level), sample.groups, edf)
    measured, expected = totals.T @ totals, variance * smooth.gram(weights**2)
    solved, _, rank, _ = np.linalg.lstsq(expected, measured, rcond=1e-10)
    effect = max(float(np.trace(solved)) / rank, 1.0)
    independent = variance * sample.columns.gram(weights**2)
    shared = max(measured[0, 0] / expected[0, 0] - effect, 0.0) / independent[0, 0]
    return covariance_root(effect * independent + shared * np.outer(independent[0], independent[0]))
