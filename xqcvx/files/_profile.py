"""What the first rows show of each column, for telling data from names, units and remarks."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from functools import lru_cache
from itertools import zip_longest

from xqcvx.files import _dates, _numbers, missing
from xqcvx.files._header import Row, trim

_SAMPLE = 20
_CLOCK = re.compile(r"\d\d?:\d\d(:\d\d([.,]\d+)?)?")
# What observers and instruments write in place of a number. Case matters: mm is a unit, and MM is missing.
_FLAG = re.compile(
    r"T|M+|S|[*#]+|#[A-Z/0]+[!?]|(?i:tr\.?|trace|calm|vrb|n\.?[dr]\.?|n/d|bdl|<?lod|err(or)?|no ?data|miss|unknown)"
)
_REMARK_MARK = re.compile("[*#!\u2020\u2021]+")
# After a number or a time, these change its value.
_REST_OF_A_VALUE = re.compile(
    r"[ED][-+]?\d+|[x\u00d7] ?10.*|K|[mb]n|(thousand|[mb]illion)s?\b.*|[ap]\.?m\.?", re.IGNORECASE
)
_MISTYPED = re.compile(r"[-+<>~=.,\u2212 ]*\d.*|[OoIl][\d.,/:-]*[.,/:-]\d.*")


def is_value(cell: object) -> bool:
    """Whether a cell is a number, a date or a time."""
    return _is_value(trim(cell)) if isinstance(cell, str) else cell is not None


@lru_cache(maxsize=4096)
def _is_value(text: str) -> bool:
    return _numbers.is_number(text) or _dates.is_date(text) or is_clock(text)


def is_clock(text: str) -> bool:
    return bool(_CLOCK.fullmatch(text))


def is_missing(text: str, codes: Collection[str] = ()) -> bool:
    return text.lower() in missing.SPELLINGS or text in codes


def is_flag(text: str) -> bool:
    return bool(_FLAG.fullmatch(text))


def is_remark(text: str, codes: Collection[str] = ()) -> bool:
    """Whether text can open a remark, as Provisional, E and * can. A value, or a mark that stands for one, cannot."""
    if _REMARK_MARK.fullmatch(text):
        return True
    if _REST_OF_A_VALUE.fullmatch(text):
        return False
    is_word = sum(map(str.isalpha, text)) > 1 or text.isupper()
    return is_word and not (is_value(text) or is_missing(text, codes) or is_flag(text) or is_mistyped(text))


def is_mistyped(text: str) -> bool:
    """Whether text that is no value starts like one, as 1.2x, <0.1 and O.5 do."""
    return bool(_MISTYPED.fullmatch(text))


class Profile:
    """The distinct cells of each column in some rows of data, and the columns that hold values."""

    def __init__(self, rows: Sequence[Row], codes: Collection[str] = ()) -> None:
        self.codes = codes
        self.seen: list[set[str]] = []
        self.numeric: set[int] = set()
        for position, column in enumerate(zip_longest(*rows, fillvalue="")):
            present = {text: cell for cell in column if not is_missing(text := trim(cell), codes)}
            sample = [cell for text, cell in present.items() if not is_flag(text)][-_SAMPLE:]
            self.seen.append(set(present))
            if sample and 2 * sum(map(is_value, sample)) >= len(sample):
                self.numeric.add(position)

    def numeric_cells(self, row: Row) -> list[object]:
        return [cell for position, cell in enumerate(row) if position in self.numeric]

    def recurs(self, row: Row) -> bool:
        """Whether a word of the row is also found further down its column, as a label or a flag would be."""
        return any(trim(cell) in seen and not is_value(cell) for cell, seen in zip(row, self.seen, strict=False))

    def is_word(self, cell: object) -> bool:
        """Whether a cell is text that could not be an observation, even a faulty one."""
        text = trim(cell)
        return not (is_value(cell) or is_missing(text, self.codes) or is_flag(text) or is_mistyped(text))
