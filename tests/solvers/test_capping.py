"""Vast and tiny weights, against the constrained problems that they amount to."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

from xqcvx import QuantileSpline, factor, smooth
from xqcvx.estimators.base import fitted_model
from xqcvx.exceptions import SolverError
from xqcvx.solvers import exact

pytestmark = pytest.mark.usefixtures("quiet")
KNOTS = np.linspace(2, 7, 9)
GRID = np.linspace(2, 7, 41)
VAST = [1e8, 1e13, 1e300]
LINEAR = {
    "unpenalised": {"lam": 0},
    "l1": {"lam": 0.3, "penalty": "l1"},
    "increasing": {"lam": 0.3, "penalty": "l1", "terms": smooth(0, shape="increasing")},
}


def with_rows(data, x, y, weights):
    return np.r_[data[0], x], np.r_[data[1], y], np.r_[np.ones(len(data[0])), np.broadcast_to(weights, len(x))]


@pytest.mark.parametrize("weight", VAST)
@pytest.mark.parametrize("kind", LINEAR)
@pytest.mark.parametrize(
    ("x", "y"),
    [([4.1], [0]), ([2.9, 4.1, 6], [3, 4, 9]), ([4.1], [300]), ([4.1, 4.1], [1, 2]), ([3, 6], [9, 1])],
    ids=["one", "three", "far", "in conflict", "against the shape"],
)
def test_vast_weights_match_highs(oracle, heavy_data, x, y, kind, weight):
    """The penalty is exact, so any weight past the rows' multipliers gives the same curve as 1e5."""
    data, spline, lam = heavy_data(150), oracle.spline(KNOTS, 2), LINEAR[kind]["lam"]
    model = QuantileSpline(0.9, knots=KNOTS, degree=2, **LINEAR[kind]).fit(*with_rows(data, x, y, weight))
    x, y, weights = with_rows(data, x, y, 1e5)
    lasso, slopes = lam * oracle.l1_rows(KNOTS, 2, 2), spline(KNOTS, nu=1) if kind == "increasing" else None
    best = oracle.linear_minimum(spline(x), y, 0.9, weights, lasso, slopes)
    attained = oracle.check_loss(y - model.predict(x), 0.9, weights) + np.abs(lasso @ model.coef_).sum()
    assert_allclose(attained, best, rtol=0, atol=1e-4)


@pytest.mark.parametrize("solver", ["auto", "clarabel"])
@pytest.mark.parametrize("weights", [1e13, [1e8, 1e100, 1e300]])
@pytest.mark.parametrize("last", [6.0, 30.0], ids=["among the others", "far from them"])
def test_vast_weights_match_osqp_with_equalities(oracle, heavy_data, last, weights, solver):
    (x, y), at, through = heavy_data(150), [2.9, 4.1, last], [3.0, 8.0, 4.0]
    knots = np.r_[KNOTS, last] if last > 7 else KNOTS
    spline, root = oracle.spline(knots, 3), oracle.l2_root(knots, 3, 2)
    # The least rough curve through the points is orthogonal, in the penalty, to all that vanish at them.
    free, base = linalg.null_space(spline(at)), np.linalg.lstsq(spline(at), through)[0]
    base -= free @ np.linalg.lstsq(root @ free, root @ base)[0]
    best, b = oracle.quadratic_minimum(spline(x) @ free, y - spline(x) @ base, 0.9, root @ free)
    model = QuantileSpline(0.9, knots=knots, lam=1.0, solver=solver).fit(*with_rows((x, y), at, through, weights))
    # The objective is strongly convex in the penalty's norm, so a certified gap bounds the distance in that norm.
    assert np.sum((root @ (model.coef_ - base - free @ b)) ** 2) <= 1e-8 * best
    assert_allclose(model.predict(at), through, atol=1e-8)
    if solver == "auto":
        assert_allclose(model.predict(GRID), spline(GRID) @ (base + free @ b), atol=1e-5)
    assert_allclose(model.certificate_.objective, best + np.sum((root @ base) ** 2), rtol=1e-7)


def test_conflicts_are_settled_tier_by_tier(heavy_data):
    x, y, weights = [3, 3, 6, 6], [1, 2, 8, 9], [1e200, 1e199, 1e30, 2e30]
    model, data = QuantileSpline(0.5, knots=KNOTS, lam=0.1), heavy_data(150)
    expected = model.fit(*with_rows(data, [3, 6], [1, 9], 1e4)).predict(GRID)
    assert_allclose(model.fit(*with_rows(data, x, y, weights)).predict(GRID), expected, atol=1e-6)


@pytest.mark.parametrize("weight", [1e-8, 1e-13, 1e-300])
def test_tiny_weights_decide_where_nothing_else_does(weight):
    y, group = np.random.default_rng(0).normal(size=202), np.repeat([0, 1], 101)
    model = QuantileSpline(0.9, terms=factor(0)).fit(group, y, np.where(group, weight, 1.0))
    assert_allclose(model.predict([0, 1]), np.sort(y.reshape(2, -1))[:, 90], atol=1e-8)


def test_tiny_weights_yield_to_a_penalty(heavy_data):
    x, y = heavy_data(300)
    model, weights = QuantileSpline(0.9, knots=KNOTS, lam=0.1), np.exp(-20 * (x - 3) ** 2)
    expected = model.fit(x, y, weights * (weights > 1e-12)).predict(GRID[:16])
    assert_allclose(model.fit(x, y, weights).predict(GRID[:16]), expected, atol=1e-6)


@pytest.mark.parametrize("tail", [1e-9, 1e-14])
def test_an_extreme_level_gives_the_envelope(oracle, heavy_data, tail):
    x, y = heavy_data(150)
    residuals = y - QuantileSpline(1 - tail, knots=KNOTS, lam=0).fit(x, y).predict(x)
    best = oracle.linear_minimum(oracle.spline(KNOTS, 3)(x), y, 1 - 1e-5, np.full(150, 1e5))
    assert_allclose(oracle.check_loss(residuals, 1 - 1e-5, 1e5), best, rtol=1e-6)


@pytest.mark.parametrize("size", [1e6, 1e12, 1e30])
def test_a_few_vast_responses_do_not_hide_the_rest(size):
    y, group = np.random.default_rng(0).normal(size=1012), np.repeat([0, 1], [1001, 11])
    y[-7:] = size * np.arange(1, 8)
    try:
        model = QuantileSpline(0.9, terms=factor(0)).fit(group, y)
    except SolverError:
        assert size > 1e6
    else:
        assert_allclose(model.predict([0, 1]), [np.sort(y[:1001])[900], 6 * size], rtol=1e-5)


def test_a_ladder_with_vast_weights(heavy_data):
    problem = (
        fitted_model(QuantileSpline(0.95, knots=KNOTS, lam=0.1).fit(*heavy_data(3000))).fit.posed([0.95]).problems[0]
    )
    lowest = np.argmin(problem.response)

    def ladder(weight):
        weights = np.where(np.arange(3000) == lowest, weight, 1.0)
        return [replace(problem, level=level, weights=weights) for level in (0.95, 0.97, 0.99)]

    for solution, moderate in zip(exact.solve_ladder(ladder(1e30), "auto"), ladder(1e6), strict=True):
        assert_allclose(solution.theta, exact.solve(moderate).theta, atol=1e-5)


@pytest.mark.parametrize("weight", [1.0, 1e13])
def test_an_interpolating_fit_is_still_the_least_rough(oracle, weight):
    x, y = np.array([2, 3.1, 4, 5.5, 7]), np.array([0, 2, 2.5, 6, 6.2])
    model = QuantileSpline(0.5, knots=KNOTS, degree=2, penalty="l1", lam=1e-15 * weight)
    model.fit(x, y, np.full(5, weight))
    lasso = oracle.l1_rows(KNOTS, 2, 2)
    least = oracle.linear_minimum(oracle.spline(KNOTS, 2)(x), y, 0.5, np.full(5, 1e4), lasso)
    assert_allclose(model.predict(x), y, atol=1e-8)
    assert_allclose(np.abs(lasso @ model.coef_).sum(), least, rtol=1e-6)


@pytest.mark.parametrize("level", [0.5, 0.9999])
@pytest.mark.parametrize("weight", [1.0, 1e13])
@pytest.mark.parametrize("settings", [{"lam": 0}, {"lam": 1.0}, LINEAR["increasing"]])
def test_a_response_without_noise_is_certified(settings, weight, level):
    model = QuantileSpline(level, knots=KNOTS, **settings).fit(*with_rows((GRID, 2 * GRID), [4.1], [8.2], weight))
    assert_allclose(model.predict(GRID), 2 * GRID, atol=1e-7)
