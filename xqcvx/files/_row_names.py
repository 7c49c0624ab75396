"""Recognise R's row names: a first cell in every row that the header has no name for."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import pairwise

from xqcvx.files._header import NumberedRow, column_names, trim
from xqcvx.files._layout import Layout
from xqcvx.files._profile import is_clock, is_value
from xqcvx.files._table import Findings, quoted

# The number of quotation marks on each line that starts with one.
Quotes = Mapping[int, int]


def is_written_by_r(header: NumberedRow, below: Sequence[NumberedRow], quotes: Quotes) -> bool:
    """Whether the rows are one cell longer than the header, and quoted as write.table does by default."""
    width = len(column_names(header[1])) + 1
    below = _above_any_footer(below, width)
    return (
        header[0] in quotes
        and all(line in quotes and len(column_names(row)) <= width <= len(row) for line, row in below)
        and _start_with_distinct_cells(below)
    )


def align(layout: Layout, delimiter: str, quotes: Quotes, findings: Findings) -> None:
    """Move the names one column to the right if the rows start with row names, and say so."""
    if layout.header is None or not layout.below:
        return
    (line, header), below = layout.header, _above_any_footer(layout.below, layout.width)
    names, rows = column_names(header), [row for _, row in below]
    layout.takes_remarks = not _may_have_moved(layout.header, below, layout.width, quotes)
    if layout.width <= len(names) or not _start_with_distinct_cells(below):
        return
    firsts = [trim(row[0]) for row in rows]
    filled = [len(column_names(row)) == len(names) + 1 for row in rows]
    is_numbered = all(map(str.isdecimal, firsts))
    is_quoted = is_written_by_r(layout.header, below, quotes)
    has_bare_cells = any(quotes.get(number, 0) < 2 * len(column_names(row)) for number, row in below)
    is_longer = layout.width == len(header) + 1
    if is_longer and (any(filled) if is_quoted else all(filled) and header[-1] and _may_be_names(below, delimiter)):
        layout.titles = ["", *header]
        message = (
            f"The header on line {line} is one cell short, so the first cell of each row, such as "
            f"{quoted(firsts[0])}, was read as a row name, and {quoted(names[0])} as column 2."
        )
        if is_quoted and (is_numbered or (has_bare_cells and all(filled) and not any(map(is_value, firsts)))):
            findings.notes.append(message)
        else:
            findings.warnings.append(f"{message} If it is the last column that lacks a name, give it one.")
    elif (is_quoted and is_numbered and has_bare_cells) or (is_longer and all(filled) and not header[-1]):
        findings.warnings.append(
            f"The rows have a cell more than line {line} has names, and {quoted(names[0])} was read as column 1. "
            "If that column holds row names, add a name for it at the start of the header."
        )


def _above_any_footer(below: Sequence[NumberedRow], width: int) -> Sequence[NumberedRow]:
    """Return the rows, less any at their end that are short, or lack values where the first row has them."""
    valued = [{i for i, cell in enumerate(row) if is_value(cell)} for _, row in below]
    for end in range(len(below), 0, -1):
        if len(below[end - 1][1]) >= width and 2 * len(valued[end - 1] & valued[0]) > len(valued[0]):
            return below[:end]
    return below


def _may_have_moved(header: NumberedRow, below: Sequence[NumberedRow], width: int, quotes: Quotes) -> bool:
    """Return whether a word past the last name could be the last column's, moved there by row names."""
    if not _start_with_distinct_cells(below):
        return False
    firsts = [trim(row[0]) for _, row in below]
    if all(line in quotes for line, _ in [header, *below]) and all(map(str.isdecimal, firsts)):
        return True
    n_longer = sum(len(column_names(row)) > len(header[1]) for _, row in below)
    is_counted = firsts == [str(number) for number in range(1, len(below) + 1)]
    return 2 * n_longer > len(below) or (is_counted and width > len(header[1]))


def _start_with_distinct_cells(below: Sequence[NumberedRow]) -> bool:
    firsts = {trim(row[0]) for _, row in below}
    return len(firsts) == len(below) > 0 and "" not in firsts


def _may_be_names(below: Sequence[NumberedRow], delimiter: str) -> bool:
    """Rule out the other causes of an extra cell: a measurement without a name, or a cell split in two."""
    rows = [[trim(cell) for cell in row] for _, row in below]
    firsts = [row[0] for row in rows]
    if delimiter == " " and any(all(map(is_clock, column)) for column in zip(*rows, strict=False)):
        return False
    if not all(map(str.isdecimal, firsts)):
        return not all(is_value(text) and not text[1:].strip("0123456789.,") for text in firsts)
    numbers = [int(text[:18]) for text in firsts]
    if delimiter == "," and not any("." in cell for row in rows for cell in row):
        # The extra cell may be the digits after a decimal comma.
        return False
    return all(earlier < later for earlier, later in pairwise(numbers))
