import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import BSpline

from xqcvx.basis.bspline import SplineBasis

UNEVEN = np.array([0, 0.03, 0.1, 0.12, 0.3, 0.55, 0.6, 0.8, 0.97, 1])
ORDERS = [(degree, order) for degree in range(1, 6) for order in range(1, degree + 1)]


def random_spline(degree, periodic):
    """A basis, coefficients, and the same curve built by scipy alone."""
    basis = SplineBasis(UNEVEN, degree, periodic)
    b = np.random.default_rng(degree).standard_normal(basis.size)
    if not periodic:
        return basis, b, BSpline(np.r_[[0] * degree, UNEVEN, [1] * degree], b, degree)
    knots = np.r_[UNEVEN[-degree - 1 : -1] - 1, UNEVEN, UNEVEN[1 : degree + 1] + 1]
    return basis, b, BSpline(knots, np.r_[b, b[:degree]], degree, extrapolate="periodic")


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize(("degree", "order"), ORDERS)
def test_penalties_match_quadrature(oracle, degree, order, periodic):
    basis, b, curve = random_spline(degree, periodic)
    nodes, weights = oracle.gauss(UNEVEN)
    squared = weights @ curve(nodes, nu=order) ** 2
    differences = basis.difference_matrix(order) @ b
    assert_allclose(np.sum((basis.l2_root(order) @ b) ** 2), squared, rtol=1e-10)
    assert_allclose(differences @ basis.derivative_gram(order) @ differences, squared, rtol=1e-10)

    l1, absolute = np.abs(basis.l1_rows(order) @ b).sum(), weights @ np.abs(curve(nodes, nu=order))
    if order == degree:
        assert_allclose(l1, absolute, rtol=1e-10)
    else:
        assert l1 > absolute
    if not periodic:
        assert_allclose(l1, np.abs(oracle.l1_rows(UNEVEN, degree, order) @ b).sum(), rtol=1e-10)


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("degree", range(6))
def test_l1_of_order_above_the_degree_is_the_total_variation(degree, periodic):
    basis, b, curve = random_spline(degree, periodic)
    steps = curve((UNEVEN[1:] + UNEVEN[:-1]) / 2, nu=degree)
    jumps = np.diff(np.r_[steps, steps[0]] if periodic else steps)
    assert_allclose(np.abs(basis.l1_rows(degree + 1) @ b).sum(), np.abs(jumps).sum(), rtol=1e-10)


@pytest.mark.parametrize("degree", range(6))
def test_rows_follow_scipy_inside_and_the_tangent_outside(degree):
    basis, b, curve = random_spline(degree, False)
    x = np.linspace(-0.5, 1.5, 81)
    edge = np.clip(x, 0, 1)
    assert_allclose(basis.rows(x) @ b, curve(edge) + (x - edge) * curve(edge, nu=1), atol=1e-10)


@pytest.mark.parametrize("degree", range(1, 6))
def test_periodic_rows_repeat(degree):
    basis, b, curve = random_spline(degree, True)
    x = np.linspace(-2, 3, 301)
    assert_allclose(basis.rows(x) @ b, curve(x), atol=1e-10)


@pytest.mark.parametrize(("degree", "order"), ORDERS)
def test_polynomials_are_reproduced(degree, order):
    basis, x = SplineBasis(UNEVEN, degree), np.linspace(0, 1, 50)
    assert_allclose(basis.rows(x) @ basis.polynomials(order), (x[:, None] - 0.5) ** np.arange(order), atol=1e-12)


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("degree", range(1, 6))
def test_lower_bounds_hold_and_beat_the_coefficients(degree, periodic):
    basis, b, curve = random_spline(degree, periodic)
    assert b.min() - 1e-12 <= (basis.lower_bounds() @ b).min() <= curve(np.linspace(0, 1, 5001)).min() + 1e-12


@pytest.mark.parametrize("periodic", [False, True])
def test_sparse_kernels_match_dense_algebra(periodic):
    rng = np.random.default_rng(0)
    rows = SplineBasis(UNEVEN, 3, periodic).rows(rng.random(60))
    dense, weights, groups = rows.to_csr().toarray(), rng.standard_normal(60), rng.integers(0, 4, 60)
    assert_allclose(rows.weighted_sum(weights), weights @ dense, atol=1e-12)
    assert_allclose(rows.gram(weights), dense.T * weights @ dense, atol=1e-12)
    assert_allclose(rows.group_sums(weights, groups, 4), np.eye(4)[groups].T * weights @ dense, atol=1e-12)
