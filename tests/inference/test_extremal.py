"""The band for few rows beyond a curve, against the exact law of an order statistic."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from xqcvx import QuantileSpline, factor

pytestmark = pytest.mark.usefixtures("quiet")


def test_its_reach_is_that_of_an_order_statistic():
    # Each of two levels has 1,000 exponential rows, and its fit is the tenth or eleventh largest.
    spread, bands = np.diff(-np.log(stats.beta.ppf([0.975, 0.025], 10.5, 990.5)))[0], []
    for seed in range(6):
        y = np.random.default_rng(seed).standard_exponential(2000)
        bands.append(QuantileSpline(0.99, terms=factor(0)).fit(np.arange(2000) % 2, y).band([0, 1]))
    assert 0.9 < np.mean([band.upper - band.lower for band in bands]) / spread < 1.45


def test_it_sees_a_wave_that_heavy_smoothing_flattens():
    x, noise = np.random.default_rng(0).random(1000), np.random.default_rng(1).normal(size=1000)
    band = QuantileSpline(0.99, lam=1e3).fit(x, 3 * np.sin(4 * np.pi * x) + 0.3 * noise).band([0.375, 0.625])
    truth = np.array([-3, 3]) + 0.3 * stats.norm.ppf(0.99)
    assert band.estimate[0] - truth[0] > 5
    assert_allclose(band.estimate - band.bias, truth, atol=0.5)


def test_the_lower_tail_mirrors_the_upper_and_neither_dips_into_the_bulk(heavy_data):
    (x, y), grid = heavy_data(1000), np.linspace(2.01, 6.99, 30)
    upper, lower = (
        QuantileSpline(level, n_segments=8).fit(x, s * y).band(grid) for level, s in ((0.99, 1), (0.01, -1))
    )
    assert_allclose([upper.lower, upper.upper], [-lower.upper, -lower.lower], rtol=0.1)
    assert (upper.lower > (3 + np.sin(1.5 * grid)) * 2**0.3).all()
