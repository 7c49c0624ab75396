import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from xqcvx import QuantileSpline
from xqcvx.estimators.base import fitted_model
from xqcvx.smoothing.density import pooled_density
from xqcvx.smoothing.search import folds
from xqcvx.smoothing.tuning import SmoothingTuning

pytestmark = pytest.mark.usefixtures("quiet")


def wave(n, noise, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.random(n)
    return x, np.sin(7 * x) + noise * rng.standard_t(4, n)


def test_gacv_path_is_the_loss_over_the_rows_not_interpolated(oracle, heavy_data):
    x, y = heavy_data(200)
    x, y = np.r_[x, x[:50]], np.r_[y, y[:50]]
    model = QuantileSpline(0.7, n_segments=10, lam="gacv").fit(x, y)
    path = model.smoothing_path_
    for row in path.iloc[::4].itertuples():
        residuals = y - QuantileSpline(0.7, n_segments=10, lam=row.lam).fit(x, y).predict(x)
        assert row.df == len(set(x[np.abs(residuals) < 1e-6]))
        assert_allclose(row.criterion, oracle.check_loss(residuals, 0.7) / (250 - row.df), rtol=1e-6)
    assert_allclose(np.interp(model.lam_, path["lam"], path["criterion"]), path["criterion"].min(), rtol=1e-6)


def test_cross_validation_holds_out_whole_groups(oracle, heavy_data):
    (x, y), groups = heavy_data(210), np.arange(210) // 70
    path = QuantileSpline(0.77, knots=np.arange(2, 8), lam="cv", n_folds=3).fit(x, y, groups=groups).smoothing_path_
    for row in path.iloc[4::6].itertuples():
        fold_model, total = QuantileSpline(0.77, knots=np.arange(2, 8), lam=row.lam * 2 / 3), 0.0
        for out in (groups == group for group in range(3)):
            total += oracle.check_loss(y[out] - fold_model.fit(x[~out], y[~out]).predict(x[out]), 0.77)
        assert_allclose(row.criterion, total / 210, rtol=1e-5)


def test_folds_are_balanced_and_never_split_a_group(heavy_data):
    labels = np.random.default_rng(0).choice(list("abcdefghijklm"), 200)
    plain, grouped = (
        folds(fitted_model(QuantileSpline(0.5, lam=1).fit(*heavy_data(200), groups=groups)).fit.sample, 5)
        for groups in (None, labels)
    )
    assert np.bincount(plain).tolist() == [40] * 5
    assert len(set(zip(labels, grouped, strict=True))) == 13
    assert set(grouped) == set(range(5))


# In loud noise about 9 of the 43 coefficients are needed, so a good penalty leaves sqrt(9 / 43) of the unpenalised
# error. In faint noise most are, and it can only break even. Over three samples these ratios vary by about 0.07.
@pytest.mark.parametrize(("noise", "most"), [(0.003, 1.25), (0.7, 0.75)])
@pytest.mark.parametrize(
    ("lam", "penalty"), [("auto", "l2"), ("gacv", "l2"), ("cv", "l2"), ("gacv", "l1"), ("cv", "l1")]
)
def test_the_chosen_penalty_adapts_to_the_noise(lam, penalty, noise, most):
    errors = []
    for seed in range(3):
        x, y = wave(600, noise, seed)
        model = QuantileSpline(0.5, lam=lam, penalty=penalty).fit(x, y)
        path = model.smoothing_path_
        assert model.lam_ < path["lam"].max() / 1.01
        # The roughest curve on offer may win only if there is hardly a rougher one.
        assert model.lam_ > 1.01 * path["lam"].min() or path["df"].max() > 0.95 * 43
        errors.append([fit.predict(x) - np.sin(7 * x) for fit in (model, QuantileSpline(0.5, lam=0).fit(x, y))])
    chosen, unpenalised = np.linalg.norm(errors, axis=(0, 2))
    assert chosen < most * unpenalised


@pytest.mark.parametrize("lam", ["auto", "cv"])
def test_the_size_of_an_outlier_does_not_move_lambda(lam):
    x, y = wave(500, 0.3)
    near, far = (QuantileSpline(0.8, n_segments=15, lam=lam).fit(x, np.r_[value, y[1:]]) for value in (1e3, 1e20))
    assert_allclose(far.lam_, near.lam_, rtol=0.01)
    assert_allclose(far.predict(x), near.predict(x), atol=0.01)


@pytest.mark.parametrize("law", [stats.norm(), stats.t(3), stats.pareto(2.5)], ids=["normal", "t", "pareto"])
@pytest.mark.parametrize("level", [0.05, 0.5, 0.95, 0.99])
def test_pooled_density_of_exact_quantiles(law, level):
    values = law.ppf((np.arange(20_000) + 0.5) / 20_000)
    assert_allclose(
        pooled_density(values, np.ones(20_000), level, SmoothingTuning())[0], law.pdf(law.ppf(level)), rtol=0.05
    )


def test_standard_error_matches_the_sandwich_with_the_true_density(oracle):
    rng, knots, grid = np.random.default_rng(0), np.linspace(0, 1, 3), np.linspace(0.1, 0.9, 9)
    x = rng.random(20_000)
    model = QuantileSpline(0.9, knots=knots, lam=0).fit(x, x + (1 + 2 * x) * rng.standard_normal(20_000))
    design, at = oracle.spline(knots, 3)(x), oracle.spline(knots, 3)(grid)
    bread = at @ np.linalg.inv(design.T * stats.norm.pdf(stats.norm.ppf(0.9)) / (1 + 2 * x) @ design)
    assert_allclose(model.band(grid).std_error, np.sqrt(0.09) * np.linalg.norm(bread @ design.T, axis=1), rtol=0.12)
