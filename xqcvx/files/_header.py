"""Find the header among a file's first rows, and the requested columns in it."""

from __future__ import annotations

import difflib
import re
import unicodedata
from collections.abc import Collection, Sequence
from typing import NamedTuple

from xqcvx.files._table import check_size, quoted

SEARCHED_ROWS = 200

Row = Sequence[object]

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


def find_header(
    rows: Sequence[tuple[int, Row]], wanted: Collection[str], header_line: int | None
) -> tuple[Evidence, int] | None:
    """Return the evidence for the likeliest of the numbered `rows`, and its position among them."""
    keys = {fold(name) for name in wanted}
    filled = [(position, names) for position, (_, row) in enumerate(rows) if (names := column_names(row))]
    best = None
    for rank, (position, names) in enumerate(filled):
        line, row = rows[position]
        if header_line not in (None, line):
            continue
        below = [rows[later][1] for later, _ in filled[rank + 1 : rank + 11]]
        fitting = sum(len(names) <= len(other) <= len(row) + 1 for other in below)
        words = [name for name in names if name]
        evidence = Evidence(
            names_found=len(keys & {fold(name) for name in [*names, _uncommented(names[0])]}),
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


def _uncommented(name: str) -> str:
    return name.removeprefix("#").strip()


def locate(header: Row, wanted: Collection[str], advice: str = "") -> tuple[dict[str, str], dict[str, int]]:
    """Map each requested name to the file's name, and each of those to its position."""
    names = column_names(header)
    check_size(columns=len(names))
    actual, positions = {}, {}
    for request in wanted:
        found = [i for i, name in enumerate(names) if name == trim(request)] or [
            i for i, name in enumerate(names) if fold(name) == fold(request)
        ]
        if not found and names and fold(_uncommented(names[0])) == fold(request):
            names[0], found = _uncommented(names[0]), [0]
        if not found:
            raise ValueError(f"There is no column {quoted(request)}. {_suggest(request, names)}{advice}")
        if len(found) > 1:
            first, second = found[:2]
            remedy = "Rename one of them" if names[first] == names[second] else "Give the name exactly"
            raise ValueError(
                f"{quoted(request)} matches both column {first + 1} ({quoted(names[first])}) "
                f"and column {second + 1} ({quoted(names[second])}). {remedy}."
            )
        actual[request] = names[found[0]]
        positions[names[found[0]]] = found[0]
    return actual, positions


def _suggest(request: str, names: Sequence[str]) -> str:
    by_key = {fold(name): name for name in names if name}
    key = fold(request)
    close = difflib.get_close_matches(key, by_key, n=3, cutoff=0.6)
    close += [other for other in by_key if key in other and other not in close]
    if close:
        return f"The nearest names are: {', '.join(quoted(by_key[other]) for other in close[:3])}."
    more = f" and {len(names) - 15:,} more" if len(names) > 15 else ""
    return f"The columns are: {', '.join(map(quoted, names[:15]))}{more}."
