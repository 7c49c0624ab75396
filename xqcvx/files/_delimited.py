"""Split CSV, TSV and similar text into cells.

The csv module does the splitting, because pandas pads short rows in silence and keeps no line numbers.
"""

from __future__ import annotations

import csv
import io
import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from itertools import chain, islice

from xqcvx.files._bytes import HEAD_BYTES, to_utf8
from xqcvx.files._header import SEARCHED_ROWS, column_names, find_header
from xqcvx.files._rows import collect
from xqcvx.files._table import Cells, Findings, ReadOptions, check_size

_DELIMITERS = (",", ";", "\t", "|", " ")
_DECLARATION = re.compile(rb'"?sep=([^\r\n"])"?[,;\t]*[\r\n]', re.IGNORECASE)
# Fed after the last line. Text never holds it, and a quote that is still open swallows it.
_END = "\x00"

Record = tuple[int, list[str]]


def read_delimited(raw: bytes, wanted: Collection[str], options: ReadOptions, findings: Findings) -> Cells:
    text, guessed = to_utf8(raw, options.encoding, wanted)
    delimiter, header, below = _find_layout(text, wanted, options)
    if guessed:
        findings.notes.append(f"The file is not UTF-8 and was read as {guessed}; --encoding changes that.")
    records = _records(islice(_lines(text), header[0] - 1, None), delimiter, header[0], findings)
    next(records)
    cells = collect(
        header,
        records,
        wanted,
        findings,
        width=_row_width(header[1], below),
        line_word="line",
        advice=f" The text was read as {guessed}; --encoding changes that." if guessed else "",
    )
    cells.delimiter, cells.first_rows, cells.guessed_encoding = delimiter, below, guessed
    return cells


def _lines(text: bytes) -> Iterator[str]:
    return io.TextIOWrapper(io.BytesIO(text), encoding="utf-8", newline=None)


def _records(lines: Iterable[str], delimiter: str, line: int, findings: Findings) -> Iterator[Record]:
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
                    findings.doubts.append(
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


def _find_layout(text: bytes, wanted: Collection[str], options: ReadOptions) -> tuple[str, Record, list[list[str]]]:
    """Choose delimiter and header together. Return them with the first rows below the header."""
    declared = _DECLARATION.match(text)
    given = options.delimiter or (declared[1].decode("latin-1") if declared else None)
    first = options.header_line or 1
    head = _first_lines(text, first)
    best, failure = None, None
    for delimiter in [given] if given else _DELIMITERS:
        try:
            rows = _first_records(head, delimiter, first)
        except ValueError as error:
            failure = failure or error
            continue
        found = find_header(rows, wanted, options.header_line)
        if found is None:
            continue
        evidence, position = found
        # Spaces also split titles and names, so they must do strictly better on the requested names.
        if delimiter == " " and not given and not (evidence.names_found and evidence.fits_rows_below):
            continue
        below = [row for _, row in rows[position + 1 :]]
        same_width = 2 * sum(len(row) == len(rows[position][1]) for row in below) > len(below)
        score = (evidence.names_found, delimiter != " ", *evidence[1:], same_width)
        if best is None or score > best[0]:
            best = score, delimiter, rows[position], below
    if failure and (best is None or best[0][0] < len(wanted)):
        raise failure
    if best is None:
        where = f"on line {first}" if options.header_line else f"in the first {SEARCHED_ROWS} lines"
        raise ValueError(f"There are no column names {where}. Give their line with --header-line.")
    return best[1:]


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


def _first_records(head: list[str], delimiter: str, line: int) -> list[Record]:
    """Split the first lines. One with an open quote, as a title may have, is passed over."""
    rows: list[Record] = []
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


def _row_width(header: list[str], below: list[list[str]]) -> int:
    """Allow a trailing delimiter on the header alone, or on all the rows alone."""
    widths = Counter(len(row) for row in below if column_names(row))
    usual = widths.most_common(1)[0][0] if widths else len(header)
    return usual if len(column_names(header)) <= usual <= len(header) + 1 else len(header)
