import warnings

import numpy as np
import pytest
from scipy.signal import lfilter

from xqcvx import QuantileSpline, WeissmanSpline
from xqcvx.exceptions import DependenceWarning
from xqcvx.inference.clustering import extremal_index

MODELS = [QuantileSpline(0.95, n_segments=10), WeissmanSpline(0.999, n_segments=10, k=100, lam=0.01)]


def dependent(n=3000):
    rng = np.random.default_rng(0)
    x = np.arange(n) / n
    return x, 20 + np.sin(6 * x) + lfilter([1], [1, -0.9], rng.standard_normal(n))


@pytest.mark.parametrize("window", [1, 2, 5])
def test_extremal_index_of_moving_maxima(window):
    draws = np.random.default_rng(0).random(200_000)
    maxima = np.lib.stride_tricks.sliding_window_view(draws, window).max(axis=1)
    assert extremal_index(maxima > 0.995) == pytest.approx(1 / window, rel=0.12)


@pytest.mark.parametrize("model", MODELS)
def test_dependent_rows_warn_until_groups_are_given_which_widen_the_band(model):
    x, y = dependent()
    with pytest.warns(DependenceWarning, match=r"extremal index 0\.[1-5].*Pass groups"):
        narrow = model.fit(x, y).band(x[::100])
    with warnings.catch_warnings():
        warnings.simplefilter("error", DependenceWarning)
        wide = model.fit(x, y, groups=np.arange(3000) // 60).band(x[::100])
    assert np.median(wide.std_error / narrow.std_error) > 1.3


@pytest.mark.parametrize("order", ["none", "x", "y", "falling y", "tied x then y"])
@pytest.mark.parametrize("model", MODELS)
def test_independent_rows_do_not_warn_however_sorted(heavy_data, model, order):
    x, y = heavy_data(2000)
    x = np.round(x, 1) if order == "tied x then y" else x
    rows = np.lexsort({"none": [0 * x], "x": [x], "y": [y], "falling y": [-y], "tied x then y": [y, x]}[order])
    assert not any("cluster" in message for message in model.fit(x[rows], y[rows]).summary().warnings)


def test_few_groups_warn(heavy_data):
    with pytest.warns(DependenceWarning, match="only 4 groups"):
        QuantileSpline(0.5, lam=1).fit(*heavy_data(200), groups=np.arange(200) % 4)
