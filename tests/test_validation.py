import numpy as np
import pytest
from numpy.testing import assert_allclose

from xqcvx import IRLS, QuantileSpline, TailSpline, WeissmanSpline, cross_check, factor, smooth
from xqcvx.exceptions import ApproximationWarning

pytestmark = pytest.mark.usefixtures("quiet")
KNOTS = np.linspace(2, 7, 9)


@pytest.mark.parametrize("nychka", [False, True])
def test_iterates_follow_appendix_a(oracle, heavy_data, nychka):
    (x, y), weights = heavy_data(300), np.random.default_rng(1).uniform(1, 4, 300)
    design, root = oracle.spline(KNOTS, 3)(x), np.sqrt(0.3) * oracle.l2_root(KNOTS, 3, 2)
    iterates = [np.linalg.solve(design.T * weights @ design + root.T @ root, design.T * weights @ y)]
    for t in range(8):
        alpha, eta = (0.1, 0.0) if nychka else (0.1 * 2.0**-t, 1.2**t)
        r = y - design @ iterates[-1]
        w = weights * np.where(r >= 0, 0.9, 0.1) / np.where(np.abs(r) <= alpha, alpha, 2 * np.abs(r))
        matrix = design.T * w @ design + root.T @ root + eta * np.eye(11)
        iterates.append(np.linalg.solve(matrix, design.T * w @ y + eta * iterates[-1]))
    objectives = [oracle.check_loss(y - design @ b, 0.9, weights) + np.sum((root @ b) ** 2) for b in iterates]

    settings = IRLS(max_iter=8, standardize=False, **({"alpha_decay": 1, "eta": 0} if nychka else {}))
    model = QuantileSpline(0.9, knots=KNOTS, lam=0.3, solver=settings).fit(x, y, weights)
    assert_allclose(model.coef_, iterates[-1], rtol=1e-8)
    best, exact = oracle.quadratic_minimum(design, y, 0.9, root, weights)
    for check in (cross_check(model), cross_check(model, np.array(iterates))):
        assert_allclose(check.history["objective"], objectives, rtol=1e-8)
        assert_allclose(check.exact_objective, best, rtol=1e-7)
        assert_allclose(check.excess_objective, objectives[-1] / best - 1, atol=1e-7)
        distance = np.abs(oracle.spline(KNOTS, 3)(np.linspace(2, 7, 5001)) @ (iterates[-1] - exact)).max()
        assert_allclose(check.max_distance, distance, rtol=1e-3)
        assert check.share_above == np.mean(y > design @ iterates[-1])
        assert check.exact_share_above == np.mean(y > design @ exact + 1e-5)


def test_an_approximation_says_that_it_is_one(heavy_data):
    x, y = heavy_data(500)
    with pytest.warns(ApproximationWarning, match="cross_check"):
        model = QuantileSpline(0.99, lam=0.01, solver="irls").fit(x, y)
    certificate, check = model.certificate_, cross_check(model)
    assert (certificate.solver, certificate.certified) == ("irls", False)
    assert_allclose(certificate.objective - certificate.duality_gap, check.exact_objective, rtol=1e-7)
    assert f"{100 * check.excess_objective:.3g}%" in repr(check)


def test_nychkas_iteration_nears_the_minimum_at_the_median(heavy_data):
    assert 0 < cross_check(QuantileSpline(0.5, lam=0.1).fit(*heavy_data(300)), "nychka").excess_objective < 1e-3


def test_standardised_iteration_ignores_units_and_the_papers_does_not(heavy_data):
    x, y = heavy_data(300)
    small, large = (QuantileSpline(0.95, knots=KNOTS, lam=0.1 / unit).fit(x, unit * y) for unit in (1, 1e4))
    assert_allclose(cross_check(large).excess_objective, cross_check(small).excess_objective, rtol=1e-3)
    assert cross_check(large, IRLS(standardize=False)).excess_objective > 0.5


def test_the_ladder_can_use_the_iteration(heavy_data):
    x, y = heavy_data(300)
    settings = {"knots": KNOTS, "lam": 0.1, "solver": IRLS(max_iter=10)}
    ladder = WeissmanSpline(0.999, k=3, **settings).fit(x, y)
    expected = [QuantileSpline(level, **settings).fit(x, y).predict(x) for level in ladder.levels_]
    assert_allclose(ladder.predict_ladder(x).T, expected, rtol=1e-8)


def test_own_coefficients_may_share_the_constant_among_terms_differently(heavy_data):
    x, y = heavy_data(300)
    model = QuantileSpline(0.9, terms=smooth(0) + factor(1), knots=KNOTS, penalty="l1", lam=0.1)
    model.fit(np.column_stack([x, np.arange(300) % 3]), y)
    check = cross_check(model, model.coef_ + np.repeat([5, -5], [11, 3]))
    assert_allclose([check.excess_objective, check.max_distance], 0, atol=1e-7)


def test_coefficients_outside_the_model_are_refused_not_projected(heavy_data):
    model = QuantileSpline(0.5, terms=factor(0)).fit(np.r_[2, np.arange(99) % 2], heavy_data(100)[1])
    with pytest.raises(ValueError, match="pooled or dropped"):
        cross_check(model, model.coef_ + np.array([0, 0, 10]))


def test_a_broken_shape_is_reported(heavy_data):
    free, shaped = (
        QuantileSpline(0.9, terms=smooth(0, shape=shape), knots=KNOTS, lam=0.1).fit(*heavy_data(300))
        for shape in (None, "increasing")
    )
    check = cross_check(shaped, free.coef_)
    assert check.excess_objective < 0
    assert_allclose(check.constraint_violation, -np.diff(free.coef_).min())


def test_bad_input(heavy_data):
    data = heavy_data(200)
    model = QuantileSpline(0.9, knots=KNOTS, lam=1).fit(*data)
    for approximation, message in [("lbfgs", "must be 'irls'"), ([1, 2], "needs 11"), ([np.nan] * 11, "11 NaN")]:
        with pytest.raises(ValueError, match=message):
            cross_check(model, approximation)
    with pytest.raises(ValueError, match="fitted QuantileSpline or WeissmanSpline"):
        cross_check(TailSpline(0.9))
    with pytest.raises(ValueError, match="neither penalty='l1'"):
        QuantileSpline(0.9, penalty="l1", lam=1, solver="irls").fit(*data)
    with pytest.raises(ValueError, match="alpha must"):
        IRLS(alpha=0)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_ladder_is_checked_level_by_level_and_through_the_papers_formulas(oracle, heavy_data, sign):
    x, y = heavy_data(400)
    level, design = 0.999 if sign > 0 else 0.001, oracle.spline(KNOTS, 3)
    model = WeissmanSpline(level, k=6, knots=KNOTS).fit(x, sign * y)
    mine = model.coef_ * np.linspace(1.2, 1.0, 6)
    check, root = cross_check(model, mine), oracle.l2_root(KNOTS, 3, 2)

    for j, (tau, lam) in enumerate(model.lams_.iloc[:, 0].items()):
        objective = oracle.check_loss(sign * y - design(x) @ mine[:, j], tau) + lam * np.sum((root @ mine[:, j]) ** 2)
        best = QuantileSpline(tau, knots=KNOTS, lam=lam).fit(x, sign * y).certificate_.objective
        assert_allclose(check.levels["excess_objective"][j], objective / best - 1, atol=1e-6)
    index = np.log(design(x) @ mine[:, :-1] / (design(x) @ mine[:, -1:])).mean()
    assert_allclose([check.index, check.exact_index], [index, model.pooled_index_])
    at = check.curve["x"].to_numpy()
    assert_allclose(check.curve["approximate"], design(at) @ mine[:, -1] * (8 / 401 / 0.001) ** index)
    assert_allclose(check.curve[["exact", "std_error"]], model.band(at).to_frame()[["estimate", "std_error"]])
    assert "standard errors" in repr(check)
    with pytest.raises(ValueError, match="Transpose"):
        cross_check(model, mine.T)


def test_a_ladder_by_the_iteration_is_the_one_that_the_solver_gives(heavy_data):
    x, y = heavy_data(300)
    settings = {"k": 4, "knots": KNOTS, "lam": 0.1, "base_quantile": 0.95}
    exact, rough = (WeissmanSpline(0.999, solver=s, **settings).fit(x, y) for s in ("auto", IRLS(max_iter=10)))
    for check in (cross_check(rough), cross_check(exact, IRLS(max_iter=10))):
        assert_allclose([check.index, check.exact_index], [rough.pooled_index_, exact.pooled_index_], rtol=1e-5)
        assert_allclose(check.curve["approximate"], rough.predict(check.curve["x"]), rtol=1e-7)
        assert check.history.shape == (11, 4) and len(check.levels) == 5 and check.excess_objective > 0
    assert len(check.plot().axes) == 2
