from datetime import timedelta

import numpy as np
import pandas as pd
import pytest

from xqcvx.exceptions import DataWarning

pytestmark = pytest.mark.filterwarnings("error")

DATE, AUTO = {"date": "date"}, {"date": "auto"}
STEPS = {"%Y%m": "MS", "%Y%m%d": "D", "%Y%m%d%H": "37h", "%Y%m%d%H%M": "777min", "%Y%m%d%H%M%S": "77777s"}


def lines(cells, name="date"):
    return "\n".join([name, *map(str, cells)])


@pytest.mark.parametrize("layout", STEPS)
@pytest.mark.parametrize("ending", ["", ".0"])
def test_stamps(read, layout, ending):
    dates = pd.date_range("1999-12-01", periods=60, freq=STEPS[layout])
    text = lines(dates.strftime(layout + ending), "v")
    assert read(text, {"v": "date"}).frame["v"].tolist() == dates.tolist()
    with pytest.warns(DataWarning, match=f"pass --date-format {layout}\\.$"):
        assert read(text, {"v": "auto"}).kinds == {"v": "number"}
    assert read(text, {"v": "auto"}, date_format=layout).frame["v"].tolist() == dates.tolist()


@pytest.mark.parametrize("layout", ["%d%m%Y", "%y%m%d", "%Y%j"])
def test_other_stamps_name_their_layout(read, refusal, layout):
    dates = pd.date_range("2019-01-01", periods=400)
    text = lines(map(int, dates.strftime(layout)))
    assert layout in refusal(text, DATE)
    with pytest.warns(DataWarning, match=layout):
        read(text, AUTO)
    assert read(text, AUTO, date_format=layout).frame["date"].tolist() == dates.tolist()


def test_a_stamp_with_two_readings_warns(read):
    with pytest.warns(DataWarning, match="%Y%m to confirm, or --date-format %y%m%d"):
        assert read(lines([200101, 200102]), DATE).frame["date"].dt.month.tolist() == [1, 2]


def test_a_stamp_must_have_every_digit(read, refusal):
    text = lines([2020052214, 2020052215, 202005221])
    assert refusal(text, DATE).startswith("Line 4")
    assert refusal(text, DATE, date_format="%Y%m%d%H").startswith("Line 4")
    assert read(lines([101325, 101211], "p"), {"p": "auto"}, date_format="%Y%m%d").kinds == {"p": "number"}


@pytest.mark.parametrize("low", [190_000, 19_000_000, 1_600_000_000, 2_000_000_000, 2 * 10**11, 2 * 10**13])
def test_large_numbers_are_not_stamps(read, low):
    values = np.random.default_rng(0).integers(low, 1.05 * low, 30)
    assert read(lines(values, "time"), {"time": "auto"}).frame["time"].tolist() == values.tolist()


@pytest.mark.parametrize(
    ("layout", "given"),
    [
        *(("%Y-%m-%dT%H:%M:%S%z", given) for given in (False, True)),
        *(("%Y%m%dT%H%M%z", False), ("%d/%m/%Y %H.%M %z", True), ("%z %Y-%m-%d %H:%M", True)),
    ],
)
@pytest.mark.parametrize("zone", ["Asia/Tokyo", "America/New_York"])
def test_times_keep_their_clock_and_their_instant(read, layout, given, zone):
    times = pd.date_range("2020-11-01", periods=5, freq="h", tz=zone)
    text = lines(["NA", *times.strftime(layout)])
    table = read(text, AUTO, date_format=layout if given else None)
    assert table.frame["date"].tolist() == times.tz_localize(None).tolist()
    aware = table.zoned["date"]
    assert [time.isoformat() for time in aware] == [time.isoformat() for time in times]
    assert isinstance(aware.dtype, pd.DatetimeTZDtype) == (zone == "Asia/Tokyo")
    kept = read(text, AUTO, keep_incomplete=True, date_format=layout if given else None).zoned["date"]
    assert kept.isna().tolist() == [True] + [False] * 5


def test_only_columns_with_zones_are_zoned(read, refusal):
    table = read("a,b\n2020-01-01 18:00,2020-01-01T18:00Z\n", {"a": "date", "b": "date"})
    assert list(table.zoned) == ["b"] and table.zoned["b"][0].utcoffset() == timedelta(0)
    assert "offset" in refusal(lines(["2020-01-01 18:00+25:00"]), DATE)


@pytest.mark.parametrize(
    ("header", "row", "expected"),
    [
        ("year,month", "2020,2", "2020-02-01"),
        ("a,b,c", "2020,Feb,29", "2020-02-29"),
        ("YY,MM,DD,hh,mm,ss", "2020,02,29,14,30,5.5", "2020-02-29 14:30:05.5"),
        ("a,b,c,d", "2020,12,31,24", "2021-01-01"),
        ("a,b,c,d", "2020.0,12.0,31.0,12.5", "2020-12-31 12:30"),
        ("a,b,c,d", "2020,12,31,2:30 PM", "2020-12-31 14:30"),
        ("year,doy", "2020,5", "2020-01-05"),
        ("year,day,time", "2020,366,0030", "2020-12-31 00:30"),
        ("date,time", "29.02.2020,14:30:05", "2020-02-29 14:30:05"),
        ("Date,hour", "20200229,7", "2020-02-29 07:00"),
    ],
)
def test_a_date_from_its_parts(read, header, row, expected):
    table = read(f"{header}\n{row}\n", AUTO, date=header)
    assert table.frame.to_dict("list") == {"date": [pd.Timestamp(expected)]}


@pytest.mark.parametrize(
    ("header", "row", "expected"),
    [
        ("a,b,c", "2021,2,29", "Line 2, column 'c': '29' is past the end of its month"),
        ("a,doy", "2021,366", "end of its year"),
        ("a,b,c", "2021,13,1", "not a valid month"),
        ("a,b,c", "2021,1,1.5", "not a valid day"),
        ("a,b,c,d,e", "2021,1,1,24,30", "outside 00:00 to 24:00"),
        ("a,b,c,d", "2021,1,1,12.30", "not a valid hour"),
        ("day,month,year", "1,2,2021", "'day' in the place of the year"),
        ("year,month,hour", "2021,1,1", "'hour' in the place of the day"),
        ("year,day", "2021,5", "'day' in the place of the month"),
        ("a,b", "2021-01-01 05:00,5", "already has a time"),
        ("a,b", "202101,5", "is a month"),
        ("a,b,c,d,e,f,g", "2021,1,1,1,1,1,1", "too many parts"),
    ],
)
def test_bad_parts_are_refused(refusal, header, row, expected):
    assert expected in refusal(f"{header}\n{row}\n", DATE, date=header)


def test_parts_by_position_with_gaps(read):
    text = "2020 1 2 5\n2020 NA 3 6\n2020 1 99 7\n2020 1 4 NA\n"
    table = read(text, DATE, date="@1,@2,@3,@4", na=["@3=99"])
    assert (table.frame["date"].tolist(), table.dropped) == ([pd.Timestamp("2020-01-02 05:00")], {"missing date": 3})


@pytest.mark.parametrize(("short", "full"), [([98, 3], [1998, 2003]), ([55, 68, 69], [1955, 1968, 1969])])
def test_two_digit_years_warn(read, short, full):
    with pytest.warns(DataWarning, match=f"{full[0]} to {full[-1]}"):
        table = read(lines([f"{year},1" for year in short], "yy,mo"), DATE, date="yy,mo")
    assert table.frame["date"].dt.year.tolist() == full


def test_a_date_and_a_time_with_a_format_or_a_zone(read):
    for layout in ("%d/%m/%y", "%d/%m/%y %H:%M"):
        table = read("d,t\n01/02/20,14:30\n", DATE, date="d,t", date_format=layout)
        assert table.frame["date"][0] == pd.Timestamp("2020-02-01 14:30")
    table = read("d,t\n2020-02-01,18:00+09:00\n", DATE, date="d,t")
    assert table.zoned["date"][0].isoformat() == "2020-02-01T18:00:00+09:00"


def test_names_that_clash_with_the_built_date(read):
    text = 'date;"day, local";t\n1999-01-01;2020-02-01;14:30\n'
    assert read(text, {"day, local": "date"}, date="day, local").frame["day, local"][0].year == 2020
    with pytest.warns(DataWarning, match="The file has a column 'date'"):
        table = read(text, {"date": "date", "@1": "date"}, date="day, local,t")
    assert table.frame.loc[0].to_dict() == {"date": pd.Timestamp("2020-02-01 14:30"), "column_1": pd.Timestamp("1999")}
    with pytest.warns(DataWarning, match="--date was not used"):
        read(text, {"t": "label"}, date="day, local,t")
