import pytest

from xqcvx.exceptions import DataWarning

pytestmark = pytest.mark.filterwarnings("error")

SECOND = {"@2": "number"}


@pytest.mark.parametrize(
    "text",
    [
        *("1,2.5\n3,4\n", "1;2,5\n3;4\n", "1,5 2,5\n3,5 4,0\n", " 1  2.5\n 3  4\n", "New York\t2.5\nLos Angeles\t4\n"),
        *("2020-01-01 00:00,2.5\n2020-01-01 01:00,4\n", "NA,2.5\n3,4\n", "T,2.5\n3,4\n", "#1,2.5\n#2,4\n"),
        *("# made up\n1 2.5\n3 4\n", "Wave heights\n\n1,2.5\n3,4\n"),
    ],
)
def test_a_file_without_a_header_keeps_its_first_row(read, text):
    table = read(text, SECOND)
    assert table.frame.to_dict("list") == {"column_2": [2.5, 4]}
    assert table.rows_read == text.count("\n")
    assert read(text, {"column_2": "number"}).frame.equals(table.frame)


@pytest.mark.parametrize(
    "top", ["x,y", ",y", "Title\nx,y", "Title,\nx,y", "#x,y", "x,y,", "# a, b\nx,y", "T,y", "x,y\n# a, b"]
)
def test_a_position_finds_the_header(read, top):
    assert read(f"{top}\n1,2.5\n3,4\n", SECOND).frame.to_dict("list") == {"y": [2.5, 4]}


@pytest.mark.parametrize("top", ["0,1", "2019,2020", "depth,10"])
def test_a_header_of_numbers_warns(read, top):
    text = f"{top}\n1,2.5\n3,4\n"
    with pytest.warns(DataWarning, match="--header-line 1"):
        assert len(read(text, SECOND).frame) == 3
    assert len(read(text, SECOND, header_line=1).frame) == 2


@pytest.mark.parametrize("text", ["y\n1,5\n2,25\n", "x y\n1 5 6\n2 7 8\n"])
def test_a_short_header_is_not_silently_a_title(read, text):
    with pytest.warns(DataWarning, match="by name"):
        assert read(text, SECOND).dropped == {"title": 1}


def test_names_of_columns_taken_by_position(read, refusal):
    table = read(",q,q,column_1\n1,2,3,4\n", {"@1": "auto", "@3": "auto", "column_1": "auto", "@4": "label"})
    assert table.frame.to_dict("list") == {"column_1_": [1], "column_3": [3], "column_1": [4]}
    assert read("@2,y\n1,2\n", SECOND).frame.to_dict("list") == {"@2": [1]}
    assert "no column 'column_2'" in refusal("x,y\n1,2\n", {"column_2": "number"})
    assert "2 columns" in refusal("x,y\n1,2\n", {"@3": "number"})
    assert "counted from @1" in refusal("x,y\n1,2\n", {"@0": "number"})
    assert "positions such as @2" in refusal("1,2\n3,4\n")


@pytest.mark.parametrize("delimiter", [" ", ",", "\t", ";"])
@pytest.mark.parametrize("names", [("1", "2"), ("7", "3"), ("Mazda RX4", "Fiat")])
def test_row_names_as_r_quotes_them(read, delimiter, names):
    text = f'"x","y"\n"{names[0]}",5,6\n"{names[1]}",7,8\n'.replace(",", delimiter)
    for columns in (None, {"@2": "auto", "@3": "auto"}):
        table = read(text, columns)
        assert table.frame.to_dict("list") == {"x": [5, 7], "y": [6, 8]}
        assert any("row name" in note for note in table.notes)


@pytest.mark.parametrize("delimiter", [" ", ","])
def test_row_names_beside_one_column(read, delimiter):
    assert read(f'"y"\n"1"{delimiter}500\n"2"{delimiter}600\n', {"y": "number"}).frame["y"].tolist() == [500, 600]


@pytest.mark.parametrize("text", ["x y\n1 5 6\n2 7 8\n", "x,y\na,5,6\nb,7,8\n"])
def test_unquoted_row_names_warn(read, text):
    with pytest.warns(DataWarning, match="row name"):
        assert read(text).frame.to_dict("list") == {"x": [5, 7], "y": [6, 8]}


def test_row_names_and_trailing_delimiters(read):
    assert read('"x","y",\n"1",5,6,\n"2",7,8,\n').frame.to_dict("list") == {"x": [5, 7], "y": [6, 8]}
    assert read('"x","y"\n"1","5",\n"2","7",\n').frame.to_dict("list") == {"x": [1, 2], "y": [5, 7]}
    with pytest.warns(DataWarning, match="row names"):
        read('"x","y"\n"1",5,\n"2",7,\n')


@pytest.mark.parametrize(
    "text",
    [
        "x y\n1.5 5 6\n2.5 7 8\n",
        "x y\na 5 6\na 7 8\n",
        "x y\n2020-01-01 00:00 6\n2020-01-02 00:00 8\n",
        "x,y\n1,5,\n2,7,a\n",
    ],
)
def test_other_extra_cells_are_refused(refusal, text):
    assert "has 3 cells" in refusal(text)


@pytest.mark.parametrize("code", ["y=99", "Y = 99.0", "@2=99"])
def test_a_code_for_one_column(read, code):
    table = read("x,y,z\n99,1,0\n2,99,0\n", na=[code, "z=0"])
    assert (table.frame.to_numpy().tolist(), table.dropped) == ([[99, 1]], {"missing y": 1})


def test_codes_and_names_with_an_equals_sign(read, refusal):
    assert len(read("x,y\n1,<=0.1\n2,flag=9\n3,4\n", na=["<=0.1", "flag=9", ">=5"]).frame) == 1
    assert len(read("p=1,g\n9,a\n3,b\n4,c\n", {"p=1": "auto", "g": "label"}, na=["p=1=9", "g=b"]).frame) == 1
    assert "names no column of the file. The nearest names are: 'wind'" in refusal("x,y,wind\n1,2,3\n", na=["wnd=9"])
