"""Limits are ordered, rise with the level and stay where y can be, and one quantity has one interval."""

from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import xqcvx

pytestmark = pytest.mark.filterwarnings("ignore::xqcvx.exceptions.XqcvxWarning")
KINDS = xqcvx.MaximaSpline, xqcvx.TailSpline, xqcvx.WeissmanSpline, xqcvx.QuantileSpline


def draw(law, seed, kinds=KINDS):
    """A model of a y that is never negative, fitted to few rows, as its limits are hardest to keep in order then."""
    rng, kind = np.random.default_rng([law, seed]), kinds[seed % len(kinds)]
    n = rng.choice([15, 30, 80] if kind is xqcvx.MaximaSpline else [120, 500])
    x = rng.choice([rng.random(n), rng.lognormal(0, 1.5, n), rng.choice([0.1, 0.2, 0.5, 2, 12], n)])
    noise = rng.choice([rng.lognormal(0, 1, n), rng.random(n) ** -0.6, rng.gamma(1.5, 1, n), rng.beta(2, 2, n)])
    has_x, is_upper = rng.random() < 0.6, kind is xqcvx.WeissmanSpline or rng.random() < 0.7
    y = 10.0 ** rng.integers(-3, 6) * noise * x ** (rng.choice([0.0, -0.5, 0.5]) * has_x)
    y[rng.random(n) < rng.choice([0, 0, 0.15]) * (kind in KINDS[:2])] = 0.0
    groups = np.arange(n) // 3 if rng.random() < 0.25 else None
    level = 0.9 if kind is xqcvx.QuantileSpline else 0.99
    model = kind(level if is_upper else 1 - level, n_segments=5)
    try:
        model.fit(x if has_x else None, y, groups=groups)
    except ValueError as refusal:
        if n == 15 and has_x and "no scatter" in str(refusal):
            pytest.skip("a spline through so few maxima has no largest likelihood, and the fit says so")
        if np.mean(y == 0) < 0.2 or kind is not xqcvx.MaximaSpline:
            raise
        pytest.skip("this sample has too many zeros to be maxima")
    X = np.quantile(x, [0.1, 0.5, 0.97]) if has_x else None
    # In these units the tail of interest is the upper one.
    sign, per_year = 1 if is_upper else -1, 1 if kind is xqcvx.MaximaSpline else 50
    return SimpleNamespace(model=model, X=X, sign=sign, per_year=per_year, unit=np.median(y), rng=rng, n_rows=n)


def triple(band, sign=1):
    """The estimate, the limit on the side of the bulk, and the one on the side of the tail."""
    near, far = (band.lower, band.upper)[::sign]
    return sign * np.array([band.estimate, near, far])


def level_of(case, tail):
    return 1 - tail if case.sign > 0 else tail


def assert_ordered(band, lowest=-np.inf, highest=np.inf):
    """A result may be undefined, with a warning, but then its limits are too."""
    known = ~np.isnan(band.estimate)
    steps = np.array([lowest + 0 * known, band.lower, band.estimate, band.upper, highest + 0 * known])[:, known]
    assert not (steps[1:] < steps[:-1]).any()


def assert_rising(values, unit):
    """Along the first axis, but for rounding."""
    assert not (values[1:] < values[:-1] - 1e-7 * (unit + np.nan_to_num(np.abs(values[:-1]), posinf=0))).any()


@pytest.mark.seeds(16)
def test_limits_are_ordered_and_stay_where_y_can_be(seed):
    case = draw(1, seed)
    model, X = case.model, case.X
    # The paper's estimators are left as it defines them, and warn if they pass zero.
    lowest = -1e-9 * case.unit if type(model) in KINDS[:2] else -np.inf
    assert_ordered(model.band(X), lowest)
    assert_ordered(model.band(X, 0.99, simultaneous=True), lowest)
    assert_ordered(model.band(X, method="bootstrap", n_boot=10), lowest)
    if isinstance(model, xqcvx.QuantileSpline):
        return
    value = model.predict(X)
    value = np.where(np.isnan(value), case.unit, value)
    assert_ordered(model.return_level(X, [3, 1e4], per_year=case.per_year), lowest)
    assert_ordered(model.expected_shortfall(X), lowest)
    assert_ordered(model.tail_index_band(X))
    assert_ordered(model.exceedance_probability(X, value), 0, 1)
    assert_ordered(model.return_period(X, value, per_year=case.per_year), (1 - 1e-12) / case.per_year)
    if type(model) in KINDS[:2]:
        assert_ordered(model.overall_return_level([3, 1e4], per_year=case.per_year), lowest)
        assert (model.predict(X, predictive=True) >= lowest).all()
    if isinstance(model, xqcvx.MaximaSpline):
        assert_ordered(model.band(X if X is None else X[:1], method="profile"), lowest)


def test_a_shortfall_on_a_point_mass_stays_within_its_limits():
    for case in (draw(1, 1005), draw(1, 1025)):
        band = case.model.expected_shortfall(case.X)
        assert_allclose(band.estimate, 0, atol=1e-12 * case.unit)
        assert_ordered(band)


def test_a_shortfall_near_the_end_of_a_bounded_tail_reaches_as_far_as_its_quantile():
    test_estimates_and_limits_rise_with_the_level(4129)


def test_a_start_outside_the_support_is_passed_over():
    case = draw(1, 2104)
    assert_ordered(band := case.model.band(case.X), -1e-9 * case.unit)
    assert np.isfinite([band.lower, band.upper]).all()


@pytest.mark.seeds(18)
def test_estimates_and_limits_rise_with_the_level(seed):
    case = draw(2, seed, KINDS[:3])
    model, X = case.model, case.X
    tails = np.sort(10 ** case.rng.uniform(-7, -2, 8))[::-1]
    levels = np.array([triple(model.band(X, quantile=level_of(case, tail)), case.sign) for tail in tails])
    assert_rising(levels, case.unit)
    beyond = np.array([triple(model.expected_shortfall(X, quantile=level_of(case, t)), case.sign) for t in tails[::3]])
    assert_rising(beyond, case.unit)
    assert_rising(np.array([levels[::3], beyond]), case.unit)
    if X is not None and type(model) in KINDS[:2]:
        overall = model.overall_return_level(1 / (tails[::2] * case.per_year), per_year=case.per_year)
        assert_rising(triple(overall, case.sign).T, 100 * case.unit)


@pytest.mark.seeds(15)
def test_one_quantity_has_one_interval(seed):
    case = draw(3, seed, KINDS[:3])
    model, X, period = case.model, case.X, 10 ** case.rng.uniform(2, 4) / case.per_year
    year, level = {"per_year": case.per_year}, level_of(case, 1 / (period * case.per_year))
    band = model.band(X, quantile=level)

    def assert_same(other):
        assert_allclose(triple(other), triple(band)[:, : len(other.estimate)], rtol=1e-6, atol=1e-9 * case.unit)

    assert_same(model.return_level(X, period, **year))
    assert_same(model.overall_return_level(period, **year) if X is None else model.band(X[:1], quantile=level))
    assert_allclose(model.predict_quantiles(X, [level])[:, 0], band.estimate, rtol=1e-6, atol=1e-9 * case.unit)

    # A period's interval holds just the periods whose level's interval holds the value.
    X = None if X is None else X[:1]
    if not (value := band.estimate[0]) > 1e-9 * case.unit:
        return
    # The smaller samples can have too few exceedances to show how they cluster.
    year["events"] = isinstance(model, xqcvx.TailSpline) and case.rng.random() < 0.5 and case.n_rows > 120
    found = model.return_period(X, value, **year)
    for end, side in ((found.lower[0], 2), (found.upper[0], 1)):
        if max(2, 200 / case.per_year) < end < 1e10:
            limits = [triple(model.return_level(X, end * step, **year), case.sign)[side, 0] for step in (0.999, 1.001)]
            assert limits[0] - 1e-6 * value <= case.sign * value <= limits[1] + 1e-6 * value


@pytest.mark.seeds(3)
def test_an_overall_level_is_the_conditional_one_where_x_hardly_matters(seed):
    rng = np.random.default_rng([4, seed])
    y = 20 + 3 * stats.genextreme.ppf(rng.random(20), -0.4)
    # The penalty leaves x neither an effect nor the error of one, so the two levels are one quantity.
    flat = xqcvx.smooth(0, n_segments=1, degree=1, order=1, lam=1e9)
    model = xqcvx.MaximaSpline(0.99, terms=flat, scale="constant").fit(np.repeat([0, 1], 20), np.tile(y, 2))
    periods = [10, 1e3, 1e5]
    overall, middle = model.overall_return_level(periods), model.return_level([0.5], periods)
    assert_allclose(triple(overall), triple(middle)[:, 0], rtol=1e-4)
