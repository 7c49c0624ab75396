import numpy as np
import pytest
from numpy.testing import assert_allclose

from xqcvx import QuantileSpline, TailSpline, factor, linear, smooth
from xqcvx.estimators.base import fitted_model
from xqcvx.smoothing.dependence import design_effect, group_scores

pytestmark = pytest.mark.usefixtures("quiet")

SEED = 0


def columns_for(x, term):
    y = np.random.default_rng(SEED).normal(size=len(x))
    return fitted_model(QuantileSpline(0.5, terms=term, lam=0).fit(x[:, None], y)).fit.sample.columns


@pytest.mark.parametrize("correlation", [-0.2, 0.0, 0.3, 0.9])
def test_the_design_effect_is_kishs(correlation):
    rng, count, size = np.random.default_rng(SEED), 2000, 5
    columns, groups = columns_for(rng.random(count).repeat(size), linear(0)), np.arange(count).repeat(size)
    root = np.linalg.cholesky(correlation + (1 - correlation) * np.eye(size))
    scores = (3 * rng.standard_normal((count, size)) @ root.T).ravel()
    found = design_effect(columns, scores, groups, columns.gram(np.ones(len(scores))), np.zeros(2))
    # Groups never earn extra confidence. The tolerance is four standard errors of a variance from `count` totals.
    assert found == pytest.approx(max(1 + (size - 1) * correlation, 1), rel=4 * np.sqrt(2 / count))


def test_group_scores_give_the_unbiased_variance_of_the_analysis_of_variance():
    # Three groups in each of four levels: the fit absorbs a third of each group's variance.
    groups = np.arange(12).repeat(5)
    columns = columns_for(groups // 3, factor(0))
    design, y = columns.dense(), np.random.default_rng(SEED).normal(size=60)
    residuals = y - design @ np.linalg.lstsq(design, y)[0]
    loadings = design @ np.linalg.solve(design.T @ design, group_scores(columns, residuals, groups, 4.0).T)
    means = y.reshape(4, 3, 5).mean(axis=2)
    assert_allclose(np.sum(loadings[::15] ** 2, axis=1), means.var(axis=1, ddof=1) / 3)


def test_a_penalised_fits_mean_score_is_not_noise():
    rng, groups = np.random.default_rng(SEED), np.arange(12).repeat(5)
    columns, scores = columns_for(np.tile(np.arange(5.0), 12), linear(0)), rng.normal(size=60)
    assert_allclose(group_scores(columns, scores + 5, groups, 2.0), group_scores(columns, scores, groups, 2.0))


def test_copies_within_groups_discount_the_evidence_for_every_penalty():
    rng, rows = np.random.default_rng(SEED), 2000
    x = rng.random(rows)
    y = np.where(rng.random(rows) < 0.3, -2.0, np.sin(5 * x) + rng.gamma(2, size=rows) - 0.9)
    model = TailSpline(0.99, terms=smooth(0, n_segments=8), threshold=0.8)
    once, copied = (
        fitted_model(model.fit(x.repeat(k)[:, None], y.repeat(k), groups=np.arange(rows).repeat(k))).fit for k in (1, 4)
    )

    def dispersions(fit):
        shrunk = [curve for name, curve in fit.curves.by_name.items() if name != "median"]
        return [fit.curves.median.lams[0], *(curve.dispersion for curve in [fit.floor.occurrence, *shrunk])]

    # Four times the loss needs four times the penalty. Halfway, by ratio, to ignoring the groups is a factor of two.
    assert np.abs(np.log(np.divide(dispersions(copied), dispersions(once)) / 4)).max() < np.log(2)
