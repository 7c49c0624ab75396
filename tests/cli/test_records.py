"""From a daily file to return levels, with no covariate."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import xqcvx
from xqcvx.cli import main
from xqcvx.cli.arguments import parse
from xqcvx.cli.data import prepare, read_file
from xqcvx.exceptions import DataWarning

pytestmark = [
    pytest.mark.filterwarnings("ignore::xqcvx.exceptions.XqcvxWarning"),
    pytest.mark.usefixtures("small_figures"),
]


@pytest.fixture
def daily(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    days = pd.date_range("1990", "2010-06-30")
    y = pd.Series(np.random.default_rng(0).random(len(days)) ** -0.2, days, name="flow").round(4)
    y.rename_axis("Date").to_csv("daily.csv")
    return y


def run(capsys, *words):
    assert main(["fit", *words, "--json"]) == 0, capsys.readouterr().err
    return json.loads(capsys.readouterr().out)


@pytest.mark.slow
def test_annual_maxima_are_those_of_python_and_every_row_is_counted(daily, capsys):
    found = run(
        capsys,
        "daily.csv",
        "--y",
        "flow",
        "--annual-maxima",
        "--year-start",
        "10",
        "--band",
        "profile",
        "--period-of",
        "8",
    )
    maxima = xqcvx.annual_maxima(daily, year_start=10)
    model = xqcvx.MaximaSpline(0.99).fit(None, maxima.y)
    assert_allclose(
        pd.DataFrame(found["return_levels"])["upper"], model.return_level(None, [10, 100], method="profile").upper
    )
    assert_allclose(found["return_periods"][0]["estimate"], model.return_period(None, 8.0).estimate)
    assert found["rows"] + found["rows_dropped"] == len(daily) and any("1990 (75%)" in note for note in found["notes"])
    assert pd.read_csv("xqcvx-fit/left_out.csv")["year"].tolist() == [1990, 2010]
    assert "annual maxima" in Path("xqcvx-fit/report.html").read_text()


def test_peaks_and_a_list_of_them_give_the_same_events(daily, capsys):
    taken = run(capsys, "daily.csv", "--y", "flow", "--peaks", "7d", "--exceed", "5", "--shortfall", "--out", "a")
    listed = run(capsys, "a/extremes.csv", "--y", "value", "--peak-list")
    events = [pd.DataFrame(found["event_levels"]).iloc[-1] for found in (taken, listed)]
    assert_allclose(*events, rtol=0.01)
    assert events[0]["lower"] < (1 - 0.99 ** (1 / 365.25)) ** -0.2 < events[0]["upper"]


@pytest.mark.slow
def test_boulders_maxima_and_peaks_agree(real_data, tmp_path, capsys):
    real_data("boulder_precipitation.csv").to_csv(file := str(tmp_path / "boulder.csv"), index=False)
    common = file, "--y", "prcp", "--return-period", "100", "--out", str(tmp_path)
    first, second = (
        run(capsys, *common, "--annual-maxima")["return_levels"][0],
        run(capsys, *common, "--peaks", "3d")["event_levels"][0],
    )
    assert (
        first["lower"] < second["estimate"] < first["upper"] and second["lower"] < first["estimate"] < second["upper"]
    )


@pytest.mark.slow
def test_every_printed_level_says_what_it_rests_on(daily, capsys):
    daily.to_frame().assign(site=np.arange(len(daily)) // 4000).rename_axis("date").to_csv("sites.csv")
    assert main(["fit", "daily.csv", "--y", "flow", "--peaks", "3d", "--years", "20", "--period-of", "5"]) == 0
    count, out = len(pd.read_csv("xqcvx-fit/extremes.csv")), " ".join(capsys.readouterr().out.split())
    sentence = f"rests on {count / 20:.1f} peaks a year: {count:,} in 20.0 years of record, as given."
    assert out.count(sentence) == Path("xqcvx-fit/report.html").read_text().count(sentence) == 3
    assert main(["fit", "sites.csv", "--y", "flow", "--peaks", "3d", "--by", "site"]) == 0
    # The sites have 4,000 and 3,486 days. There are two tables, and the page repeats the words for both periods.
    for text, count in ((capsys.readouterr().out, 2), (Path("xqcvx-fit/report.html").read_text(), 4)):
        assert text.count(" in 11.0 years of record") == text.count(" in 9.54 years of record") == count


def test_a_list_of_maxima_is_checked_against_its_years_and_loses_no_row_to_them(daily, capsys):
    monthly = daily.resample("MS").max()[:144]
    pd.DataFrame({"Year": monthly.index.year, "y": monthly.to_numpy()}).to_csv("months.csv", index=False)
    found = run(capsys, "months.csv", "--y", "y", "--method", "maxima")
    assert any("12 rows have 'Year' 1990" in warning and "--per-year" in warning for warning in found["warnings"])
    Path("years.csv").write_text(
        "date,y\n,9\n" + "".join(f"{1950 + j}-06-01,{v}\n" for j, v in enumerate(monthly[:30]))
    )
    assert run(capsys, "years.csv", "--y", "y", "--method", "maxima")["rows"] == 31


def test_a_bootstrap_band_serves_the_quantile_and_its_return_level_alike(daily, capsys):
    found = run(capsys, "daily.csv", "--y", "flow", "--annual-maxima", "--band", "bootstrap", "--return-period", "100")
    assert_allclose(*(list(found[key][0].values())[1:] for key in ("levels", "return_levels")))


def test_blocks_follow_the_dates_in_any_order_of_the_file(daily):
    daily.sample(frac=1, random_state=0).rename_axis("date").to_csv("shuffled.csv")
    args = parse(["fit", "shuffled.csv", "--y", "flow", "--block", "100"])
    data = prepare(read_file(args), args)
    assert (data.groups == (data.dates - daily.index[0]).dt.days // 100).all()


def test_a_file_needs_only_its_y(daily, capsys):
    assert "event_levels" in run(capsys, "daily.csv", "--y", "flow")
    daily.to_csv("undated.csv", index=False)
    found = run(capsys, "undated.csv", "--y", "flow", "--method", "quantile")
    assert found["levels"][0]["estimate"] == pytest.approx(np.quantile(daily, 0.99, method="inverted_cdf"))


@pytest.mark.parametrize(
    ("words", "status", "message"),
    [
        ("--method maxima", 1, "daily values, 365.2 a year, and not maxima. Add --annual-maxima"),
        ("--annual-maxima --return-period 1", 1, "Ask for a period of over 1 year"),
        ("--peaks soon", 1, "--peaks must be a length of time"),
        ("--annual-maxima --method tail", 2, "--annual-maxima needs --method maxima"),
        ("--year-start 10", 2, "--year-start needs --annual-maxima"),
        ("--peaks 3d --per-year 365", 2, "yearly rate from the record"),
        ("--band profile", 2, "needs --method maxima"),
    ],
)
def test_bad_input(daily, capsys, words, status, message):
    assert main(["fit", "daily.csv", "--y", "flow", *words.split()]) == status
    assert message in capsys.readouterr().err


@pytest.mark.parametrize("route", ["--annual-maxima", "--peaks=7d"])
def test_a_gap_in_a_covariate_does_not_hide_the_record_flood(daily, route):
    frame = pd.DataFrame({"date": daily.index, "flow": daily.to_numpy(), "soi": np.sin(np.arange(len(daily)))})
    frame.loc[4000, ["flow", "soi"]], frame.loc[[10, 3000], "flow"] = (99.0, np.nan), np.nan
    frame.to_csv("gaps.csv", index=False)
    args = parse(["fit", "gaps.csv", "--y", "flow", "--linear", "soi", route])
    with pytest.warns(DataWarning, match="1 of the .* lack a value of 'soi'.* is 99, on line 4002"):
        data = prepare(read_file(args), args)
    assert data.y.tolist() == data.extremes.y.tolist() and len(data.y) + sum(data.dropped.values()) == len(frame)
    assert (data.dropped["missing flow"], data.dropped["missing soi"]) == (2, 1)
    assert route != "--annual-maxima" or 2000 not in data.dates.dt.year.tolist()


def test_dated_events_are_told_why_they_get_no_level_and_minima_are_called_minima(daily, capsys):
    daily.sample(300, random_state=0).rename_axis("date").to_csv("events.csv")
    assert any(
        "No return level" in line and "--peak-list" in line
        for line in run(capsys, "events.csv", "--y", "flow")["warnings"]
    )
    assert main(["fit", "daily.csv", "--y", "flow", "--annual-maxima", "--quantile", "0.01"]) == 0
    assert "the annual minimum passes it" in capsys.readouterr().out
