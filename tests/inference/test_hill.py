import numpy as np
import pytest
from numpy.testing import assert_allclose

from xqcvx.inference import hill


@pytest.mark.parametrize(("n", "k"), [(200, 43), (600, 63), (1000, 75), (8000, 150), (10**6, 750)])
def test_default_k(n, k):
    assert hill.default_k(n) == k


@pytest.mark.parametrize(("n", "k", "factor"), [(200, 43, 0.84), (1000, 75, 0.89)])
def test_printed_estimator_falls_short_on_exact_pareto_quantiles(n, k, factor):
    tails = hill.ladder_tails(n, k, 2)
    quantiles = 5 * tails**-0.4
    assert_allclose(np.mean(np.log(quantiles[:-1] / quantiles[-1])), 0.4 * hill.pareto_factor(tails))
    assert_allclose(hill.pareto_factor(tails), factor, atol=0.01)


def test_running_index_is_the_estimator_at_each_k_until_a_logarithm_fails():
    heights = np.array([[9.0, 7, 4, 3, 2], [9, 7, 4, -3, 2]])
    path = hill.running_index(hill.positive_log(heights))
    expected = [np.mean(np.log(heights[0, : k - 1] / heights[0, k - 1])) for k in range(2, 6)]
    assert_allclose(path, [expected, [*expected[:2], np.nan, np.nan]])


def test_stable_k_finds_the_plateau():
    k = np.arange(2, 301)
    path = 0.3 + 0.1 * np.sin(k) * (k < 40) + 0.002 * np.maximum(k - 120, 0)
    assert 59 <= hill.stable_k(path, 10) <= 81
