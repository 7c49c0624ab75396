import gzip
import io
import sys
import tracemalloc
import zipfile
from datetime import date, datetime, time, timedelta
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

from xqcvx.exceptions import DataWarning
from xqcvx.files import _table

openpyxl = pytest.importorskip("openpyxl")
pa = pytest.importorskip("pyarrow")
pq = pytest.importorskip("pyarrow.parquet")

pytestmark = pytest.mark.filterwarnings("error")


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


def parquet(**columns):
    pq.write_table(pa.table(columns), buffer := io.BytesIO())
    return buffer.getvalue()


def test_workbook_with_title_gaps_and_numbers_as_text(read):
    rows = [["Losses"], [], [None, "Day", " y", "g"], [None, datetime(2020, 1, 2), 1.234, 7], []]
    rows += [[None, "2020-01-03", "2,5", "b"], [None, date(2020, 1, 4), "#N/A", "c"]]
    table = read(workbook(About=[["Read me"]], Data=rows), {"day": "auto", "y": "auto", "g": "label"})
    assert table.frame.to_dict("list") == {
        "Day": [pd.Timestamp("2020-01-02"), pd.Timestamp("2020-01-03")],
        "y": [1.234, 2.5],
        "g": ["7", "b"],
    }
    assert table.lines.tolist() == [4, 6]
    assert table.dropped == {"empty row": 1, "missing y": 1}


def test_rival_sheets_need_the_option(read, refusal):
    content = workbook(A=[["x", "y"], [1, 2]], B=[["x", "y"], [3, 4]])
    assert "--sheet" in refusal(content)
    assert "'A', 'B'" in refusal(content, sheet="C")
    assert read(content, sheet="b").frame["x"][0] == read(content, sheet="2").frame["x"][0] == 3


@pytest.mark.parametrize("cell", ["#DIV/0!", True, datetime(2020, 1, 2)])
def test_bad_cell_names_its_row(refusal, cell):
    assert refusal(workbook(A=[["x", "y"], [1, 1], [3, cell]])).startswith("Row 3, column 'y'")


def test_parquet_types(read):
    content = parquet(
        y=pa.array([1.5, None, -999.9, 4], pa.float32()),
        day=[date(2020, 1, day) for day in (1, 2, 3, 4)],
        at=pa.array(pd.date_range("2020-01-01 08:00", periods=4, tz="Asia/Shanghai")),
        g=[1, None, 2, 3],
        site=pa.array(list("abab")).dictionary_encode(),
    )
    table = read(content, {"Y": "auto", "day": "auto", "at": "auto", "g": "label", "site": "auto"}, na=["-999.9"])
    days = [pd.Timestamp("2020-01-01"), pd.Timestamp("2020-01-04")]
    at = [day + pd.Timedelta(hours=8) for day in days]
    expected = {"y": [1.5, 4], "day": days, "at": at, "g": ["1", "3"], "site": ["a", "b"]}
    assert table.frame.to_dict("list") == expected
    assert table.lines.tolist() == [1, 4]


def test_bad_parquet_values(refusal):
    assert "Row 2, column 'y': 'inf'" in refusal(parquet(x=[1, 2], y=[1, np.inf]))
    assert "type" in refusal(parquet(x=[1], y=[[1, 2]]))


def test_truncated_files(refusal):
    assert "damaged" in refusal(parquet(x=[1], y=[2])[:-20])
    assert "damaged" in refusal(workbook(A=[["x", "y"], [1, 2]])[:-200])


def test_absent_library_names_the_extra(refusal, monkeypatch):
    sheet, columns = workbook(A=[["x"]]), parquet(x=[1])
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    assert "'excel' extra" in refusal(sheet)
    assert "'parquet' extra" in refusal(columns)


def test_workbook_booleans_and_durations(read):
    rows = [["b", "lag", "g"], [True, timedelta(hours=36), 3.0], [False, timedelta(hours=6), 4]]
    table = read(workbook(A=rows), {"b": "auto", "lag": "auto", "g": "label"})
    assert table.frame.to_dict("list") == {"b": ["True", "False"], "lag": [1.5, 0.25], "g": ["3", "4"]}


@pytest.mark.parametrize("margin", [[], [None]])
def test_workbook_with_units_and_comments(read, margin):
    rows = [["x", "y"], ["m/s", "m"], [1, 2], ["#3", 400], ["# checked"], [5, 6]]
    table = read(workbook(A=[margin + row for row in rows]), {"y": "number"})
    assert table.frame["y"].tolist() == [2, 6]
    assert table.dropped == {"units": 1, "comment": 2}


def test_workbook_by_position(read):
    for top in ([], [["when", "hs"]]):
        table = read(workbook(A=[*top, [date(2020, 1, 2), 1.5], [date(2020, 1, 3), 2]]), {"@2": "auto"})
        assert table.frame.to_dict("list") == {"hs" if top else "column_2": [1.5, 2]}


@pytest.mark.parametrize("clock", [time(14, 30), timedelta(hours=14.5), 1430])
def test_workbook_date_and_time(read, clock):
    table = read(workbook(A=[["d", "t"], [date(2020, 1, 2), clock]]), {"date": "date"}, date="d,t")
    assert table.frame["date"].tolist() == [pd.Timestamp("2020-01-02 14:30")]


@pytest.mark.parametrize("stamps", [[2020052214, 2020052324], [2020052214.0, 2020052324.0, None]])
def test_stamps_stored_as_numbers(read, stamps):
    expected = [pd.Timestamp("2020-05-22 14:00"), pd.Timestamp("2020-05-24")]
    for content in (parquet(t=stamps), workbook(A=[["t"], *([stamp] for stamp in stamps)])):
        assert read(content, {"t": "date"}).frame["t"].tolist() == expected
        assert read(content, {"t": "auto"}, date_format="%Y%m%d%H").frame["t"].tolist() == expected
        with pytest.warns(DataWarning, match="--date-format %Y%m%d%H"):
            read(content, {"t": "auto"})


@pytest.mark.parametrize(
    ("values", "kind", "expected"),
    [
        ([True, None, False], "auto", ["True", "False"]),
        (pd.to_timedelta([36, None, 6], unit="h"), "auto", [1.5, 0.25]),
        (pd.Categorical([10, None, 2]), "auto", ["10", "2"]),
        (pd.Categorical([10, None, 2]), "number", [10, 2]),
        (pd.Categorical(["1.5", "2"]), "auto", ["1.5", "2"]),
        (pd.Categorical(["1.5", "2"]), "number", [1.5, 2]),
        ([Decimal("1.10"), None, Decimal("2.30")], "auto", [1.1, 2.3]),
        ([Decimal("1.10"), None], "label", ["1.10"]),
        (np.float32([0.1]), "auto", [float(np.float32(0.1))]),
        (np.float32([0.1, np.nan]), "label", ["0.1"]),
        ([3.0, 1e15, 2.5], "label", ["3", "1000000000000000", "2.5"]),
        (pd.array([2**60 + 1, None]), "label", [str(2**60 + 1)]),
        (pd.period_range("2020-03", periods=1, freq="M"), "auto", [pd.Timestamp("2020-03-01")]),
        ([date(2020, 1, 2), None], "label", ["2020-01-02"]),
    ],
)
def test_parquet_means_what_the_data_frame_did(read, values, kind, expected):
    assert read(pd.DataFrame({"v": values}).to_parquet(), {"v": kind}).frame["v"].tolist() == expected


@pytest.mark.parametrize("levels", [["low", "mid", "high"], [2, 10, 11]])
def test_ordered_categories_keep_their_order(read, levels):
    frame = pd.DataFrame({"v": pd.Categorical([*levels[::-1], None], levels, ordered=True)})
    column = read(frame.to_parquet(row_group_size=2), {"v": "auto"}).frame["v"]
    assert column.cat.ordered and list(column.cat.categories) == column.tolist()[::-1] == list(map(str, levels))


@pytest.mark.parametrize(
    "index",
    [pd.RangeIndex(1990, 1996, 2, name="year"), pd.Index([5, 1, 2]), pd.date_range("2020", periods=3, name="t")],
)
def test_a_pandas_index_is_a_column(read, index):
    name = index.name or "index"
    content = pd.DataFrame({"y": [1, 2, 3]}, index).to_parquet()
    assert read(content, {name: "auto"}).frame[name].tolist() == index.tolist()
    assert read(content, {"@2": "auto"}).frame[name].tolist() == index.tolist()


def test_parquet_keeps_its_named_zone(read):
    times = pd.Series([*pd.date_range("2020-10-25 01:00", periods=4, freq="h", tz="Europe/Paris"), pd.NaT])
    table = read(pd.DataFrame({"t": times}).to_parquet(), {"t": "auto"})
    assert table.frame["t"].dt.hour.tolist() == [1, 2, 2, 3]
    assert table.zoned["t"].tolist() == times[:4].tolist()
    assert str(table.zoned["t"].dt.tz) == "Europe/Paris"


def test_packed_workbook_and_parquet(read):
    for content in (workbook(A=[["x", "y"], [1, 2]]), parquet(x=[1], y=[2])):
        with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
            archive.writestr("table", content)
        for packed in (buffer.getvalue(), gzip.compress(content)):
            assert read(packed).frame.to_numpy().tolist() == [[1, 2]]


@pytest.mark.parametrize(
    "settings", [{}, {"use_dictionary": False}, {"use_dictionary": False, "column_encoding": "DELTA_BYTE_ARRAY"}]
)
def test_the_size_limit_holds_for_unpacked_parquet(read, refusal, monkeypatch, settings):
    pq.write_table(pa.table({"g": ["a" * 1000] * 5000}), buffer := io.BytesIO(), **settings)
    assert len(read(buffer.getvalue(), {"g": "label"}).frame) == 5000
    monkeypatch.setattr(_table, "MAX_BYTES", 10**6)
    assert "limit" in refusal(buffer.getvalue(), {"g": "label"})
    assert "limit" in refusal(parquet(x=np.zeros(10**5), y=np.zeros(10**5)))


def test_repeated_parquet_text_is_measured_before_it_is_written_out(refusal):
    column = pa.DictionaryArray.from_arrays(np.zeros(10**4, np.int32), ["a" * 10**6])
    pq.write_table(pa.table({"g": column}), buffer := io.BytesIO(), store_schema=False, write_statistics=False)
    tracemalloc.start()
    assert "4 GiB" in refusal(buffer.getvalue(), {"g": "label"})
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50e6
