import numpy as np
import pandas as pd
import pytest

from xqcvx.exceptions import DataWarning

pytestmark = pytest.mark.filterwarnings("error")

NUMBER, DATE, AUTO, LABEL = ({"v": kind} for kind in ("number", "date", "auto", "label"))


def column(cells, delimiter=";"):
    return f"i{delimiter}v\n" + "".join(f'{i}{delimiter}"{cell}"\n' for i, cell in enumerate(cells))


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["1.234,5", "2.000"], [1234.5, 2000]),
        (["1,234.5", "2,000"], [1234.5, 2000]),
        (["1,234", "1,234,567"], [1234, 1234567]),
        (["1,234", "0,125"], [1.234, 0.125]),
        (["1 234,5", "2\u202f000", "3\u00a0000"], [1234.5, 2000, 3000]),
        (["1'234.5", "12,34,567"], [1234.5, 1234567]),
        (["\u22121.5", "+2", "1e\u22123", ".5"], [-1.5, 2, 0.001, 0.5]),
        (["1,5E+03", "-2"], [1500, -2]),
        (["$1,200.50", "-$3"], [1200.5, -3]),
    ],
)
def test_number_spellings(read, cells, expected):
    assert read(column(cells), AUTO).frame["v"].tolist() == expected


def test_floats_read_back_exactly(read):
    values = (np.random.default_rng(1).normal(size=200) * np.logspace(-200, 200, 200)).tolist()
    assert read(column(values), NUMBER).frame["v"].tolist() == values


@pytest.mark.parametrize(
    ("cell", "delimiter", "point", "comma"),
    [("1,234", ",", 1234, 1.234), ("1.234", ";", 1.234, 1234), ("1.234", "\t", 1.234, 1234)],
)
def test_ambiguous_number_needs_the_option(read, refusal, cell, delimiter, point, comma):
    text = column([cell, "12"], delimiter)
    assert "--decimal" in refusal(text, NUMBER)
    assert read(text, NUMBER, decimal=".").frame["v"][0] == point
    assert read(text, NUMBER, decimal=",").frame["v"][0] == comma


def test_context_settles_the_decimal_mark(read):
    assert read("v,w\n1.234,1\n12,1\n", NUMBER).frame["v"][0] == 1.234
    assert read("v;w\n1.234;0,5\n12;1\n", NUMBER).frame["v"][0] == 1234
    with pytest.warns(DataWarning, match="--decimal"):
        assert read("v\tw\n1.234\t1\n2.345\t1\n", NUMBER).frame["v"][0] == 1.234


@pytest.mark.parametrize("cell", ["T", "<0.1", "1_000", "1,5", "1 2", "5%", "1e", "2²", "inf", "-Inf", "1e999"])
@pytest.mark.parametrize("kind", [NUMBER, AUTO])
def test_bad_number_is_reported_with_line_and_value(refusal, cell, kind):
    assert refusal(column(["0.5", "0.5", "2", cell, "3", cell]), kind).startswith(f"Line 5, column 'v': {cell!r}")


def test_mixed_currencies_are_refused(refusal):
    assert "currency" in refusal(column(["$5", "€6"]), NUMBER)


def test_frequent_text_among_numbers_is_not_a_label(refusal):
    assert "--na 'trace'" in refusal(column(["trace"] * 20 + [1, 2, 3]), AUTO)


def test_missing_spellings_are_counted(read):
    cells = ["", " ", "NA", "n/a", "#N/A", "NaN", "NULL", "None", "-", ".", "?"]
    assert read(column([*cells, 1]), NUMBER).dropped == {"missing v": len(cells)}


def test_labels_stay_text(read):
    cells = ["007", "7", "1.0", "None", "Na", "=1+1"]
    table = read(column([*cells, "NA"]), LABEL)
    assert table.frame["v"].tolist() == cells
    assert table.dropped == {"missing v": 1}
    assert read(column(["north", "south", "3"]), AUTO).kinds == {"v": "label"}


def test_declared_codes_match_by_value(read):
    table = read(column(["1,5", "-999", "-999,0", "-99,9", "T", "2"]), NUMBER, na=["-999", "-99.9", "T"])
    assert table.frame["v"].tolist() == [1.5, 2]


@pytest.mark.parametrize("code", ["-999", "-9999", "9999", "999.9", "-99", "-32768", "1e+20"])
def test_undeclared_code_warns(read, code):
    text = column([*np.random.default_rng(2).normal(10, 8, 300).round(1), code, code])
    with pytest.warns(DataWarning, match=r"2 rows \(first on line 302\)") as caught:
        assert len(read(text, NUMBER).frame) == 302
    assert f"--na {code}." in str(caught[0].message)
    assert len(read(text, NUMBER, na=[code]).frame) == 300


def test_code_inside_a_heavy_tail_warns(read):
    values = (100 * np.random.default_rng(3).pareto(1, 2000)).round(1)
    with pytest.warns(DataWarning, match="--na 999"):
        read(column([*values, *[999] * 40]), NUMBER)


@pytest.mark.parametrize(("low", "high"), [(980, 1040), (0, 100), (-9, 30), (900, 1000)])
def test_code_among_its_neighbours_does_not_warn(read, low, high):
    assert len(read(column(np.random.default_rng(4).integers(low, high, 2000)), NUMBER).frame) == 2000


@pytest.mark.parametrize(
    "layout",
    [
        *("%Y-%m-%d", "%Y/%m/%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d-%b-%Y", "%B %d, %Y", "%Y%m%d"),
        *(
            "%a, %d %b %Y",
            "%Y-%m-%dT%H:%M:%S",
            "%Y-%m-%d %H:%MZ",
            "%m/%d/%Y %I:%M %p",
            "%d.%m.%Y %H:%M:%S.%f",
        ),
    ],
)
def test_date_spellings(read, layout):
    dates = pd.date_range("1949-12-20", periods=60, freq="750min" if "%M" in layout else "D")
    assert read(column(dates.strftime(layout)), DATE).frame["v"].tolist() == dates.tolist()


@pytest.mark.parametrize("kind", [DATE, AUTO])
def test_day_and_month_are_never_guessed(read, refusal, kind):
    text = column(["01/01/2020", "01/02/2020", "01/03/2020"])
    message = refusal(text, kind)
    assert "Line 3" in message and "--date-order" in message
    assert read(text, kind, date_order="dmy").frame["v"].dt.month.tolist() == [1, 2, 3]
    assert read(text, kind, date_order="mdy").frame["v"].dt.day.tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["13/01/2020", "01/13/2020"], "one order"),
        (["2020-02-28", "2020-02-30"], "calendar"),
        (["2020-02-28", "today"], "not a date"),
        (["2020-02-28", "2020-02-28 25:00"], "impossible"),
        (["2020-02-28 10:00", "2020-02-28 11:00Z"], "time zone"),
        (["2020-02-28", "13/01/20"], "--date-format"),
        (["2020-02-28", "43831"], "day number"),
    ],
)
def test_bad_date_is_reported(refusal, cells, expected):
    message = refusal(column(cells), DATE)
    assert message.startswith("Line 3") and expected in message


def test_the_end_of_the_day(read):
    assert read(column(["2020-12-31 24:00"]), AUTO).frame["v"][0] == pd.Timestamp("2021-01-01")


def test_date_format(read, refusal):
    text = column(["20200102", "20200304"])
    with pytest.warns(DataWarning, match="--date-format"):
        read(text, AUTO)
    assert read(text, AUTO, date_format="%Y%d%m").frame["v"].dt.month.tolist() == [2, 4]
    assert "does not fit" in refusal(text, DATE, date_format="%d/%m/%Y")
    assert "not valid" in refusal(text, DATE, date_format="%Q")
    with pytest.warns(DataWarning, match="2068"):
        read(column(["01/02/68"]), DATE, date_format="%d/%m/%y")


def test_spreadsheet_day_numbers_warn(read):
    with pytest.warns(DataWarning, match="day number"):
        read("Date\n43831\n43832\n", {"date": "auto"})
    assert read("loss\n43831\n43832\n", {"loss": "auto"}).kinds == {"loss": "number"}


def test_ledger_negatives_are_read_with_a_warning(read):
    with pytest.warns(DataWarning, match="negative"):
        assert read(column(["($1,200.5)", "3-", "4"]), NUMBER).frame["v"].tolist() == [-1200.5, -3, 4]


def test_labels_that_differ_only_in_case_warn(read):
    with pytest.warns(DataWarning, match="'Bern' and 'BERN'"):
        assert read(column(["Bern", "BERN"]), LABEL).frame["v"].nunique() == 2


def test_stray_byte_matters_only_in_a_requested_column(read, refusal):
    content = "été,v\n1,a".encode() + b"\xff\n"
    assert read(content, {"été": "number"}).frame["été"].tolist() == [1]
    assert refusal(content, LABEL).startswith("Line 2, column 'v'")
    assert "Line 3 holds a NUL" in refusal("v\n1\n2\x003\n", NUMBER)


@pytest.mark.parametrize(("typical", "code"), [(150, 99), (1000, 999)])
def test_a_record_that_is_partly_rounded_has_no_code(read, typical, code):
    flows = np.random.default_rng(5).lognormal(np.log(typical), 0.1 if code > 99 else 0.5, 8000)
    flows = [*flows[:7000].round(), *flows[7000:].round(2)]
    assert code in read(column(flows), NUMBER).frame["v"].tolist()
    with pytest.warns(DataWarning, match=f"--na {code}"):
        read(column(flows + [code] * 600), NUMBER)


def test_a_column_of_little_but_a_code_warns(read):
    with pytest.warns(DataWarning, match="-999 in 2 rows"):
        read(column([-999, 0, -999]), NUMBER)


def test_an_error_carries_the_warnings_that_came_before_it(read):
    with pytest.raises(ValueError, match="not a number") as caught:
        read("x,y\n1,2\n2,3\n-999,oops\n")
    assert "-999 in 1 row" in caught.value.__notes__[0]
