import io
import sys
from datetime import date, datetime

import numpy as np
import pandas as pd
import pytest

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
    expected = {"y": [1.5, 4], "day": days, "at": days, "g": ["1", "3"], "site": ["a", "b"]}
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
