"""A zero for an unknown month or day keeps the row in its year."""

import pandas as pd
import pytest

from xqcvx._partial_dates import complete_iso_date
from xqcvx.exceptions import DataWarning

pytestmark = pytest.mark.filterwarnings("error")

DATE = {"date": "date"}
WRITTEN = [(1911, 4, 25), (1913, 0, 0), (1914, 3, 0), (0, 0, 0), (1913, 0, 0), (1916, 10, 20), (1917, 0, 15)]
READ = ["1911-04-25", "1913-01-01", "1914-03-01", "1913-01-01", "1916-10-20", "1917-01-15"]


@pytest.mark.parametrize(
    ("header", "layout", "options"),
    [
        ("date", "{y:04}-{m:02}-{d:02}", {}),
        ("date", "{y:04}-{m:02}-{d:02} 00:00:00", {}),
        ("date", "{y:04}-{m:02}-{d:02}T00:00Z", {}),
        ("date", "{y:04}/{m}/{d}", {}),
        ("date", "{d:02}.{m:02}.{y:04}", {}),
        ("date", "{m}/{d}/{y:04}", {}),
        ("date", "{y:04}{m:02}{d:02}", {}),
        ("date", "{y:04}{m:02}{d:02}00", {}),
        ("date", "{d:02}{m:02}{y:04}", {"date_format": "%d%m%Y"}),
        ("date", "{d}/{m}/{y:04} 00:00", {"date_format": "%d/%m/%Y %H:%M"}),
        ("date", "{y:04}{m:02}{d:02} 00:00", {"date_format": "%Y%m%d %H:%M"}),
        ("yr,mo,dy", "{y},{m},{d}", {"date": "yr,mo,dy"}),
        ("on,hour", "{y:04}-{m:02}-{d:02},0", {"date": "on,hour"}),
    ],
)
def test_an_unknown_month_or_day_is_the_first(read, header, layout, options):
    text = "\n".join([header, *(layout.format(y=y, m=m, d=d) for y, m, d in WRITTEN)])
    with pytest.warns(DataWarning, match=r"zero in 4 rows \(first on line 3\).*January"):
        table = read(text, DATE, **options)
    assert (table.frame["date"].tolist(), table.dropped) == (list(map(pd.Timestamp, READ)), {"missing date": 1})
    assert sum("zero in 4 rows" in note for note in table.notes) == 1


@pytest.mark.parametrize(
    ("text", "parts"),
    [("date\n1913-00", None), ("date\n00-Jan-1913", None), ("a,doy\n1913,0", "a,doy"), ("a,b\n1913,0", "a,b")],
)
def test_shorter_forms(read, text, parts):
    with pytest.warns(DataWarning, match="zero in 1 row "):
        assert read(text, {"date": "auto"}, date=parts).frame["date"].tolist() == [pd.Timestamp("1913")]


def test_a_zero_settles_no_order_and_mends_no_other_fault(refusal):
    assert "--date-order" in refusal("date\n00/03/1913\n", DATE)
    assert "calendar" in refusal("date\n1913-13-00\n", DATE)
    months = "".join(f"{1990 + i // 12},{i % 12}\n" for i in range(30))
    assert "from 0 to 11" in refusal(f"yr,mo\n{months}", DATE, date="yr,mo")


def test_the_rule_for_iso_text():
    texts = ["1913-00-00", "1913-03-00T10:00", "1913-00", "2000-10-10 00:00-00:00", "0000-00-00", "text"]
    expected = ["1913-01-01", "1913-03-01T10:00", "1913-01", "2000-10-10 00:00-00:00", None, "text"]
    assert list(map(complete_iso_date, texts)) == expected


@pytest.mark.parametrize(
    ("header", "layout", "numbers", "parts"),
    [
        ("yr,mo", "{},{}", range(13), "yr,mo"),
        ("yr,doy", "{},{}", range(365), "yr,doy"),
        ("date", "{}-{:02}", range(12), None),
        ("date", "{}-03-{:02}", range(32), None),
    ],
    ids=["annual totals", "days from zero", "months from zero", "monthly totals"],
)
def test_a_zero_in_a_regular_record_is_not_unknown(refusal, header, layout, numbers, parts):
    rows = [layout.format(year, number) for year in range(1990, 1994) for number in numbers]
    message = refusal("\n".join([header, *rows]), DATE, date=parts)
    assert "zero in 4 rows (first on line 2)" in message and "Remove the totals" in message


def test_many_stations_may_have_floods_on_the_first_of_the_month(read):
    rows = [f"{year}-03-{day:02}" for year in range(1990, 1999) for day in [0, *[1] * (year % 3), 15]]
    with pytest.warns(DataWarning, match="zero in 9 rows"):
        assert len(read("\n".join(["date", *rows]), DATE).frame) == len(rows)


@pytest.mark.parametrize(
    ("real", "zero", "layout"),
    [
        ("1999-03-15", "1900-01-00", None),
        ("15.03.1999", "00.01.1900", None),
        ("3/15/1999 0:00", "1/0/1900 0:00", None),
        ("15-Mar-99", "00-Jan-00", "%d-%b-%y"),
    ],
)
def test_the_empty_date_of_a_spreadsheet_is_not_in_1900(read, refusal, real, zero, layout):
    text = f"date,y\n{real},1\n{zero},2\n"
    assert f"Line 3, column 'date': '{zero}' is how a spreadsheet" in refusal(text, DATE, date_format=layout)
    assert read(text, DATE, date_format=layout, na=[zero]).dropped == {"missing date": 1}
