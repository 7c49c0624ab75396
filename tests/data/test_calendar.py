import numpy as np
import pandas as pd
import pytest
from scipy import signal

from xqcvx import TailSpline, linear
from xqcvx.cli import main
from xqcvx.data.calendar import Calendar
from xqcvx.exceptions import DataWarning

DAYS = pd.date_range("1990", "2009-12-31")
HOURS = pd.date_range("1990", "1992-12-31 23:00", freq="h")


def highest(dates, share, memory=0.8, season=0.0):
    noise = signal.lfilter([np.sqrt(1 - memory**2)], [1, -memory], np.random.default_rng(0).normal(size=len(dates)))
    values = noise + season * np.cos(2 * np.pi * dates.day_of_year / 365)
    return dates[values > np.quantile(values, 1 - share)]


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
    "repeated": (DAYS.repeat(2), "repeat"),
    "irregular": (pd.to_datetime(np.random.default_rng(0).uniform(0, 7000, 900), unit="D"), "irregular"),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", SUPPORTED)
def test_a_record_that_supports_it_gives_the_observations_a_year(name):
    dates, per_year = SUPPORTED[name]
    assert Calendar.of(dates).inferred_per_year() == pytest.approx(per_year, rel=0.002)


@pytest.mark.parametrize("name", UNSUPPORTED)
def test_any_other_asks_for_them(name):
    dates, reason = UNSUPPORTED[name]
    with pytest.raises(ValueError, match=f"per_year is needed.*{reason}"):
        Calendar.of(dates).inferred_per_year()


def test_many_gaps_are_used_with_a_warning():
    with pytest.warns(DataWarning, match="fill only 7[4-6]%.*per_year"):
        assert Calendar.of(without(DAYS, 0.25)).inferred_per_year() == pytest.approx(365.24, rel=0.002)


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
