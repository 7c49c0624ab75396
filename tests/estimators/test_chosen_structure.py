"""TailSpline's choice of columns, pairs and scales, on data whose quantiles are known."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from xqcvx import TailSpline, factor, linear, load, smooth

pytestmark = pytest.mark.usefixtures("quiet")


def draw(quantile, n=1500, columns="abcde", seed=0):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.uniform(-1, 1, (n, len(columns))), columns=list(columns))
    return X, np.asarray(quantile(rng.random(n), X))


def chosen(model):
    return {frozenset(term.columns) for term in model.terms_}


def saddle(u, X):
    return 3 * X.a * X.b + stats.t.ppf(u, 6)


@pytest.mark.parametrize(
    ("quantile", "needed"),
    [
        (lambda u, X: np.sin(3 * X.b) + np.exp(0.6 * X.d) * stats.norm.ppf(u), ["b", "d"]),
        (saddle, ["a", "b", "ab"]),
        (lambda u, X: np.exp(1.2 * X.c * X.e) * stats.norm.ppf(u), ["c", "e", "ce"]),
    ],
    ids=["additive", "pair in the median", "pair in the spread"],
)
def test_it_finds_what_matters(quantile, needed):
    X, y = draw(quantile)
    model = TailSpline(0.99).fit(X, y)
    extra = chosen(model) - set(map(frozenset, needed))
    assert chosen(model) >= set(map(frozenset, needed))
    assert len(extra) <= 1
    assert all(len(term) == 1 for term in extra)
    assert np.median(np.abs(model.predict(X) - quantile(0.99, X))) < 0.4
    np.testing.assert_allclose(TailSpline(0.99, terms=model.terms_).fit(X, y).predict(X), model.predict(X), rtol=0.02)


def test_a_curve_by_levels_is_found():
    X, noise = draw(lambda u, X: stats.norm.ppf(u), columns="ab")
    X["b"] = np.where(X["b"] > 0, "up", "down")
    model = TailSpline(0.99).fit(X, np.where(X.b == "up", 2, -2) * X.a + noise)
    assert "by='b'" in repr(model.terms_)


def test_noise_gets_a_constant_that_can_be_saved_and_refitted(tmp_path):
    X, y = draw(lambda u, X: stats.norm.ppf(u), 600, "abcdefghijkl")
    model = TailSpline(0.99).fit(X, y)
    assert all(len(term) == 1 for term in chosen(model))
    assert len(model.summary().facts["left_out"]) == 12 - len(chosen(model)) >= 10
    model.save(tmp_path / "model")
    assert repr(load(tmp_path / "model").terms_) == repr(model.terms_)
    constant = TailSpline(0.99, terms=type(model.terms_)(())).fit(X, y)
    assert np.ptp(constant.predict(X)) == 0
    assert constant.test_constant_index().p_value == 1
    assert constant.predict(X)[0] == pytest.approx(stats.norm.ppf(0.99), abs=0.35)


def test_a_column_that_is_left_out_has_no_effect_and_no_range():
    X, y = draw(lambda u, X: X.a + stats.norm.ppf(u), 600)
    model = TailSpline(0.99).fit(X, y)
    idle = next(name for name in X if frozenset(name) not in chosen(model))
    np.testing.assert_array_equal(model.predict(X.assign(**{idle: 1e9})), model.predict(X))
    assert not model.partial_effects()[f"smooth({idle})"][["estimate", "lower", "upper"]].any(axis=None)


def test_given_terms_are_fitted_and_a_missed_pair_is_named():
    X, y = draw(saddle)
    terms = smooth("a") + smooth("b") + linear("c")
    model = TailSpline(0.99, terms=terms, n_segments=8).fit(X, y)
    assert model.terms_ == terms
    assert sum("Add surface('a', 'b')" in warning for warning in model.summary().warnings) == 1
    assert not any("interaction" in warning for warning in model.fit(X, y - 3 * X.a * X.b).summary().warnings)
    assert all(len(term) == 1 for term in chosen(TailSpline(0.99, interactions=None).fit(X, y)))


@pytest.mark.parametrize("seed", range(3))
def test_a_skewed_covariate_that_multiplies(seed):
    rng = np.random.default_rng(seed)
    x = np.exp(1.5 * rng.normal(size=3000))
    model = TailSpline(0.999).fit(x, x * rng.gamma(3, size=3000))
    grid = np.geomspace(x.min(), x.max(), 40)
    assert model.summary().facts["effects"] == "multiply"
    assert np.abs(np.log(model.predict(grid) / (grid * stats.gamma.ppf(0.999, 3)))).max() < np.log(1.6)
    assert (model.band(grid, quantile=0.001).lower >= 0).all()

    # The other answers are of y itself, and not of its logarithm.
    level, at = stats.gamma.ppf(0.99, 3), [0.5, 2.0]
    shortfall = 3 * stats.gamma.sf(level, 4) / 0.01
    np.testing.assert_allclose(model.expected_shortfall(at, quantile=0.99).estimate / at, shortfall, rtol=0.15)
    assert model.exceedance_probability([2.0], 2 * level).estimate == pytest.approx(0.01, rel=0.5)


def test_positive_effects_that_add_are_left_to_add():
    X, y = draw(lambda u, X: 9 + 4 * X.a + 4 * X.b - 0.3 * np.log(1 - u), columns="ab")
    assert TailSpline(0.99).fit(X, y).summary().facts["effects"] == "add"
    assert TailSpline(0.99, transform="log").fit(X, y).summary().facts["effects"] == "multiply"
    with pytest.raises(ValueError, match="never negative"):
        TailSpline(0.99, transform="log").fit(X, y - 9)


def test_one_far_value_of_x_does_not_bend_the_fit():
    X, y = draw(lambda u, X: np.sin(4 * X.a) + np.exp(0.5 * X.a) * stats.norm.ppf(u), columns="a")
    x, grid = X.a.to_numpy(), np.linspace(-0.9, 0.9, 30)
    clean, spoilt = (TailSpline(0.999).fit(at, y) for at in (x, np.append(x[:-1], 1e4)))
    np.testing.assert_allclose(spoilt.predict(grid), clean.predict(grid), atol=0.35)
    assert np.abs(spoilt.predict(np.linspace(1, 1e4, 30))).max() < 3 * y.max()


def test_a_positive_y_keeps_its_curves_and_limits_at_or_above_zero():
    X, y = draw(lambda u, X: np.exp(3 * X.a + 2 * X.b) * -np.log(1 - u), 400, "ab")
    X["c"] = X.a > 0
    model = TailSpline(0.99, terms=linear("a") + linear("b") + factor("c")).fit(X, y)
    corners = pd.DataFrame({"a": [-3, -1, 1], "b": [-3, -1, -1], "c": False})
    assert all((model.band(corners, quantile=level).lower >= 0).all() for level in (0.01, 0.5, 0.99))


def in_groups(size, seed):
    """Sixty groups, each with its own shift. Only `a` matters, but the other columns are constant within a group."""
    rng, groups = np.random.default_rng(seed), np.repeat(np.arange(60), size)
    X = pd.DataFrame(rng.uniform(-1, 1, (60, 6))[groups], columns=list("bcdefg"))
    X["a"] = rng.uniform(-1, 1, len(X))
    return X, 2 * X.a + rng.normal(size=len(X)), rng.normal(size=60)[groups], groups


@pytest.mark.parametrize("case", ["shifted", "dry", "more rows than are searched"])
def test_the_luck_of_a_group_is_no_effect_of_its_columns(case, seed=0):
    X, y, shift, groups = in_groups(25 if case in ("shifted", "dry") else 340, seed)
    y = np.where(shift < -0.3, 0, 10 + y) if case == "dry" else y + shift
    found = chosen(TailSpline(0.99, n_segments=4).fit(X, y, groups=groups))
    # Taken as independent, these rows would show an effect of five or six of the idle columns, and of pairs.
    assert frozenset("a") in found and len(found) <= 3


def test_the_luck_of_a_group_is_no_missed_pair(seed=0):
    X, y, shift, groups = in_groups(40, seed)
    model = TailSpline(0.99, terms=linear("a") + smooth("b") + smooth("c") + smooth("d") + smooth("e"), n_segments=4)
    for given, is_named in ((groups, False), (None, True)):
        warnings = model.fit(X, y + shift, groups=given).summary().warnings
        assert any("miss an interaction" in warning for warning in warnings) == is_named


@pytest.mark.parametrize("side", [1, -1], ids=["upper tail", "lower tail, in groups"])
def test_a_column_that_matters_only_in_the_tail_is_kept(side, seed=0):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.uniform(-1, 1, (2000, 3)), columns=list("abc"))
    # The levels are spread evenly along b, so that chance cannot make b seem to move the median or the spread.
    u = (rng.random() + X.b.rank() * (5**0.5 - 1) / 2) % 1
    # A tenth of the rows lie so far out that neither of those can tell how far.
    y = side * (2 * X.a + stats.norm.ppf(u) * np.where(u < 0.9, 1, np.where(X.b > 0, 60, 20)))
    model = TailSpline(0.5 + 0.499 * side, n_segments=4)
    model.fit(X, y, groups=None if side > 0 else np.arange(len(X)) // 10)
    plain, heavy = side * model.predict(pd.DataFrame({"a": 0.0, "b": [-0.7, 0.7], "c": 0.0}))
    assert frozenset("b") in chosen(model) and heavy > 1.2 * plain  # the true quantiles are 62 and 185
