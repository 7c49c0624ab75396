from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from xqcvx import QuantileSpline, smooth
from xqcvx.basis.design import Columns
from xqcvx.basis.rows import SparseRows
from xqcvx.estimators.base import fitted_model
from xqcvx.problems.quantile import Dual
from xqcvx.problems.smooth import ScaleProblem
from xqcvx.solvers import interior_point
from xqcvx.solvers.conditioning import polish_dual
from xqcvx.solvers.newton import solve_smooth
from xqcvx.solvers.screening import solve_whole

KINDS = {
    "l2": {"lam": 0.1},
    "l1": {"lam": 0.3, "penalty": "l1"},
    "unpenalised": {"lam": 0},
    "constrained": {"lam": 0.1, "terms": smooth(0, shape="increasing")},
}


@pytest.fixture(params=KINDS)
def solved(request, heavy_data):
    problem = (
        fitted_model(QuantileSpline(0.9, n_segments=10, **KINDS[request.param]).fit(*heavy_data(300)))
        .fit.posed([0.9])
        .problems[0]
    )
    return problem, *solve_whole(problem, interior_point.solve_working_set)[:2]


@pytest.mark.parametrize("size", [1e-4, 1e-2, 1.0])
def test_a_perturbed_solution_fails_and_its_gap_covers_the_excess(solved, size):
    problem, theta, dual = solved
    assert problem.certify(theta, dual, "").certified
    for step in size * np.random.default_rng(0).standard_normal((5, len(theta))):
        moved = theta + step
        for candidate in (dual, polish_dual(problem, moved, dual)):
            certificate = problem.certify(moved, candidate, "")
            assert not certificate.certified
            assert certificate.objective - certificate.duality_gap <= problem.objective(theta) + 1e-9


def test_multipliers_that_prove_nothing_fail(solved):
    problem, theta, dual = solved
    assert not problem.certify(theta, Dual(0 * dual.data, 0 * dual.lasso, 0 * dual.constraints), "").certified
    # These pair perfectly with the residuals of a poor curve, but are not stationary.
    poor = 0 * theta
    assert not problem.certify(poor, replace(dual, data=0.9 - (problem.residuals(poor) < 0)), "").certified


@pytest.mark.parametrize("value", [np.nan, 1e308])
def test_an_iterate_that_overflowed_fails(solved, value):
    problem, theta, dual = solved
    with np.errstate(all="ignore"):
        assert not problem.certify(np.r_[value, theta[1:]], dual, "").certified


def test_polishing_rescues_noisy_multipliers(solved):
    problem, theta, dual = solved
    on_curve = np.abs(problem.residuals(theta)) < 1e-8
    noisy = replace(dual, data=dual.data + 1e-4 * on_curve)
    assert not problem.certify(theta, noisy, "").certified
    assert problem.certify(theta, polish_dual(problem, theta, noisy), "").certified


def test_a_broken_constraint_fails_even_at_a_lower_objective(heavy_data):
    problem = (
        fitted_model(QuantileSpline(0.9, **KINDS["constrained"]).fit(*heavy_data(300))).fit.posed([0.9]).problems[0]
    )
    theta, dual, _ = solve_whole(
        replace(problem, constraints=problem.constraints[:0]), interior_point.solve_working_set
    )
    assert not problem.certify(theta, replace(dual, constraints=np.zeros(len(problem.constraints))), "").certified


@pytest.mark.parametrize("level", [0.05, 0.5, 0.93])
def test_counts_are_those_of_the_data_and_bracket_the_level(heavy_data, level):
    x, y = heavy_data(3000)
    model = QuantileSpline(level, lam=0.1).fit(x, y)
    certificate, residuals = model.certificate_, y - model.predict(x)
    assert (certificate.n_above, certificate.n_below) == (np.sum(residuals > 1e-6), np.sum(residuals < -1e-6))
    assert certificate.n_above + certificate.n_on + certificate.n_below == 3000
    assert certificate.n_below <= 3000 * level <= certificate.n_below + certificate.n_on
    assert 0 <= certificate.duality_gap <= 1e-8 * certificate.objective


@pytest.mark.parametrize("weight", [1e13, 1e300])
def test_a_curve_that_meets_only_a_vast_weight_fails(solved, weight):
    problem, _, dual = solved
    flat = np.zeros(len(problem.ridge))
    weights = np.r_[1.0, np.full(len(problem) - 1, 1 / weight)]
    response = np.r_[0.0, problem.response[1:]]
    problem = replace(
        problem, response=response, weights=weights, ridge=problem.ridge / weight, lasso=problem.lasso / weight
    )
    assert not problem.certify(flat, Dual(0 * dual.data, 0 * dual.lasso, 0 * dual.constraints), "").certified


def test_a_smooth_problem_is_judged_on_its_light_rows():
    """Each of two groups has its own log-mean, which is 0 in the heavy one and 1 in the light one."""
    columns = Columns(SparseRows(np.array([[0], [1]]), np.ones((2, 1)), 2), np.eye(2))
    problem = ScaleProblem(columns, np.array([2, 1e-13]), np.zeros(2), np.array([1, np.e]), np.zeros(2))
    assert not problem.certify(np.zeros(2), "").certified
    assert_allclose(solve_smooth(problem, np.array([0, 1.0])).theta, [0, 1])
