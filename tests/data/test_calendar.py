import numpy as np
import pandas as pd
import pytest
from scipy import signal

from xqcvx import TailSpline, independent_peaks, linear
from xqcvx.cli import main
from xqcvx.data.dates import local_days
from xqcvx.data.record import Record
from xqcvx.exceptions import DataWarning

DAYS = pd.date_range("1990", "2009-12-31")
HOURS = pd.date_range("1990", "1992-12-31 23:00", freq="h")


def highest(dates, share, memory=0.8, season=0.0):
    noise = signal.lfilter([np.sqrt(1 - memory**2)], [1, -memory], np.random.default_rng(0).normal(size=len(dates)))
    values = pd.Series(noise + season * np.cos(2 * np.pi * dates.day_of_year / 365), dates)
    return values[values > values.quantile(1 - share)]


def per_year_of(dates, values=None, **labels):
    values = np.random.default_rng(1).random(len(dates)) if values is None else values
    return Record.of_observations(local_days(dates), values, labels).settled().per_year


def without(dates, share):
    return dates[np.random.default_rng(0).random(len(dates)) > share]


SUPPORTED = {
    "days": (DAYS, 365.24),
    "hours": (HOURS, 8765.8),
    "hours with summer time": (pd.date_range("1990", "1993", freq="h", tz="Europe/Berlin"), 8765.8),
    "weeks": (pd.date_range("1990", "1999-12-31", freq="W"), 52.18),
    "months": (pd.date_range("1950", "1999-12-31", freq="MS"), 12),
    "years": (pd.date_range("1900", "1999-12-31", freq="YS"), 1),
    "a season": (DAYS[DAYS.month.isin(range(4, 11))], 214),
    "a season over new year": (DAYS[DAYS.month.isin([11, 12, 1])], 92),
    "summer months": (pd.date_range("1950", "1999", freq="MS").to_series().loc[lambda d: d.dt.quarter == 3], 3),
    "weekdays": (DAYS[DAYS.day_of_week < 5], 365.24 * 5 / 7),
    "office hours": (HOURS[(HOURS.hour >= 9) & (HOURS.hour < 17)], 365.24 * 8),
    "a tenth missing": (without(DAYS, 0.1), 365.24),
    "years missing": (DAYS[DAYS.year % 5 < 2], 365.24),
    "one long outage": (DAYS[:1100].delete(slice(400, 700)), 365.24),
    "many long outages": (DAYS[np.arange(len(DAYS)) % 250 > 100], 365.24),
    "four weeks": (pd.date_range("1950", "1999", freq="28D"), 13.04),
    "weeks of a season": (pd.date_range("1950", "1999", freq="W").to_series().loc[lambda d: d.dt.quarter == 3], 92 / 7),
    "two summers": (DAYS[(DAYS.year < 1992) & (DAYS.quarter == 3)], 92),
    "shuffled": (np.random.default_rng(0).permutation(DAYS), 365.24),
}
UNSUPPORTED = {
    "high days": (highest(DAYS, 0.14), "fill only"),
    "half of the days": (highest(DAYS, 0.5), "fill only"),
    "high hours": (highest(HOURS, 0.1, 0.99), "fill only"),
    "a few storms": (highest(HOURS, 0.01, 0.99), "fill only"),
    "high days of a wet season": (highest(DAYS, 0.1, 0.97, 2.0), "fill only"),
    "days, then hours": (DAYS.append(pd.date_range("2010", periods=4320, freq="h")), "1 hour and 1 day"),
    "days, then a few hours": (DAYS.append(pd.date_range("2010", periods=500, freq="h")), "1 hour and 1 day"),
    "weeks, then days": (pd.date_range("1980", "1990", freq="W").append(DAYS), "1 day and 7 days"),
    "hours, then half hours": (HOURS.append(pd.date_range("1993", "1994", freq="30min")), "30 minutes and 1 hour"),
    "half a year": (HOURS[:4000], "too short.*8766"),
    "stations an hour apart": (DAYS.append(DAYS + pd.Timedelta("1h")), "stations.*365.2.*730.5"),
    "one winter in twenty": (DAYS[DAYS.month.isin([6, 7, 8, 9]) | (DAYS.year == 2000)], "fill only"),
    "peaks": (independent_peaks(pd.Series(np.random.default_rng(0).random(len(DAYS)), DAYS), gap=3).table.date, "irr"),
    "dates of maxima": (DAYS[365 * np.arange(20) + np.random.default_rng(0).integers(90, size=20)], "irregular"),
    "repeated": (DAYS.repeat(2), "repeat"),
    "irregular": (pd.to_datetime(np.random.default_rng(0).uniform(0, 7000, 900), unit="D"), "irregular"),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", SUPPORTED)
def test_a_record_that_supports_it_gives_the_observations_a_year(name):
    dates, per_year = SUPPORTED[name]
    assert per_year_of(dates) == pytest.approx(per_year, rel=0.002)


@pytest.mark.parametrize("name", UNSUPPORTED)
def test_any_other_asks_for_them(name):
    dates, reason = UNSUPPORTED[name]
    with pytest.raises(ValueError, match=f"per_year is needed.*{reason}"):
        per_year_of(dates.index, dates.to_numpy()) if dates.dtype == float else per_year_of(dates)


def test_labels_that_each_have_a_time_of_day_may_be_stations():
    twice = pd.date_range("1990", "1999-12-31 12:00", freq="12h")
    with pytest.raises(ValueError, match=r"each label of site has its own time of day.*365\.2.*730\.5"):
        per_year_of(twice, site=twice.hour.to_numpy())
    assert per_year_of(twice, wind=np.random.default_rng(0).integers(2, size=len(twice))) == pytest.approx(730.485)
    assert per_year_of(HOURS, hour=HOURS.hour.to_numpy()) == pytest.approx(8765.82)


def test_gaps_in_the_season_of_extremes_are_reported_for_a_model_with_no_season(quiet):
    y = pd.Series(np.random.default_rng(0).gamma(2, 1 + 5 * (DAYS.month == 6)), DAYS)
    model = TailSpline(0.999).fit(None, y[(DAYS.month != 6) | (DAYS.year % 2 == 0)])
    with pytest.warns(DataWarning, match=r"19\.2 years of rows, but 1[0-4]\.. years of the season"):
        model.return_level(None, 10)


def test_many_gaps_are_used_with_a_warning():
    with pytest.warns(DataWarning, match="fill only 7[4-6]%.*per_year"):
        assert per_year_of(without(DAYS, 0.25)) == pytest.approx(365.24, rel=0.002)


def test_high_days_give_the_whole_records_level_once_their_rate_is_given(tmp_path, capsys, quiet):
    frame = pd.DataFrame({"date": DAYS, "flow": np.random.default_rng(0).exponential(size=len(DAYS))}).query("flow > 2")
    frame.to_csv(tmp_path / "high.csv")
    words = "--linear date --y flow --quantile 0.99 --return-period 10 --out"
    assert main(["fit", str(tmp_path / "high.csv"), *words.split(), str(tmp_path)]) == 1
    assert "--per-year" in capsys.readouterr().err
    model = TailSpline(0.99, terms=linear("date")).fit(frame, frame.flow)
    level = model.overall_return_level(10, per_year=len(frame) / 20)
    assert abs(level.estimate[0] - np.log(3652.4)) < 3 * level.std_error[0] < 2


def test_a_change_of_step_is_reported_even_with_a_number(quiet):
    dates = DAYS[:800].append(pd.date_range("1993", periods=800, freq="h"))
    rng = np.random.default_rng(0)
    model = TailSpline(0.99, terms=linear(0)).fit(rng.random(1600), rng.normal(size=1600))
    with pytest.warns(DataWarning, match="time step changes"):
        model.overall_return_level(10, per_year=365, dates=dates)
