"""Hill's and Weissman's formulas, worked by hand from separate quantile fits."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from xqcvx import QuantileSpline, WeissmanSpline, datasets
from xqcvx.exceptions import UndefinedResultWarning

pytestmark = pytest.mark.usefixtures("quiet")
N, K = 301, 12
LEVELS = 1 - (2 + np.arange(1, K + 1)) / (N + 1)
SPLINE = {"n_segments": 8, "lam": 0.02}


def curves(x, y, levels, **settings):
    return np.column_stack([QuantileSpline(level, **SPLINE | settings).fit(x, y).predict(x) for level in levels])


def hill(heights):
    return np.log(heights[:, :-1] / heights[:, -1:]).mean(axis=1)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"index": "local"},
        {"normalize": True},
        {"rearrange": True, "index": "local"},
        {"center": "median"},
        {"base_quantile": 0.98},
        {"index": "local", "normalize": True, "rearrange": True, "center": "median", "base_quantile": 0.9},
    ],
    ids=str,
)
def test_formulas_in_both_tails(heavy_data, options):
    x, y = heavy_data(N)
    centre = curves(x, y, [0.5]) if "center" in options else np.zeros((N, 1))
    heights = curves(x, y, LEVELS) - centre
    assert np.diff(heights).max() > 0, "the rungs must cross for rearrangement to be tested"
    heights = -np.sort(-heights) if "rearrange" in options else heights
    index = hill(heights) / (hill(1 / (1 - LEVELS[None])) if "normalize" in options else 1)
    index = index if "index" in options else np.full(N, index.mean())
    level = options.get("base_quantile", LEVELS[-1])
    base = curves(x, y, [level]) - centre if "base_quantile" in options else heights
    expected = centre[:, 0] + ((1 - level) / 0.001) ** index * base[:, -1]

    upper = WeissmanSpline(0.999, k=K, **SPLINE, **options).fit(x, y)
    mirrored = options | ({"base_quantile": 1 - level} if "base_quantile" in options else {})
    lower = WeissmanSpline(0.001, k=K, **SPLINE, **mirrored).fit(x, -y)
    assert_allclose([upper.levels_, 1 - lower.levels_], [LEVELS] * 2)
    assert_allclose([upper.tail_index(x), lower.tail_index(x)], [index] * 2, atol=1e-5)
    assert_allclose([upper.predict(x), -lower.predict(x)], [expected] * 2, rtol=1e-5)
    assert_allclose(-lower.band(x[:5]).lower, upper.band(x[:5]).upper, rtol=1e-5)
    for above, below in zip(upper.certificates_, lower.certificates_, strict=True):
        assert (above.n_above, above.n_below) == (below.n_below, below.n_above)


def test_defaults_are_the_papers(heavy_data):
    model = WeissmanSpline(0.999, **SPLINE).fit(*heavy_data(1000))
    assert_allclose(model.levels_, 1 - np.arange(3, 78) / 1001)
    assert all(c.certified and c.solver == "interior-point" for c in model.certificates_)


def test_gacv_chooses_afresh_at_each_level(heavy_data):
    x, y = heavy_data(N)
    model = WeissmanSpline(0.999, k=3, offset=40, n_segments=8, lam="gacv").fit(x, y)
    assert_allclose(model.predict_ladder(x), curves(x, y, 1 - np.arange(41, 44) / 302, lam="gacv"), rtol=1e-6)


def test_weights_enter_the_curves_and_the_pooling(heavy_data):
    (x, y), weights = heavy_data(N), np.random.default_rng(1).uniform(0.2, 3, N)
    model = WeissmanSpline(0.999, k=K, **SPLINE).fit(x, y, weights)
    heights = np.column_stack([QuantileSpline(level, **SPLINE).fit(x, y, weights).predict(x) for level in LEVELS])
    assert_allclose(model.pooled_index_, np.average(hill(heights), weights=weights), rtol=1e-6)


def test_index_path_is_the_index_at_each_k_and_the_stable_k_lies_on_it(heavy_data):
    x, y = heavy_data(N)
    path = WeissmanSpline(0.999, k=K, **SPLINE).fit(x, y).index_path(98).set_index("k")["tail_index"]
    for k in (2, K, 30, "stable"):
        model = WeissmanSpline(0.999, k=k, **SPLINE).fit(x, y)
        assert_allclose(model.pooled_index_, path[model.k_], atol=1e-6)


def test_xi_rule_and_levels_below_the_ladder_fit_directly(heavy_data):
    x, y = heavy_data(N)
    direct = curves(x, y, [0.8, 0.98])
    ruled, plain = (WeissmanSpline(0.98, k=K, xi_threshold=xi, **SPLINE).fit(x, y) for xi in (6, 6.1))
    assert_allclose(ruled.predict(x), direct[:, 1], rtol=1e-6)
    assert np.abs(plain.predict(x) - direct[:, 1]).max() > 0.1
    several = plain.predict_quantiles(x, [0.999, 0.8, 0.99])
    assert_allclose(several[:, 1], direct[:, 0], rtol=1e-6)
    assert (np.diff(several[:, [1, 2, 0]]) > 0).all()


def test_an_undefined_logarithm_gives_nan_and_one_warning(heavy_data):
    x, y = heavy_data(N)
    heights = curves(x, y - 6.5, LEVELS)
    undefined = (heights <= 0).any(axis=1)
    assert 0.1 < undefined.mean() < 0.9
    model = WeissmanSpline(0.999, k=K, index="local", **SPLINE)
    for call, share in [(lambda: model.fit(x, y - 6.5), ".1%"), (lambda: model.predict(x), ".0%")]:
        with pytest.warns(UndefinedResultWarning, match=f"{undefined.mean():{share}} of x.*center='median'") as caught:
            call()
        assert len(caught) == 1
    assert (np.isnan(model.predict(x)) == undefined).all()
    assert_allclose(model.pooled_index_, hill(heights[~undefined]).mean(), rtol=1e-5)
    assert (np.isnan(model.set_params(index="pooled").fit(x, y - 6.5).predict(x)) == (heights[:, -1] <= 0)).all()


def test_centring_makes_the_estimate_follow_a_shift(heavy_data):
    x, y = heavy_data(N)
    model = WeissmanSpline(0.999, k=K, center="median", **SPLINE)
    assert_allclose(model.fit(x, y - 50).predict(x) + 50, model.fit(x, y).predict(x), rtol=1e-6)


def test_normalised_index_and_its_standard_error_on_a_pareto_tail():
    rng = np.random.default_rng(0)
    x = rng.random(20_000)
    model = WeissmanSpline(0.9999, k=400, normalize=True, n_segments=1, degree=1, order=1, lam=0)
    band = model.fit(x, (1 + x) * rng.random(20_000) ** -0.4).tail_index_band([0.5])
    assert_allclose(band.std_error, 0.4 / np.sqrt(400), rtol=0.25)
    assert abs(band.estimate[0] - 0.4) < 3 * 0.4 / np.sqrt(400)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"k": 49}, "too few rows for the ladder: k=49 and offset=2 need 51 rows.*Lower k"),
        ({"k": 30, "center": "median"}, "too few rows.*above the median"),
        ({"k": 1}, "k must"),
        ({"k": "best"}, "k must"),
        ({"offset": -1}, "offset must"),
        ({"index": "global"}, "index must"),
        ({"center": "mean"}, "center must"),
        ({"base_quantile": 0.1}, "base_quantile must"),
        ({"xi_threshold": 0}, "xi_threshold must"),
    ],
)
def test_bad_settings_are_named(heavy_data, settings, message):
    with pytest.raises(ValueError, match=message):
        WeissmanSpline(0.99, **settings).fit(*heavy_data(50))


@pytest.mark.usefixtures("quiet")
@pytest.mark.parametrize(
    ("shift", "center", "named"), [(0, None, False), (-4, None, True), (100, None, True), (-4, "median", False)]
)
def test_the_summary_names_the_remedy_for_a_tail_that_is_not_pareto_about_zero(heavy_data, shift, center, named):
    x, y = heavy_data(2000)
    found = WeissmanSpline(0.999, n_segments=8, center=center).fit(x, y + shift).summary().warnings
    assert any("not Pareto about zero" in w and "center='median', normalize=True" in w for w in found) == named


@pytest.mark.usefixtures("quiet")
def test_rows_repeated_in_groups_give_the_index_the_error_of_the_distinct_rows():
    # Hill's index from k distinct excesses has the standard error index / sqrt(k).
    ratios = []
    for seed in range(5):
        x, u = np.random.default_rng(seed).random((2, 1000)).repeat(4, axis=1)
        model = WeissmanSpline(0.999, k=200, n_segments=4, normalize=True)
        model.fit(x, (1 + x) * u**-0.3, groups=np.arange(4000) // 20)
        ratios.append(model.tail_index_band([0.5]).std_error[0] / (model.pooled_index_ / np.sqrt(50)))
    assert 0.8 < np.mean(ratios) < 1.3


def test_from_the_median_the_band_covers_the_papers_model():
    grid = np.linspace(0.05, 0.95, 19)
    model, truth = WeissmanSpline(0.999, center="median", normalize=True), datasets.paper_quantile(grid, 0.999)
    bands = [model.fit(*datasets.make_paper_data(1000, random_state=seed)).band(grid) for seed in range(6)]
    assert np.mean([(band.lower < truth) & (truth < band.upper) for band in bands]) > 0.85
    # It is symmetric in the logarithm of the height, and no more lopsided than that.
    band, median = bands[-1], model.predict_quantiles(grid, [0.5])[:, 0]
    assert_allclose((band.lower - median) * (band.upper - median), (band.estimate - band.bias - median) ** 2, rtol=1e-3)
