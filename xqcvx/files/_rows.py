"""Collect the requested cells from the rows below a header, counting the rows that hold no data."""

from __future__ import annotations

import re
from array import array
from collections.abc import Iterable, Iterator
from itertools import chain

import numpy as np

from xqcvx.files._comments import MarkedRow, commented_out, stands_for_a_value
from xqcvx.files._header import NumberedRow, Row, column_names, is_commented, trim
from xqcvx.files._layout import Layout, repeats
from xqcvx.files._profile import is_value
from xqcvx.files._remarks import Remarks
from xqcvx.files._request import Request
from xqcvx.files._table import Cells, Findings, check_size, counted, quoted

_TOTAL = re.compile(r"(grand )?(totals?|sum|average|mean):?", re.IGNORECASE)


def collect(
    layout: Layout, rows: Iterable[NumberedRow], request: Request, findings: Findings, line_word: str, advice: str = ""
) -> Cells:
    """Every row of data must have the layout's width, and its cells past the titles must be blank or a remark."""
    selection = request.locate(layout.titles, _header_advice(layout, line_word) + advice)
    findings.notes += layout.notes
    findings.warnings += layout.warnings
    screen = _Screen(layout, request, findings)
    remarks = Remarks(layout, request.codes, screen.margin, line_word, findings)
    columns: dict[str, list[object]] = {name: [] for name in selection.positions}
    targets = [(columns[name].append, position) for name, position in selection.positions.items()]
    lines = array("q")
    width, padded = layout.width, layout.width > len(layout.titles)
    first_title = layout.header[1][0] if layout.header else None
    last: Row = ()
    previous: Row = ()
    for line, row in remarks.without_footer(screen.past_the_top(iter(rows))):
        # Ordinary rows pass this one cheap test. A blank first cell fails it too.
        if len(row) != width or padded or row[0] == first_title or str(row[0]).lstrip()[:1] in "#" or screen.is_alert:
            if cause := screen.why_not_data(line, row, len(lines), last):
                findings.dropped[cause] += 1
                continue
            if (len(row) != width or (padded and trim(row[-1]))) and not remarks.ends_in_remark(line, row):
                raise ValueError(_wrong_width(line, row, layout))
        for append, position in targets:
            append(row[position])
        lines.append(line)
        previous, last = last, row
    check_size(rows=len(lines))
    remarks.warn_of_remarks()
    first = layout.below[0][1] if layout.below else ()
    if _has_total(last) and not _has_total(previous) and not is_commented(last):
        findings.warnings.append(
            f"The last row ({line_word} {lines[-1]}) looks like a total or an average, not an observation. "
            "If it is one, remove it from the file."
        )
    elif not is_commented(last) and remarks.opens_like_a_footer(last) and not remarks.opens_like_a_footer(first):
        findings.warnings.append(
            f"The last row ({line_word} {lines[-1]}) starts with {quoted(last[screen.margin])}, unlike the first. "
            "It was kept as data; if it is a footer, remove it from the file."
        )
    arrays = {name: np.array(cells, dtype=object) for name, cells in columns.items()}
    numbers = np.array(lines, dtype=np.int64)
    if comments := screen.comments(len(lines), last, line_word):
        findings.dropped["comment"] += len(comments)
        arrays = {name: np.delete(cells, comments) for name, cells in arrays.items()}
        numbers = np.delete(numbers, comments)
    return Cells(selection, arrays, numbers, line_word, first_rows=[row for _, row in layout.below])


class _Screen:
    """Judges the rows that are out of the ordinary. Those of full width that start with # wait for the end."""

    def __init__(self, layout: Layout, request: Request, findings: Findings) -> None:
        self.layout, self.codes, self.findings = layout, request.codes, findings
        self.names = column_names(layout.header[1]) if layout.header else []
        self.units: list[list[str]] = []
        # Set after a repeat of the header, which its units may follow again.
        self.is_alert = False
        self.marked: list[MarkedRow] = []
        self.neighbours = [row for _, row in layout.below]
        # A sheet may have empty columns to the left of the table.
        filled = (i for row in [layout.titles, *self.neighbours] for i, cell in enumerate(row) if trim(cell))
        self.margin = 0 if trim(layout.titles[0]) else min(filled, default=0)

    def past_the_top(self, rows: Iterator[NumberedRow]) -> Iterator[NumberedRow]:
        kept, end = [], max(self.layout.skipped, default=0)
        for line, row in rows:
            if cause := self.layout.skipped.get(line):
                self.findings.dropped[cause] += 1
                self.units += [column_names(row)] if cause == "units" else []
            else:
                kept.append((line, row))
            if line >= end:
                break
        # The first row may repeat a commented header without its mark.
        self.is_alert = True
        return chain(kept, rows)

    def why_not_data(self, line: int, row: Row, place: int, last: Row) -> str | None:
        cells = column_names(row)
        if not cells:
            return "empty row"
        if repeats(cells, self.names):
            self.is_alert = True
            return "repeated header"
        if self.is_alert and cells in self.units:
            return "units"
        self.is_alert = False
        position, cell = next((i, cell) for i, cell in enumerate(cells) if cell)
        if not cell.startswith("#") or stands_for_a_value(cell, self.codes):
            return "comment" if len(row) != self.layout.width and set(cell) == {"#"} else None
        if len(row) != self.layout.width or len(cells) > len(self.layout.titles) or position < self.margin:
            return "comment"
        if position == self.margin:
            self.marked.append(MarkedRow(place, line, cell, len(cells) == position + 1 < len(row)))
            if not is_commented(last):
                self.neighbours.append(last)
        return None

    def comments(self, n_rows: int, last: Row, line_word: str) -> list[int]:
        if not self.marked:
            return []
        rows = (row for row in [*self.neighbours, last] if len(row) > self.margin and not is_commented(row))
        return commented_out(self.marked, [row[self.margin] for row in rows], n_rows, line_word, self.findings)


def _header_advice(layout: Layout, line_word: str) -> str:
    if layout.header is None:
        return ""
    line, cells = layout.header
    advice = f" The header was taken from {line_word} {line}; --header-line changes that."
    return advice + (" If the file has no header, give positions such as @2." if any(map(is_value, cells)) else "")


def _wrong_width(line: int, row: Row, layout: Layout) -> str:
    expected = f"the other rows have {layout.width}"
    if layout.header and len(layout.titles) == len(layout.header[1]):
        expected = f"the header on line {layout.header[0]} has {len(layout.titles)}"
    remedy = "Mend or remove that line"
    if layout.header and layout.width > len(layout.titles):
        remedy = "Give every column a name, row names too"
    return (
        f"Line {line} has {counted(len(row), 'cell')}, but {expected}. {remedy}, put quotes around cells that "
        "hold the delimiter, or set --delimiter or --header-line."
    )


def _has_total(row: Row) -> bool:
    return any(_TOTAL.fullmatch(trim(cell)) for cell in row)
