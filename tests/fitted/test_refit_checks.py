"""A refit means what the user wrote, in any units, and nothing is certified that the predictions do not bear out."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.transforms import indicator
from cvxpy.transforms.partial_optimize import partial_optimize
from numpy.testing import assert_allclose

from tests.fitted.test_refit import GRID, KNOTS, LAM, loss
from tests.laws.test_refits import minimum
from xqcvx import QuantileSpline, TailSpline, WeissmanSpline, load, smooth, surface
from xqcvx.exceptions import SolverError, XqcvxWarning
from xqcvx.fitted import refit as steps
from xqcvx.models.quantile import joint
from xqcvx.problems.requests.request import Request
from xqcvx.problems.requests.sizing import Extent
from xqcvx.problems.requests.verification import Verification

pytestmark = pytest.mark.usefixtures("quiet")
UNITS, CAP = [1e-9, 1e12], 6.5
GRADED = np.logspace(-10, 10, len(GRID))


def with_variable(shape, write, **attributes):
    return lambda c, u: write(c, u, cp.Variable(shape, **attributes))


def heavy_at_3(weight):
    return np.where(np.arange(len(GRID)) == 3, weight, 1.0)


def cap(c):
    return [c <= CAP], 0


def perspective(c, u):
    gap, scale = cp.Variable(len(GRID)), cp.Variable(nonneg=True)
    return [gap == c - 6 * u, scale <= 2 * u], cp.perspective(cp.sum_squares(gap), scale)


def partial_problem(c, u):
    top = cp.Variable()
    return [], partial_optimize(cp.Problem(cp.Minimize(5 * top), [c <= top]), opt_vars=[top])


# A request on the curve c, whose unit is u; and the same request in a form and in units that plain cvxpy can solve.
SAME = {
    "small coefficients": (lambda c, u: ([1e-25 * c <= 1e-25 * CAP * u], 0), cap),
    "rows of many sizes": (lambda c, u: ([cp.multiply(GRADED**2, c - CAP * u) <= 0], 0), cap),
    "open bounds": (
        lambda c, u: ([c <= np.where(GRID > 5, CAP * u, np.inf), c >= -np.inf], 0),
        lambda c: cap(c[GRID > 5]),
    ),
    "indicator": (lambda c, u: ([], indicator([c <= CAP * u])), cap),
    "partial problem": (partial_problem, lambda c: ([], 5 * cp.max(c))),
    "perspective": (perspective, lambda c: ([], cp.sum_squares(c - 6) / 2)),
    "ratio beside a square": (
        lambda c, u: ([], cp.quad_over_lin(c[1:] - 6 * u, c[0]) + cp.square(c[5]) / u),
        lambda c: ([cp.quad_over_lin(c[1:] - 6, c[0]) <= (t := cp.Variable())], t + cp.square(c[5])),
    ),
    "harmonic mean": (
        lambda c, u: ([cp.harmonic_mean(c) >= 8 * u], 0),
        lambda c: ([cp.mean(cp.inv_pos(c / 8)) <= 1], 0),
    ),
    "norm below one": (
        lambda c, u: ([cp.pnorm(c, 0.5) >= 8 * u * len(GRID) ** 2], 0),
        lambda c: ([cp.mean(cp.sqrt(c / 8)) >= 1], 0),
    ),
    "long power cone": (
        lambda c, u: ([cp.PowConeND(c[:3], cp.Constant(8 * u), np.array([0.25, 0.25, 0.5]))], 0),
        lambda c: ([cp.geo_mean(c[[0, 1, 2, 2]]) >= 8], 0),
    ),
    "faint link": (with_variable((), lambda c, u, t: ([c <= t, t <= CAP * u, t >= 1e-14 * c[0]], 0)), cap),
    "faint link at one remove": (
        with_variable(2, lambda c, u, t: ([c <= t[0], t[0] <= t[1], t[1] <= CAP * u, t[1] >= 1e-14 * c[0]], 0)),
        cap,
    ),
    "entries of many sizes": (
        with_variable(len(GRID), lambda c, u, t: ([c <= cp.multiply(GRADED, t), t <= CAP * u / GRADED], 0)),
        cap,
    ),
    "variable inside a root": (
        with_variable((), lambda c, u, t: ([c <= cp.sqrt(t), cp.abs(t) <= (CAP * u) ** 2], 0)),
        cap,
    ),
    "plateau": (
        with_variable((), lambda c, u, t: ([c[10:] == t, cp.diff(c[10:]) == 0], 0)),
        lambda c: ([cp.diff(c[10:]) == 0], 0),
    ),
    "sum_largest": (
        lambda c, u: ([cp.sum_largest(c, 4) <= 26 * u], 0),
        lambda c: ([4 * (t := cp.Variable()) + cp.sum(cp.pos(c - t)) <= 26], 0),
    ),
    "sum_largest of too many": (
        lambda c, u: ([cp.sum_largest(c, 40) <= 130 * u], 0),
        lambda c: ([cp.sum(c) <= 130], 0),
    ),
    "heavy l1": (lambda c, u: ([], 1e11 * cp.norm1(cp.diff(c, 2))), lambda c: ([cp.diff(c, 2) == 0], 0)),
    "one heavy entry of a norm": (
        lambda c, u: ([], cp.norm1(cp.multiply(heavy_at_3(1e12), c - 6 * u))),
        lambda c: ([c[3] == 6], cp.norm1(c - 6)),
    ),
    "heavy beside heavier": (
        lambda c, u: ([], 1e15 * cp.abs(c[0] - 5 * u) + 1e4 * cp.abs(c[-1] - 6 * u)),
        lambda c: ([c[0] == 5, c[-1] == 6], 0),
    ),
}


def fitted(data, unit):
    return QuantileSpline(0.9, knots=KNOTS, lam=LAM / unit).fit(data[0], unit * data[1])


def tamper(monkeypatch, change):
    """Make every refit solve `change` of its amendment, as if the solver had lost those digits."""
    compile_request = steps.compile_request

    def tampered(*arguments):
        compiled = compile_request(*arguments)
        return compiled._replace(amendment=change(compiled.amendment), added=change(compiled.added))

    monkeypatch.setattr(steps, "compile_request", tampered)


@pytest.fixture(scope="module")
def data(heavy_data):
    return heavy_data(303)


@pytest.fixture(scope="module")
def plain(oracle, data):
    """Return the function that solves a request with plain cvxpy, and gives the objective and the curve."""

    def solve(request):
        basis, b = oracle.spline(KNOTS, 3), cp.Variable(11)
        constraints, penalty = request(basis(GRID) @ b)
        roughness = LAM * cp.sum_squares(oracle.l2_root(KNOTS, 3, 2) @ b)
        return minimum(loss(data[1], basis(data[0]) @ b, 0.9) + roughness + penalty, constraints), basis(GRID) @ b.value

    return solve


@pytest.mark.parametrize("name", SAME)
def test_a_request_means_the_same_in_any_units(data, plain, name):
    best, curve = plain(SAME[name][1])
    for unit in UNITS:
        stated = fitted(data, unit).to_cvxpy()
        refit = stated.refit(*SAME[name][0](stated.curve(GRID), unit))
        assert refit.certificate_.certified
        assert_allclose(refit.predict(GRID) / unit, curve, atol=2e-3)
        if name != "heavy beside heavier":  # 1e15 times the rounding error of 5 is no small part of the objective
            assert_allclose(refit.certificate_.objective / unit, best, rtol=1e-6)


@pytest.mark.parametrize("unit", UNITS)
def test_a_variable_is_the_same_one_in_a_later_refit_of_a_saved_model(data, plain, tmp_path, unit):
    stated, top, twin = fitted(data, unit).to_cvxpy(), cp.Variable(), cp.Variable()
    stated.refit([stated.curve(GRID) <= top], top).save(tmp_path / "first.xqcvx", data=True)
    stated.refit([stated.curve(GRID) <= twin], twin)
    again = load(tmp_path / "first.xqcvx").to_cvxpy()
    refit = again.refit([top <= 5 * unit, twin == unit])
    best, curve = plain(lambda c: ([c <= 5], cp.max(c)))
    assert_allclose([refit.certificate_.objective / unit, top.value / unit, twin.value / unit], [best, 5, 1], 1e-6)
    assert_allclose(refit.predict(GRID) / unit, curve, atol=2e-3)


@pytest.mark.parametrize(
    ("shift", "unit", "first"),
    [(0, 1.0, lambda t: t <= 1e4), (0, 1e-6, lambda t: t >= 0), (1e5, 1.0, lambda t: cp.square(t - 1e5) <= 1e6)],
)
def test_a_variable_may_first_be_used_without_the_curve(data, plain, shift, unit, first):
    model, top = QuantileSpline(0.9, knots=KNOTS, lam=LAM / unit).fit(data[0], shift + unit * data[1]), cp.Variable()
    again = model.to_cvxpy().refit([first(top)]).to_cvxpy()
    refit = again.refit([again.curve(GRID) <= top], 5 * (top - shift))
    best, curve = plain(lambda c: ([], 5 * cp.max(c)))
    assert_allclose(refit.certificate_.objective / unit, best, rtol=1e-6)
    assert_allclose((refit.predict(GRID) - shift) / unit, curve, atol=2e-3)


def test_a_variable_keeps_its_bound_and_its_penalty_when_it_is_sized_afresh(data, plain):
    for bound in (4.0, 1e3):
        top = cp.Variable()
        again = fitted(data, 1.0).to_cvxpy().refit([top <= bound], cp.square(top - 2) + top).to_cvxpy()
        best, _ = plain(lambda c, most=bound: ([c <= (t := cp.Variable()), t <= most], cp.square(t - 2) + t))
        assert_allclose(again.refit([again.curve(GRID) <= top]).certificate_.objective, best, rtol=1e-6)


@pytest.mark.parametrize("weight", [1e-7, 1e-3, 0.1])
def test_a_request_with_no_minimum_is_never_certified(data, plain, weight):
    stated, floor = fitted(data, 1.0).to_cvxpy(), cp.Variable()
    try:
        refit = stated.refit([stated.curve(GRID) >= floor], weight * floor)
    except (ValueError, SolverError):
        return
    # A solver may not see so gentle a slope. The curve is then the free one, which is right wherever the floor lies.
    assert weight < 1e-6
    assert_allclose(refit.predict(GRID), plain(lambda c: ([], 0))[1], atol=2e-3)


def test_a_penalty_with_a_vast_minimum_leaves_the_curve_exact(data, plain):
    stated, floor = fitted(data, 1.0).to_cvxpy(), cp.Variable()
    refit = stated.refit([stated.curve(GRID) >= floor, floor >= -1e9], 0.1 * floor)
    assert_allclose(refit.predict(GRID), plain(lambda c: ([], 0))[1], atol=2e-3)


def test_a_heavy_penalty_on_nearly_dependent_rows_pins_them():
    rng = np.random.default_rng(3)
    X = np.column_stack([rng.lognormal(size=400), rng.uniform(size=400)])
    stated = QuantileSpline(0.8, terms=surface(0, 1, n_segments=3)).fit(X, rng.random(400) ** -0.25).to_cvxpy()
    gap = stated.curve(X[:40]) - 1.5
    pinned, heavy = stated.refit([gap == 0]), stated.refit(penalty=1e5 * cp.norm1(gap))
    assert_allclose(heavy.certificate_.objective, pinned.certificate_.objective, rtol=1e-4)


def test_a_variable_that_cannot_keep_its_meaning_is_refused(data):
    stated, top = fitted(data, 1.0).to_cvxpy(), cp.Variable()
    again = stated.refit([top >= 1e-14 * stated.curve(GRID)]).to_cvxpy()
    with pytest.raises(ValueError, match="far larger than it was"):
        again.refit([again.curve(GRID) <= top])

    median = TailSpline(0.999, knots=KNOTS, threshold=0.8, transform=None).fit(*data).to_cvxpy("median")
    spread = median.refit([median.curve(GRID) <= top], top).to_cvxpy("spread")
    with pytest.raises(ValueError, match="separate problem"):
        spread.refit([spread.curve(GRID) <= top])


def test_constraints_that_miss_each_other_by_rounding_error_are_met(data, plain, monkeypatch):
    solve = joint.solve_amended

    def exact_about_equalities(problems, amendment, *others):
        """Whether Clarabel bends an equality by so little depends on the processor. This solver never does."""
        if amendment.is_kind("zero").any():
            raise SolverError("PrimalInfeasible")
        return solve(problems, amendment, *others)

    monkeypatch.setattr(joint, "solve_amended", exact_about_equalities)
    stated = fitted(data, 1.0).to_cvxpy()
    curve = stated.curve(GRID)
    refit = stated.refit([curve == 6, curve[3] <= 6 - 1e-9], cp.norm(curve))
    assert_allclose(refit.predict(GRID), 6, rtol=1e-8)
    assert_allclose(refit.certificate_.objective, plain(lambda c: ([c == 6], 30))[0], rtol=1e-6)


def test_a_finite_set_is_refused(data):
    stated = fitted(data, 1.0).to_cvxpy()
    with pytest.raises(ValueError, match="finite set, which is not convex"):
        stated.refit([cp.FiniteSet(stated.curve(GRID[:1]), [3.0, 5.0])])


@pytest.mark.parametrize("unit", UNITS)
@pytest.mark.parametrize("handle", ["curve", "coef"])
def test_a_constraint_that_is_lost_on_its_way_to_the_solver_is_never_certified(data, monkeypatch, unit, handle):
    tamper(monkeypatch, lambda amendment: replace(amendment, offsets=amendment.offsets + 1e-5))
    stated = fitted(data, unit).to_cvxpy()
    values = stated.curve(GRID) if handle == "curve" else stated.coef
    with pytest.raises(SolverError, match="digits of constraint 1"):
        stated.refit([values >= -99 * unit, 1e-20 * values <= 1e-20 * CAP * unit])


@pytest.mark.parametrize("error", [1e-5, -1e-5])
def test_an_equality_that_is_missed_on_either_side_is_never_certified(data, monkeypatch, error):
    tamper(monkeypatch, lambda amendment: replace(amendment, offsets=amendment.offsets + error))
    stated = fitted(data, 1.0).to_cvxpy()
    with pytest.raises(SolverError, match="digits of constraint 0"):
        stated.refit([stated.coef[4] == 6])


@pytest.mark.parametrize("heavy", [1.0, 1e9])
def test_a_penalty_that_is_lost_is_never_certified_even_beside_a_heavy_entry(data, monkeypatch, heavy):
    tamper(
        monkeypatch, lambda amendment: replace(amendment, cost=amendment.cost * (amendment.cost > 1e3), constant=0.0)
    )
    stated = fitted(data, 1.0).to_cvxpy()
    with pytest.raises(SolverError, match="digits of the penalty"):
        stated.refit(penalty=cp.norm1(cp.multiply(heavy_at_3(heavy), stated.curve(GRID) - 6)))


def test_a_heavy_entry_at_zero_excuses_no_other_entry_of_a_constraint():
    gap = cp.Variable(len(GRID))
    rule = cp.norm1(cp.multiply(heavy_at_3(1e12), gap)) <= 2
    request, extent = Request([rule], [rule], cp.Constant(0.0), {}), Extent(np.zeros(len(GRID)), np.ones(len(GRID)))
    for total, broken in ((2.0, None), (2.001, 0)):
        entries = np.where(heavy_at_3(0) == 0, 1e-11, total / (len(GRID) - 1))
        assert Verification(request, [], [(entries, extent)]).broken() == broken


def test_a_refit_of_the_ladder_says_if_the_extrapolation_breaks_it(data):
    stated = WeissmanSpline(0.999, k=8, knots=KNOTS, lam=LAM, rearrange=False).fit(*data).to_cvxpy()
    with pytest.warns(XqcvxWarning, match="hold for the ladder's curves"):
        capped = stated.refit([stated.curve(GRID)[:, 0] <= 5])
    assert capped.predict_quantiles(GRID, capped.levels_[:1]).max() > 5.1
    assert "hold for the ladder's curves" not in str(stated.refit([stated.curve(GRID) <= 1e3]).summary())


def test_an_earlier_constraint_still_holds_in_the_predictions_of_a_later_refit(data):
    model = WeissmanSpline(0.999, k=4, knots=KNOTS, lam=LAM, rearrange=True).fit(*data)
    stated, ceiling = model.to_cvxpy(), model.predict_ladder([5.0])[0, 0] + 0.5
    again = stated.refit([stated.curve([5.0])[0, 0] <= ceiling]).to_cvxpy()
    # This pull would lift the lowest rung over the highest, and sorting would then break the first refit's cap.
    refit = again.refit(penalty=1e3 * cp.square(again.coef[:, -1] - ceiling - 5).sum())
    assert refit.predict_ladder([5.0])[0, 0] <= ceiling + 1e-6


@pytest.mark.parametrize("sign", [1, -1])
def test_constraints_on_one_rung_hold_after_the_ladder_is_sorted(data, sign):
    model = WeissmanSpline(0.5 + sign * 0.499, k=4, knots=KNOTS, lam=LAM, rearrange=True).fit(data[0], sign * data[1])
    stated = model.to_cvxpy()
    first = stated.refit([sign * stated.curve(GRID)[:, 0] <= 5])
    assert_allclose((sign * first.predict_ladder(GRID)[:, 0]).max(), 5, rtol=1e-7)
    # This floor on the lowest rung is feasible only if the ladder crosses, and sorting would then break the cap.
    again = first.to_cvxpy()
    with pytest.raises(ValueError, match=r"infeasible.*constraints 0 and 1 .* order of its levels"):
        again.refit([sign * again.curve(GRID)[3, -1] >= 6])


@pytest.mark.parametrize("shape", [None, "increasing"])
def test_a_cap_on_a_higher_threshold_holds_at_its_level_in_a_saved_model(heavy_data, tmp_path, shape):
    model = TailSpline(0.999, terms=smooth(0, shape=shape), knots=KNOTS, threshold=[0.8, 0.9]).fit(*heavy_data(800))
    median, before = model.predict_quantiles(GRID, [0.5, 0.9]).T
    stated = model.to_cvxpy([name for name in model.certificates_ if name.startswith("threshold")][-1])
    bound = np.maximum.accumulate(median + 0.4 * (before - median))
    with pytest.warns(XqcvxWarning, match="now have no weight"):
        refit = stated.refit([stated.curve(GRID) <= bound])
    refit.save(tmp_path / "refit.xqcvx")
    for one in (refit, load(tmp_path / "refit.xqcvx")):
        assert_allclose((one.predict_quantiles(GRID, [0.9])[:, 0] / bound).max(), 1, rtol=1e-6)


def test_a_constraint_that_the_predictions_cannot_meet_is_refused(data):
    model = TailSpline(0.999, terms=smooth(0, shape="increasing"), knots=KNOTS, threshold=0.8, transform=None).fit(
        *data
    )
    stated = model.to_cvxpy([name for name in model.certificates_ if name.startswith("threshold")][-1])
    # The threshold itself has no shape, but the quantile at its level is made to rise.
    with pytest.raises(ValueError, match="not by what the model predicts"):
        stated.refit([stated.curve([4.0]) >= stated.curve([5.0]) + 1])


def test_a_scale_that_ends_a_bounded_tail_before_its_rows_is_infeasible():
    x, y = np.random.default_rng(0).random((2, 800))
    model = TailSpline(0.999, n_segments=3, threshold=0.8, transform=None).fit(x, y)
    stated = model.to_cvxpy(list(model.certificates_)[-1])
    with pytest.raises(ValueError, match=r"infeasible.*beyond the end of the bounded tail"):
        stated.refit([stated.curve(np.linspace(0, 1, 9)) <= 0.01])


@pytest.mark.parametrize("unit", UNITS)
def test_the_band_with_a_semidefinite_variable_is_that_of_the_same_cone_without_it(data, unit):
    stated, square = fitted(data, unit).to_cvxpy(), cp.Variable((4, 4), PSD=True)
    a, b = stated.curve([2.5]), stated.curve([6.5])
    ways = (
        [square[0, 0] == a, square[1, 1] == b, square[0, 1] == 8 * unit],
        [cp.norm(cp.hstack([np.array([16 * unit]), a - b])) <= a + b],
    )
    first, second = (stated.refit(rules).band(GRID[::3]) for rules in ways)
    assert first.binding and first.allows_for_constraints
    assert_allclose([first.lower / unit, first.upper / unit], [second.lower / unit, second.upper / unit], atol=2e-3)


@pytest.mark.parametrize("unit", [1e-6, 1e12])
def test_the_band_with_a_variable_of_unknown_size_is_that_without_it(data, unit):
    stated, caps = fitted(data, unit).to_cvxpy(), cp.Variable(3)
    curve = stated.curve(GRID)
    ways = [curve <= cp.min(caps), cp.norm(caps) <= np.sqrt(3) * 5 * unit], [curve <= 5 * unit]
    first, second = (stated.refit(rules).band(GRID[::6]) for rules in ways)
    assert_allclose([first.lower / unit, first.upper / unit], [second.lower / unit, second.upper / unit], atol=5e-3)


def test_a_floor_on_a_threshold_holds_beside_the_shape_of_its_quantile(heavy_data):
    rising = smooth(0, shape="increasing")
    model = TailSpline(0.999, terms=rising, knots=KNOTS, threshold=0.8, transform=None).fit(*heavy_data(800))
    stated = model.to_cvxpy([name for name in model.certificates_ if name.startswith("threshold")][-1])
    floor = 1.3 * model.predict_quantiles([3.0], [0.8]).item()
    found = stated.refit([stated.curve([3.0]) >= floor]).predict_quantiles(np.append(3.0, GRID), [0.8])[:, 0]
    assert found[0] >= floor * (1 - 1e-7) and np.diff(found[1:]).min() >= -1e-9


def test_the_objective_holds_the_refits_value(data):
    stated = fitted(data, 1e6).to_cvxpy()
    objective = stated.objective
    refit = stated.refit([stated.curve(GRID) <= CAP * 1e6])
    assert_allclose(objective.value, refit.certificate_.objective, rtol=1e-9)
