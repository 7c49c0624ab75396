"""Terms of two columns, against bases and penalties that are built here from SciPy's B-splines."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

from xqcvx import QuantileSpline, TailSpline, WeissmanSpline, cyclic, factor, load, smooth, surface
from xqcvx.exceptions import DependenceWarning

pytestmark = pytest.mark.usefixtures("quiet")
RNG = np.random.default_rng(0)
X = pd.DataFrame({"a": RNG.uniform(2, 7, 1500), "b": RNG.uniform(-30, 10, 1500), "g": RNG.choice(list("pqr"), 1500)})
SLOPES = X["g"].map({"p": -1.0, "q": 0.0, "r": 1.0}).astype(float)
NOISE = RNG.normal(size=1500)


def test_a_surface_minimises_the_stated_objective(oracle):
    rows, y, lams = X[:150], (np.sin(X.a) * X.b / 20 + 0.3 * NOISE)[:150].to_numpy(), (0.02, 30.0)
    terms = surface(smooth("a", n_segments=3, lam=lams[0]), smooth("b", n_segments=2, lam=lams[1]))
    model = QuantileSpline(0.8, terms=terms, knots="uniform").fit(rows, y)

    breaks = [np.linspace(rows[name].min(), rows[name].max(), count) for name, count in (("a", 4), ("b", 3))]
    first, second = (oracle.spline(points, 3)(rows[name]) for points, name in zip(breaks, "ab", strict=True))
    design = (first[:, :, None] * second[:, None, :]).reshape(len(rows), -1)
    values, bends = ([oracle.l2_root(points, 3, order) for points in breaks] for order in (0, 2))
    root = np.vstack([np.sqrt(lams[0]) * np.kron(bends[0], values[1]), np.sqrt(lams[1]) * np.kron(values[0], bends[1])])
    b = cp.Variable(design.shape[1])
    residuals = y - design @ b
    problem = cp.Problem(cp.Minimize(cp.sum(cp.maximum(0.8 * residuals, -0.2 * residuals)) + cp.sum_squares(root @ b)))
    minimum, coefficients = problem.solve(solver="CLARABEL"), b.value

    assert model.certificate_.certified
    assert model.certificate_.objective == pytest.approx(minimum, rel=1e-6)
    np.testing.assert_allclose(model.predict(rows), design @ coefficients, atol=1e-3)


@pytest.mark.parametrize(
    "terms",
    [surface("a", "b", n_segments=3), smooth("a") + surface("a", cyclic("b", 40), n_segments=4), smooth("a", by="g")],
    ids=repr,
)
def test_the_fast_route_agrees_with_cvxpy(terms):
    model = QuantileSpline(0.7, terms=terms, n_segments=5).fit(X[:300], (X.a * SLOPES + X.a * X.b / 30 + NOISE)[:300])
    stated = model.to_cvxpy()
    stated.problem.solve(solver="CLARABEL")
    assert stated.problem.status == "optimal"
    assert model.certificate_.objective == pytest.approx(stated.objective.value, rel=1e-6)


def test_each_direction_gets_its_own_smoothness():
    y = np.sin(3 * X.a) * (1 + X.b / 40) + 0.1 * NOISE
    model = QuantileSpline(0.5, terms=surface("a", "b")).fit(X, y)
    along_a, along_b = model.lam_.values()
    assert along_b / 40**4 > 100 * along_a / 5**4
    assert np.abs(model.predict(X) - (y - 0.1 * NOISE)).mean() < 0.03


def test_a_cyclic_margin_joins_with_its_slope():
    terms = surface("a", cyclic("b", 40), n_segments=5)
    model = QuantileSpline(0.5, terms=terms).fit(X, X.a * np.sin(np.pi * X.b / 20) + NOISE)
    before, at, after = model.predict(pd.DataFrame({"a": 4.0, "b": [40 - 1e-3, 0.0, 1e-3]}))
    assert after - at == pytest.approx(at - before, rel=1e-2)
    assert (after - at) / 1e-3 == pytest.approx(4 * np.pi / 20, rel=0.25)


def test_levels_get_their_own_curves_only_on_evidence():
    grid = pd.DataFrame({"a": np.tile(np.linspace(2.2, 6.8, 20), 3), "g": np.repeat(list("pqr"), 20)})

    def differences(y):
        curves = QuantileSpline(0.5, terms=smooth("a", by="g"), n_segments=10).fit(X, y).predict(grid).reshape(3, 20)
        return curves[2] - curves[0]

    np.testing.assert_allclose(differences(np.sin(X.a) * SLOPES + 0.3 * NOISE), 2 * np.sin(grid.a[:20]), atol=0.25)
    assert np.ptp(differences(np.sin(X.a) + SLOPES + 0.3 * NOISE)) < 0.12


@pytest.mark.parametrize("terms", [surface("a", "b", n_segments=4) + factor("g"), smooth("a", by="g")], ids=repr)
@pytest.mark.parametrize("estimator", [TailSpline(0.995), WeissmanSpline(0.995, normalize=True, k=60)], ids=repr)
def test_the_tail_estimators_take_pairs_and_save_them(estimator, terms, tmp_path):
    scale = 4 + (X.a - 4.5) * (SLOPES if "by" in repr(terms) else (X.b + 10) / 20)
    y = scale * np.random.default_rng(1).random(len(X)) ** -0.2
    model = estimator.set_params(terms=terms, n_segments=5).fit(X, y)
    assert np.median(np.abs(np.log(model.predict(X) / (scale * 200**0.2)))) < 0.2
    model.save(tmp_path / "model", data=False)
    pd.testing.assert_frame_equal(load(tmp_path / "model").band(X[:9]).to_frame(), model.band(X[:9]).to_frame())


def test_an_effect_moves_the_pairs_that_its_column_is_in():
    terms = smooth("a") + smooth("b") + surface("a", "b", n_segments=3)
    model = QuantileSpline(0.5, terms=terms, n_segments=5).fit(X, X.a * X.b + NOISE)
    effects = model.partial_effects(n_points=6)
    along, both = effects["smooth(a)"], effects["surface(a, b)"]
    assert np.ptp(along.estimate - model.predict(along[["a"]].assign(b=X.b.median()))) < 1e-8
    assert list(both) == ["a", "b", "estimate", "lower", "upper"]
    assert np.ptp(both.estimate - both.a * both.b) < 2


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: surface("a", "a"), "two different columns"),
        (lambda: surface("a", factor("g")), "by=factor"),
        (lambda: surface("a", "g"), "holds labels"),
        (lambda: surface("a", smooth("b", shape="convex")), "neither a shape"),
        (lambda: surface("a", smooth("b", lam=1.0)), "both margins"),
        (lambda: smooth("a", by="a"), "another column"),
        (lambda: smooth("a", by="b"), "too many|coefficients"),
        (lambda: surface("a", "b", n_segments=200), "coefficients"),
    ],
)
def test_bad_pairs_are_refused(make, words):
    with pytest.raises(ValueError, match=words):
        QuantileSpline(0.5, terms=make()).fit(X, NOISE)


@pytest.mark.parametrize(("groups", "words"), [(None, "count them so too"), (np.arange(6000) // 200, "cut across")])
def test_a_surface_does_not_chase_the_quirks_of_a_few_places(groups, words):
    rng, station = np.random.default_rng(2), np.arange(6000) % 30
    places = pd.DataFrame(rng.random((30, 2))[station], columns=["a", "b"])
    y = 2 * places.a + 0.3 * rng.normal(size=30)[station] + 0.3 * rng.normal(size=6000)
    with pytest.warns(DependenceWarning, match=f"only 30 places.*{words}"):
        model = QuantileSpline(0.5, terms=surface("a", "b", n_segments=6)).fit(places, y, groups=groups)
    between = pd.DataFrame(rng.uniform(0.15, 0.85, (200, 2)), columns=["a", "b"])
    assert np.sqrt(np.mean((model.predict(between) - 2 * between.a) ** 2)) < 0.2
