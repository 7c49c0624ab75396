import os
import shutil
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import xqcvx
from xqcvx import QuantileSpline, WeissmanSpline, cyclic, factor, linear, smooth
from xqcvx.estimators.base import fitted_model
from xqcvx.exceptions import SolverError
from xqcvx.solvers import clarabel, exact, interior_point, screening

pytestmark = pytest.mark.usefixtures("quiet")
LEVELS = [0.001, 0.05, 0.5, 0.9, 0.99, 0.9999]
LAMS = [0, 1e-8, 1e-4, 1e-2, 1, 1e4, 1e12]
KINDS = ["plain", "tied", "duplicated", "empty intervals", "zeros", "cauchy"]


def draw(kind, n, rng):
    x = rng.random(n)
    x = {"tied": np.round(12 * x), "empty intervals": x + 0.8 * (x > 0.4)}.get(kind, x)
    y = np.sin(6 * x) + (rng.standard_cauchy(n) if kind == "cauchy" else rng.standard_t(4, n))
    y = {"tied": np.round(y), "zeros": np.abs(y) * (rng.random(n) > 0.7)}.get(kind, y)
    rows = rng.integers(0, n // 3, n) if kind == "duplicated" else np.arange(n)
    weights = rng.exponential(size=n) * (rng.random(n) > 0.2) if rng.random() < 0.5 else None
    return x[rows], y[rows], weights


def assert_routes_agree(make, *data):
    fast, reference = (make(solver=solver).fit(*data).certificate_ for solver in ("auto", "clarabel"))
    assert (fast.solver, fast.fallback, fast.certified) == ("interior-point", None, True)
    assert (reference.solver, reference.fallback, reference.certified) == ("clarabel", None, True)
    assert_allclose(fast.objective, reference.objective, rtol=1e-7)


@pytest.mark.parametrize("lam", LAMS)
@pytest.mark.parametrize("penalty", ["l2", "l1"])
@pytest.mark.parametrize("kind", KINDS)
def test_fast_route_matches_clarabel(kind, penalty, lam):
    rng = np.random.default_rng([KINDS.index(kind), penalty == "l1", LAMS.index(lam)])
    for level in rng.permutation(LEVELS)[:2]:
        degree = int(rng.integers(1, 6))
        settings = {
            "degree": degree,
            "order": int(rng.integers(1, degree + 1 + (penalty == "l1"))),
            "n_segments": int(rng.choice([5, 20, 40])),
            "knots": str(rng.choice(["uniform", "quantile"])),
        }
        make = partial(QuantileSpline, level, penalty=penalty, lam=lam, **settings)
        assert_routes_agree(make, *draw(kind, rng.choice([100, 400, 1500]), rng))


@pytest.mark.parametrize("seed", range(8))
def test_fast_route_matches_clarabel_on_additive_problems(seed):
    rng = np.random.default_rng(seed)
    n = 2000 if seed == 0 else 400
    x, y, weights = draw(KINDS[seed % 6], n, rng)
    X = np.column_stack([x, rng.random(n), rng.integers(0, 24, n), rng.normal(size=n), rng.integers(0, 4, n)])
    lams = rng.choice(LAMS, 3)
    terms = smooth(0, lam=lams[0]) + smooth(1, lam=lams[1], penalty="l1")
    terms += cyclic(2, 24, lam=lams[2]) + linear(3) + factor(4)
    assert_routes_agree(partial(QuantileSpline, rng.choice(LEVELS), terms=terms, n_segments=8), X, y, weights)


@pytest.mark.parametrize("lam", [0, 1e-4, 1, 1e12])
def test_constrained_additive_problems_agree_by_either_route(lam):
    rng = np.random.default_rng(0)
    x, y, weights = draw("cauchy", 300, rng)
    terms = smooth(0, shape="decreasing") + smooth(1, shape="convex", penalty="l1")
    make, X = partial(QuantileSpline, 0.9, terms=terms, n_segments=8, lam=lam), np.c_[x, rng.random(300)]
    fast, reference = (make(solver=solver).fit(X, y, weights).certificate_ for solver in ("auto", "clarabel"))
    assert_allclose(fast.objective, reference.objective, rtol=1e-7)


@pytest.mark.parametrize("penalty", ["l2", "l1"])
@pytest.mark.parametrize("kind", KINDS)
def test_a_faint_penalty_is_certified_by_both_routes(kind, penalty):
    data = draw(kind, 200, np.random.default_rng(0))
    assert_routes_agree(partial(QuantileSpline, 0.95, lam=1e-12, penalty=penalty, degree=4), *data)


@pytest.mark.parametrize("lam", [0, 1e-9])
def test_beijing_in_vast_units(real_data, lam):
    frame = real_data("beijing_pm25.csv").dropna().query("year == 2013")
    assert_routes_agree(partial(QuantileSpline, 0.99, lam=lam), frame["TEMP"], 1e9 * frame["pm2.5"])


@pytest.mark.parametrize("level", [0.02, 0.5, 0.99])
def test_screening_recovers_from_a_bad_guess(heavy_data, level):
    problem = (
        fitted_model(QuantileSpline(level, n_segments=10, lam=0.01).fit(*heavy_data(8000)))
        .fit.posed([level])
        .problems[0]
    )
    sizes = []

    def solver(part, *rest):
        sizes.append(len(part))
        return interior_point.solve_working_set(part, *rest)

    whole = screening.solve_whole(problem, interior_point.solve_working_set)[0]
    guess = whole + 3 * np.random.default_rng(0).standard_normal(len(whole))
    theta, dual, _ = screening.solve_screened(problem, solver, guess)
    assert len(sizes) > 1
    assert sizes[0] < 4000
    assert problem.certify(theta, dual, "").certified
    assert_allclose(problem.objective(theta), problem.objective(whole), rtol=1e-9)


@pytest.mark.parametrize("solver", ["auto", "clarabel"])
@pytest.mark.parametrize("size", [1e6, -1e12, 9.97e36])
def test_the_size_of_an_outlier_does_not_move_the_curve(oracle, heavy_data, size, solver):
    x, y = heavy_data(300)
    near, far = (
        QuantileSpline(0.9, lam=0.01, solver=solver).fit(x, np.r_[value, y[1:]])
        for value in (np.sign(size) * 100, size)
    )
    assert_allclose(far.predict(x), near.predict(x), atol=1e-5)
    assert far.certificate_.n_on == near.certificate_.n_on
    further = oracle.check_loss(size - np.sign(size) * 100, 0.9)
    assert_allclose(far.certificate_.objective, near.certificate_.objective + further, rtol=1e-10)


def test_a_curve_can_still_reach_far_rows(oracle):
    x, y = np.repeat([0.0, 1.0], [95, 5]), np.r_[np.linspace(0, 1, 95), 1e7 * np.arange(1, 6)]
    model = QuantileSpline(0.5, terms=linear(0)).fit(x, y)
    assert_allclose(model.predict([1.0]), 3e7, rtol=1e-7)


def lazy(problem, start, *rest, solver, **settings):
    """A solver that claims success a little way from the answer."""
    theta, dual = solver(problem, start, *rest, **settings)
    return theta + 1e-2, dual


def test_fallback_is_recorded_and_failure_of_both_raises(heavy_data, monkeypatch):
    model, data = QuantileSpline(0.9, n_segments=8, lam=0.1), heavy_data(200)
    best = model.fit(*data).certificate_.objective
    monkeypatch.setattr(interior_point, "solve_working_set", partial(lazy, solver=interior_point.solve_working_set))
    certificate = model.fit(*data).certificate_
    assert certificate.solver == "clarabel"
    assert "interior-point stopped at a relative duality gap" in certificate.fallback
    assert_allclose(certificate.objective, best, rtol=1e-7)

    monkeypatch.setattr(clarabel, "solve_working_set", partial(lazy, solver=clarabel.solve_working_set))
    with pytest.raises(SolverError, match=r"interior-point stopped.*clarabel stopped.*use fewer segments"):
        model.fit(*data)


def test_an_unfinished_clarabel_iterate_is_refused(heavy_data, monkeypatch):
    monkeypatch.setitem(clarabel._SETTINGS, "max_iter", 3)
    with pytest.raises(SolverError, match="could not be certified"):
        QuantileSpline(0.9, n_segments=8, lam=0.1, solver="clarabel").fit(*heavy_data(200))


@pytest.mark.parametrize(("kind", "lam"), [("plain", 1e-3), ("cauchy", 0), ("tied", 1.0), ("zeros", 1e-6)])
def test_merged_ladder_matches_separate_full_solves(kind, lam, monkeypatch):
    model = QuantileSpline(0.95, n_segments=10, lam=lam).fit(*draw(kind, 5000, np.random.default_rng(0)))
    problems = [fitted_model(model).fit.posed([level]).problems[0] for level in np.linspace(0.97, 0.9995, 8)]
    sizes, merge = [], exact._merge
    monkeypatch.setattr(exact, "_merge", lambda *args: (small := merge(*args), sizes.append(len(small)))[0])
    solutions = exact.solve_ladder(problems, "auto")
    assert max(sizes) < len(problems[0]) / 2
    for problem, solution in zip(problems, solutions, strict=True):
        best = problem.objective(screening.solve_whole(problem, interior_point.solve_working_set)[0])
        certificate, residuals = solution.certificate, problem.residuals(solution.theta)
        assert_allclose([certificate.objective, problem.objective(solution.theta)], best, rtol=1e-7)
        assert (certificate.n_above, certificate.n_below) == (np.sum(residuals > 1e-6), np.sum(residuals < -1e-6))


def test_ladder_puts_back_merged_rows_that_a_curve_crosses(heavy_data):
    model = QuantileSpline(0.97, n_segments=10, lam=0.01).fit(*heavy_data(4000))
    problems = [fitted_model(model).fit.posed([level]).problems[0] for level in (0.97, 0.6)]
    solution = exact.solve_ladder(problems, "auto")[1]
    assert_allclose(problems[1].objective(solution.theta), exact.solve(problems[1]).certificate.objective, rtol=1e-7)


def test_results_do_not_depend_on_n_jobs(heavy_data):
    x, y = heavy_data(500)

    def results(n_jobs):
        ladder = WeissmanSpline(0.999, n_segments=8, n_jobs=n_jobs).fit(x, y)
        model = QuantileSpline(0.9, n_segments=8, lam="cv", n_jobs=n_jobs).fit(x, y)
        band = model.band(x[:9], method="bootstrap", n_boot=20)
        return np.r_[ladder.predict_ladder(x[:9]).ravel(), model.smoothing_path_["criterion"], band.lower, band.upper]

    assert_array_equal(results(1), results(2))


@pytest.mark.slow
def test_compiled_code_is_cached_and_a_read_only_install_works(tmp_path):
    package, home = tmp_path / "xqcvx", tmp_path / "home"
    shutil.copytree(Path(xqcvx.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    # A file in a cache folder's place stops even root from writing there.
    for module in package.rglob("__init__.py"):
        (module.parent / "__pycache__").touch()
    script = (
        "import numpy as np; from xqcvx.basis import rows;"
        f"assert rows.__file__.startswith({str(package)!r});"
        "print(*rows.SparseRows(np.array([[1]]), np.array([[2.0]]), 2) @ np.array([5.0, 7.0]),"
        "len(rows.multiply.stats.cache_hits))"
    )
    environment = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA")}
    environment |= {"HOME": str(home), "XDG_CACHE_HOME": str(home / "cache")}

    def run():
        command = [sys.executable, "-c", script]
        return subprocess.check_output(command, cwd=tmp_path, env=environment, text=True).split()

    home.touch()
    assert run() == ["14.0", "0"]
    home.unlink()
    assert [run(), run()] == [["14.0", "0"], ["14.0", "1"]]


@pytest.mark.parametrize("index", [1.0, 1.5])
def test_the_fast_route_copes_with_tails_that_have_no_mean(index, quiet):
    rng = np.random.default_rng(0)
    model = WeissmanSpline(0.999).fit(rng.random(3000), rng.random(3000) ** -index)
    assert {certificate.solver for certificate in model.certificates_} == {"interior-point"}
