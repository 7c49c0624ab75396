import numpy as np
import pytest

from paper_replication import beijing, design, splines, theory
from paper_replication.design import GRID, KNOTS
from xqcvx import QuantileSpline, WeissmanSpline

pytestmark = pytest.mark.filterwarnings("ignore::xqcvx.exceptions.XqcvxWarning")


@pytest.mark.parametrize("center", [None, "median"])
def test_one_ladder_gives_what_the_estimator_gives(center):
    x, y = design.sample("a", 200, 0)
    settings, levels = {"knots": KNOTS, "lam": 1e-5}, np.array([0.95, 0.999])
    plain = WeissmanSpline(0.999, **settings).fit(x, y)
    ladder = splines.Ladder(plain.levels_, plain.predict_ladder(x), plain.predict_ladder(GRID), None)
    median = QuantileSpline(0.5, **settings).fit(x, y)
    centres = (median.predict(x), median.predict(GRID)) if center else ()
    *curves, pooled_index = splines.local_and_pooled(ladder, levels, *centres)

    for index, ours in zip(("local", "pooled"), curves, strict=True):
        fits = [WeissmanSpline(level, index=index, center=center, **settings).fit(x, y) for level in levels]
        np.testing.assert_allclose(ours, [fit.predict(GRID) for fit in fits], rtol=1e-5, atol=1e-7)
        assert pooled_index == pytest.approx(fits[0].pooled_index_)
        assert center or 0.1 < np.isnan(ours).mean() < 0.5


@pytest.mark.parametrize("model", design.MODELS)
def test_the_shortened_search_finds_the_least_gacv_of_all_candidates(model):
    x, y = design.sample(model, 200, 1)
    ladder = splines.gacv_ladder(x, y, GRID)
    candidates = splines.lam_candidates(x, y, ladder.levels)
    for j in (0, 7, 25, len(ladder.levels) - 1):
        level, scores = ladder.levels[j], []
        fits = [QuantileSpline(level, knots=KNOTS, lam=lam).fit(x, y) for lam in candidates[:, j]]
        for fit in fits:
            residuals = y - fit.predict(x)
            loss = np.maximum(level * residuals, (level - 1) * residuals).sum()
            scores.append(loss / (len(y) - np.sum(np.abs(residuals) < 1e-7)))
        best = int(np.argmin(scores))
        assert ladder.lams[j] == candidates[best, j]
        np.testing.assert_allclose(ladder.at_points[:, j], fits[best].predict(GRID), atol=1e-4)
        if j == 0:
            assert ladder.lams[j] == pytest.approx(QuantileSpline(level, knots=KNOTS, lam="gacv").fit(x, y).lam_)


@pytest.mark.parametrize("n", beijing.PRINTED_ROWS.values())
def test_beijings_ladder_spans_the_stated_levels(n):
    offset, k = beijing.stated_ladder(n)
    assert 1 - (offset + 1) / (n + 1) == pytest.approx(0.995, abs=1e-3)
    assert 1 - (offset + k + 1) / (n + 1) <= 0.978 < 1 - (offset + k) / (n + 1)


@pytest.mark.parametrize("name", theory.DESIGNS)
def test_the_theorems_setting_is_the_model_that_is_sampled(name):
    setting = theory._setting(name, GRID)
    np.testing.assert_allclose(setting.quantile_function(0.9, GRID), theory._quantile(name, 0.9, GRID), atol=1e-12)
    rise = theory._quantile(name, 0.9001, GRID) - theory._quantile(name, 0.8999, GRID)
    np.testing.assert_allclose(setting.density(0.9, GRID), 0.0002 / rise, rtol=1e-5)
