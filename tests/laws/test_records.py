"""A record's rate is right or the input is refused, and the way in which it is written changes nothing."""

import contextlib
import io
import json
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import xqcvx
from tests.laws.records import DOUBTFUL_GAPS, HARMLESS_GAPS, draw_stations, rewritten, with_blanks
from xqcvx.cli import main
from xqcvx.exceptions import DataWarning

pytestmark = pytest.mark.filterwarnings("ignore::xqcvx.exceptions.XqcvxWarning")


def stacked(stations):
    y = pd.concat([station.y for station in stations])
    return y, np.repeat(np.arange(len(stations)), [len(station.y) for station in stations])


def gap_for(y):
    """A gap of a few time steps."""
    return max(3 * (y.index[1:] - y.index[:-1]).min(), pd.Timedelta(days=2))


def answer_or_doubt(ask, option):
    """The answer, or None if it was refused or called doubtful in words that name the option."""
    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always", DataWarning)
        try:
            answer = ask()
        except ValueError as error:
            assert option in str(error)
            return None
    return None if any("in doubt" in str(w.message) and option in str(w.message) for w in warned) else answer


@pytest.mark.seeds(40)
def test_the_length_behind_some_peaks_is_right_or_is_asked_for(seed):
    rng = np.random.default_rng([1, seed])
    stations = draw_stations(rng, rng.integers(1, 4))
    (y, by), gap = stacked(stations), gap_for(stations[0].full)
    copies = rng.choice(len(y), int(len(y) * rng.choice([0, 0.01, 0.3])))
    rows = np.concatenate([np.arange(len(y)), copies])
    peaks = answer_or_doubt(lambda: xqcvx.independent_peaks(y.iloc[rows], gap=gap, by=by[rows]), "years")
    assert peaks or stations[0].gaps in DOUBTFUL_GAPS
    if peaks:
        assert peaks.years == pytest.approx(sum(station.years for station in stations), rel=0.05)


@pytest.mark.seeds(12)
def test_the_rows_in_a_year_are_right_or_are_asked_for(seed):
    rng = np.random.default_rng([2, seed])
    stations = draw_stations(rng, rng.choice([1, 1, 2]))
    (y, by), first = stacked(stations), stations[0]
    model = xqcvx.WeissmanSpline(0.99, k=5).fit(None, y, groups=by if by.any() else None)
    band = answer_or_doubt(lambda: model.return_level(None, 200), "per_year")
    assert band or first.gaps in DOUBTFUL_GAPS or by.any()
    if band:
        stated = float(band.rests_on.split()[0].replace(",", ""))
        assert stated == pytest.approx(len(y) / sum(station.years for station in stations), rel=0.05)
        assert_allclose(band.estimate, model.predict_quantiles(None, [1 - 1 / (200 * stated)])[0], rtol=0.01)


@pytest.mark.seeds(25)
def test_a_year_gives_its_maximum_if_complete_and_nothing_if_a_fifth_is_missing(seed):
    rng = np.random.default_rng([3, seed])
    stations, start = draw_stations(rng, rng.integers(1, 4), gaps=HARMLESS_GAPS), rng.choice([1, 4, 10])
    (y, by), least = stacked(stations), rng.choice([0.85, 1.0]) if stations[0].gaps != "scattered" else 0.85
    try:
        found = xqcvx.annual_maxima(y, by=by, year_start=start, least_share=least)
        table = found.table.set_index(["series", "year"])["value"]
    except ValueError as error:
        assert "No year has" in str(error)
        table = pd.Series()

    def by_year(values):
        return values.groupby(values.index.year + ((values.index.month >= start) & (start > 1)))

    for number, station in enumerate(stations):
        full, kept = by_year(station.full), by_year(station.y)
        for year, size in full.size().items():
            count, is_inside = (
                kept.size().get(year, 0),
                start == 1 or full.size().index[0] < year < full.size().index[-1],
            )
            if count == size and is_inside:
                assert table[number, year] == full.max()[year]
            elif count < 0.8 * station.per_year - 1:
                assert (number, year) not in table.index


@pytest.mark.seeds(15)
def test_a_gap_over_the_flood_season_loses_the_year_and_one_in_the_dry_season_does_not(seed):
    rng = np.random.default_rng([4, seed])
    days, peak, sign = pd.date_range("1980", "2019-12-31"), rng.integers(30, 330), rng.choice([1, -1])
    distance = np.abs((days.day_of_year - peak + 182) % 365 - 182)
    y = pd.Series(sign * rng.gamma(2, 1 + 6 * np.exp(-((distance / rng.uniform(10, 30)) ** 2) / 2)), days)
    wet, dry = rng.permutation(range(1980, 2020))[:12].reshape(2, 6)
    lost = (days.year.isin(wet) & (distance < 25)) | (days.year.isin(dry) & (distance > 158))
    assert sorted(xqcvx.annual_maxima(y[~lost], minima=sign < 0).left_out["year"]) == sorted(wet)


@pytest.mark.seeds(20)
def test_a_list_of_events_has_its_rate_or_is_asked_for_its_length(seed):
    rng = np.random.default_rng([5, seed])
    n_years, months = rng.integers(15, 60), (rng.integers(12) + np.arange(rng.choice([12, 3]))) % 12 + 1
    days = pd.date_range("1950", str(1950 + n_years), inclusive="left")
    n_lost = rng.choice([0, n_years // 2])
    days = days[days.month.isin(months) & ~days.year.isin(1953 + np.arange(n_lost))]
    dates = rng.choice(days, rng.choice([8, 30, 400]) * (n_years - n_lost))
    peaks = answer_or_doubt(lambda: xqcvx.independent_peaks(rng.random(len(dates)), dates, gap=0), "years")
    assert peaks or n_lost
    if peaks:
        assert (len(peaks.table), peaks.years) == (len(dates), pytest.approx(n_years - n_lost, rel=0.08))


def outcome(extract, y):
    try:
        found = extract(y)
    except ValueError as error:
        return str(error)
    return found.table[["date", "value"]].to_numpy().tolist(), found.years, found.left_out.to_json()


@pytest.mark.seeds(25)
def test_blanks_the_order_and_the_kind_of_index_change_no_extreme(seed):
    rng = np.random.default_rng([6, seed])
    (station,) = draw_stations(rng, steps=("D", "B", "6h", "7D", "MS"))
    y, gap = station.y.round(rng.choice([0, 6])), gap_for(station.full)
    for extract in (xqcvx.annual_maxima, lambda y: xqcvx.independent_peaks(y, gap=gap)):
        assert outcome(extract, rewritten(rng, with_blanks(y))) == outcome(extract, y)


@pytest.mark.seeds(4)
def test_the_order_and_the_kind_of_index_change_no_level(seed):
    rng = np.random.default_rng([7, seed])
    (station,) = draw_stations(rng, steps=("D", "B"), gaps=HARMLESS_GAPS)
    rows = pd.DataFrame({"y": station.y, "x": rng.random(len(station.y)), "group": np.arange(len(station.y)) // 40})
    has_x, kind = rng.random() < 0.5, rng.choice([xqcvx.TailSpline, xqcvx.WeissmanSpline])

    def levels(rows):
        model = kind(0.999, terms=xqcvx.linear("x") if has_x else None)
        model.fit(rows[["x"]] if has_x else None, rows["y"], groups=rows["group"])
        band = model.overall_return_level(20, events=True)
        return band.estimate, band.lower, band.upper

    assert_allclose(levels(rewritten(rng, rows)), levels(rows), rtol=2e-3)


ROUTES = {
    "--annual-maxima": lambda y, gap: xqcvx.MaximaSpline(0.99).fit(None, xqcvx.annual_maxima(y).y),
    "--peaks={}": lambda y, gap: xqcvx.TailSpline(0.99).fit(None, xqcvx.independent_peaks(y, gap=gap).y),
    "--peak-list": lambda y, gap: xqcvx.TailSpline(0.99).fit(None, xqcvx.independent_peaks(y, gap=0).y),
    "--method=tail": lambda y, gap: xqcvx.TailSpline(0.999).fit(None, y),
}


@pytest.mark.seeds(4)
def test_the_command_and_python_give_the_same_level_or_both_refuse(seed, tmp_path, small_figures):
    rng = np.random.default_rng([8, seed])
    (station,), option = draw_stations(rng, steps=("D", "B", "7D", "MS")), list(ROUTES)[seed % len(ROUTES)]
    y, gap = station.y, gap_for(station.full).days
    with_blanks(y).sample(frac=1, random_state=rng).rename_axis("date").to_csv(tmp_path / "in.csv")
    words = "fit", tmp_path / "in.csv", "--y=y", option.format(gap), "--return-period=50", "--json", "--out", tmp_path
    with contextlib.redirect_stdout(io.StringIO()) as out:
        status = main(list(map(str, words)))
    try:
        band = ROUTES[option](y, gap).return_level(None, 50)
    except ValueError:
        assert status == 1
        return
    found = json.loads(out.getvalue())
    assert found["record"] == band.rests_on
    level = found["return_levels"][0]
    assert_allclose([level["estimate"], level["lower"], level["upper"]], band.to_frame().iloc[0, :3], rtol=1e-4)
