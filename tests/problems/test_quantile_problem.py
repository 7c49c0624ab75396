"""Objectives in the user's units, against problems that are built from scipy's B-splines alone."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

from xqcvx import QuantileSpline, factor, linear, smooth

pytestmark = pytest.mark.usefixtures("quiet")
KNOTS = np.array([2, 2.3, 3, 3.2, 4.5, 5, 6.1, 7])
WEIGHTS = 3 * np.random.default_rng(1).exponential(size=200) * (np.arange(200) % 7 > 0)
both_routes = pytest.mark.parametrize("solver", ["auto", "clarabel"])


@both_routes
@pytest.mark.parametrize(
    ("level", "degree", "order", "lam"),
    [
        (0.5, 3, 2, 0),
        (0.99, 5, 2, 0),
        (0.9, 0, 1, 2),
        (0.9, 1, 2, 2),
        (0.1, 2, 2, 0.5),
        (0.95, 3, 2, 1),
        (0.7, 3, 4, 0.1),
        (0.7, 5, 3, 1e3),
    ],
)
def test_linear_programmes_match_highs(oracle, heavy_data, solver, level, degree, order, lam):
    x, y = heavy_data(200)
    model = QuantileSpline(level, knots=KNOTS, degree=degree, order=order, penalty="l1", lam=lam, solver=solver)
    model.fit(x, y, WEIGHTS)
    design, lasso = oracle.spline(KNOTS, degree)(x), oracle.l1_rows(KNOTS, degree, order)
    best = oracle.linear_minimum(design, y, level, WEIGHTS, lam * lasso)
    attained = oracle.check_loss(y - model.predict(x), level, WEIGHTS) + lam * np.abs(lasso @ model.coef_).sum()
    assert_allclose([model.certificate_.objective, attained], best, rtol=1e-7)
    assert_allclose(model.penalty_matrix().toarray(), lasso, atol=1e-9 * np.abs(lasso).max())


@both_routes
@pytest.mark.parametrize(("level", "degree", "order", "lam"), [(0.9, 3, 2, 1), (0.3, 1, 1, 5), (0.97, 4, 3, 0.05)])
def test_quadratic_programmes_match_osqp(oracle, heavy_data, solver, level, degree, order, lam):
    x, y = heavy_data(200)
    model = QuantileSpline(level, knots=KNOTS, degree=degree, order=order, lam=lam, solver=solver).fit(x, y, WEIGHTS)
    design, root = oracle.spline(KNOTS, degree)(x), oracle.l2_root(KNOTS, degree, order)
    best, b = oracle.quadratic_minimum(design, y, level, np.sqrt(lam) * root, WEIGHTS)
    assert_allclose(model.certificate_.objective, best, rtol=1e-7)
    assert_allclose(model.coef_, b, atol=1e-4)
    assert_allclose(model.design_matrix(x).toarray(), design, atol=1e-12)
    assert_allclose(model.penalty_matrix().toarray(), root.T @ root, atol=1e-8)


@both_routes
def test_additive_objective_matches_highs(oracle, heavy_data, solver):
    (x, y), (z, _), rng = heavy_data(200), heavy_data(200, 1), np.random.default_rng(2)
    trend, group = rng.normal(size=200), rng.integers(0, 3, 200)
    terms = smooth(0, lam=0.5) + smooth(1, lam=2.0, degree=1) + linear(2) + factor(3)
    model = QuantileSpline(0.8, terms=terms, knots=KNOTS, penalty="l1", solver=solver)
    model.fit(np.column_stack([x, z, trend, group]), y + trend + group)
    design = np.column_stack([oracle.spline(KNOTS, 3)(x), oracle.spline(KNOTS, 1)(z), trend, np.eye(3)[group]])
    lasso = block_diag(0.5 * oracle.l1_rows(KNOTS, 3, 2), 2 * oracle.l1_rows(KNOTS, 1, 2), np.zeros((0, 4)))
    best = oracle.linear_minimum(design, y + trend + group, 0.8, lasso=lasso)
    assert_allclose(model.certificate_.objective, best, rtol=1e-7)


@both_routes
@pytest.mark.parametrize(
    ("shape", "order", "sign"), [("increasing", 1, 1), ("decreasing", 1, -1), ("convex", 2, 1), ("concave", 2, -1)]
)
def test_shapes_match_highs_and_hold_everywhere(oracle, heavy_data, solver, shape, order, sign):
    x, y = heavy_data(200)
    # The constrained derivative is piecewise linear, so its values at the knots settle its sign.
    spline = oracle.spline(KNOTS, order + 1)
    model = QuantileSpline(0.8, terms=smooth(0, shape=shape), knots=KNOTS, degree=order + 1, lam=0, solver=solver)
    best = oracle.linear_minimum(spline(x), y, 0.8, nonnegative=sign * spline(KNOTS, nu=order))
    assert_allclose(model.fit(x, y).certificate_.objective, best, rtol=1e-7)
    assert best > 1.001 * oracle.linear_minimum(spline(x), y, 0.8)
    assert (sign * np.diff(model.predict(np.linspace(0, 9, 200)), order)).min() > -1e-8


def test_joint_fit_matches_highs(oracle, heavy_data):
    (x, y), levels = heavy_data(80), np.array([0.88, 0.9, 0.93])
    model = QuantileSpline(0.9, knots=KNOTS, degree=1, order=1, lam=0).fit(x, y)
    design = oracle.spline(KNOTS, 1)(x)
    ordered = np.kron(np.diff(np.eye(3), axis=0), np.eye(len(KNOTS)))
    best = oracle.linear_minimum(np.kron(np.eye(3), design), np.tile(y, 3), levels.repeat(80), nonnegative=ordered)
    assert best > sum(oracle.linear_minimum(design, y, level) for level in levels) * (1 + 1e-6)
    curves = model.predict_quantiles(x, levels[::-1], joint=True)[:, ::-1]
    assert_allclose(oracle.check_loss(y[:, None] - curves, levels), best, rtol=1e-7)


@pytest.mark.parametrize("columns", [1, 2])
def test_joint_curves_do_not_cross_before_any_sorting(heavy_data, columns):
    (x, y), levels = heavy_data(120), [0.9, 0.92, 0.95]
    X = np.column_stack([x, heavy_data(120, 1)[0]])[:, :columns]
    grid = np.random.default_rng(0).uniform(X.min(axis=0), X.max(axis=0), (3000, columns))
    separate = [QuantileSpline(level, n_segments=6, lam=0.01).fit(X, y) for level in levels]
    assert np.diff([model.predict(grid) for model in separate], axis=0).min() < -0.01
    stated = separate[0].to_cvxpy(levels)
    stated.problem.solve(solver="CLARABEL")
    curves = stated.curve(grid).value
    assert np.diff(curves).min() > -1e-7
    assert_allclose(separate[0].predict_quantiles(grid, levels, joint=True), curves, atol=1e-3)


def test_users_can_solve_and_constrain_the_cvxpy_problem(heavy_data):
    x, y = heavy_data(200)
    model = QuantileSpline(0.9, lam=0.1).fit(x, y, WEIGHTS)
    stated = model.to_cvxpy()
    stated.problem.solve(solver="CLARABEL")
    assert_allclose(stated.objective.value, model.certificate_.objective, rtol=1e-7)
    pinned = cp.Problem(stated.problem.objective, [*stated.problem.constraints, stated.curve([4.0]) == 1])
    pinned.solve(solver="CLARABEL")
    assert_allclose(model.design_matrix([4.0]) @ stated.coef.value, 1, rtol=1e-6)
    assert stated.objective.value > 1.1 * model.certificate_.objective
