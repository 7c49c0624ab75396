"""What NumPy and pandas attach to their values: masks, indexes and categories."""

import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pytest

from xqcvx import QuantileSpline, TailSpline, datasets, linear, smooth
from xqcvx.basis.bspline import SplineBasis
from xqcvx.data import support
from xqcvx.exceptions import DataWarning, ExtrapolationWarning

X, Y = datasets.make_paper_data(400, random_state=0)
MASK = np.arange(400) == 7
DATES = pd.date_range("2000", periods=400).to_numpy()


def masked(values):
    return np.ma.array(values, mask=MASK)


@pytest.fixture(scope="module")
def model():
    return TailSpline(0.99, n_segments=5).fit(X, Y)


MASKED = {
    "X": lambda new, _: new.fit(masked(X), Y),
    "a matrix": lambda new, _: new.fit(np.ma.column_stack([X**2, masked(X)]), Y),
    "a list of rows": lambda new, _: new.fit(list(np.ma.column_stack([X**2, masked(X)])), Y),
    "dates in X": lambda new, _: new.fit(masked(DATES), Y),
    "y": lambda new, _: new.fit(X, masked(Y)),
    "a column of y": lambda new, _: new.fit(X, masked(Y)[:, None]),
    "weights": lambda new, _: new.fit(X, Y, masked(X)),
    "groups": lambda new, _: new.fit(X, Y, groups=masked(np.arange(400) // 4)),
    "predict": lambda _, old: old.predict(masked(X)),
    "score": lambda _, old: old.score(X, masked(Y)),
    "a column in score": lambda _, old: old.score(X, masked(Y)[:, None]),
    "weights in score": lambda _, old: old.score(X, Y, masked(X)),
    "values": lambda _, old: old.exceedance_probability(X, masked(Y)),
    "one value": lambda _, old: old.exceedance_probability(X, np.ma.masked),
    "dates": lambda _, old: old.overall_return_level(10, dates=masked(DATES)),
}


@pytest.mark.parametrize("name", MASKED)
def test_nothing_under_a_mask_is_used(name, model):
    with pytest.raises(ValueError, match="masked"):
        MASKED[name](QuantileSpline(0.5, n_segments=5, lam=1.0), model)


def test_a_mask_that_hides_nothing_in_use_is_harmless():
    model = QuantileSpline(0.5, terms=linear(0))
    expected = model.fit(X, Y).predict(X)
    table = np.ma.column_stack([X, masked(X)])
    np.testing.assert_array_equal(model.fit(table, np.ma.array(Y)).predict(table), expected)


@pytest.mark.parametrize("name", ["y", "sample_weight", "groups"])
def test_indexes_that_disagree_are_reported(name):
    frame = pd.DataFrame({"y": Y, "sample_weight": 1 + X, "groups": np.arange(400) // 4})
    with pytest.warns(DataWarning, match=f"index of {name} differs from that of X"):
        QuantileSpline(0.5, terms=linear(0)).fit(pd.Series(X), **dict(frame.items()) | {name: frame[name][::-1]})


def test_indexes_are_compared_in_questions_too(model):
    with pytest.warns(DataWarning, match="index of y"):
        model.score(pd.Series(X), pd.Series(Y)[::-1])
    with pytest.warns(DataWarning, match="index of value"):
        model.exceedance_probability(pd.Series(X[:2]), pd.Series([1.0, 2.0], [1, 0]))


GRADES = ["low", "medium", "high", "severe"]
CATEGORIES = {
    "bare": (pd.Categorical(np.arange(400) % 12), list(map(str, range(12)))),
    "index": (pd.CategoricalIndex(np.arange(400) % 12), list(map(str, range(12)))),
    "ordered": (pd.Series(pd.Categorical(GRADES * 100, ["none", *GRADES], ordered=True)), GRADES),
    "polars": (pl.Series(GRADES * 100, dtype=pl.Enum(GRADES)), GRADES),
}


@pytest.mark.parametrize("name", CATEGORIES)
def test_categories_are_a_factor_in_their_own_order(name):
    column, order = CATEGORIES[name]
    model = QuantileSpline(0.5).fit(column, np.arange(400) % len(order) + Y / 100)
    effect = model.partial_effects()["factor(x)"]
    assert effect.x.tolist() == order
    np.testing.assert_allclose(np.diff(effect.estimate), 1, atol=0.02)


def test_a_legacy_random_state_seeds_the_bootstrap():
    model = QuantileSpline(0.5, terms=linear(0)).fit(X, Y)
    first, second, other = (
        model.band([0.5], method="bootstrap", n_boot=10, random_state=np.random.RandomState(seed)).upper
        for seed in (0, 0, 1)
    )
    assert first == second != other


def test_a_circle_of_rows_needs_little_memory_and_one_hull(monkeypatch):
    angle = np.random.default_rng(0).uniform(0, 2 * np.pi, 8000)
    circle = np.column_stack([np.sin(angle), np.cos(angle)])
    model = QuantileSpline(0.5, terms=linear(0) + linear(1)).fit(circle, np.resize(Y, 8000))
    monkeypatch.setattr(support, "ConvexHull", None)
    tracemalloc.start()
    model.predict(circle)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20e6
    with pytest.warns(ExtrapolationWarning, match="never occur together"):
        model.predict([[0.9, 0.9]])


def test_too_many_coefficients_are_refused_before_the_terms_are_built(monkeypatch):
    monkeypatch.setattr(SplineBasis, "rows", None)
    table = np.random.default_rng(0).random((400, 6))
    with pytest.raises(ValueError, match=r"limit of 2,000 coefficients at smooth\(x3\)"):
        QuantileSpline(0.5, terms=[smooth(j, n_segments=500) for j in range(6)]).fit(table, Y)


@pytest.mark.parametrize("lam", ["auto", "gacv"])
def test_a_vast_weight_pins_the_curve_and_leaves_its_smoothing_and_band(lam, quiet):
    x, y, far = np.r_[X, 0.5], np.r_[Y, 0.0], [0.1, 0.2, 0.8, 0.9]
    plain, pinned = (QuantileSpline(0.8, lam=lam).fit(x, y, np.r_[np.ones(400), last]) for last in (1, 1e13))
    assert pinned.predict([0.5])[0] == pytest.approx(0, abs=1e-6)
    assert pinned.lam_ == pytest.approx(plain.lam_, rel=1e-4)
    np.testing.assert_allclose(pinned.predict(far), plain.predict(far), atol=0.03)
    np.testing.assert_allclose(pinned.band(far).std_error, plain.band(far).std_error, rtol=0.5)
    with pytest.raises(ValueError, match="401 rows count as 1, too few"):
        TailSpline(0.99).fit(x, y, np.r_[np.ones(400), 1e13])
