import numpy as np
import pytest
from scipy import integrate, stats

from xqcvx.data.ties import untie
from xqcvx.models.tail import pareto
from xqcvx.problems.smooth import negative_log_density

INDICES = [-0.35, -1e-5, 0.0, 2e-4, 0.3, 1.2]


@pytest.mark.parametrize("index", INDICES)
def test_density_and_quantiles_match_scipy(index):
    law, tails = stats.genpareto(index, scale=2.0), np.array([0.9, 0.1, 1e-3, 1e-6])
    excess, indices = law.isf(tails), np.full(4, index)
    np.testing.assert_allclose(2 * pareto.pareto_quantile(indices, -np.log(tails)), excess, rtol=1e-10)
    np.testing.assert_allclose(pareto.pareto_rarity(excess / 2, indices), -np.log(tails), rtol=1e-10)
    np.testing.assert_allclose(negative_log_density(excess, np.log(2.0), indices), -law.logpdf(excess), rtol=1e-10)


@pytest.mark.parametrize("index", INDICES)
def test_derivatives_match_differences_of_scipys_density(index):
    t, h = np.array([0.05, 0.8, 2.2]), 1e-4

    def f(a, g):
        return -stats.genpareto.logpdf(t, index + g, scale=np.exp(a))

    first, second = pareto.derivatives(t, np.full(3, index))
    mixed = (f(h, h) - f(h, -h) - f(-h, h) + f(-h, -h)) / 4
    expected = [f(h, 0) - 2 * f(0, 0) + f(-h, 0), mixed, f(0, h) - 2 * f(0, 0) + f(0, -h)]
    np.testing.assert_allclose(first, np.array([f(h, 0) - f(-h, 0), f(0, h) - f(0, -h)]) / (2 * h), atol=1e-5)
    np.testing.assert_allclose(second, np.array(expected) / h**2, atol=1e-4, rtol=1e-5)


@pytest.mark.parametrize("index", [-0.2, 0.0, 0.5])
def test_information_is_the_variance_of_the_scores(index):
    def products(distance):
        a, g = pareto.regular_scores(pareto.pareto_quantile(np.array([index]), np.array([distance])), np.array([index]))
        return np.concatenate([a * a, a * g, g * g]) * np.exp(-distance)

    expected = integrate.quad_vec(products, 0, 60)[0]
    np.testing.assert_allclose(np.ravel(pareto.fisher_information(np.array([index]))), expected, rtol=1e-6)


def test_rounded_values_spread_evenly_and_a_point_mass_stays():
    rng = np.random.default_rng(0)
    exact = rng.gamma(4, 3, 20_000) + 2
    y = np.where(rng.random(20_000) < 0.4, 0.0, np.round(exact))
    untied = untie(y, rng.random((20_000, 1)))
    assert (untied.floor, untied.ceiling) == (0.0, np.inf)
    assert (untied.response[y == 0] == 0).all()
    assert np.abs(untied.response - y).max() <= 0.5
    levels = [0.13, 0.5, 0.87]
    np.testing.assert_allclose(
        np.quantile(untied.response[y > 0], levels), np.quantile(exact[y > 0], levels), atol=0.06
    )
