"""Tell rows commented out with # from rows whose first cell really starts with one."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

from xqcvx.files._header import trim
from xqcvx.files._profile import Profile, is_missing, is_value
from xqcvx.files._table import Findings, counted, quoted

_SPREADSHEET_ERROR = re.compile(r"#(N/A|NA|DIV/0!|VALUE!|REF!|NAME\?|NUM!|NULL!|SPILL!|CALC!|NV|#{3,})", re.IGNORECASE)
_NUMBER_OR_COLOUR = re.compile(r"#( ?\d+|\d+[A-Za-z ].*|[0-9a-fA-F]{3}|[0-9a-fA-F]{6}|[0-9a-fA-F]{8})")
_DIGITS = re.compile(r"\d+")


class MarkedRow(NamedTuple):
    """A row of full width that starts with #. `place` is its place among the rows collected."""

    place: int
    line: int
    cell: str
    is_alone: bool


def stands_for_a_value(cell: str, codes: Collection[str]) -> bool:
    return cell in codes or bool(_SPREADSHEET_ERROR.fullmatch(cell))


def commented_out(
    marked: Sequence[MarkedRow], unmarked: Sequence[object], n_rows: int, line_word: str, findings: Findings
) -> list[int]:
    """Return the places of the comments. `unmarked` is a sample of the first cells of the other rows."""
    labels = {text for cell in unmarked if not is_missing(text := trim(cell))}
    holds_values = bool(Profile([[cell] for cell in unmarked]).numeric)
    shapes = {_shape(label) for label in labels}
    is_usual = 2 * len(marked) > n_rows

    def verdict(cell: str, is_alone: bool) -> tuple[bool, bool]:
        """Whether the row is a comment, and whether the file leaves no doubt of it."""
        rest = cell[1:].strip(' "')
        is_label_like = bool(_NUMBER_OR_COLOUR.fullmatch(cell))
        if holds_values:
            return True, not (is_usual and is_label_like)
        if not rest or rest.startswith("#") or rest in labels:
            return True, True
        if is_usual and not labels and (is_label_like or not cell[1].isspace()):
            return False, is_label_like or not is_value(rest)
        if is_label_like:
            return False, False
        if is_alone or cell[1].isspace() or _shape(rest) in shapes:
            return True, True
        return not is_usual, False

    verdicts = {key: verdict(*key) for key in {(row.cell, row.is_alone) for row in marked}}
    for is_comment, action, remedy in (
        (True, "dropped as a comment", "If it is a label, remove the # or put another column first."),
        (False, "kept as data", "If it marks a comment, delete the row."),
    ):
        if unsure := [row for row in marked if verdicts[row.cell, row.is_alone] == (is_comment, False)]:
            findings.warnings.append(
                f"{line_word.capitalize()} {unsure[0].line} starts with {quoted(unsure[0].cell)} and was {action} "
                f"({counted(len(unsure), 'such row')}). {remedy}"
            )
    return [row.place for row in marked if verdicts[row.cell, row.is_alone][0]]


def _shape(label: str) -> str:
    """S001 and S002 belong to one series of labels."""
    return _DIGITS.sub("0", label)
