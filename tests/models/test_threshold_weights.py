from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from xqcvx import TailSpline, linear
from xqcvx.estimators.base import fitted_model
from xqcvx.models.tail.weighting import weighted
from xqcvx.problems.quantile import on_curve_tolerance

pytestmark = pytest.mark.usefixtures("quiet")

SEED = 0


@pytest.fixture(scope="module")
def half():
    rng = np.random.default_rng(SEED)
    x, groups = rng.random(1500), np.arange(1500).repeat(2)
    y = x + (1 + x) * rng.standard_t(4, 1500)
    model = TailSpline(0.999, terms=linear(0), threshold=[0.7, 0.8, 0.88, 0.94])
    model.fit(x.repeat(2)[:, None], y.repeat(2), sample_weight=0.5 + x.repeat(2), groups=groups)
    return fitted_model(model).fit.continuous.upper


def log_likelihood_ratios(half):
    """Of the rows above each threshold: the next tail spliced onto its own, against its own throughout."""
    curves, sample = half.curves, half.sample
    median, spread, thresholds, scales, indices = curves.parameters(curves.predictors(sample.rows))
    z, heights = (sample.response - median) / spread, thresholds[curves.members[0].number :]
    laws = [stats.genpareto(*parts) for parts in zip(indices, heights, scales, strict=True)]
    for j, (lower, higher) in enumerate(zip(curves.members, curves.members[1:], strict=False)):
        share, own = higher.threshold.tail / lower.threshold.tail, laws[j].pdf(z)
        spliced = np.where(
            z > heights[j + 1], share * laws[j + 1].pdf(z), (1 - share) * own / laws[j].cdf(heights[j + 1])
        )
        # A curve passes through some rows, which lie on neither side of it.
        low, high = z - heights[j : j + 2]
        rows = (low > on_curve_tolerance(low)) & (np.abs(high) > on_curve_tolerance(high))
        yield sample.weights[rows] @ np.log(spliced[rows] / own[rows]) / higher.pareto.scale.dispersion


def weights_under(half, **settings):
    plain = {"chance_gain": 0, "gain_noise": 0, "evidence_weight": 1, "threshold_decay": 1, "least_weight": 0}
    return weighted(half.curves, half.sample, replace(half.how.tuning, **plain | settings)).weights


def test_the_evidence_for_a_higher_threshold_is_a_likelihood_ratio(half):
    ratios = np.array(list(log_likelihood_ratios(half)))
    assert_allclose(np.diff(np.log(weights_under(half))), ratios, atol=1e-6)
    discounted = weights_under(half, chance_gain=0.7, evidence_weight=0.5)
    assert_allclose(np.diff(np.log(discounted)), (ratios - 0.7) / 2, atol=1e-6)


def test_gains_within_the_noise_leave_the_prior_weights(half):
    prior = {"gain_noise": 1e3, "threshold_decay": 0.5}
    assert_allclose(weights_under(half, **prior), np.array([4, 4, 2, 1]) / 11)
    assert_allclose(weights_under(half, **prior, least_weight=0.3), np.array([2, 2, 1, 0]) / 5)


def test_the_answer_is_the_weighted_mean_of_each_tails_quantile(half):
    curves, points = half.curves, np.array([[0.2], [0.7]])
    median, spread, thresholds, scales, indices = curves.parameters(
        curves.predictors(curves.median.design.rows(points))
    )
    shares = np.array([[1e-3 / member.threshold.tail] for member in curves.members])
    each = median + spread * stats.genpareto.isf(shares, indices, thresholds[curves.members[0].number :], scales)
    assert_allclose(half.evaluate(points, "quantile", np.full(2, 1e-3)), curves.weights @ each)
