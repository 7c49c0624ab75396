import io

import numpy as np
import pandas as pd
import polars as pl
import pytest

from xqcvx import QuantileSpline, cyclic, load
from xqcvx.cli import main
from xqcvx.exceptions import DataWarning

TIMES = pd.date_range("2021-02-15", periods=2000, freq="h", tz="America/New_York")  # summer time starts in March
NOISE = np.random.default_rng(0).normal(0, 0.1, len(TIMES))
Y = 5 * np.exp(-(((TIMES.hour.to_numpy() - 18) / 2) ** 2)) + NOISE
FORMS = {
    "pandas": lambda times: pd.DataFrame({"t": times}),
    "index": lambda times: times.rename("t"),
    "objects": lambda times: pd.DataFrame({"t": pd.Series(times.to_pydatetime(), dtype=object)}),
    "arrow": lambda times: pd.DataFrame({"t": times}).convert_dtypes(dtype_backend="pyarrow"),
    "polars": lambda times: pl.from_pandas(pd.DataFrame({"t": times})),
}


def fit(X, y=Y, period="day"):
    return QuantileSpline(0.5, terms=cyclic("t", period), n_segments=24, lam=1e-7).fit(X, y)


@pytest.fixture(scope="module")
def on_the_clock():
    local = pd.DataFrame({"t": TIMES.tz_localize(None)})
    return fit(local).predict(local)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", FORMS)
def test_a_daily_cycle_follows_the_local_clock_in_any_zone_of_the_question(form, on_the_clock, tmp_path):
    fit(FORMS[form](TIMES)).save(tmp_path / "model")
    model = load(tmp_path / "model")
    for times in (TIMES, TIMES.tz_convert("Asia/Tokyo"), TIMES.tz_localize(None)):
        np.testing.assert_allclose(model.predict(FORMS[form](times)), on_the_clock, atol=1e-6)
    effect = model.partial_effects(n_points=25)["cyclic(t)"]
    assert effect.t[effect.estimate.idxmax()].hour == 18


def test_a_tide_ignores_summer_time():
    tide = np.cos(2 * np.pi * np.arange(len(TIMES)) / 12.42)
    model = fit(pd.DataFrame({"t": TIMES}), tide + NOISE, 12.42 / 24)
    for times in (TIMES, TIMES.tz_localize(None)):
        assert np.abs(model.predict(pd.DataFrame({"t": times})) - tide).max() < 0.1


def test_a_zone_that_the_fit_lacked_is_reported():
    with pytest.warns(DataWarning, match="had none when the model was fitted"):
        fit(pd.DataFrame({"t": TIMES.tz_localize(None)})).predict(pd.DataFrame({"t": TIMES[:2]}))
    with pytest.raises(ValueError, match="with and without a time zone"):
        fit(pd.DataFrame({"t": pd.Series([TIMES[0].tz_localize(None), *TIMES[1:]], dtype=object)}))


def test_a_file_with_offsets_keeps_its_hours(on_the_clock, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame({"t": TIMES, "y": Y}).to_csv("local.csv")
    pd.DataFrame({"t": TIMES.tz_convert("UTC")}).to_csv("utc.csv")
    words = "fit local.csv --cyclic t:day --y y --quantile 0.5 --method quantile --segments 24 --lam 1e-7 --save m"
    assert main(words.split()) == 0
    curve = pd.read_csv("xqcvx-fit/curve.csv", parse_dates=["t"])
    assert curve.t[curve.estimate.idxmax()].round("h").hour == 18
    fit(pd.DataFrame({"t": TIMES})).save("named")

    def predicted(model, file):
        capsys.readouterr()
        assert main(["predict", model, file]) == 0
        printed = capsys.readouterr()
        return pd.read_csv(io.StringIO(printed.out)).estimate, printed.err

    np.testing.assert_allclose(predicted("m", "local.csv")[0], on_the_clock, atol=1e-6)
    np.testing.assert_allclose(predicted("named", "utc.csv")[0], on_the_clock, atol=1e-6)
    assert "an hour off if summer time applies" in predicted("m", "utc.csv")[1]
