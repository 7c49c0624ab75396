"""Exceedance probabilities, shortfalls, return levels and the test of a constant index."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, stats

from xqcvx import TailSpline, WeissmanSpline, cyclic, linear
from xqcvx.exceptions import DataWarning, UndefinedResultWarning

POINTS = np.array([0.2, 0.5, 0.8])
INDEX = 0.25


def scale(x):
    return 2 + np.sin(4 * x)


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    x = rng.random(8000)
    return x, scale(x) * rng.random(8000) ** -INDEX


@pytest.fixture(scope="module", params=["tail", "weissman"])
def model(request, data):
    return (TailSpline(0.999) if request.param == "tail" else WeissmanSpline(0.999, normalize=True)).fit(*data)


def holds(band, truth):
    return bool(np.all((band.lower <= truth) & (truth <= band.upper)))


def test_probability_inverts_the_quantile_and_its_band(model):
    band = model.band(POINTS)
    np.testing.assert_allclose(model.exceedance_probability(POINTS, band.estimate).estimate, 0.001, rtol=1e-7)
    np.testing.assert_allclose(model.exceedance_probability(POINTS, band.upper).upper, 0.001, rtol=1e-3)
    np.testing.assert_allclose(model.exceedance_probability(POINTS, band.lower).lower, 0.001, rtol=1e-3)
    assert holds(model.exceedance_probability(POINTS, 15.0, 0.99), (scale(POINTS) / 15) ** (1 / INDEX))


def test_shortfall_is_the_mean_of_the_quantiles_beyond(model, quiet):
    def quantiles(t):
        return model.predict_quantiles(POINTS, [1 - 0.001 * np.exp(-t)])[:, 0] * np.exp(-t)

    band = model.expected_shortfall(POINTS, 0.99)
    np.testing.assert_allclose(band.estimate, integrate.quad_vec(quantiles, 0, 22, epsrel=1e-5)[0], rtol=1e-4)
    assert holds(band, scale(POINTS) * 0.001**-INDEX / (1 - INDEX))


@pytest.mark.parametrize("dry", [0.0, 0.7])
def test_shortfall_below_the_thresholds(data, dry):
    x, y = data
    y = y * (np.random.default_rng(1).random(len(y)) >= dry)
    beyond = min(0.4 / (1 - dry), 1.0)
    truth = scale(POINTS) * beyond ** (1 - INDEX) / (1 - INDEX) * (1 - dry) / 0.4
    np.testing.assert_allclose(
        TailSpline(0.99).fit(x, y).expected_shortfall(POINTS, quantile=0.6).estimate, truth, 0.08
    )


@pytest.mark.parametrize("estimator", [TailSpline, WeissmanSpline])
def test_shortfall_is_infinite_without_a_mean(estimator, data):
    x, y = data
    model = estimator(0.999).fit(x, (y / scale(x)) ** 6)
    with pytest.warns(UndefinedResultWarning, match="index is 1 or more"):
        band = model.expected_shortfall(POINTS)
    assert np.isposinf([band.estimate, band.upper]).all() and np.isfinite(band.lower).all()


def test_lower_tail_answers_mirror_the_upper(data):
    x, y = data
    upper, lower = TailSpline(0.999).fit(x, y), TailSpline(0.001).fit(x, -y)
    np.testing.assert_allclose(lower.expected_shortfall(POINTS).lower, -upper.expected_shortfall(POINTS).upper, 1e-6)
    probabilities = lower.exceedance_probability(POINTS, -12), upper.exceedance_probability(POINTS, 12)
    np.testing.assert_allclose(probabilities[0].upper, probabilities[1].upper, 1e-4)
    levels = [model.overall_return_level(10, per_year=365).to_frame() for model in (lower, upper)]
    np.testing.assert_allclose(levels[0][["estimate", "lower"]], -levels[1][["estimate", "upper"]], 1e-6)


def test_values_beyond_a_bounded_tail_and_below_all_data():
    rng = np.random.default_rng(0)
    model = TailSpline(0.99).fit(rng.random(5000), rng.beta(2, 2, 5000))
    assert model.exceedance_probability(POINTS, [-5.0, 0.5, 5.0]).estimate == pytest.approx([1, 0.5, 0], abs=0.03)


def test_weissman_has_no_probability_short_of_its_ladder(data):
    with pytest.warns(UndefinedResultWarning, match="short of the modelled tail"):
        assert np.isnan(WeissmanSpline(0.999).fit(*data).exceedance_probability(POINTS, 2.0).estimate).all()


def test_return_levels(model, data):
    conditional = model.return_level(POINTS, 5, per_year=200)
    np.testing.assert_allclose(conditional.upper, model.band(POINTS).upper, rtol=1e-9)
    overall = model.overall_return_level([1, 5], per_year=200, confidence=0.99)
    assert holds(overall, (np.mean(scale(data[0]) ** (1 / INDEX)) * np.array([200, 1000])) ** INDEX)
    mean_probability = model.exceedance_probability(
        np.quantile(data[0], (np.arange(200) + 0.5) / 200), overall.estimate[1]
    )
    assert mean_probability.estimate.mean() == pytest.approx(0.001, rel=0.01)


def test_missing_summers_do_not_lower_the_return_level():
    dates = pd.date_range("1960", "2019-12-31")
    mean = 10 - 8 * np.cos(2 * np.pi * dates.day_of_year.to_numpy() / 365.25)
    y = mean + 2 * np.random.default_rng(0).gumbel(size=len(dates))
    kept = ~(dates.month.isin([6, 7, 8]) & (dates.year % 4 > 0))
    model = TailSpline(0.99, terms=cyclic(0, "year")).fit(dates[kept].to_numpy(), y[kept])
    truth = optimize.brentq(lambda v: stats.gumbel_r.sf(v, mean, 2).mean() * 365.25 - 1, 10, 60)
    # Averaging over the rows as they stand would give about 1.4 too little.
    assert model.overall_return_level(1).estimate[0] == pytest.approx(truth, abs=0.6)
    with pytest.warns(DataWarning, match="dates show 365"):
        model.overall_return_level(1, per_year=12)


def test_a_year_needs_a_length(model):
    with pytest.raises(ValueError, match="per_year is needed"):
        model.overall_return_level(100)
    with pytest.raises(ValueError, match="per_year is needed, as the dates repeat"):
        model.overall_return_level(100, dates=pd.date_range("2000", periods=2000).repeat(4))
    with pytest.raises(ValueError, match="period must be a positive number"):
        model.return_level(POINTS, -1, per_year=365)


@pytest.mark.slow
def test_the_index_test_keeps_its_size_and_has_power():
    def p_value(seed, slope):
        rng = np.random.default_rng(seed)
        x = rng.random(3000)
        y = scale(x) * stats.genpareto.ppf(rng.random(3000), 0.2 + slope * (x - 0.5))
        return TailSpline(0.99, threshold=0.9, index="constant").fit(x, y).test_constant_index().p_value

    assert stats.kstest([p_value(seed, 0.0) for seed in range(30)], "uniform").pvalue > 0.01
    assert np.median([p_value(seed, 1.0) for seed in range(5)]) < 0.02


@pytest.mark.parametrize(("mean", "value"), [(0.2, 0), (0.2, 1), (2, 5), (2, 5.5), (30, 42)])
def test_a_count_equal_to_the_value_does_not_exceed_it(mean, value, quiet):
    rng = np.random.default_rng(0)
    model = TailSpline(0.99).fit(rng.random(20_000), rng.poisson(mean, 20_000))
    assert model.exceedance_probability([0.5], value).estimate[0] == pytest.approx(stats.poisson.sf(value, mean), 0.15)


def test_the_chance_of_rain_has_a_binomial_interval():
    rng = np.random.default_rng(0)
    model = TailSpline(0.99).fit(rng.random(2000), rng.exponential(size=2000) * (rng.random(2000) < 0.3))
    band, binomial = model.exceedance_probability([0.5], 0), 1.96 * np.sqrt(0.21 / 2000)
    for reach in (band.estimate - band.lower, band.upper - band.estimate):
        assert 0.9 * binomial < reach[0] < 2 * binomial


def test_shortfall_under_a_cap(quiet):
    rng = np.random.default_rng(0)
    band = TailSpline(0.9).fit(rng.random(10_000), np.minimum(rng.pareto(2, 10_000), 4)).expected_shortfall([0.5])
    truth = integrate.quad(lambda p: min(p**-0.5 - 1, 4), 0, 0.1, points=[0.04])[0] / 0.1
    assert holds(band, truth) and band.upper[0] - band.lower[0] < 0.6


def test_the_overall_level_keeps_the_rare_x_that_decide_it():
    rng = np.random.default_rng(0)
    x = rng.pareto(3, 30_000)
    model = TailSpline(0.99, terms=linear(0)).fit(x, x + 0.1 * rng.normal(size=30_000))
    truth = optimize.brentq(lambda v: stats.norm.sf(v, x, 0.1).mean() * 365 * 50 - 1, 0, 1e3)
    assert model.overall_return_level(50, per_year=365).estimate[0] == pytest.approx(truth, rel=0.02)


@pytest.mark.slow
def test_probabilities_under_the_l1_penalty_come_from_the_bootstrap(data, quiet):
    model = TailSpline(0.99, penalty="l1", lam=0.1, threshold=0.8, n_segments=8).fit(data[0][:800], data[1][:800])
    band = model.exceedance_probability(POINTS, 5.0, 0.99)
    assert band.method == "bootstrap" and holds(band, (scale(POINTS) / 5) ** (1 / INDEX))
