"""Annual maxima and peaks, against plain loops."""

import datetime
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from xqcvx import annual_maxima, independent_peaks
from xqcvx.exceptions import DataWarning


def series(start="2000", end="2011-12-31", freq="D"):
    dates = pd.date_range(start, end, freq=freq)
    return pd.Series(np.random.default_rng(0).gamma(2, size=len(dates)).round(1), dates, name="flow")


@pytest.mark.filterwarnings("ignore::xqcvx.exceptions.DataWarning")
@pytest.mark.parametrize(("start", "minima"), [(1, False), (10, False), (4, True)])
def test_each_complete_year_gives_its_extreme_in_any_row_order(start, minima):
    y = series()
    y["2003-05":"2003-08"] = np.nan
    y = y.drop(y["2007-10":"2009-09"].index).sample(frac=1, random_state=0)
    expected, lost = {}, []
    for year in range(2000, 2013 if start > 1 else 2012):
        first = pd.Timestamp(year - (start > 1), start, 1)
        values = y[(y.index >= first) & (y.index < first + pd.DateOffset(years=1))].dropna()
        if len(values) >= 0.85 * 365:
            expected[year] = values.min() if minima else values.max()
        else:
            lost.append(year)
    found = annual_maxima(y, year_start=start, minima=minima)
    assert dict(zip(found.table["year"], found.y, strict=True)) == expected
    assert found.left_out["year"].tolist() == lost and "123 more were missing" in repr(found)
    assert_array_equal(y.iloc[found.table["row"]].index, found.table["date"])


def test_a_season_is_a_whole_year_and_stations_stay_apart():
    y = series()
    y = y[y.index.month.isin(range(4, 11))]
    both = pd.concat([y, 2 * y[:-100]])
    found = annual_maxima(both.to_numpy(), both.index, by=["=a"] * len(y) + ["007"] * (len(y) - 100))
    assert found.table["series"].value_counts().to_dict() == {"=a": 12, "007": 11}
    assert found.left_out[["series", "year"]].to_numpy().tolist() == [["007", 2011]] and "never recorded" in repr(found)
    with pytest.raises(ValueError, match="several places, name them with by"):
        annual_maxima(both)


def test_a_flood_that_broke_the_gauge_is_not_lost_in_silence():
    y = series()
    y["2005-03-01"], y["2005-03-02":"2005-12"] = 99.0, np.nan
    with pytest.warns(DataWarning, match=r"incomplete year.*2005 \(16%\)"):
        assert annual_maxima(y).left_out["value"].tolist() == [99.0]


def test_a_change_of_time_step_is_judged_by_days_and_a_list_is_not_judged():
    assert len(annual_maxima(pd.concat([series(end="2005-12-31"), series("2006", freq="6h")])).table) == 12
    with pytest.warns(DataWarning, match="no year could be judged"):
        assert len(annual_maxima(series().nlargest(150)).table) == 12


@pytest.mark.parametrize(("gap", "days"), [("3d", 3), ("36 hours", 1.5), (datetime.timedelta(weeks=1), 7), (2, 2)])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_peak_is_the_highest_within_the_gap(gap, days, sign):
    y = series(end="2000-12-31", freq="12h").sample(frac=0.9, random_state=0).sort_index()
    t, v = (y.index - y.index[0]).total_seconds().to_numpy() / 86_400, sign * y.to_numpy()
    expected = [
        i
        for i in range(len(v))
        if v[i] > np.median(v) and all((v[j], -j) <= (v[i], -i) for j in np.flatnonzero(np.abs(t - t[i]) <= days))
    ]
    found = independent_peaks(y, gap=gap, minima=sign < 0)
    assert found.table["row"].tolist() == expected and np.diff(t[expected]).min() > days
    assert found.years == pytest.approx(0.9, abs=0.01) and found.per_year == len(expected) / found.years


def test_a_list_of_peaks_has_its_rate_from_the_length_of_the_record():
    listed = series().nlargest(120)
    assert independent_peaks(listed, gap=0).per_year == pytest.approx(10, rel=0.03)
    assert independent_peaks(listed, gap=0, years=20).per_year == 6


def test_bad_input():
    y = series()
    for ask, message in [
        (lambda: annual_maxima(y.to_numpy()), "dates is needed"),
        (lambda: annual_maxima(y.to_numpy(), y.index[1:]), "same length"),
        (lambda: annual_maxima(y, year_start=13), "month from 1 to 12"),
        (lambda: annual_maxima(y, least_share=85), "from 0 to 1"),
        (lambda: annual_maxima(y.where(np.arange(len(y)) % 3 > 0)), "No year has 85%"),
        (lambda: annual_maxima(y.replace(1.0, np.inf)), "infinite"),
        (lambda: independent_peaks(y, gap="3 fortnights"), "length of time"),
        (lambda: independent_peaks(y, gap=3, threshold=1e3), "no peak"),
    ]:
        with pytest.raises(ValueError, match=message):
            ask()


def test_a_gap_of_one_step_joins_neighbours_and_a_shorter_one_is_refused():
    y = pd.Series(np.tile([0.0, 5.0, 6.0, 0.0, 0.0], 200), pd.date_range("2000", periods=1000))
    assert set(independent_peaks(y, gap="1 day").y) == {6.0}
    with pytest.raises(ValueError, match="under the record's time step"):
        independent_peaks(y, gap="12h")


@pytest.mark.parametrize("blank", [False, True])
def test_many_missing_rows_leave_the_length_of_the_record_in_doubt(blank):
    def thinned(share):
        y = series().sample(frac=share, random_state=0)
        return y.reindex(series().index) if blank else y

    with pytest.warns(DataWarning, match="left out for their values, the record has 12"):
        assert independent_peaks(thinned(0.75), gap=3).years == pytest.approx(9, rel=0.01)
    with pytest.raises(ValueError, match=r"the record has 12.*by chance, 7\.2.*with years"):
        independent_peaks(thinned(0.6), gap=3)
    with warnings.catch_warnings(action="error"):
        assert independent_peaks(thinned(0.6), gap=3, years=7.2).years == 7.2


def test_years_without_their_flood_season_do_not_count_towards_the_rate_of_floods():
    y = series("1980", "2019-12-31")
    y *= 1 + 5 * (y.index.month == 6)
    peaks = independent_peaks(y[(y.index.month != 6) | (y.index.year < 2000)], gap=3)
    assert peaks.years == pytest.approx(20, rel=0.1)


def test_a_given_length_is_questioned_if_it_may_be_that_of_each_series_or_the_dates_deny_it():
    listed = pd.concat([series().nlargest(100), series()[1:].nlargest(90)])
    by = np.arange(190) // 100
    with pytest.warns(DataWarning, match="sum over the 2 series.*give 24"):
        independent_peaks(listed, gap=0, by=by, years=12)
    with pytest.warns(DataWarning, match=r"given as 40 years.*dates show 1[12]\."):
        independent_peaks(listed[:100], gap=0, years=40)
    with warnings.catch_warnings(action="error"):
        assert independent_peaks(listed, gap=0, by=by, years=24).per_year == 190 / 24


def test_a_list_of_maxima_is_kept_whole_or_the_start_of_its_year_is_asked_for():
    rng = np.random.default_rng(0)
    dates = pd.date_range("1960-10-01", periods=40, freq="12MS") + pd.to_timedelta(rng.integers(0, 330, 40), "D")
    with warnings.catch_warnings(action="error"):
        assert annual_maxima(rng.random(40), dates, year_start=10).table["row"].tolist() == list(range(40))
    with pytest.raises(ValueError, match=r"annual maxima already.*year_start to 10"):
        annual_maxima(rng.random(40), dates)


def test_a_list_of_monthly_maxima_is_judged_by_its_months():
    y = series().groupby(pd.Grouper(freq="MS")).idxmax()
    y = series()[y.drop(y["2004-03":"2004-06"].index)]
    assert annual_maxima(y).left_out[["year", "share"]].to_numpy().tolist() == [[2004, 8 / 12]]


def test_events_may_share_a_day():
    rng = np.random.default_rng(0)
    claims = pd.Series(rng.random(20_000), rng.choice(series().index, 20_000))
    with pytest.raises(ValueError, match="if they are events, set least_share to 0"):
        annual_maxima(claims)
    assert_array_equal(annual_maxima(claims, least_share=0).y, claims.groupby(claims.index.year).max())


def test_an_unknown_month_or_day_keeps_its_year():
    dates = ["1911-03-15", "1912-05-00", "1913-00-00", "1913-11-02"]
    with pytest.warns(DataWarning, match="2 date.*00"):
        found = annual_maxima([1.0, 2.0, 3.0, 4.0], dates, year_start=10, minima=np.True_)
    assert found.table["year"].tolist() == [1911, 1912, 1913, 1914]
    with pytest.raises(ValueError, match="dates has 1 missing"):
        annual_maxima([1.0, 2.0, 3.0], ["1911-03-15", "0000-00-00", "1913-03-15"])


def test_a_short_series_is_not_taken_for_a_season():
    y, short = series(), series("2005-03", "2005-06-30")
    found = annual_maxima(pd.concat([y, short]), by=["long"] * len(y) + ["short"] * len(short))
    assert found.left_out[["series", "year"]].to_numpy().tolist() == [["short", 2005]]
    with pytest.warns(DataWarning, match="too short"):
        assert independent_peaks(short, gap=3).years == pytest.approx(122 / 365.25, rel=0.01)


def test_stations_in_an_index_are_not_merged():
    both = pd.concat({"a": series(), "b": series().shift(1, "h")})
    with pytest.raises(ValueError, match=r"by=y.index.get_level_values\(0\)"):
        annual_maxima(both)
    assert len(annual_maxima(both, by=both.index.get_level_values(0)).table) == 24
