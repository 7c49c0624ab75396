"""Find the header among a file's first rows, by the names that were asked for."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Collection, Sequence
from typing import NamedTuple

SEARCHED_ROWS = 200

Row = Sequence[object]
NumberedRow = tuple[int, Row]

_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060"))
_NUMERIC = re.compile(r"[-+\u2212]?[\d.,]+")


class Evidence(NamedTuple):
    """How much a row looks like the header. Fields are in order of weight."""

    names_found: int
    fits_rows_below: bool
    is_several_words: bool
    filled_cells: int


def trim(cell: object) -> str:
    if cell is None:
        return ""
    text = str(cell)
    return text.strip() if text.isascii() else unicodedata.normalize("NFC", text.translate(_INVISIBLE)).strip()


def fold(name: str) -> str:
    """Reduce a name to what a reader would take as its identity."""
    return " ".join(unicodedata.normalize("NFKC", trim(name)).casefold().split())


def column_names(row: Row) -> list[str]:
    names = [trim(cell) for cell in row]
    while names and not names[-1]:
        names.pop()
    return names


def is_commented(row: Row) -> bool:
    return next(filter(None, map(trim, row)), "").startswith("#")


def data_rows(rows: Sequence[NumberedRow]) -> list[NumberedRow]:
    """Leave out empty rows, and those that start with # unless all do."""
    filled = [record for record in rows if any(map(trim, record[1]))]
    return [record for record in filled if not is_commented(record[1])] or filled


def find_header(
    rows: Sequence[NumberedRow], wanted: Collection[str], header_line: int | None
) -> tuple[Evidence, int] | None:
    """Return the evidence for the likeliest of the numbered `rows`, and its position among them."""
    keys = {fold(name) for name in wanted}
    filled = [(position, names) for position, (_, row) in enumerate(rows) if (names := column_names(row))]
    plain = [position for position, _ in filled if not is_commented(rows[position][1])]
    best = None
    for rank, (position, names) in enumerate(filled):
        line, row = rows[position]
        if header_line not in (None, line):
            continue
        following = [later for later in plain if later > position] or [later for later, _ in filled[rank + 1 :]]
        below = [rows[later][1] for later in following[:10]]
        fitting = sum(len(names) <= len(other) <= len(row) + 1 for other in below)
        words = [name for name in names if name]
        evidence = Evidence(
            names_found=len(keys & {fold(name) for name in [*names, uncommented(names[0])]}),
            fits_rows_below=2 * fitting > len(below),
            is_several_words=len(words) > 1 and not any(map(_NUMERIC.fullmatch, words)),
            filled_cells=len(words),
        )
        if best is None or _outranks(evidence, best[0]):
            best = evidence, position
    return best


def _outranks(later: Evidence, earlier: Evidence) -> bool:
    # A header may leave one cell blank, over an index, without losing to the fuller row of data below.
    return later > earlier._replace(filled_cells=earlier.filled_cells + earlier.is_several_words)


def uncommented(name: str) -> str:
    return name.removeprefix("#").strip()


def holds_any(rows: Sequence[NumberedRow], names: Collection[str]) -> bool:
    keys = set(map(fold, names))
    return any(fold(cell) in keys for _, row in rows for cell in row if isinstance(cell, str))
