import numpy as np
import pytest
from scipy import integrate, optimize, stats

from xqcvx import TailSpline, load
from xqcvx.inference.linearised import Linearised
from xqcvx.inference.predictive import predictive_level


def level(quantile, error, tail, bias=0.0, curvature=0.0):
    def expand(points, tails):
        ones = np.ones(len(tails))
        return Linearised(quantile(tails), bias * ones, error(tails)[:, None], curvature * ones)

    return predictive_level(lambda points, tails: quantile(tails), expand, np.zeros((1, 1)), tail)[0]


@pytest.mark.parametrize("tail", [0.1, 1e-3, 1e-6])
@pytest.mark.parametrize("error", [0.0, 0.1, 0.4])
def test_a_normal_with_an_uncertain_mean_is_a_wider_normal(tail, error):
    found = level(stats.norm.isf, lambda tails: np.full(len(tails), error), tail, bias=-0.3)
    assert stats.norm.sf(found, 0.3, np.hypot(1, error)) == pytest.approx(tail, rel=0.04)


@pytest.mark.parametrize("tail", [1e-2, 1e-4])
def test_a_pareto_tail_with_a_growing_lopsided_error_against_quadrature(tail):
    def quantile(tails):
        return tails**-0.3

    def error(tails):
        return 0.07 * tails**-0.45

    skew = 0.3

    def chance(value):
        def given(w):
            def gap(t):
                return quantile(np.exp(-t)) + error(np.exp(-t)) * np.expm1(skew * w) / skew - value

            grid = np.linspace(0.01, 14, 200)
            first = np.argmax(gap(grid) > 0)
            return stats.norm.pdf(w) * np.exp(-optimize.brentq(gap, grid[first - 1], grid[first])) if first else 0.0

        return integrate.quad(given, -5, 5, epsrel=1e-3)[0]

    def expand(points, tails):
        return Linearised(quantile(tails), 0 * tails, error(tails)[:, None], skew / error(tails))

    found = predictive_level(lambda points, tails: quantile(tails), expand, np.zeros((1, 1)), tail)[0]
    assert chance(quantile(tail)) > 1.1 * tail
    assert chance(found) == pytest.approx(tail, rel=0.06)


@pytest.mark.usefixtures("quiet")
@pytest.mark.slow
def test_new_rows_pass_it_nearer_the_stated_rate(heavy_data):
    grid, rates = np.linspace(2.1, 6.9, 25), []
    for seed in range(25):
        model = TailSpline(0.999, n_segments=8).fit(*heavy_data(400, seed))
        limits = np.array([model.predict(grid, predictive=predictive) for predictive in (False, True)])
        rates.append(np.mean((limits / (3 + np.sin(1.5 * grid))) ** (-1 / 0.3), axis=1) / 0.001)
    plain, predictive = np.mean(rates, axis=0)
    assert plain > 1.4
    assert 0.6 < predictive < 1.4


@pytest.mark.usefixtures("quiet")
def test_it_mirrors_respects_a_point_mass_and_survives_saving(heavy_data, tmp_path):
    (x, y), grid = heavy_data(800), np.array([2.5, 4.0, 6.5, 8.0])
    upper, lower = TailSpline(0.999).fit(x, y), TailSpline(0.001).fit(x, -y)
    np.testing.assert_allclose(lower.predict(grid, predictive=True), -upper.predict(grid, predictive=True), rtol=1e-5)
    levels = [0.001, 0.3, 0.5, 0.9, 0.999]
    wide, plain = (upper.predict_quantiles(grid, levels, predictive=flag) for flag in (True, False))
    assert (np.diff(wide) > 0).all()
    assert (wide[:, 0] < plain[:, 0]).all() and (wide[:, -1] > plain[:, -1]).all()
    np.testing.assert_allclose(wide[:, 1:4], plain[:, 1:4], rtol=0.03)

    rain = TailSpline(0.999).fit(x, np.maximum(y - 5, 0))
    found = rain.predict_quantiles(grid[:3], [0.2, 0.999], predictive=True)
    assert found[:, 0] == pytest.approx(0, abs=1e-9)
    assert (found[:, 1] > rain.predict(grid[:3])).all()
    rain.save(tmp_path / "model", data=False)
    np.testing.assert_allclose(load(tmp_path / "model").predict(grid[:3], predictive=True), found[:, 1])

    with pytest.raises(ValueError, match="penalty='l2'"):
        TailSpline(0.99, penalty="l1", lam=1.0).fit(x, y).predict(grid, predictive=True)
