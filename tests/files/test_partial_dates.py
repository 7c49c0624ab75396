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
