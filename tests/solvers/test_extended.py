"""Fits with vast coefficients, against exact rational arithmetic."""

from fractions import Fraction

import numpy as np
import pytest
from numpy.testing import assert_allclose

from xqcvx import QuantileSpline
from xqcvx.solvers.extended import _product

pytestmark = pytest.mark.usefixtures("quiet")


def test_a_product_that_cancels_keeps_its_digits():
    left = np.random.default_rng(0).normal(size=(5, 40))
    right = 1e9 * np.linalg.svd(left).Vh[5:8].T
    rational = np.vectorize(Fraction, otypes=[object])
    assert_allclose(_product(left, right), (rational(left) @ rational(right)).astype(float), rtol=0, atol=1e-11)


@pytest.mark.parametrize("distance", [1e-7, 1e-8, 1e-9])
def test_a_steep_line_through_two_close_rows(distance):
    """Two rows have a segment to themselves, and three at one x leave a loss of 0.1 * (1 + 2)."""
    x, y = [0, 0, 0, 1.5, 1.5 + distance], [0, 1, 2, 0, 1]
    model = QuantileSpline(0.9, knots=[0, 1, 2], degree=1, order=1, lam=0).fit(x, y)
    assert_allclose(model.predict(x), [2, 2, 2, 0, 1], atol=1e-5)
    assert_allclose(model.certificate_.objective, 0.3, rtol=1e-7)
