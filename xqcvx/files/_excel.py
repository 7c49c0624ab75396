"""Take cells from an xlsx workbook."""

from __future__ import annotations

import io
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from itertools import islice
from typing import Any

from xqcvx.files import _headerless
from xqcvx.files._header import SEARCHED_ROWS, NumberedRow, column_names, data_rows, find_header, fold, holds_any
from xqcvx.files._layout import Layout, under_header
from xqcvx.files._request import Request
from xqcvx.files._rows import collect
from xqcvx.files._table import Cells, Findings, check_size, quoted

_NOT_A_WORKBOOK = "The file is a damaged workbook, or another kind of document. Save it again as xlsx or CSV."
# Both XML parsers that openpyxl may use raise a SyntaxError.
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, OSError, EOFError, SyntaxError),
    *(LookupError, TypeError, ValueError, RuntimeError),
)


def read_excel(raw: bytes, request: Request, findings: Findings) -> Cells:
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
        return _read_book(book, request, findings)


@contextmanager
def _reporting_damage() -> Iterator[None]:
    try:
        yield
    except _DAMAGE as error:
        raise ValueError(_NOT_A_WORKBOOK) from error


def _read_book(book: Any, request: Request, findings: Findings) -> Cells:
    skipped = (request.options.header_line or 1) - 1
    candidates = []
    for sheet in _sheets(book, request.options.sheet):
        # Some programs write a wrong extent, which would cut the table short.
        sheet.reset_dimensions()
        if found := _find_layout(list(islice(_rows(sheet), skipped, skipped + SEARCHED_ROWS)), request):
            names_found, layout = found
            candidates.append((request.fits(layout.titles), names_found, sheet, layout))
    if not candidates:
        raise ValueError("The sheet is empty where column names should be. Check --sheet and --header-line.")
    _, _, sheet, layout = max(candidates, key=lambda candidate: candidate[:2])
    rivals = [quoted(other.title) for fits, _, other, _ in candidates if fits]
    if len(rivals) > 1:
        raise ValueError(f"The sheets {', '.join(rivals)} all have these columns. Choose one with --sheet.")
    advice = ""
    if len(book.worksheets) > 1:
        advice = f" The sheet read was {quoted(sheet.title)}; --sheet changes that."
        findings.notes.append(advice.strip())
    body = islice(_rows(sheet), layout.header[0] if layout.header else 0, None)
    cells = collect(layout, (_padded(record, layout.width) for record in body), request, findings, "row", advice)
    for name, column in cells.columns.items():
        if durations := [row for row, cell in enumerate(column) if isinstance(cell, timedelta)]:
            column[durations] = [column[row] / timedelta(days=1) for row in durations]
            cells.durations.add(name)
    return cells


def _find_layout(head: list[NumberedRow], request: Request) -> tuple[int, Layout] | None:
    """The number of requested names on a sheet, and its layout."""
    if not data_rows(head):
        return None
    width = max(len(column_names(row)) for _, row in head)
    rows = [_padded(record, width) for record in head]
    header_line = request.options.header_line
    if request.positional and not header_line and not holds_any(head, request.positional):
        return 0, _headerless.by_content(rows, request.codes, "row", {})
    found = find_header(head, request.names, header_line)
    return found and (found[0].names_found, under_header(rows, found[1], request.codes, "row"))


def _padded(record: NumberedRow, width: int) -> NumberedRow:
    return record[0], [*record[1], *[""] * (width - len(record[1]))][:width]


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


def _rows(sheet: Any) -> Iterator[NumberedRow]:
    for number, row in enumerate(_stored_rows(sheet), start=1):
        check_size(rows=number - 1)
        yield number, [_plain(cell) for cell in row]


def _plain(cell: object) -> object:
    """Numbers stay numbers, so no decimal mark applies to them. Dates become ISO text, and booleans True or False."""
    if cell is None:
        return ""
    if isinstance(cell, float) and cell.is_integer() and abs(cell) < 2**53:
        return int(cell)
    return cell if isinstance(cell, int | float | timedelta) and not isinstance(cell, bool) else str(cell)
