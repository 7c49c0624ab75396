import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from xqcvx import QuantileSpline, WeissmanSpline, cyclic, factor, linear, smooth
from xqcvx.exceptions import DataWarning, SparseTailWarning


def table(n=400):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {
            "a": rng.random(n),
            "hour": rng.integers(0, 24, n),
            "wind": rng.choice(["N", "E", "W"], n),
            "wet": rng.random(n) < 0.5,
            "date": pd.Timestamp("2001-01-01") + pd.to_timedelta(rng.integers(0, 1461, n), "D"),
        }
    )
    truth = 9 + np.sin(6 * frame["a"]) + np.cos(frame["hour"] * np.pi / 12) + 2 * (frame["wind"] == "N")
    return frame, truth + 0.3 * rng.standard_normal(n), truth


def model(**settings):
    return QuantileSpline(**{"quantile": 0.71, "n_segments": 6, "lam": 0.001, **settings})


def labels(fitted):
    return fitted.summary().terms["term"].tolist()


def test_default_terms_follow_the_column_types_in_pandas_and_polars():
    frame, y, _ = table()
    frame["kind"] = pd.Categorical(np.arange(400) % 3)
    columns = {name: frame[name].tolist() for name in frame}
    polars = pl.DataFrame(
        {**columns, "date": frame["date"].dt.date.tolist(), "kind": frame["kind"].astype(str).tolist()}
    )
    polars = polars.with_columns(pl.col("kind").cast(pl.Categorical))
    first, second = model().fit(frame, y), model().fit(polars, pl.Series("y", y.to_numpy()))
    expected = ["smooth(a)", "smooth(hour)", "factor(wind)", "factor(wet)", "smooth(date)", "factor(kind)"]
    assert labels(first) == labels(second) == expected
    assert_allclose(second.predict(frame), first.predict(polars), rtol=1e-9)


def test_automatic_smoothing_recovers_each_effect_and_flattens_an_irrelevant_one():
    frame, y, truth = table(2500)
    terms = smooth("a") + cyclic("hour", 24) + factor("wind") + smooth("date")
    fitted = model(quantile=0.9, terms=terms, lam="auto", n_segments=12).fit(frame, y)
    assert np.sqrt(np.mean((fitted.predict(frame) - truth - 0.3 * stats.norm.ppf(0.9)) ** 2)) < 0.07
    effects = fitted.partial_effects()
    curve = effects["smooth(a)"]
    assert_allclose(curve["estimate"], np.sin(6 * curve["a"]) - np.sin(6 * frame["a"]).mean(), atol=0.15)
    wind = effects["factor(wind)"].set_index("wind")["estimate"]
    assert wind["N"] - wind["E"] == pytest.approx(2, abs=0.08)
    assert wind[frame["wind"]].mean() == pytest.approx(0, abs=1e-9)
    assert effects["smooth(date)"]["estimate"].abs().max() < 0.06
    edf = fitted.summary().terms.set_index("term")["edf"]
    assert edf["factor(wind)"] == pytest.approx(2, abs=1e-6)
    assert edf["smooth(date)"] < 3 < edf["smooth(a)"]


def test_a_season_joins_smoothly_at_new_year_and_a_trend_is_in_days():
    rng, dates = np.random.default_rng(0), pd.date_range("2000-01-01", periods=1461)
    days = np.arange(1461)
    y = np.sin(2 * np.pi * days / 365.2425) + 0.001 * days + 0.01 * rng.standard_normal(1461)
    terms = cyclic("date", "year") + linear("date")
    fitted = model(quantile=0.5, terms=terms, n_segments=12, lam="auto").fit(pd.DataFrame({"date": dates}), y)
    curve = fitted.predict(pd.DataFrame({"date": dates}))
    assert np.abs(np.diff(curve, 2)).max() < 1.2 * (2 * np.pi / 365) ** 2
    assert_allclose(curve[1096:] - curve[:-1096], 1.096, atol=0.01)


def test_two_cycles_of_one_column_are_both_reported():
    frame, y, _ = table()
    fitted = model(terms=cyclic("date", "year") + cyclic("date", "week")).fit(frame, y)
    assert list(fitted.lam_) == list(fitted.partial_effects()) == ["cyclic(date)", "cyclic(date, week)"]


def test_columns_are_matched_by_name_or_position():
    frame, y, _ = table()
    named = model(terms=smooth("a") + cyclic("hour", 24)).fit(frame, y)
    placed = model(terms=smooth(0) + cyclic(1, 24)).fit(frame[["a", "hour"]].to_numpy(), y)
    assert_allclose(named.predict(frame[["hour", "a"]]), placed.predict(frame[["a", "hour"]].to_numpy()))
    assert_allclose(named.predict(frame.assign(hour=frame["hour"] - 48)), named.predict(frame))
    with pytest.warns(DataWarning, match="no column names"):
        named.predict(frame.to_numpy())


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        (lambda f: f["a"], r"smooth\(extra\) duplicates smooth\(a\)"),
        (lambda f: 3 - 2 * f["a"], r"smooth\(extra\) duplicates smooth\(a\)"),
        (lambda f: f["wind"].str.lower(), r"factor\(extra\) duplicates factor\(wind\)"),
        (lambda f: f["wind"] == "N", r"factor\(extra\) is collinear"),
        (lambda f: 1.0, "'extra' is constant"),
    ],
)
def test_a_redundant_column_warns_and_changes_nothing(extra, message):
    frame, y, _ = table()
    frame = frame[["a", "wind"]]
    wider = frame.assign(extra=extra)
    with pytest.warns(DataWarning, match=message):
        fitted = model().fit(wider, y)
    assert_allclose(fitted.predict(wider), model().fit(frame, y).predict(frame), rtol=1e-6)


def test_collinear_smooths_fit():
    frame, y, truth = table()
    frame = frame[["a", "hour", "wind"]].assign(total=frame["a"] + frame["hour"])
    with pytest.warns(DataWarning, match=r"smooth\(total\) is collinear"):
        fitted = model(quantile=0.5, lam="auto").fit(frame, y)
    assert np.abs(fitted.predict(frame) - truth).mean() < 0.1
    assert fitted.band(frame).std_error.max() < 0.3


def test_a_level_with_one_row_is_pooled():
    frame, y, _ = table()
    frame.loc[0, "wind"], y[0] = "calm", 1000
    with pytest.warns(SparseTailWarning), pytest.warns(DataWarning, match=r"\('calm'\) and were pooled"):
        fitted = model(terms=factor("wind")).fit(frame, y)
    assert fitted.predict(frame)[0] == pytest.approx(fitted.predict(frame)[1:].mean())


def test_a_level_with_no_exceedance_fits_with_a_warning():
    frame, y, _ = table()
    frame.loc[:7, "wind"] = "calm"
    with pytest.warns(SparseTailWarning, match=r"1 level\(s\) of factor\(wind\)"):
        fitted = model(quantile=0.95, terms=factor("wind")).fit(frame, y)
    assert fitted.predict(frame)[0] == pytest.approx(y[:8].max())


@pytest.mark.usefixtures("quiet")
@pytest.mark.parametrize("count", [2, 3])
@pytest.mark.parametrize("lam", ["auto", "gacv", "cv"])
def test_a_numeric_column_with_few_values_fits(count, lam):
    frame, y, _ = table()
    frame = pd.DataFrame({"a": frame["a"], "few": np.arange(400) % count})
    fitted = model(lam=lam).fit(frame, y + 20 * (frame["few"] == 1))
    low, high = fitted.predict(pd.DataFrame({"a": 0.5, "few": [0, 1]}))
    assert high - low == pytest.approx(20, abs=1)


@pytest.mark.usefixtures("quiet")
def test_an_extrapolated_additive_curve_keeps_its_shape():
    frame, y, _ = table()
    terms = smooth("a", shape="decreasing") + factor("wind")
    fitted = WeissmanSpline(0.999, terms=terms, index="local", k=20, n_segments=6, lam=0.001).fit(frame, y)
    curve = fitted.predict(pd.DataFrame({"a": np.linspace(0.01, 0.99, 200), "wind": "N"}))
    assert np.diff(curve).max() < 1e-7
    assert curve[0] > curve[-1] + 1


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda f: f.assign(wind="S"), "'wind' has the level 'S', which the fit never saw; use one of E, N, W"),
        (lambda f: f.assign(hour=99), "'hour' has the level '99"),
        (lambda f: f.drop(columns="a"), "no column 'a'"),
        (lambda f: f.assign(a=f["date"]), "'a' held numbers.*now holds dates"),
        (lambda f: f.assign(wind=None), "'wind' has 400 missing"),
    ],
)
def test_bad_columns_at_prediction_are_named(change, message):
    frame, y, _ = table()
    fitted = model(terms=smooth("a") + factor("wind") + factor("hour")).fit(frame, y)
    with pytest.raises(ValueError, match=message):
        fitted.predict(change(frame))


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        (smooth("A"), "no column 'A'"),
        (smooth(9), "asks for column 9"),
        (smooth("wind"), "'wind' holds labels.*factor"),
        (cyclic("a", "year"), "needs dates"),
        (cyclic("hour", 1), "one point of the cycle"),
        (factor("a"), "'a' has 400 distinct values"),
    ],
)
def test_bad_terms_are_named(terms, message):
    with pytest.raises(ValueError, match=message):
        model(terms=terms).fit(*table()[:2])


def test_an_identifier_column_is_refused():
    frame, y, _ = table(5000)
    with pytest.raises(ValueError, match="'id' has 5,000 distinct values"):
        model().fit(frame.assign(id=[f"row {i}" for i in range(5000)]), y)
