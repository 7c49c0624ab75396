import pytest

from xqcvx.exceptions import DataWarning

pytestmark = pytest.mark.filterwarnings("error")

Y = {"y": "number"}


@pytest.mark.parametrize("delimiter", [",", ";", "\t", "|", " "])
@pytest.mark.parametrize("mark", ["#", "# ", "  #", "##"])
@pytest.mark.parametrize("firsts", [("2020-01-01", "2020-01-02"), ("1", "2"), ("a", "a"), ("S01", "S02")])
def test_a_row_commented_out_is_dropped(read, delimiter, mark, firsts):
    rows = [("k", "y"), (mark + firsts[1], "480"), (firsts[0], "1.5"), (mark + firsts[1], "480"), (firsts[0], "2.5")]
    table = read("\n".join(map(delimiter.join, rows)), Y)
    assert table.frame["y"].tolist() == [1.5, 2.5]
    assert (table.lines.tolist(), table.positions.tolist(), table.dropped) == ([3, 5], [0, 1], {"comment": 2})


def test_comments_that_fill_the_first_rows(read):
    table = read("x,y\n" + "#1.5,480\n" * 300 + "2.5,3\n")
    assert (table.frame["y"].tolist(), table.dropped) == ([3], {"comment": 300})


def test_comments_among_labels_that_all_start_with_a_hash(read):
    table = read("g,y\n#ff0000,1\n# checked, twice\n##00ff00,480\n#00ff00,2\n", Y)
    assert (table.frame["y"].tolist(), table.dropped) == ([1, 2], {"comment": 2})


@pytest.mark.parametrize("cell", ["#N/A", "#DIV/0!"])
def test_a_spreadsheet_error_is_no_comment(read, cell):
    assert read(f"x,y\n1,1\n{cell},2\n3,3\n", Y).frame["y"].tolist() == [1, 2, 3]


@pytest.mark.parametrize(("cell", "kept"), [("#1", True), ("#ff0000", True), ("#green", False)])
def test_a_hash_among_other_labels_warns(read, cell, kept):
    with pytest.warns(DataWarning, match=f"Line 3 starts with '{cell}' and was {'kept' if kept else 'dropped'}"):
        assert len(read(f"g,y\nred,1\n{cell},2\nblue,3\n", Y).frame) == 2 + kept


AGENCIES = {
    "buoy": ("#YY  MM DD WSPD y\n#yr  mo dy m/s  m\n2020 01 02 5.5 1.5\n2020 01 03 6.5 2.5\n", 5, 1),
    "gauge": ("# notes\nagency\tday\ty\n5s\t20d\t14n\nXX\t2020-01-02\t1.5\nXX\t2020-01-03\t2.5\n", 3, 1),
    "server": ("id,time,lat,salt,y\n,UTC,degrees_north,1e-3,m\na,2020-01-02,5,35,1.5\na,2020-01-03,5,35,2.5\n", 5, 1),
    "logger": (
        '"TOA5","site","CR1000"\n"TIMESTAMP","RECORD","y"\n"TS","RN","Deg C"\n"","","Avg"\n'
        '"2020-01-02 00:00:00",0,1.5\n"2020-01-02 01:00:00",1,2.5\n',
        3,
        2,
    ),
    "brackets": ("x;y\n[-];(furlongs)\n1;1,5\n2;2,5\n", 2, 1),
    "powers": ("x,y\nW m-2,m³/s\n1,1.5\n2,2.5\n", 2, 1),
}


@pytest.mark.parametrize(("text", "position", "count"), AGENCIES.values(), ids=AGENCIES)
def test_units_are_skipped_and_counted(read, text, position, count):
    for name in ("y", f"@{position}"):
        table = read(text, {name: "auto"})
        assert (table.frame.to_dict("list"), table.dropped) == ({"y": [1.5, 2.5]}, {"units": count})


def test_units_repeat_with_the_header(read):
    table = read(AGENCIES["buoy"][0] * 2, Y)
    assert (len(table.frame), table.dropped) == (4, {"units": 2, "repeated header": 1})


def test_unknown_units_warn(read):
    with pytest.warns(DataWarning, match="Line 2.*units"):
        assert read("x,y\nBeaufort,fathoms\n1,2\n3,4\n").lines.tolist() == [3, 4]


@pytest.mark.parametrize(
    "row", ["a,1,T", "z,NA,T", "z,T,T", "z,NA,1.2x", "z,l.5,O.5", "a,NA,m", "b,,m", "z,1,m", "z,,oops"]
)
def test_a_faulty_first_row_is_neither_units_nor_a_header(refusal, row):
    body = f"{row}\na,1,2\nb,3,4\n"
    assert refusal(f"g,x,y\n{body}", Y).startswith("Line 2, column 'y'")
    if row != "z,,oops":
        assert refusal(body, {"@3": "number"}).startswith("Line 1, column 'column_3'")


def test_one_letter_beside_other_text_is_no_unit(refusal):
    assert refusal("x,y\nNA,m\n1,2\n").startswith("Line 2, column 'y'")


def test_a_first_row_of_missing_values_is_data(read):
    assert read("x,y\nNA,-\n1,2\n").dropped == {"missing x": 1}
    assert read("NA,NA\n1,2\n3,4\n", {"@2": "number"}).dropped == {"missing column_2": 1}
    assert read("x,y\nm,m\n1,2\n", na=["m"]).dropped == {"missing x": 1}
