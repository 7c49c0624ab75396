"""The generalized extreme value formulas, against SciPy and quadrature."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

from xqcvx.models.maxima import gev

pytestmark = pytest.mark.parametrize("index", [-0.3, -1e-7, 0.0, 4e-4, 0.2, 0.7])


def test_the_density_and_its_derivatives(index):
    y, at = stats.genextreme.ppf([0.02, 0.4, 0.97], -index, 1.0, 2.0), np.array([1.0, np.log(2), index])

    def exact(p):
        return -stats.genextreme.logpdf(y, -p[2], p[0], np.exp(p[1]))

    def slopes(p):
        return gev.derivatives((y - p[0]) / np.exp(p[1]), np.full(3, np.exp(p[1])), np.full(3, p[2]))

    assert_allclose(gev.negative_log_density(y, *(np.full(3, value) for value in at)), exact(at))
    for k, step in enumerate(1e-5 * np.eye(3)):
        assert_allclose(slopes(at)[0][k], (exact(at + step) - exact(at - step)) / 2e-5, atol=1e-6)
        assert_allclose(slopes(at)[1][k], (slopes(at + step)[0] - slopes(at - step)[0]) / 2e-5, rtol=1e-5, atol=1e-5)


def test_quantiles_and_shortfalls(index):
    law, tails, indices = stats.genextreme(-index), np.array([0.6, 0.01]), np.full(2, index)
    assert_allclose(gev.quantile(indices, tails), law.isf(tails))
    means = [integrate.quad(lambda u, p=p: law.isf(p * u), 0, 1)[0] for p in tails]
    assert_allclose(gev.shortfall(indices, tails), means, rtol=1e-4)


def test_the_information_is_the_expected_hessian(index):
    h = np.linspace(-3, 35, 4000)
    z = h * (np.expm1(index * h) / (index * h) if index else 1.0)
    second = gev.derivatives(z, np.full(len(z), 2.0), np.full(len(z), index))[1]
    expected = np.trapezoid(second * np.exp(-h - np.exp(-h)), h)
    assert_allclose(gev.fisher_information(np.array([2.0]), np.array([index]))[:, :, 0], expected, atol=2e-3)
