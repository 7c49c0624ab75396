"""One of TailSpline's curves is amended in the user's units, and the steps after it are done afresh."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from xqcvx import TailSpline, load
from xqcvx.estimators.base import fitted_model

pytestmark = pytest.mark.usefixtures("quiet")
KNOTS, GRID = np.linspace(2, 7, 9), np.linspace(2.1, 6.9, 25)


@pytest.fixture(scope="module", params=[(None, 1), ("log", 1), ("log", -1)])
def model(heavy_data, request):
    (x, y), (transform, sign) = heavy_data(600), request.param
    settings = {"knots": KNOTS, "transform": transform, "threshold": 0.5 + sign * 0.35}
    return TailSpline(0.999 if sign > 0 else 0.001, **settings).fit(x, sign * y)


def parameters(model):
    """In the units of y, from the model's own formulas: the median, the spread, the last threshold and its scale."""
    fitted = fitted_model(model)
    found = fitted.fit.curves.parameters(fitted.fit.curves.predictors(fitted.design.rows(fitted.points(GRID))))
    last, unit = len(found.thresholds) - 1, abs(fitted.response.scale)
    return {
        "median": model.predict_quantiles(GRID, [0.5])[:, 0],
        "spread": unit * found.spread,
        f"threshold {last}": model.predict_quantiles(GRID, model.thresholds_["level"])[:, -1],
        f"scale {last}": unit * found.spread * found.scales[-1],
    }


@pytest.mark.parametrize("step", range(4))
def test_each_curve_takes_a_cap_and_a_known_value_in_the_units_of_y(model, step, tmp_path):
    name, before = list(parameters(model).items())[step]
    stated, cap, known = model.to_cvxpy(name), np.quantile(before, 0.8), 1.03 * before[np.argsort(before)[8]]
    place = int(np.argsort(before)[8])

    def rules(stated):
        return [stated.curve(GRID) <= cap, stated.curve(GRID)[place] == known]

    refit = stated.refit(rules(stated))
    after, certificate = parameters(refit)[name], refit.certificates_[name]
    assert_allclose([after.max(), after[place]], [cap, known], rtol=1e-6)
    assert certificate.certified and certificate.gap_from == "xqcvx"
    for earlier in list(parameters(model))[:step]:
        assert_allclose(parameters(refit)[earlier], parameters(model)[earlier], rtol=1e-9)
    assert np.abs(refit.predict(GRID) / model.predict(GRID) - 1).max() > 1e-3

    # The steps after it are the minimisers of their own problems, given the amended curve.
    refit.save(tmp_path / "model")
    loaded = load(tmp_path / "model")
    for other, problem in loaded.to_cvxpy().items():
        problem.solve(solver="CLARABEL")
        assert_allclose(problem.value, refit.certificates_[other].objective, rtol=1e-6, atol=1e-4, err_msg=other)
    assert loaded.band(GRID).binding == (0, 1) and loaded.band(GRID).allows_for_constraints is False


def test_the_median_matches_the_problem_from_scratch(oracle, heavy_data):
    x, y = heavy_data(400)
    basis, b = oracle.spline(KNOTS, 3), cp.Variable(11)
    objective = cp.norm1(y - basis(x) @ b) / 2 + 0.3 * cp.sum_squares(oracle.l2_root(KNOTS, 3, 2) @ b) + cp.norm(b)
    problem = cp.Problem(cp.Minimize(objective), [basis(GRID) @ b <= 4])
    problem.solve(solver="CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10)
    stated = TailSpline(0.99, knots=KNOTS, lam=0.3).fit(x, y).to_cvxpy("median")
    refit = stated.refit([stated.curve(GRID) <= 4], cp.norm(stated.coef))
    b.value = np.linalg.lstsq(basis(GRID), refit.predict_quantiles(GRID, [0.5])[:, 0])[0]
    assert_allclose(objective.value, problem.value, rtol=1e-7)


def test_a_smooth_curve_takes_a_penalty(model):
    stated = model.to_cvxpy("spread")
    penalty = 20 * cp.norm(cp.diff(stated.coef))
    problem = cp.Problem(cp.Minimize(stated.objective + penalty), stated.problem.constraints)
    problem.solve(solver="CLARABEL", tol_gap_abs=1e-9, tol_gap_rel=1e-9)
    certificate = stated.refit(penalty=penalty).certificates_["spread"]
    assert_allclose(certificate.objective, problem.value, rtol=1e-7)
    assert certificate.gap_from == "clarabel"


def test_the_bootstrap_keeps_the_constraints_or_refuses(model):
    stated, known = model.to_cvxpy("median"), np.sign(model.quantile - 0.5) * 3.0
    pinned = stated.refit([stated.curve([4.0]) == known])
    band = pinned.band([4.0, 6.0], quantile=0.5, method="bootstrap", n_boot=10)
    assert_allclose([band.lower[0], band.upper[0]], known, rtol=1e-6)
    assert band.upper[1] > band.lower[1] + 0.05 and band.allows_for_constraints

    later = pinned.to_cvxpy("threshold 1")
    both = later.refit([cp.abs(later.curve(GRID)) <= 99])
    assert both.summary().facts["refitted_curves"] == ["median", "threshold 1"]
    with pytest.raises(ValueError, match="bootstrap cannot keep"):
        both.band(GRID, method="bootstrap")
    with pytest.raises(ValueError, match="would fit 'threshold 1' afresh"):
        both.to_cvxpy("spread").refit()


def test_the_chance_of_clearing_a_point_mass_is_in_log_odds(heavy_data):
    x, y = heavy_data(600)
    stated = TailSpline(0.99, knots=KNOTS).fit(x, np.maximum(y - 3.5, 0)).to_cvxpy("occurrence")
    refit = stated.refit([stated.curve(GRID) <= 0])
    assert_allclose(refit.exceedance_probability(GRID, 0.0).estimate.max(), 0.5, rtol=1e-6)


def test_bad_requests(model):
    with pytest.raises(ValueError, match="index is not a convex problem"):
        model.to_cvxpy("index 2")
    stated = model.to_cvxpy("spread")
    with pytest.raises(ValueError, match="always positive"):
        stated.refit([stated.curve(GRID) <= 0])
    with pytest.raises(ValueError, match=r"not convex.*exponential"):
        stated.refit([cp.diff(stated.curve(GRID)) >= 0])
    rising = stated.refit([stated.curve(GRID)[1:] >= stated.curve(GRID)[:-1]])
    assert np.diff(parameters(rising)["spread"]).min() > -1e-7


def test_an_exponential_curve_may_be_compared_with_a_multiple_of_itself(model):
    stated = model.to_cvxpy("spread")
    curve = stated.curve(GRID)
    spread = parameters(stated.refit([curve[-1] >= 9 * curve[0], curve[0] / 2 >= curve[5]]))["spread"]
    assert_allclose([spread[-1] / spread[0], spread[0] / spread[5]], [9, 2], rtol=1e-5)


def test_a_threshold_that_its_constraints_outvote_is_reported(heavy_data):
    model = TailSpline(0.999, knots=KNOTS, threshold=[0.8, 0.9]).fit(*heavy_data(1500))
    stated = model.to_cvxpy(name := [name for name in model.certificates_ if "scale" in name][-1])
    refit = stated.refit([stated.curve(GRID) <= 0.05])
    assert any(f"{name!r} its threshold has a weight of 0" in line for line in refit.summary().warnings)
