"""Take cells from an xlsx workbook."""

from __future__ import annotations

import io
import warnings
import zipfile
import zlib
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from itertools import islice
from typing import Any

from xqcvx.files._header import SEARCHED_ROWS, find_header, fold
from xqcvx.files._rows import collect
from xqcvx.files._table import Cells, Findings, ReadOptions, check_size, quoted

_NOT_A_WORKBOOK = "The file is a zip archive or a damaged workbook. Unpack it, or save it again as xlsx or CSV."
# Both XML parsers that openpyxl may use raise a SyntaxError.
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, OSError, EOFError, SyntaxError),
    *(LookupError, TypeError, ValueError, RuntimeError),
)


def read_excel(raw: bytes, wanted: Collection[str], options: ReadOptions, findings: Findings) -> Cells:
    try:
        import openpyxl
    except ImportError:
        raise ValueError(
            "Reading xlsx needs openpyxl, from the 'excel' extra: pip install openpyxl. Or save as CSV."
        ) from None
    with warnings.catch_warnings():
        # These are about styles and extensions that openpyxl would lose on saving.
        warnings.filterwarnings("ignore", category=UserWarning, module="openpyxl")
        with _reporting_damage(), zipfile.ZipFile(io.BytesIO(raw)) as archive:
            size = sum(member.file_size for member in archive.infolist())
        check_size(size=size)
        with _reporting_damage():
            book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
        return _read_book(book, wanted, options, findings)


@contextmanager
def _reporting_damage() -> Iterator[None]:
    try:
        yield
    except _DAMAGE as error:
        raise ValueError(_NOT_A_WORKBOOK) from error


def _read_book(book: Any, wanted: Collection[str], options: ReadOptions, findings: Findings) -> Cells:
    skipped = (options.header_line or 1) - 1
    candidates = []
    for sheet in _sheets(book, options.sheet):
        # Some programs write a wrong extent, which would cut the table short.
        sheet.reset_dimensions()
        head = list(islice(_rows(sheet), skipped, skipped + SEARCHED_ROWS))
        if found := find_header(head, wanted, options.header_line):
            candidates.append((found[0].names_found, sheet, head, found[1]))
    if not candidates:
        raise ValueError("The sheet is empty where column names should be. Check --sheet and --header-line.")
    most, sheet, head, position = max(candidates, key=lambda candidate: candidate[0])
    rivals = [quoted(other.title) for names_found, other, _, _ in candidates if names_found == most]
    if len(rivals) > 1 and most == len({fold(name) for name in wanted}):
        raise ValueError(f"The sheets {', '.join(rivals)} all have these columns. Choose one with --sheet.")
    advice = ""
    if len(book.worksheets) > 1:
        advice = f" The sheet read was {quoted(sheet.title)}; --sheet changes that."
        findings.notes.append(advice.strip())
    line, header = head[position]
    width = len(header)
    body = ((number, (row + [""] * width)[:width]) for number, row in islice(_rows(sheet), line, None))
    cells = collect((line, header), body, wanted, findings, width=width, line_word="row", advice=advice)
    cells.first_rows = [row for _, row in head[position + 1 :]]
    return cells


def _sheets(book: Any, name: str | None) -> list[Any]:
    sheets = book.worksheets
    if name is None:
        return [sheet for sheet in sheets if sheet.sheet_state == "visible"]
    name = str(name)
    if named := [sheet for sheet in sheets if fold(sheet.title) == fold(name)]:
        return named
    if name.isdecimal() and 1 <= int(name) <= len(sheets):
        return [sheets[int(name) - 1]]
    titles = ", ".join(quoted(sheet.title) for sheet in sheets)
    raise ValueError(f"There is no sheet {quoted(name)}. --sheet can be one of: {titles}.")


def _stored_rows(sheet: Any) -> Iterator[tuple[object, ...]]:
    with _reporting_damage():
        yield from sheet.iter_rows(values_only=True)


def _rows(sheet: Any) -> Iterator[tuple[int, list[object]]]:
    for number, row in enumerate(_stored_rows(sheet), start=1):
        check_size(rows=number - 1)
        yield number, [_plain(cell) for cell in row]


def _plain(cell: object) -> object:
    """Numbers stay numbers, so no decimal mark applies to them. Dates become ISO text."""
    if cell is None:
        return ""
    if isinstance(cell, bool):
        return str(cell).upper()
    return cell if isinstance(cell, int | float) else str(cell)
