"""A refit solves the problem that the user wrote, as a statement from scratch in cvxpy shows."""

import copy
import pickle

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

from xqcvx import QuantileSpline, WeissmanSpline, cross_check, factor, linear, load, smooth

pytestmark = pytest.mark.filterwarnings("ignore::xqcvx.exceptions.XqcvxWarning")
KNOTS, GRID, LAM = np.linspace(2, 7, 9), np.linspace(2.1, 6.9, 25), 0.3
TIGHT = {"solver": "CLARABEL", "tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10, "tol_feas": 1e-10}


def with_slack(curve, coef):
    slack = cp.Variable(len(GRID), nonneg=True)
    return [curve(GRID) <= 6 + slack], cp.sum_squares(slack)


# From the curve and its coefficients to constraints and a penalty; then which bind, and whose gap it is.
REQUESTS = {
    "cap": (lambda s, b: ([s(GRID) >= -50, s(GRID) <= 6.5], 0), (1,), "xqcvx"),
    "known value": (lambda s, b: ([s([3.0, 5.0]) == [4.0, 7.0]], 0), (0,), "xqcvx"),
    "slope": (lambda s, b: ([cp.diff(s(GRID)) <= 0.2, cp.diff(s(GRID)) >= -0.2], 0), (0, 1), "xqcvx"),
    "above another": (lambda s, b: ([s(GRID) >= 2 + GRID], 0), (0,), "xqcvx"),
    "slope by abs": (lambda s, b: ([cp.abs(cp.diff(s(GRID))) <= 0.2, cp.max(b) <= 99], 0), (0,), "clarabel"),
    "ball": (lambda s, b: ([cp.norm(b - 6) <= 2], 0), (0,), "clarabel"),
    "group lasso": (lambda s, b: ([], 3 * cp.norm(cp.diff(b[:6])) + 3 * cp.norm(cp.diff(b[5:]))), (), "clarabel"),
    "own variable": (with_slack, (0,), "clarabel"),
    "exponential cone": (lambda s, b: ([cp.log_sum_exp(s(GRID)) <= 8.5], 7.0), (0,), "clarabel"),
    "power cone": (lambda s, b: ([cp.PowCone3D(b[2], b[3], 6.0, 0.3)], 0), (0,), "clarabel"),
    "semidefinite": (lambda s, b: ([b[0] <= 99, cp.bmat([[b[2], 6], [6, b[3]]]) >> 0], 0), (1,), "clarabel"),
}


def loss(y, fitted, level):
    return cp.sum(cp.maximum(level * (y - fitted), (level - 1) * (y - fitted)))


def minimum(objective, constraints):
    problem = cp.Problem(cp.Minimize(objective), constraints)
    problem.solve(**TIGHT)
    assert problem.status == "optimal"
    return problem.value


@pytest.mark.parametrize(("name", "n"), [*((name, 300) for name in REQUESTS), ("ball", 4000), ("cap", 4000)])
def test_it_matches_the_problem_written_from_scratch(oracle, heavy_data, name, n):
    (x, y), (request, binding, source) = heavy_data(n), REQUESTS[name]
    basis, b = oracle.spline(KNOTS, 3), cp.Variable(11)
    constraints, penalty = request(lambda at: basis(at) @ b, b)
    roughness = LAM * cp.sum_squares(oracle.l2_root(KNOTS, 3, 2) @ b)
    best = minimum(loss(y, basis(x) @ b, 0.9) + roughness + penalty, constraints)

    model = QuantileSpline(0.9, knots=KNOTS, lam=LAM).fit(x, y)
    before, stated = model.predict(GRID), model.to_cvxpy()
    refit = stated.refit(*request(stated.curve, stated.coef))
    certificate = refit.certificate_
    assert_allclose(certificate.objective, best, rtol=1e-7)
    assert_allclose(refit.predict(GRID), basis(GRID) @ b.value, atol=2e-3)
    assert certificate.certified and certificate.gap_from == source and certificate.relative_gap < 1e-8
    assert refit.summary().facts.get("binding", []) == [f"constraint {number}" for number in binding]
    assert_array_equal(model.predict(GRID), before)

    again = refit.to_cvxpy()
    again.problem.solve(**TIGHT)
    assert_allclose(again.objective.value, best, rtol=1e-7)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
@pytest.mark.parametrize("name", ["cap", "known value", "slope by abs", "ball", "group lasso"])
def test_units_do_not_matter(heavy_data, name, unit):
    x, y = heavy_data(300)
    requests = {
        "cap": lambda s, u: ([s.curve(GRID) <= 6.5 * u], None),
        "known value": lambda s, u: ([s.curve([3.0]) == 4 * u], None),
        "slope by abs": lambda s, u: ([cp.abs(cp.diff(s.curve(GRID))) <= 0.2 * u], None),
        "ball": lambda s, u: ([cp.norm(s.coef - 6 * u) <= 2 * u], None),
        "group lasso": lambda s, u: ([], 3 * cp.norm(cp.diff(s.coef))),
    }
    found = []
    for u in (1.0, unit):
        stated = QuantileSpline(0.9, knots=KNOTS, lam=LAM / u).fit(x, u * y).to_cvxpy()
        found.append(stated.refit(*requests[name](stated, u)).certificate_.objective / u)
    assert_allclose(*found, rtol=1e-7)


def test_shapes_weights_and_the_l1_penalty_stay_in_the_problem(oracle, heavy_data):
    (x, y), weights = heavy_data(300), np.linspace(1, 5, 300)
    basis, b = oracle.spline(KNOTS, 3), cp.Variable(11)
    objective = weights @ cp.abs(y - basis(x) @ b) / 2 + LAM * cp.norm1(oracle.l1_rows(KNOTS, 3, 2) @ b)
    model = QuantileSpline(0.5, terms=smooth(0, shape="increasing"), knots=KNOTS, penalty="l1", lam=LAM)
    stated = model.fit(x, y, weights).to_cvxpy()
    for size in (lambda b: b[-1], cp.norm_inf):
        best = minimum(objective, [cp.diff(b) >= 0, size(b) <= 3.3])
        assert_allclose(stated.refit([size(stated.coef) <= 3.3]).certificate_.objective, best, rtol=1e-7)
    with pytest.raises(ValueError, match=r"infeasible.*constraint 0.*a shape"):
        stated.refit([stated.curve([3.0]) >= stated.curve([6.0]) + 1])


def test_a_refit_of_a_refit_keeps_both(heavy_data):
    first = QuantileSpline(0.9, knots=KNOTS, lam=LAM).fit(*heavy_data(300)).to_cvxpy()

    def rules(stated):
        return [cp.abs(stated.curve(GRID)) <= 5.5, cp.norm(stated.curve([3.0, 3.5]) - 5) <= 0.1]

    second = first.refit(rules(first)[:1], cp.norm(first.coef)).to_cvxpy()
    twice, once = second.refit(rules(second)[1:]), first.refit(rules(first), cp.norm(first.coef))
    assert_allclose(twice.certificate_.objective, once.certificate_.objective, rtol=1e-7)
    assert twice.band(GRID[:1]).binding == (0, 1)


def test_joint_levels_keep_their_order_and_their_constraints(oracle, heavy_data):
    x, y = heavy_data(300)
    X = pd.DataFrame({"x": x, "kind": np.arange(300) % 2})
    model = QuantileSpline(0.9, terms=smooth("x") + factor("kind"), knots=KNOTS, lam=LAM).fit(X, y)
    stated = model.to_cvxpy([0.95, 0.5, 0.8])
    refit = stated.refit([stated.curve(X)[:, 2] <= 4.5, stated.curve(X)[:, 1] >= stated.curve(X)[:, 0] + 1])
    curves = refit.predict_quantiles(X, [0.5, 0.8, 0.95])
    assert refit.quantile == 0.95 and refit.certificate_.gap_from == "xqcvx"
    assert curves[:, 2].max() < 4.5 + 1e-7 and np.diff(curves)[:, 0].min() > 1 - 1e-7
    assert_allclose(refit.predict_quantiles(X, [0.8], joint=True)[:, 0], curves[:, 1], atol=1e-7)
    assert refit.band(X[:3]).allows_for_constraints is False
    assert refit.band(X[:30], method="bootstrap", n_boot=10, quantile=0.5).upper.max() < 3.5 + 1e-6


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("name", ["apart", "linked", "penalised"])
def test_a_ladder_matches_the_problem_from_scratch_and_extrapolates_from_it(oracle, heavy_data, name, sign):
    x, y = heavy_data(900)
    model = WeissmanSpline(0.999 if sign > 0 else 0.001, k=5, knots=KNOTS, lam=LAM).fit(x, sign * y)
    basis, B = oracle.spline(KNOTS, 3), cp.Variable((11, 5))

    def request(curves):
        if name == "penalised":
            return [], 0.01 * cp.sum_squares(curves[:, 0] - curves[:, 4])
        return [sign * curves <= 14] if name == "apart" else [sign * cp.diff(curves, axis=1) <= -1], 0

    objective = sum(loss(sign * y, basis(x) @ B[:, j], level) for j, level in enumerate(model.levels_))
    constraints, penalty = request(basis(GRID) @ B)
    best = minimum(objective + LAM * cp.sum_squares(oracle.l2_root(KNOTS, 3, 2) @ B) + penalty, constraints)
    stated = model.to_cvxpy()
    refit = stated.refit(*request(stated.curve(GRID)))
    assert_allclose(sum(certificate.objective for certificate in refit.certificates_), best, rtol=1e-7)
    assert {c.gap_from for c in refit.certificates_} == {"clarabel" if name == "penalised" else "xqcvx"}

    ladder = basis(x) @ refit.coef_
    index = np.log(ladder[:, :-1] / ladder[:, -1:]).mean()
    assert abs(index - model.pooled_index_) > 0.01
    assert_allclose(refit.predict(x), ladder[:, -1] * (7 / 901 / 0.001) ** index)
    stated.problem.solve(**TIGHT)
    assert_allclose(stated.objective.value, sum(c.objective for c in model.certificates_), rtol=1e-7)


def test_a_ladder_keeps_its_constraints_or_refuses(heavy_data):
    stated = WeissmanSpline(0.999, k=12, knots=KNOTS, base_quantile=0.95).fit(*heavy_data(500)).to_cvxpy()
    assert stated.coef.shape == (11, 13)
    refit = stated.refit([stated.curve([4.0])[0, -1] == 9])
    at_base = refit.band([4.0], quantile=0.95 + 1e-9, method="bootstrap", n_boot=10)
    assert_allclose([at_base.lower, at_base.upper], 9, rtol=1e-6)
    assert (at_base.allows_for_constraints, refit.band([4.0]).allows_for_constraints) == (True, False)
    assert refit.index_path()["k"].max() == 12 and "binding" in str(refit.summary())
    for ask in (lambda: refit.predict_quantiles([4.0], [0.5]), lambda: refit.index_path(20)):
        with pytest.raises(ValueError, match="refit's constraints"):
            ask()


@pytest.fixture(scope="module", params=[0.9, 0.98])
def capped(heavy_data, request):
    stated = QuantileSpline(request.param, knots=KNOTS).fit(*heavy_data(600)).to_cvxpy()
    return stated.refit([stated.curve(GRID) <= 7.5, stated.curve([3.1]) == 5.0, stated.coef >= -99])


@pytest.mark.parametrize("options", [{}, {"simultaneous": True}, {"method": "bootstrap", "n_boot": 20}])
def test_a_band_stays_within_the_constraints(capped, options):
    band = capped.band([3.1, *GRID], **options)
    assert band.allows_for_constraints and band.binding == (0, 1)
    assert_allclose([band.lower[0], band.upper[0]], 5.0, atol=1e-5)
    assert band.upper.max() < 7.5 + 1e-6
    assert (band.upper - band.lower).max() > 0.5


def test_a_constraint_that_is_far_from_binding_leaves_the_band_as_it_was(heavy_data):
    model = QuantileSpline(0.8, knots=KNOTS).fit(*heavy_data(600))
    stated, free = model.to_cvxpy(), model.band(GRID)
    band = stated.refit([stated.curve(GRID) <= 100]).band(GRID)
    assert (band.binding, free.allows_for_constraints) == ((), None)
    assert_allclose([band.lower, band.upper], [free.lower, free.upper], rtol=1e-5)


def test_a_known_value_gives_the_normal_law_conditioned_on_it(heavy_data):
    model = QuantileSpline(0.8, terms=linear(0)).fit(*heavy_data(600))
    stated, free = model.to_cvxpy(), model.band([3.0, 4.5, 6.0])
    # On a line, three variances give the covariance of the ends.
    first, middle, last = free.std_error**2
    covariance = 2 * middle - (first + last) / 2
    band = stated.refit([stated.curve([3.0]) == free.estimate[0] + 0.1]).band([6.0])
    centre, reach = free.estimate[2] + 0.1 * covariance / first, 1.96 * np.sqrt(last - covariance**2 / first)
    assert_allclose([band.lower[0], band.upper[0]], [centre - reach, centre + reach], atol=3e-3 * reach)


def test_the_quick_search_is_the_conic_one(heavy_data):
    stated = QuantileSpline(0.98, knots=KNOTS).fit(*heavy_data(400)).to_cvxpy()
    quick, conic = (stated.refit([size(stated.curve(GRID)) <= 8]).band(GRID) for size in (lambda s: s, cp.max))
    assert_allclose([quick.lower, quick.upper], [conic.lower, conic.upper], atol=0.01)


def test_it_saves_and_copies_with_its_constraints(capped, tmp_path):
    capped.save(tmp_path / "whole")
    capped.save(tmp_path / "bare", data=False)
    whole = load(tmp_path / "whole")
    for other in (whole, load(tmp_path / "bare"), pickle.loads(pickle.dumps(capped)), copy.deepcopy(capped)):
        assert_allclose(other.band(GRID).to_frame(), capped.band(GRID).to_frame(), atol=1e-9)
        assert other.summary().facts["binding"] == ["constraint 0", "constraint 1"]
    assert whole.band(GRID, method="bootstrap", n_boot=10).upper.max() < 7.5 + 1e-6
    assert "allows for the constraints" in whole.plot().texts[0].get_text()


def test_nothing_drops_the_constraints_in_silence(capped, heavy_data):
    for ask in (
        lambda: capped.fit(*heavy_data(100)),
        lambda: clone(capped),
        lambda: capped.predict_quantiles(GRID, [0.5]),
        lambda: capped.predict_quantiles(GRID, [0.5, capped.quantile], joint=True),
        lambda: capped.band(GRID, quantile=0.5),
        lambda: capped.band(GRID, method="printed"),
        lambda: capped.to_cvxpy([0.5, capped.quantile]),
        lambda: cross_check(capped),
    ):
        with pytest.raises(ValueError, match="constraints"):
            ask()


def test_bad_requests(heavy_data):
    model = QuantileSpline(0.9, knots=KNOTS, lam=LAM).fit(*heavy_data(200))
    stated, other = model.to_cvxpy(), model.to_cvxpy()
    curve = stated.curve(GRID)
    for constraints, penalty, message in [
        ([curve <= 8, stated.coef >= -9, curve[3] >= 9], None, "infeasible.*constraints 0 and 2 "),
        ([cp.norm(stated.coef) <= -1], None, "infeasible"),
        ([curve <= 8, cp.norm(curve) >= 1], None, "Constraint 1 .* not convex"),
        ([], -cp.norm(curve), "penalty is not convex"),
        ([], curve, "one scalar"),
        ([], -1e4 * cp.sum(curve), "without end"),
        ([other.curve(GRID) <= 8], None, "another statement"),
        ([stated.objective <= 1e9], None, "of the objective"),
        ([model.predict(GRID) <= 8], None, "not a cvxpy constraint"),
        ([curve <= np.where(GRID > 3, -np.inf, 8)], None, "NaN or infinite"),
        ([curve <= cp.Variable(integer=True)], None, "integer"),
        ([curve <= cp.Parameter()], None, "without a value"),
    ]:
        with pytest.raises(ValueError, match=message):
            stated.refit(constraints, penalty)
    assert_allclose(stated.refit().predict(GRID), model.predict(GRID), atol=1e-5)


def test_rounding_error_is_no_constraint(heavy_data):
    model = QuantileSpline(0.9, terms=linear(0)).fit(*heavy_data(200))
    stated = model.to_cvxpy()
    refit = stated.refit([cp.diff(stated.curve(GRID), 2) == 0])
    assert_allclose(refit.certificate_.objective, model.certificate_.objective, rtol=1e-8)


@pytest.mark.parametrize("level", [0.01, 0.5, 0.99])
@pytest.mark.parametrize("name", ["one wild row", "index 3", "wild on both sides"])
def test_the_stated_problem_solves_for_wild_data(name, level):
    rng = np.random.default_rng(1)
    x, y = rng.random(1000), rng.random(1000) ** -(3.0 if name == "index 3" else 0.3)
    y[: ("wild" in name) + ("both" in name)] = [1e7, -1e12][: ("wild" in name) + ("both" in name)]
    model = QuantileSpline(level).fit(x, y)
    stated = model.to_cvxpy()
    stated.problem.solve(solver="CLARABEL")
    assert stated.problem.status == "optimal"
    assert_allclose(stated.objective.value, model.certificate_.objective, rtol=1e-7)
    middle = model.predict([0.5])[0]
    for rule in (stated.curve([0.5]) <= 0.9 * middle, cp.max(stated.curve([0.5, 0.5])) <= 0.9 * middle):
        assert_allclose(stated.refit([rule]).predict([0.5]), 0.9 * middle, rtol=1e-5)


@pytest.fixture(scope="module")
def in_thousands():
    rng = np.random.default_rng(0)
    x = rng.uniform(2, 7, 300)
    return QuantileSpline(0.9, knots=KNOTS).fit(x, 900 + 80 * x + 30 * rng.standard_normal(300)).to_cvxpy()


@pytest.mark.parametrize(
    ("written", "plain"),
    [
        (lambda c: cp.inv_pos(c) <= 1 / 1350, lambda c: c >= 1350),
        (lambda c: cp.power(c, -2) <= 1350.0**-2, lambda c: c >= 1350),
        (lambda c: cp.sqrt(c) >= 1350**0.5, lambda c: c >= 1350),
        (lambda c: cp.sqrt(c - 1350) >= -1, lambda c: c >= 1350),
        (lambda c: cp.log(c) >= np.log(1350), lambda c: c >= 1350),
        (lambda c: cp.square(c - 1300) <= 100**2, lambda c: cp.hstack([c - 1300, 1300 - c]) <= 100),
        (lambda c: cp.power(c - 1200, 3) <= 200**3, lambda c: cp.hstack([c - 1300, 1300 - c]) <= 100),
        (lambda c: cp.sum_squares(c) <= 25 * 1200**2, lambda c: cp.norm(c) <= 6000),
    ],
)
def test_a_power_of_large_numbers_keeps_its_digits(in_thousands, written, plain):
    found = [in_thousands.refit([rule(in_thousands.curve(GRID))]).certificate_.objective for rule in (written, plain)]
    assert_allclose(*found, rtol=1e-7)


@pytest.mark.parametrize("size", [1.0, 1350.0])
def test_a_sum_of_powers_needs_no_scaling_by_the_user(in_thousands, size):
    refit = in_thousands.refit([cp.sum(cp.power(in_thousands.curve(GRID) / size, -2)) <= 25 * (1350 / size) ** -2])
    assert np.mean((refit.predict(GRID) / 1350) ** -2) == pytest.approx(1, rel=1e-6)


def test_the_variables_hold_the_solution(in_thousands):
    first = in_thousands.refit([cp.abs(in_thousands.curve(GRID)) <= 1450]).to_cvxpy()
    slack = cp.Variable((5, 5), nonneg=True)
    refit = first.refit([first.curve(GRID) <= 1300 + cp.vec(slack, order="C")], 0.01 * cp.sum_squares(slack))
    assert_allclose(first.coef.value, refit.coef_)
    assert_allclose(slack.value.ravel(), np.maximum(refit.predict(GRID) - 1300, 0), atol=0.01)
    assert slack.value.max() > 10
