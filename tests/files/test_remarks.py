"""Footers and remarks are set aside and counted, and a faulty observation is never taken for one."""

import warnings

import pytest

from xqcvx.exceptions import DataWarning

pytestmark = pytest.mark.filterwarnings("error")

Y = {"y": "number"}
VALUES = [day + 0.5 for day in range(1, 9)]
LAYOUTS = {
    "dates first": ("day,site,y", "2020-01-0{0},Avon,{0}.5"),
    "labels first": ("site,day,y", "Avon,2020-01-0{0},{0}.5"),
    "spaces": ("yr mo y", "2020 {0} {0}.5"),
    "one column": ("y", "{0}.5"),
}
TABLES = {name: "\n".join([head, *map(row.format, range(1, 9)), ""]) for name, (head, row) in LAYOUTS.items()}
FOOTERS = [
    "LICENCE\nFree to use, copy, and share\n",
    "Source: the river board\n",
    "* estimated from levels\n1) gauge moved\n",
    "----------\nEnd of file\n\n",
    "Checked by us,,\n",
    "```\n",
]


@pytest.mark.parametrize("table", TABLES)
@pytest.mark.parametrize("footer", FOOTERS)
def test_a_footer_is_counted(read, table, footer):
    count = len(footer.strip().splitlines())
    found = read(f"{TABLES[table]}\n{footer}", Y)
    assert (found.frame["y"].tolist(), found.dropped["footer"]) == (VALUES, count)
    assert found.rows_read == 9 + footer.count("\n") and any("line 11" in note for note in found.notes)


@pytest.mark.parametrize("table", ["dates first", "labels first", "spaces"])
@pytest.mark.parametrize("footer", FOOTERS)
def test_a_footer_with_no_empty_row_above_it_warns(read, table, footer):
    with pytest.warns(DataWarning, match="from line 10 on .* footer"):
        assert read(TABLES[table] + footer, Y).dropped["footer"] == len(footer.strip().splitlines())


@pytest.mark.parametrize("n_rows", [198, 199, 200, 399, 601])
def test_a_footer_below_any_number_of_rows(read, n_rows):
    found = read("x,y\n" + "".join(f"{i},{i}\n" for i in range(n_rows)) + "\nNOTES\nNone so far\n")
    assert (found.frame["y"].tolist(), found.dropped) == (list(range(n_rows)), {"empty row": 1, "footer": 2})


def test_a_footer_with_a_number_is_no_observation_and_warns(read):
    with pytest.warns(DataWarning, match="Downloaded in 2021"):
        assert read(TABLES["spaces"] + "\nDownloaded in 2021\n", Y).frame["y"].tolist() == VALUES


@pytest.mark.parametrize(
    ("table", "ending"),
    [
        ("dates first", "2020-01-03,Avon"),
        ("dates first", "2020-0"),
        ("dates first", "2020-01-03,Avon,broken"),
        ("dates first", "Second part\n2020-01-03,Avon,3.5"),
        ("dates first", "NOTES\n1,2,3,4"),
        ("labels first", "Av"),
        ("labels first", "Exe,2020-01-03"),
        ("spaces", "2020 3"),
        ("spaces", "2020 3 Provisional"),
        ("one column", "broken"),
    ],
)
def test_a_faulty_last_row_is_no_footer(refusal, table, ending):
    assert refusal(TABLES[table] + ending, Y).startswith("Line 10")


def test_a_last_row_with_only_a_label_is_data(read):
    assert read(TABLES["labels first"] + "Exe,,\n", Y).dropped == {"missing y": 1}


@pytest.mark.parametrize("delimiter", [" ", ",", "\t"])
@pytest.mark.parametrize(("remark", "count"), [("Provisional", 1), ("E", 3), ("*", 3), ("moved in 2020", 1)])
def test_a_remark_after_the_last_cell(read, delimiter, remark, count):
    rows = [f"2020 {month} {month}.5{f' {remark}' * (month > 4 - count)}" for month in range(1, 5)]
    with pytest.warns(DataWarning, match=f"last cell in {count} rows?, first .* on line {6 - count}"):
        found = read("\n".join(["yr mo y", *rows]).replace(" ", delimiter), Y)
    assert (found.frame["y"].tolist(), found.dropped) == ([1.5, 2.5, 3.5, 4.5], {})


@pytest.mark.parametrize(
    "text",
    [
        "y town\n1 Bath\n2 Ely\n3 New York\n",
        "y town\n1 Bath\n2 Ely\n3 5 Mile\n",
        "town y\nBath 1\nEly 2\nRoute 66 3\n",
        "town y\nBath 1\nEly 2\nRoute 66 NA\n",
        "town y\nBath 1\nEly 2\nRoute 66 trace\n",
        "x,y\n1,1\n2,2\n3,3,5,checked\n",
    ],
)
def test_cells_that_have_moved_are_no_remark(refusal, text):
    assert refusal(text, Y).startswith("Line 4 has")


@pytest.mark.parametrize("date", ["ca. 1850", "Winter 1947", "unknown year", "Marhc 2020"])
def test_a_whole_row_whose_date_is_in_words_is_an_observation(read, refusal, date):
    text = f"{TABLES['dates first']}\n{date},Avon,900\n\nSource: the river board\n"
    with pytest.warns(DataWarning, match="kept as data"):
        assert read(text, Y).frame["y"].tolist() == [*VALUES, 900]
    assert refusal(text, {"day": "date"}).startswith("Line 11")


def test_statistics_below_an_empty_row_are_a_footer(read):
    with pytest.warns(DataWarning, match="2 rows, starting 'Mean 5'"):
        assert read(TABLES["dates first"] + "\nMean,,5\nMax,,8.5\n", Y).frame["y"].tolist() == VALUES


def test_a_last_station_whose_values_are_in_a_column_that_starts_blank(read):
    found = read("site,level,y\n" + "Avon,1,\n" * 250 + "Exe at Thorverton,,55\n" * 3, Y)
    assert (found.frame["y"].tolist(), found.dropped) == ([55] * 3, {"missing y": 250})


@pytest.mark.parametrize(
    "row", ["Exe;2020-01-09;9.5", "Exe\t2020-01-09\tNA", "Exe 2020-01-09 9.5", '"Exe,2020-01-09,9.5"']
)
def test_a_row_with_another_delimiter_is_no_footer(refusal, row):
    assert refusal(f"{TABLES['labels first']}\n{row}\n", Y).startswith("Line 11 has 1 cell")


@pytest.mark.parametrize("words", ["over 500", "500 cubic metres"])
def test_a_footer_that_may_be_a_value_in_words_warns(read, words):
    with pytest.warns(DataWarning, match=words):
        read(f"{TABLES['one column']}\n{words}\n", Y)


@pytest.mark.parametrize("rest", ["E+03", "million", "K", "PM"])
def test_the_rest_of_a_value_is_no_remark(refusal, rest):
    assert refusal(f"{TABLES['spaces']}2020 9 1.5 {rest}\n", Y).startswith("Line 10 has 4 cells")


@pytest.mark.parametrize(
    "text",
    [
        "y site\n1 10.5 Avon\n2 20.5 Exe\n3 30.5 Wye\n4 40.5\n",
        '"y" "site"\n"1" 10.5 \n"2" 20.5 "Exe"\n"3" 30.5 \n',
        "y,site\n1,10.5,Avon,\n2,20.5,Exe,\n3,30.5,Wye,\n",
        "y,site\n1,10.5,\n2,20.5,Exe\n3,30.5,\n",
        "y,site\n4,10.5,Avon\n7,20.5,\n9,30.5,Wye\n",
    ],
)
def test_a_label_after_row_names_is_no_remark(refusal, text):
    # If it were one, the row numbers would be read as y.
    assert "cells, but" in refusal(text, Y)


@pytest.mark.parametrize("footer", ["Source: us", "Source: river board"])
def test_a_footer_does_not_hide_row_names(read, footer):
    text = f'"y" "site"\n"1" 10.5 "Avon"\n"2" 20.5 "Exe"\n"3" 30.5 "Wye"\n\n{footer}\n'
    assert read(text, Y).frame["y"].tolist() == [10.5, 20.5, 30.5]


@pytest.mark.parametrize("delimiter", [" ", ","])
@pytest.mark.parametrize("footer", ["End of file", "Saved in 2021"])
def test_a_footer_does_not_join_row_names_to_their_values(read, delimiter, footer):
    rows = "".join(f'"{i}"{delimiter}10{i}.5\n' for i in (1, 2, 3))
    with warnings.catch_warnings(action="ignore"):
        assert read(f'"y"\n{rows}\n{footer}\n', Y).frame["y"].tolist() == [101.5, 102.5, 103.5]


@pytest.mark.parametrize(
    ("above", "is_kept"), [("1,5\n2,6\n\n", False), ("1,5\n2,6\n", True), ("Avon,5\nExe,6\n\n", True)]
)
def test_a_citation_never_passes_for_an_observation_in_silence(read, above, is_kept):
    with pytest.warns(DataWarning, match="Source: Smith.*footer"):
        assert (2020 in read(f"x,y\n{above}Source: Smith, 2020\n", Y).frame["y"].tolist()) == is_kept


def test_two_citations_that_are_kept_warn_too(read):
    with pytest.warns(DataWarning, match="Updated: May.*kept as data"):
        read("x,y\n1,5\n2,6\n3,7\nSource: Smith, 2020\nUpdated: May, 2021\n", Y)
