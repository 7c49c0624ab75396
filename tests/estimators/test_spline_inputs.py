"""Changes of units, awkward data and bad input."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from xqcvx import MaximaSpline, QuantileSpline, TailSpline, WeissmanSpline
from xqcvx.exceptions import DataWarning, ExtrapolationWarning, SparseTailWarning

ESTIMATORS = [QuantileSpline, WeissmanSpline, TailSpline]
pytestmark = pytest.mark.usefixtures("quiet")


@pytest.mark.parametrize("penalty", ["l2", "l1"])
@pytest.mark.parametrize("lam", [0.02, "auto", "gacv", "cv"])
@pytest.mark.parametrize("estimator", [QuantileSpline, WeissmanSpline])
def test_a_change_of_units_changes_nothing_else(heavy_data, estimator, lam, penalty):
    x, y = heavy_data(157)
    x = np.round(x * 64) / 64  # so that x + 1e14 is exact
    options = {"quantile": 0.83} if estimator is QuantileSpline else {"quantile": 0.999, "k": 3, "offset": 20}

    def fit(x_scale, x_shift, y_scale, y_shift):
        unit = x_scale**3 / y_scale if penalty == "l2" else x_scale
        model = estimator(**options, n_segments=8, penalty=penalty, lam=lam if isinstance(lam, str) else lam * unit)
        moved = x * x_scale + x_shift
        model.fit(moved, (y + y_shift) * y_scale)
        band = model.band(moved[:20], n_boot=10)
        return np.array([band.estimate, band.lower, band.upper]) / y_scale - y_shift, model.lam_ / unit

    band, chosen = fit(1, 0, 1, 0)
    # Hill's index is not invariant to a shift of y.
    for units in [(1, 1e14, 1e-9, 0), (3e13, 0, 1e9, 1000 * (estimator is QuantileSpline))]:
        other_band, other_chosen = fit(*units)
        assert_allclose(other_band, band, rtol=1e-5)
        assert_allclose(other_chosen, chosen, rtol=1e-5)


AWKWARD = {
    "ties in y": lambda x, y: (x, np.round(y)),
    "fewer x than knots": lambda x, y: (np.round(x), y),
    "two values of x": lambda x, y: (1.0 * (x > 4), y),
    "three values of x": lambda x, y: (np.round(x / 3 + 0.5), y),
    "coinciding quantiles of x": lambda x, y: (np.maximum(x, 5.5), y),
    "gap": lambda x, y: (x + 30 * (x > 4), y),
    "thirty rows": lambda x, y: (x[:30], y[:30]),
    "x near 1e14": lambda x, y: (x + 1e14, y),
    "tiny y": lambda x, y: (x, y * 1e-9),
    "vast y": lambda x, y: (x, y * 1e9),
}


@pytest.mark.parametrize("case", AWKWARD)
@pytest.mark.parametrize("knots", ["uniform", "quantile"])
@pytest.mark.parametrize("estimator", [QuantileSpline, WeissmanSpline])
def test_awkward_data_simply_work(heavy_data, estimator, knots, case):
    x, y = AWKWARD[case](*heavy_data(200))
    model = estimator(0.9, knots=knots, n_segments=20).fit(x, y)
    band = model.band(x)
    assert np.isfinite([band.lower, band.upper]).all()
    assert ((band.lower <= band.estimate) & (band.estimate <= band.upper)).all()
    assert 0 < band.estimate.min() / y.max() <= band.estimate.max() / y.max() < 2
    curve = model.predict(x)
    assert np.mean(y > curve * (1 + 1e-6)) < 0.25
    assert np.mean(y >= curve * (1 - 1e-6)) > 0.03


@pytest.mark.parametrize("lam", ["auto", "gacv", "cv", 0])
@pytest.mark.parametrize("slope", [0, 2])
def test_noiseless_data_are_reproduced(lam, slope):
    x = np.linspace(0, 1, 30)
    assert_allclose(QuantileSpline(0.9, lam=lam).fit(x, 3 + slope * x).predict(x), 3 + slope * x, atol=1e-6)


@pytest.mark.parametrize("count", [2, 3, 5])
def test_few_distinct_x_get_their_own_sample_quantiles(heavy_data, count):
    x, y = np.arange(count).repeat(41), heavy_data(41 * count)[1]
    expected = np.quantile(y.reshape(count, -1), 0.7, axis=1, method="inverted_cdf")
    model = QuantileSpline(0.7, lam=0).fit(x, y)
    assert_allclose(model.predict(np.arange(count)), expected, rtol=1e-7)
    between = model.predict(np.linspace(0, count - 1, 100))
    assert np.ptp(between) < 1.5 * np.ptp(expected)


@pytest.mark.parametrize("lam", ["auto", "gacv", "cv", 1e-14])
@pytest.mark.parametrize("knots", ["uniform", "quantile"])
def test_two_values_of_x_are_joined_by_a_straight_line(heavy_data, knots, lam):
    x, y = heavy_data(200)
    curve = QuantileSpline(0.9, knots=knots, n_segments=20, lam=lam).fit(1.0 * (x > 4), y).predict(np.linspace(0, 1, 9))
    assert_allclose(curve, np.linspace(curve[0], curve[-1], 9), rtol=1e-7)


@pytest.mark.parametrize("order", [2, 3])
def test_no_lambda_is_searched_for_when_the_polynomial_interpolates(heavy_data, order):
    x = np.arange(order).repeat(41)
    for seed in range(10):
        y = heavy_data(len(x), seed)[1]
        model = QuantileSpline(0.5, order=order).fit(x, y)
        assert model.smoothing_path_.empty
        assert_allclose(model.predict(np.arange(order)), np.median(y.reshape(order, -1), axis=1), rtol=1e-7)


def test_the_band_is_wide_in_a_gap(heavy_data):
    x, y = AWKWARD["gap"](*heavy_data(200))
    at_data, in_gap = QuantileSpline(0.9).fit(x, y).band([3, 19]).std_error
    assert in_gap > 10 * at_data


def test_whole_weights_repeat_rows(heavy_data):
    (x, y), counts = heavy_data(150), np.arange(150) % 4
    weighted = QuantileSpline(0.83, lam=0.1).fit(x, y, counts)
    repeated = QuantileSpline(0.83, lam=0.1).fit(x.repeat(counts), y.repeat(counts))
    assert_allclose(weighted.coef_, repeated.coef_, rtol=1e-6)
    assert_allclose(weighted.certificate_.objective, repeated.certificate_.objective, rtol=1e-8)


@pytest.mark.parametrize("model", [QuantileSpline(0.9, lam=0.1), WeissmanSpline(0.999, lam=0.1, index="local")])
def test_the_curve_continues_linearly_with_a_warning(heavy_data, model):
    x, y = heavy_data(300)
    edge, behind = model.fit(x, y).predict([x.max(), x.max() - 1e-5])
    with pytest.warns(ExtrapolationWarning, match=r"2 value\(s\) of 'x' lie outside"):
        beyond = model.predict(x.max() + np.array([0.1, 0.3]))
    assert_allclose(beyond - edge, np.array([0.1, 0.3]) * (edge - behind) / 1e-5, rtol=1e-3)


def test_too_few_rows_beyond_the_level_warn(heavy_data):
    with pytest.warns(SparseTailWarning, match="quantile is only 2"):
        QuantileSpline(0.99, lam=1).fit(*heavy_data(200))


X, Y = np.arange(50.0), np.arange(50.0) % 7 + 1


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"X": np.r_[X[1:], np.nan]}, r"X column 'x' has 1 NaN or infinite.*position 49; drop"),
        ({"X": np.r_[np.inf, X[1:]]}, r"X column 'x' has 1 NaN or infinite.*drop"),
        ({"X": np.ma.masked_greater(X, 47)}, r"X column 'x' has 2 missing.*drop"),
        ({"X": 0 * X}, r"X is constant.*pass one that varies"),
        ({"X": X.reshape(5, 5, 2)}, r"X must have one or two dimensions"),
        ({"X": [], "y": []}, r"X has 0 sample"),
        ({"X": X[:2], "y": Y[:2]}, r"X has 2 sample.*at least 3"),
        ({"y": np.r_[np.nan, Y[1:]]}, r"y has 1 NaN or infinite.*drop"),
        ({"y": np.r_[-np.inf, Y[1:]]}, r"y has 1 NaN or infinite.*drop"),
        ({"y": ["a"] * 50}, r"y must hold numbers.*convert"),
        ({"y": Y[1:]}, r"50 rows but y has 49; give them the same length"),
        ({"y": np.c_[Y, Y]}, r"y must be one-dimensional.*pass one column"),
        ({"sample_weight": Y - 2}, r"sample_weight has 8 negative.*use 0"),
        ({"sample_weight": 0 * Y}, r"sample_weight is zero in every row"),
        ({"sample_weight": np.r_[np.nan, Y[1:]]}, r"sample_weight has 1 NaN"),
        ({"sample_weight": Y[1:]}, r"sample_weight has 49"),
        ({"groups": Y[1:]}, r"groups has 49"),
        ({"groups": [None, *Y[1:]]}, r"groups has 1 missing"),
        ({"groups": 0 * Y}, r"groups has one label"),
    ],
)
def test_bad_data_are_named(estimator, arguments, message):
    with pytest.raises(ValueError, match=message):
        estimator(0.9).fit(**{"X": X, "y": Y, **arguments})


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"quantile": 0}, "quantile must be a number strictly between 0 and 1.*use"),
        ({"quantile": 1}, "quantile must be a number strictly between 0 and 1.*use"),
        ({"quantile": 95}, "quantile must.*for 95% use 0.95"),
        ({"quantile": np.nan}, "quantile must"),
        ({"lam": -1}, "lam must"),
        ({"lam": "aic"}, "lam must"),
        ({"order": 4}, "order=4 is too high for degree=3.*Lower order"),
        ({"solver": "osqp"}, "solver must"),
        ({"n_jobs": 0}, "n_jobs must"),
        ({"terms": "x"}, "terms must"),
    ],
)
def test_bad_settings_are_named(estimator, settings, message):
    with pytest.raises(ValueError, match=message):
        estimator(**{"quantile": 0.9, **settings}).fit(X, Y)


def test_bad_rows_at_prediction_are_named():
    model = QuantileSpline(0.5, lam=1).fit(X, Y)
    with pytest.raises(ValueError, match="X column 'x' has 1 NaN"):
        model.predict([1, np.nan])
    with pytest.raises(ValueError, match="X has 2 features"):
        model.predict([[1, 2]])
    with pytest.raises(ValueError, match=r"confidence must.*use 0\.95"):
        model.band(X, 95)


@pytest.mark.parametrize("estimator", [*ESTIMATORS, MaximaSpline])
def test_warnings_that_come_before_an_error_are_given(estimator):
    frame, y = pd.DataFrame({"x": X[:12], "flat": 1.0}), pd.Series([0.0] * 8 + [1, 2, 4, 7], np.arange(12)[::-1])
    settings = {"lam": "cv", "n_folds": 1} if estimator is QuantileSpline else {}
    with pytest.warns(DataWarning) as caught, pytest.raises(ValueError):
        estimator(0.999, **settings).fit(frame, y)
    given = " ".join(str(warning.message) for warning in caught)
    assert "index" in given and "'flat' is constant" in given
