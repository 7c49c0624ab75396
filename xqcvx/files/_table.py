"""What the reader takes and returns, and what its parts pass to each other."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Literal

if TYPE_CHECKING:
    import numpy as np
    import pandas as pd

    from xqcvx.files._zones import Times

Kind = Literal["number", "label", "date", "auto"]

MAX_ROWS = 20_000_000
MAX_COLUMNS = 10_000
MAX_BYTES = 4 * 2**30

_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";", "pipe": "|"}


@dataclass(frozen=True)
class ReadOptions:
    r"""Settings for what a file leaves ambiguous. Each mirrors the command-line flag of its name.

    Parameters
    ----------
    na : sequence of str, default ()
        Missing-value codes: "-999" for every column, or "hs=99" for one.
    encoding : str, optional
        Such as "cp1251". A byte-order mark in the file overrides it.
    delimiter : str, optional
        One character, "tab" or "space".
    decimal : {".", ","}, optional
        The decimal mark. The other one then separates thousands.
    date_order : {"dmy", "mdy"}, optional
        For dates such as 01/02/2024.
    date_format : str, optional
        Any other layout of dates, in `strptime` codes.
    sheet : str, optional
        A workbook's sheet: its name, or its number from 1.
    header_line : int, optional
        The line of the column names, from 1.
    date : str, optional
        The columns to build one called "date" from, such as "YY,MM,DD,hh".

    Examples
    --------
    >>> from pathlib import Path
    >>> from xqcvx.files import ReadOptions, read_table
    >>> _ = Path("buoy.txt").write_text("YY MM DD hs\n2024 01 30 1.5\n2024 01 31 99\n")
    >>> options = ReadOptions(date="YY,MM,DD", na=["hs=99"])
    >>> read_table("buoy.txt", {"date": "date", "hs": "number"}, options).frame
            date   hs
    0 2024-01-30  1.5
    """

    na: Sequence[str] = ()
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    date_format: str | None = None
    sheet: str | None = None
    header_line: int | None = None
    date: str | None = None

    def __post_init__(self) -> None:
        codes = [self.na] if isinstance(self.na, str) else self.na or ()
        object.__setattr__(self, "na", tuple(str(code).strip() for code in codes))
        if self.date is not None and not isinstance(self.date, str):
            object.__setattr__(self, "date", ",".join(self.date))
        if self.delimiter is not None:
            delimiter = _DELIMITER_NAMES.get(self.delimiter.lower(), self.delimiter)
            if len(delimiter) != 1 or delimiter in '"\r\n':
                raise ValueError(f"--delimiter must be one character, 'tab' or 'space', not {delimiter!r}.")
            object.__setattr__(self, "delimiter", delimiter)
        if self.encoding is not None:
            try:
                "a".encode(self.encoding)
            except (LookupError, UnicodeError):
                raise ValueError(
                    f"--encoding {self.encoding!r} is unknown. Use a name such as utf-8, utf-16 or cp1252."
                ) from None
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"--decimal must be '.' or ',', not {self.decimal!r}.")
        if self.date_order not in (None, "dmy", "mdy"):
            raise ValueError(f"--date-order must be dmy or mdy, not {self.date_order!r}.")
        if self.date_order and self.date_format:
            raise ValueError("Give --date-order or --date-format, not both.")
        if self.date_format is not None and "%" not in self.date_format:
            raise ValueError(f"--date-format takes codes such as '%d/%m/%Y', not {self.date_format!r}.")
        if self.header_line is not None and self.header_line < 1:
            raise ValueError(f"--header-line counts from 1, so it cannot be {self.header_line}.")


@dataclass(frozen=True, eq=False)
class Table:
    r"""The requested columns of a file, with an account of every row.

    Attributes
    ----------
    frame : DataFrame
        The columns under the file's own trimmed names, as float64, naive datetime64 or str. Times are local
        clock times. The labels of an ordered Parquet category are an ordered Categorical.
    names : dict of str to str
        The column of `frame` for each requested name.
    kinds : dict of str to Kind
        What each column of `frame` was read as. Never "auto".
    lines : ndarray
        For each row of `frame`, its line in a text file or its row in a sheet or Parquet file, from 1.
    positions : ndarray
        For each row of `frame`, its place among the rows of data, from 0. Rows that lack a value have a
        place too; empty rows and comments do not.
    complete : ndarray
        For each row of `frame`, whether it has every value. All true without `keep_incomplete`.
    rows_read : int
        Rows below the header, or all rows if there is none: `len(frame) + sum(dropped.values())`.
    dropped : dict of str to int
        Rows dropped, by cause. A row counts once, under its first cause.
    notes : tuple of str
        Sentences on what was detected and dropped, to show to the user.
    zoned : dict of str to Series
        For each column of dates that had time zones, the rows of `frame` as aware values: a tz-aware Series if
        there is one offset or a named zone, and else an object Series of datetimes, each with its own offset.

    Examples
    --------
    >>> from pathlib import Path
    >>> from xqcvx.files import read_table
    >>> _ = Path("gauge.csv").write_text("day,rain\n1,0.5\n2,NA\n3,4.0\n")
    >>> table = read_table("gauge.csv", {"rain": "number"})
    >>> table.rows_read, table.dropped, table.lines.tolist()
    (3, {'missing rain': 1}, [2, 4])
    """

    frame: pd.DataFrame
    names: dict[str, str]
    kinds: dict[str, Kind]
    lines: np.ndarray
    positions: np.ndarray
    complete: np.ndarray
    rows_read: int
    dropped: dict[str, int]
    notes: tuple[str, ...]
    zoned: dict[str, pd.Series] = field(default_factory=dict)
    _line_word: str = field(default="line", repr=False, kw_only=True)
    _marks: dict[str, str] = field(default_factory=dict, repr=False, kw_only=True)


def wording_of(table: Table, name: str) -> tuple[str, str]:
    """Return the file's word for a line and the column's decimal mark, so that a later message can use them."""
    return table._line_word, table._marks.get(name, ".")


@dataclass
class Findings:
    """What one read has to tell the user. The warnings are given at the end, or attached to its error."""

    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    dropped: Counter[str] = field(default_factory=Counter)


@dataclass
class Selection:
    """The columns of a file that a request comes to."""

    # The column for each requested name, and the position of each column that the file holds.
    names: dict[str, str] = field(default_factory=dict)
    positions: dict[str, int] = field(default_factory=dict)
    # The columns to build a date from, and the file's own column of that name.
    date_parts: list[str] = field(default_factory=list)
    hidden: str | None = None
    # Missing-value codes by column, and the complaint for each COLUMN=CODE that names no column.
    codes: dict[str, list[str]] = field(default_factory=dict)
    stray_codes: dict[str, str] = field(default_factory=dict)


@dataclass
class Cells:
    """The requested columns as a format holds them, before text becomes numbers and dates."""

    selection: Selection
    columns: dict[str, np.ndarray]
    lines: np.ndarray
    line_word: str = "line"
    delimiter: str | None = None
    first_rows: Sequence[Sequence[object]] = ()
    guessed_encoding: str | None = None
    # The decimal mark of each column that has been read as numbers.
    marks: dict[str, str] = field(default_factory=dict)
    # What a typed format declares: durations (held as days), time zones, categories (with their order, if
    # they have one), and the text of numbers that a float would spell otherwise.
    durations: set[str] = field(default_factory=set)
    zoned: dict[str, Times] = field(default_factory=dict)
    categories: dict[str, list[str] | None] = field(default_factory=dict)
    spellings: dict[str, Callable[[], np.ndarray]] = field(default_factory=dict)


class CellError(Exception):
    """A fault in one cell. The caller knows the cell's line and column, and adds them."""

    def __init__(self, value: object, complaint: str) -> None:
        super().__init__(value, complaint)
        self.value = value
        self.complaint = complaint


def quoted(value: object, limit: int = 60) -> str:
    """Show a user's text inside a one-line message."""
    text = str(value)
    return repr(text if len(text) <= limit else text[: limit - 3] + "...")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def check_size(*, rows: int = 0, columns: int = 0, size: int = 0) -> None:
    if rows > MAX_ROWS:
        raise ValueError(f"The file is past the limit of {MAX_ROWS:,} rows. Split it or take a sample.")
    if columns > MAX_COLUMNS:
        raise ValueError(f"The file is past the limit of {MAX_COLUMNS:,} columns. Save only the columns that you need.")
    if size > MAX_BYTES:
        raise ValueError(
            f"The file is past the limit of {MAX_BYTES / 2**30:g} GiB. Save only the columns that you need."
        )
