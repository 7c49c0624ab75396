"""Split CSV, TSV and similar text into cells.

The csv module does the splitting, because pandas pads short rows in silence and keeps no line numbers.
"""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice

from xqcvx.files import _headerless, _row_names
from xqcvx.files._bytes import HEAD_BYTES, to_utf8
from xqcvx.files._header import SEARCHED_ROWS, NumberedRow, data_rows, find_header, holds_any
from xqcvx.files._layout import Layout, under_header
from xqcvx.files._profile import is_value
from xqcvx.files._request import Request
from xqcvx.files._rows import collect
from xqcvx.files._table import Cells, Findings, check_size

_DELIMITERS = (",", ";", "\t", "|", " ")
_DECLARATION = re.compile(rb'"?sep=([^\r\n"])"?[,;\t]*[\r\n]', re.IGNORECASE)
# Fed after the last line. Text never holds it, and a quote that is still open swallows it.
_END = "\x00"


def read_delimited(raw: bytes, request: Request, findings: Findings) -> Cells:
    text, guessed = to_utf8(raw, request.options.encoding, request.names)
    if guessed:
        findings.notes.append(f"The file is not UTF-8 and was read as {guessed}; --encoding changes that.")
    delimiter, layout = _find_layout(text, request, findings)
    first = layout.header[0] if layout.header else 1
    records = _records(islice(_lines(text), first - 1, None), delimiter, first, findings)
    if layout.header:
        next(records)
    advice = f" The text was read as {guessed}; --encoding changes that." if guessed else ""
    cells = collect(layout, records, request, findings, "line", advice)
    cells.delimiter, cells.guessed_encoding = delimiter, guessed
    return cells


def _lines(text: bytes) -> Iterator[str]:
    return io.TextIOWrapper(io.BytesIO(text), encoding="utf-8", newline=None)


def _records(lines: Iterable[str], delimiter: str, line: int, findings: Findings) -> Iterator[tuple[int, list[str]]]:
    """Yield each row with the line on which it starts. `line` is the number of the first."""
    if delimiter == " ":
        lines = (text.strip().replace("\t", " ") + "\n" for text in lines)
    reader = csv.reader(chain(lines, [_END]), delimiter=delimiter, skipinitialspace=True)
    first = line
    warned = False
    try:
        for row in reader:
            following = first + reader.line_num
            if following > line + 1:
                if row[-1].endswith(_END):
                    break
                if not warned and _swallows_rows(row, delimiter):
                    warned = True
                    findings.warnings.append(
                        f"Lines {line} to {following - 1} were read as one row, because a quotation mark "
                        "joins them. If they are separate rows, remove the mark."
                    )
            elif row and row[0] == _END:
                return
            yield line, row
            line = following
    except csv.Error as error:
        raise ValueError(
            f"Line {line} has a cell that is too long ({error}). Look for an unclosed quotation mark."
        ) from None
    raise ValueError(f"Line {line} opens a quotation mark that is never closed. Close it or remove it.")


def _swallows_rows(row: list[str], delimiter: str) -> bool:
    return any("\n" in cell and cell.count(delimiter) >= len(row) - 1 for cell in row)


def _find_layout(text: bytes, request: Request, findings: Findings) -> tuple[str, Layout]:
    """Choose delimiter and header together."""
    options = request.options
    declared = _DECLARATION.match(text)
    given = options.delimiter or (declared[1].decode("latin-1") if declared else None)
    first = options.header_line or 1
    head = _first_lines(text, first)
    quotes = {number: line.count('"') for number, line in enumerate(head, first) if line.lstrip().startswith('"')}
    splits, failure = {}, None
    for delimiter in [given] if given else _DELIMITERS:
        try:
            splits[delimiter] = _first_records(head, delimiter, first)
        except ValueError as error:
            failure = failure or error

    found = None
    if not request.positional or any(holds_any(rows, request.positional) for rows in splits.values()):
        found = _by_names(splits, request, quotes)
    elif any(map(data_rows, splits.values())):
        delimiter = max(splits, key=lambda delimiter: _regularity(splits[delimiter], delimiter))
        rows = splits[delimiter]
        if not options.header_line:
            found = delimiter, _headerless.by_content(rows, request.codes, "line", quotes)
        elif data_rows(rows[:1]) and rows[0][0] == first:
            found = delimiter, under_header(rows, 0, request.codes, "line")
    if failure and (found is None or not request.fits(found[1].titles)):
        raise failure
    if found is None:
        where = f"on line {first}" if options.header_line else f"in the first {SEARCHED_ROWS} lines"
        raise ValueError(f"There are no column names {where}. Give their line with --header-line.")
    _row_names.align(found[1], found[0], quotes, findings)
    return found


def _by_names(
    splits: dict[str, list[NumberedRow]], request: Request, quotes: _row_names.Quotes
) -> tuple[str, Layout] | None:
    best = None
    for delimiter, rows in splits.items():
        if delimiter == " ":
            rows = _without_lone_marks(rows)
        found = find_header(rows, request.names, request.options.header_line)
        if found is None:
            continue
        evidence, position = found
        # Spaces also split titles and names, so they must do strictly better on the requested names.
        if delimiter == " " and len(splits) > 1 and not (evidence.names_found and evidence.fits_rows_below):
            continue
        below = data_rows(rows[position + 1 :])
        same_width = 2 * sum(len(row) == len(rows[position][1]) for _, row in below) > len(below)
        has_row_names = _row_names.is_written_by_r(rows[position], below, quotes)
        score = (evidence.names_found, has_row_names, delimiter != " ", *evidence[1:], same_width)
        if best is None or score > best[0]:
            best = score, delimiter, rows, position
    return best and (best[1], under_header(best[2], best[3], request.codes, "line"))


def _without_lone_marks(rows: Sequence[NumberedRow]) -> list[NumberedRow]:
    """In "# x y" over two columns, as numpy.savetxt writes it, the # is no column."""
    width = _headerless.last_rows(rows)[0]
    return [
        (line, [f"#{row[1]}", *row[2:]] if len(row) == width + 1 > 1 and row[0] == "#" else row) for line, row in rows
    ]


def _regularity(rows: Sequence[NumberedRow], delimiter: str) -> tuple[bool, bool, float]:
    """How well a delimiter splits the rows, where no name can show it. Commas and spaces also occur in values."""
    width, later = _headerless.last_rows(rows)
    filled = len(data_rows(rows))
    is_table = width > 1 and len(later) > 0.8 * (filled - filled // 2)
    values = sum(is_value(cell) for row in later[:20] for cell in row)
    return is_table, is_table and delimiter not in ", ", values / max(1, width * len(later[:20]))


def _first_lines(text: bytes, first: int) -> list[str]:
    head, size = [], 0
    for line in islice(_lines(text), first - 1, first - 1 + SEARCHED_ROWS):
        if len(line) > HEAD_BYTES:
            check_size(columns=max(map(line.count, ",;\t|")))
        head.append(line)
        size += len(line)
        if size > HEAD_BYTES and len(head) > 10:
            break
    return head


def _first_records(head: list[str], delimiter: str, line: int) -> list[NumberedRow]:
    """Split the first lines. One with an open quote, as a title may have, is passed over."""
    rows: list[NumberedRow] = []
    start, failure = 0, None
    while start < len(head):
        resume = start
        try:
            for number, row in _records(head[start:], delimiter, line + start, Findings()):
                rows.append((number, row))
                resume = number - line + 1 + sum(cell.count("\n") for cell in row)
            break
        except ValueError as error:
            start, failure = resume + 1, failure or error
    if failure and not rows:
        raise failure
    return rows
