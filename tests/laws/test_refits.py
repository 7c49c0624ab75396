"""A refit agrees with plain cvxpy in any units, and its constraints hold in what the new estimator predicts."""

import warnings
from itertools import product
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.laws.convex_requests import KINDS, Curve, draw_names, write
from xqcvx import QuantileSpline, TailSpline, WeissmanSpline, load, smooth

pytestmark = pytest.mark.usefixtures("quiet")


def draw_data(rng, n):
    """Return x, and a y in plain units that is positive. The user has zero + unit * y, and one of its two tails."""
    x, sign = np.append([0.0, 1.0], rng.random(n - 2)), rng.choice([1, -1])
    y = 8 + np.sin(rng.uniform(2, 7) * x + rng.uniform(0, 6)) + sign * np.minimum(rng.random(n) ** -0.3, 5)
    unit = 10 ** rng.uniform(-9, 12)
    return SimpleNamespace(x=x, y=y, sign=sign, unit=unit, zero=unit * rng.choice([0, 0, -1e2, 1e4, 1e6]))


def draw_fit(rng, oracle):
    """Return a model in the user's units, and its problem in plain units, written from scratch."""
    kind = rng.choice(["one level", "one level", "joint", "ladder", "median"])
    data = draw_data(rng, int(rng.choice([80, 150, 1100], p=[0.5, 0.45, 0.05])))
    knots, lam = np.linspace(0, 1, rng.integers(3, 10)), 10 ** rng.uniform(-5, 0)
    is_l1, y = kind == "one level" and rng.random() < 0.3, data.zero + data.unit * data.y
    settings = {"knots": knots, "lam": lam if is_l1 else lam / data.unit, "penalty": "l1" if is_l1 else "l2"}
    if kind == "ladder":
        model = WeissmanSpline(0.5 + data.sign * 0.499, k=3, **settings).fit(data.x, y)
        levels, state, predict = model.levels_, lambda m: m.to_cvxpy(), lambda m, at: m.predict_ladder(at)
    else:
        levels = {"median": [0.5], "joint": [0.3, 0.8]}.get(kind, [0.5 + data.sign * rng.uniform(0, 0.4)])
        model = QuantileSpline(levels[0], **settings)
        if kind == "median":
            model = TailSpline(0.5 + data.sign * 0.49, threshold=0.5 + data.sign * 0.2, transform=None, **settings)
        model.fit(data.x, y)
        state = lambda m: m.to_cvxpy({"median": "median", "joint": levels}.get(kind))  # noqa: E731
        predict = lambda m, at: m.predict_quantiles(at, levels)  # noqa: E731

    basis = oracle.spline(knots, 3)
    B = cp.Variable((len(knots) + 2, len(levels)))
    residuals = data.y[:, None] - basis(data.x) @ B
    objective = cp.sum(cp.abs(residuals)) / 2 + cp.sum(residuals @ (np.array(levels) - 0.5))
    rough = (
        cp.sum(cp.abs(oracle.l1_rows(knots, 3, 2) @ B)) if is_l1 else cp.sum_squares(oracle.l2_root(knots, 3, 2) @ B)
    )

    def certified_objective(refit):
        if kind == "ladder":
            certificates = refit.certificates_
        else:
            certificates = [refit.certificates_["median"] if kind == "median" else refit.certificate_]
        assert all(certificate.certified for certificate in certificates)
        # TailSpline's certificates are standardised, so its objective is judged by its predictions alone.
        return None if kind == "median" else sum(certificate.objective for certificate in certificates) / data.unit

    return SimpleNamespace(
        **vars(data),
        model=model,
        state=state,
        predict=lambda m, at: (predict(m, at) - data.zero) / data.unit,
        basis=basis,
        B=B,
        objective=objective + lam * rough,
        own=[on_finer_knots(oracle, knots) @ (B[:, 1] - B[:, 0]) >= 0] if kind == "joint" else [],
        certified_objective=certified_objective,
    )


def on_finer_knots(oracle, knots):
    """Return the matrix that gives a spline's coefficients on four times as many segments. Joint levels order those."""
    dense, finer = np.linspace(0, 1, 200), np.linspace(0, 1, 4 * len(knots) - 3)
    return np.linalg.lstsq(oracle.spline(finer, 3)(dense), oracle.spline(knots, 3)(dense))[0]


def column(stated, rows, j):
    curve = stated.curve(rows)
    return curve if curve.ndim == 1 else curve[:, j]


def minimum(objective, constraints):
    problem = cp.Problem(cp.Minimize(objective), constraints)
    # Clarabel's usual regularisation lets it bend equalities that nearly repeat each other, so it comes last.
    for regularisation, tolerance in product((1e-13, 1e-8), (1e-10, 1e-9, 1e-8)):
        settings = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), tolerance)
        with warnings.catch_warnings(action="ignore"):
            try:
                problem.solve("CLARABEL", static_regularization_constant=regularisation, **settings)
            except cp.SolverError:
                continue
        if problem.status == "optimal":
            return problem.value
    pytest.skip("Plain cvxpy does not solve this request, so there is nothing to compare with.")


def fitted_objective(fit, refit):
    """Return the plain objective at the refit's predictions."""
    dense = np.linspace(0, 1, 60)
    fit.B.value = np.linalg.lstsq(fit.basis(dense), fit.predict(refit, dense))[0]
    value, fit.B.value = fit.objective.value, None  # cvxpy cannot compile some atoms whose argument has a value
    return value


@pytest.mark.seeds(len(KINDS))
def test_a_refit_agrees_with_plain_cvxpy_and_its_constraints_hold(oracle, tmp_path, seed):
    rng = np.random.default_rng(seed)
    fit, names = draw_fit(rng, oracle), draw_names(rng, seed)
    witness = 8 + fit.sign * rng.uniform(0.5, 2.5) + rng.normal(0, 0.4, fit.B.shape[0])
    parts = [
        SimpleNamespace(name=name, rows=np.sort(rng.random(rng.integers(6, 30))), j=rng.integers(fit.B.shape[1]))
        for name in names
    ]

    def written(number, values, **units):
        part = parts[number]
        part.curve = Curve(values, fit.basis(part.rows) @ witness, **units)
        return write(part.name, part.curve, [seed, number])

    # The parts are added all at once, or by a chain of refits.
    refit, variables = fit.model, {}
    for step in np.array_split(np.arange(len(parts)), rng.integers(1, len(parts) + 1)):
        stated, rules, penalty = fit.state(refit), [], 0
        # Naming an earlier refit's variables makes them take their values in this one.
        penalty += sum(0 * cp.sum(variable) for made in variables.values() for variable, _, _ in made)
        for j in step:
            more = written(j, column(stated, parts[j].rows, parts[j].j), zero=fit.zero, unit=fit.unit)
            rules, penalty, variables[j] = rules + more[0], penalty + more[1], parts[j].curve.made
        refit = stated.refit(rules, penalty)
        if rng.random() < 0.1:
            refit.save(tmp_path / "refit.xqcvx", data=True)
            refit = load(tmp_path / "refit.xqcvx")
    found = fitted_objective(fit, refit)

    for j, part in enumerate(parts):
        given = [(variable.value - zero) / unit for variable, zero, unit in variables[j]]
        rules, penalty = written(j, cp.Constant(fit.predict(refit, part.rows)[:, part.j]), given=given)
        found += getattr(penalty, "value", penalty)
        for rule in rules:
            sizes = [np.abs(side.value).max() for side in rule.args]
            size = max(size for size in sizes if size < 1e5 or size == min(sizes))  # not a bound that stands for none
            assert np.max(rule.violation()) <= 1e-6 * (1 + size), (names, part.name)

    plain = [written(j, fit.basis(part.rows) @ fit.B[:, part.j]) for j, part in enumerate(parts)]
    best = minimum(fit.objective + sum(p for _, p in plain), [*fit.own, *(r for rules, _ in plain for r in rules)])
    for value in (found, fit.certified_objective(refit) or found):
        assert_allclose(value, best, rtol=1e-6, atol=1e-5, err_msg=str(names))


@pytest.mark.seeds(10)
def test_a_heavy_norm_as_a_penalty_is_the_constraint_that_it_is_zero(oracle, seed):
    rng = np.random.default_rng(seed)
    fit = draw_fit(rng, oracle)
    rows, order, j = np.linspace(0, 1, rng.integers(4, 40)), rng.integers(3), rng.integers(fit.B.shape[1])
    norm, weight, known = [1, 1, 2, "inf"][rng.integers(4)], 10 ** rng.uniform(6, 12), rng.uniform(6, 10)

    def differences(curve):
        return cp.diff(curve, order) if order else curve

    stated = fit.state(fit.model)
    curve = column(stated, rows, j) - (fit.zero + fit.unit * known)
    refit = stated.refit(penalty=weight * cp.norm(differences(curve), norm))
    found = fitted_objective(fit, refit)
    assert np.abs(np.diff(fit.predict(refit, rows)[:, j] - known, order)).max() < 1e-7
    best = minimum(fit.objective, [*fit.own, differences(fit.basis(rows) @ fit.B[:, j] - known) == 0])
    for value in (found, fit.certified_objective(refit) or found):
        assert_allclose(value, best, rtol=1e-6, atol=1e-5)


@pytest.mark.seeds(6)
def test_a_refit_has_a_band_that_is_the_same_in_any_units(seed):
    rng, first = np.random.default_rng(seed), KINDS.index("semidefinite variable")
    data, rows, names, bands = draw_data(rng, 200), np.sort(rng.random(8)), draw_names(rng, first + seed), []
    witness = np.full(len(rows), 8 + data.sign * rng.uniform(1, 2))
    for zero, unit in ((0.0, 1.0), (data.zero, data.unit)):
        model = QuantileSpline(0.5 + data.sign * 0.2, n_segments=6, lam=1e-3 / unit).fit(data.x, zero + unit * data.y)
        stated = model.to_cvxpy()
        parts = [write(name, Curve(stated.curve(rows), witness, zero, unit), [seed, j]) for j, name in enumerate(names)]
        band = stated.refit([rule for rules, _ in parts for rule in rules], sum(p for _, p in parts)).band(rows[::3])
        bands.append((np.array([band.lower, band.upper]) - zero) / unit)
    assert_allclose(*bands, atol=5e-3)


@pytest.mark.seeds(8)
def test_constraints_that_conflict_are_named_in_any_units(oracle, seed):
    rng = np.random.default_rng(seed)
    fit, rows = draw_fit(rng, oracle), np.sort(rng.random(12))
    stated, factor = fit.state(fit.model), 10 ** rng.uniform(-14, 14)
    height, gap = column(stated, rows, 0) - (fit.zero + 8 * fit.unit), fit.unit * 10 ** rng.uniform(-3, 1)
    cap = [height <= 0, height == 0, cp.max(height) <= 0, cp.norm(height) <= gap / 2][rng.integers(4)]
    with pytest.raises(ValueError, match=r"infeasible.*constraints 0 and 2 "):
        stated.refit([cap, height >= -99 * fit.unit, factor * height[5] >= factor * gap])


@pytest.mark.seeds(12)
def test_constraints_on_a_tail_quantile_hold_at_its_level(seed):
    """The model averages its thresholds, reorders them and imposes its shape, and none of that may undo a bound."""
    rng = np.random.default_rng(seed)
    data, transform = draw_data(rng, 400), [None, "log"][rng.integers(2)]
    zero, shape = data.zero * (transform is None), [None, None, "increasing"][rng.integers(3)]
    levels = 0.5 + data.sign * np.array([0.25, 0.35, 0.42])[: rng.integers(1, 4)]
    settings = {"terms": smooth(0, shape=shape), "n_segments": 5, "threshold": levels.tolist(), "transform": transform}
    model = TailSpline(0.5 + data.sign * 0.499, **settings)
    model.fit(data.x, zero + data.unit * (data.y + 4 * data.x * bool(shape)))
    thresholds = [name for name in model.certificates_ if name.startswith("threshold")][-len(levels) :]
    name, level = [("median", 0.5), *zip(thresholds, levels, strict=True)][rng.integers(len(levels) + 1)]

    rows = np.linspace(-0.002, 1.002, rng.integers(3, 25))
    median, before = (model.predict_quantiles(rows, [at])[:, 0] for at in (0.5, level))
    # A bound that moves the quantile inwards or outwards, but leaves a threshold on its own side of the median.
    outwards = rng.choice([1, -1])
    bound = before + outwards * rng.uniform(0.05, 0.6) * (before - median if level != 0.5 else data.sign * data.unit)
    stated, side = model.to_cvxpy(name), outwards * data.sign
    refit = stated.refit([stated.curve(rows) >= bound if side > 0 else stated.curve(rows) <= bound])
    margin = side * (refit.predict_quantiles(rows, [level])[:, 0] - bound) / data.unit
    assert margin.min() > -1e-6 and refit.certificates_[name].certified


@pytest.mark.seeds(6)
def test_a_smooth_curve_of_a_tail_agrees_with_its_stated_problem_in_any_units(seed):
    """These likelihoods have no oracle from scratch, so plain cvxpy solves the stated problem in plain units."""
    rng = np.random.default_rng(seed)
    data, rows = draw_data(rng, 300), np.sort(rng.random(rng.integers(6, 20)))
    step, plain_names = rng.choice(["spread", "scale", "occurrence"]), draw_names(rng, seed)
    y = np.where(rng.random(300) < 0.3 * (step == "occurrence"), 8.0, data.y)
    model = TailSpline(0.5 + data.sign * 0.499, threshold=0.5 + data.sign * 0.3, n_segments=4, transform=None)
    name = [name for name in model.fit(data.x, data.unit * y).certificates_ if name.startswith(step)][-1]

    def request(stated):
        """The request is on the curve's logarithm, which is its coefficients' scale."""
        places = np.linspace(0, 1, stated.coef.size)
        values = 8 + np.array([np.interp(rows, places, one) for one in np.eye(len(places))]).T @ stated.coef
        parts = [write(name, Curve(values, np.full(len(rows), 8.3)), [seed, j]) for j, name in enumerate(plain_names)]
        return [rule for rules, _ in parts for rule in rules], sum(penalty for _, penalty in parts)

    stated = model.to_cvxpy(name)
    rules, penalty = request(stated)
    best = minimum(stated.objective + penalty, stated.problem.constraints + rules)
    assert_allclose(stated.refit(rules, penalty).certificates_[name].objective, best, rtol=1e-6, atol=1e-4)
