import io
import os
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from xqcvx.exceptions import DataWarning
from xqcvx.files import ReadOptions, _table, read_table

pytestmark = pytest.mark.filterwarnings("error")

CLEAN = "x,y,site\n1,-2.5,a\n2,1234.5,b\n3,7,c\n"
VALUES = [[1, -2.5], [2, 1234.5], [3, 7]]
SAME_TABLE = {
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    **{repr(end): CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n", ",\n")},
    **{repr(gap): CLEAN.replace(",", gap) for gap in ("\t", ";", "|", " , ", "   ", "\u00a0,")},
    "no final newline": CLEAN.strip(),
    "decimal comma": CLEAN.replace(",", ";").replace(".", ","),
    "declared delimiter": "sep=:\n" + CLEAN.replace(",", ":"),
    "title": "x and y, by site\n\n" + CLEAN,
    "padded title": "x,,\n,,\n" + CLEAN,
    "title with an open quote": '"Rain\n' + CLEAN,
    "commented header": "# " + CLEAN,
    "numpy.savetxt": "# " + CLEAN.replace(",", " "),
    "case and spaces": CLEAN.replace("x,y", " X , Y "),
    "trailing delimiter on rows": "x,y\n1,-2.5,\n2,1234.5,\n3,7,\n",
    "trailing delimiter on header": CLEAN.replace("site", "site,"),
    "index column": ",x,y\n0,1,-2.5\n1,2,1234.5\n2,3,7\n",
    "unused duplicates": "x,q,y,q\n1,a,-2.5,a\n2,a,1234.5,a\n3,a,7,a\n",
    "quotes": '"x", "y"\n"1" , "-2.5"\n"2","1,234.5"\n3,7\n',
}


@pytest.mark.parametrize("content", SAME_TABLE.values(), ids=SAME_TABLE)
def test_untidy_file_reads_as_the_clean_one(read, content):
    assert read(content).frame.to_numpy().tolist() == VALUES


def test_every_row_is_accounted_for(read):
    text = 'Title\nX,y,note\n1,2,"two\nlines"\n\n,3,a\nNA,NA,a\n# remark\nX,y,note\n4,,a\n5,6,\n'
    table = read(text)
    assert table.names == {"x": "X", "y": "y"}
    assert table.lines.tolist() == [3, 11]
    assert table.dropped == {
        "empty row": 1,
        "comment": 1,
        "repeated header": 1,
        "missing X": 2,
        "missing y": 1,
    }
    assert table.rows_read == 8
    assert "Dropped 6 of 8 rows" in table.notes[-1]


def test_incomplete_rows_can_be_kept(read):
    table = read("x,g\n1,a\n,b\n3,\n", {"x": "number", "g": "label"}, keep_incomplete=True)
    assert table.complete.tolist() == [True, False, False]
    assert table.frame.isna().to_numpy().tolist() == [[False, False], [True, False], [False, True]]
    assert table.dropped == {}


def test_a_label_that_starts_with_a_hash_is_data(read):
    assert read("g,x,y\n#1,1,2\n#2,3,4\n").lines.tolist() == [2, 3]


def test_one_column_with_decimal_commas(read):
    assert read("y\n1,5\n2,25\n3\n", {"y": "number"}).frame["y"].tolist() == [1.5, 2.25, 3]


def test_header_far_down(read, refusal):
    text = "remark\n" * 300 + CLEAN
    assert "--header-line" in refusal(text)
    assert read(text, header_line=301).lines.tolist() == [302, 303, 304]


@pytest.mark.parametrize(
    ("name", "encoding"),
    [("Température", "cp1252"), ("Осадки", "cp1251"), ("Srážky ř", "cp1250"), ("気温", "cp932")],
)
def test_requested_name_settles_the_code_page(read, name, encoding):
    table = read(f"x,{name}\n1,2\n".encode(encoding), {name: "number"})
    assert table.frame.to_dict("list") == {name: [2]}


def test_labels_in_a_guessed_code_page_warn(read):
    content = "g\nŁódź\n".encode("cp1250")
    with pytest.warns(DataWarning, match="--encoding"):
        read(content, {"g": "label"})
    assert read(content, {"g": "label"}, encoding="cp1250").frame["g"].tolist() == ["Łódź"]


def test_rows_joined_by_stray_quotes_warn(read):
    with pytest.warns(DataWarning, match="Lines 2 to 3"):
        read('x,y,note\n1,2,"\n3,4,"\n5,6,a\n')


def test_total_row_warns(read):
    with pytest.warns(DataWarning, match="line 4.*total"):
        read("site,x,y\na,1,2\nb,3,4\nTotal,4,6\n")


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("", "empty"),
        (" \n\n", "empty"),
        ("x,y\n", "no rows"),
        ("x,y\n1,\n2,NA\n", "'y' has no values"),
        ("x,y\n1,\n,2\n", "No row has a value in all"),
        ("x,y\n1,2\n3\n5,6\n", "Line 3 has 1 cell,"),
        ("x,y\n1,2\n3,4,5\n5,6\n", "Line 3 has 3 cells"),
        ("x,y\n1,2,5\n3,4,5\n", "Line 2 has 3 cells"),
        ("x,y,z\n1,2,\n1,5,2,\n5,6,\n", "Line 3 has 4 cells"),
        ("x,y,y\n1,2,3\n", "column 2 ('y') and column 3 ('y')"),
        ('x,y,z\n1,2,a\n3,4,"b\n5,6,c\n', "Line 3 opens a quotation mark"),
        pytest.param('x,y\n1,"2\n' + "3,4\n" * 50_000, "Line 2 has a cell that is too long", id="long"),
        pytest.param(np.random.default_rng(0).bytes(5000), "binary", id="junk"),
        pytest.param(b"\x28\xb5\x2f\xfd", "compressed", id="zstd"),
        (b"\xd0\xcf\x11\xe0rest", ".xls"),
        pytest.param(",".join(f"c{i}" for i in range(10_001)) + "\n", "10,000 columns", id="wide"),
    ],
)
def test_bad_file_is_refused(refusal, content, expected):
    assert expected in refusal(content)


@pytest.mark.parametrize("text", ["Title\nday;rainfall;wind\n1;2,5;3,5\n", ",rainfall,wind\n0,a,b\n"])
def test_unknown_column_lists_the_nearest(refusal, text):
    assert "nearest names are: 'rainfall'." in refusal(text, {"rainfal": "number"})


def test_exact_name_wins_over_letter_case(read):
    assert read("x,Y,y\n1,2,3\n").frame["y"].tolist() == [3]


@pytest.mark.parametrize(
    "option",
    [{"decimal": ";"}, {"delimiter": "ab"}, {"encoding": "nope"}, {"date_order": "x"}, {"header_line": 0}],
)
def test_bad_option_names_its_flag(option):
    with pytest.raises(ValueError, match="--" + next(iter(option)).replace("_", "-")):
        ReadOptions(**option)


def test_missing_file_and_folder(tmp_path):
    with pytest.raises(ValueError, match=r"Cannot read.*absent\.csv"):
        read_table(tmp_path / "absent.csv", {"x": "number"})
    with pytest.raises(ValueError, match="folder"):
        read_table(tmp_path, {"x": "number"})


def test_standard_input(monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(CLEAN.encode("utf-16"))))
    assert read_table("-", {"x": "auto", "y": "auto"}).frame.to_numpy().tolist() == VALUES


def test_endless_input_stops_at_the_row_limit(monkeypatch):
    endless = SimpleNamespace(read=lambda size: b"1\n" * (size // 2))
    monkeypatch.setattr(sys, "stdin", SimpleNamespace(isatty=lambda: False, buffer=endless))
    with pytest.raises(ValueError, match="20,000,000 rows"):
        read_table("-", {"x": "number"})


def test_row_limit_is_inclusive(read, refusal, monkeypatch):
    monkeypatch.setattr(_table, "MAX_ROWS", 3)
    assert read(CLEAN).rows_read == 3
    assert "limit" in refusal(CLEAN + "4,5,d")


@pytest.mark.parametrize("name", ["beijing_pm25", "boulder_precipitation", "fort_collins_tmax"])
def test_real_files_agree_with_pandas_and_raise_no_alarm(name):
    path = Path(os.environ.get("XQCVX_DATA") or Path(__file__).parents[3] / "shared/data") / f"{name}.csv"
    if not path.exists():
        pytest.skip(f"{name}.csv is not in the folder that XQCVX_DATA names")
    expected = pd.read_csv(path)
    if "date" in expected:
        expected["date"] = pd.to_datetime(expected["date"]).astype("datetime64[us]")
    table = read_table(path, dict.fromkeys(expected, "auto"), keep_incomplete=True)
    pd.testing.assert_frame_equal(table.frame, expected, check_dtype=False, rtol=1e-14, atol=0)
