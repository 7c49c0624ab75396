"""Collect the requested cells from the rows below a header, counting the rows that hold no data."""

from __future__ import annotations

import re
from array import array
from collections.abc import Collection, Iterable, Sequence

import numpy as np

from xqcvx.files._header import Row, column_names, locate, trim
from xqcvx.files._table import Cells, Findings, check_size, counted

_TOTAL = re.compile(r"(grand )?(totals?|sum|average|mean):?", re.IGNORECASE)


def collect(
    header: tuple[int, Row],
    rows: Iterable[tuple[int, Sequence[object]]],
    wanted: Collection[str],
    findings: Findings,
    *,
    width: int,
    line_word: str,
    advice: str = "",
) -> Cells:
    """Every row of data must have `width` cells, and those past the header's own must be blank."""
    header_line, header_cells = header
    names, positions = locate(
        header_cells,
        wanted,
        f" The header was taken from {line_word} {header_line}; --header-line changes that.{advice}",
    )
    if header_line > 1:
        findings.notes.append(f"The column names are on {line_word} {header_line}; what is above was skipped.")
    titles = column_names(header_cells)
    padded = width > len(header_cells)
    columns: dict[str, list[object]] = {name: [] for name in positions}
    targets = [(columns[name].append, position) for name, position in positions.items()]
    lines = array("q")
    first_title = header_cells[0]
    last: Row = ()
    previous: Row = ()
    for line, row in rows:
        # Ordinary rows pass this one cheap test.
        if len(row) != width or padded or row[0] == first_title or not str(row[0]).strip():
            if cause := _why_not_data(row, titles, width):
                findings.dropped[cause] += 1
                continue
            if len(row) != width or (padded and trim(row[-1])):
                raise ValueError(
                    f"Line {line} has {counted(len(row), 'cell')}, but the header on line {header_line} has "
                    f"{len(header_cells)}. Mend or remove that line, put quotes around cells that hold the "
                    "delimiter, or set --delimiter or --header-line."
                )
        for append, position in targets:
            append(row[position])
        lines.append(line)
        previous, last = last, row
    check_size(rows=len(lines))
    if _has_total(last) and not _has_total(previous):
        findings.doubts.append(
            f"The last row ({line_word} {lines[-1]}) looks like a total or an average, not an observation. "
            "If it is one, remove it from the file."
        )
    arrays = {name: np.array(cells, dtype=object) for name, cells in columns.items()}
    return Cells(names, arrays, np.array(lines, dtype=np.int64), line_word)


def _why_not_data(row: Row, titles: list[str], width: int) -> str | None:
    cells = column_names(row)
    if not cells:
        return "empty row"
    if cells == titles:
        return "repeated header"
    if len(row) != width and cells[0].startswith("#"):
        return "comment"
    return None


def _has_total(row: Row) -> bool:
    return any(_TOTAL.fullmatch(trim(cell)) for cell in row)
