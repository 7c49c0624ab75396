"""Recognise rows of units or formats under a header. A row that could be an observation is never one."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from typing import Literal

from xqcvx.files._header import Row, column_names, is_commented, uncommented
from xqcvx.files._profile import Profile, is_flag, is_missing, is_mistyped, is_value

MOST_ROWS = 3

_SYMBOL = (
    r"[kcmdnuµμ]?(?:m|g|s|l|L|mol)|[hkM]?(?:Pa|W|Wh|J|Hz)|m?(?:V|A|bar)|[muµμ]S|[KCFh%‰°$€£]|[°º] ?[CFKNEWT]|mb|"
    r"(?i:deg(?:rees?)?(?:[_ .]?(?:[cfknewt]|north|east|true|celsius))?|celsius|fahrenheit|kelvin|percent|pct|"
    r"(?:milli|centi|kilo)?met(?:er|re)s?|inch(?:es)?|in|ft|feet|n?mi|miles?|mph|kph|kts?|kn|knots?|cfs|cms|cumecs?|"
    r"psi|psu|ntu|pp[mbt]v?|dbar|db|hpa|volts?|watts?|tonnes?|kg|ha|usd|eur|gbp|counts?|units?|unitless|dimensionless|"
    r"sec(?:onds?)?|min(?:utes?)?|hr|hours?|days?|mo|months?|yr|years?|utc|gmt|lst|ts|rn|avg|smp|tot|max|std|wvc)"
)
_POWER = rf"(?:{_SYMBOL})(?:\^?-?[1-4]|⁻?[¹²³])?"
_UNIT = re.compile(
    rf"(?:1/|10\^?\d+ )?{_POWER}(?:(?:[ ./*·_]| per )(?:{_POWER}|d))*|\w+ since \d.*|"
    r"(?i:(?:yy(?:yy)?|dd|mm|hh)(?:[-/.:T ]?(?:yy(?:yy)?|dd|mm|hh|ss))+|yyyy)"
)
_BRACKETED = re.compile(r"\[(.*)\]|\((.*)\)")
# The widths and types of an RDB file, such as 5s, 20d and 14n.
_FORMAT = re.compile(r"\d{0,3}[sdnSDN]")
# The CF conventions write these for a quantity without dimension.
_DIMENSIONLESS = ("1", "1e-3", "0.001", "1e-6")

Verdict = Literal["certain", "likely"]


def leading_units(rows: Sequence[Row], codes: Collection[str]) -> list[Verdict]:
    """A verdict for each of the first of `rows`, for as long as they hold units."""
    verdicts: list[Verdict] = []
    for position, row in enumerate(rows[:MOST_ROWS]):
        if not (verdict := judge(row, rows[position + 1 :], codes)):
            break
        verdicts.append(verdict)
    return verdicts


def judge(row: Row, below: Sequence[Row], codes: Collection[str]) -> Verdict | None:
    cells = column_names(row)
    if not cells or not below:
        return None
    if _is_formats(cells):
        return None if _is_formats(column_names(below[0])) else "certain"
    cells[0] = uncommented(cells[0]) if _is_unit(uncommented(cells[0])) else cells[0]
    units = [cell for cell in cells if _is_unit(cell) and not is_missing(cell, codes)]
    others = [cell for cell in cells if cell not in units and not is_missing(cell, codes)]
    if len(units) > 1 or "UTC" in units:
        others = [cell for cell in others if cell not in _DIMENSIONLESS]
    if any(is_value(cell) or is_mistyped(cell) for cell in others):
        return None
    profile = Profile([other for other in below if any(map(is_value, other))], codes)
    if not profile.numeric or profile.recurs(cells):
        return None
    numeric = [str(cell) for cell in profile.numeric_cells(cells)]
    if any(cell in units for cell in numeric) and (len(units) > 1 or not any(map(is_flag, others))):
        # One letter beside NA or an unknown word could be an observer's mark, or a slip.
        is_one_letter = len(units) == len(units[0]) == 1 and units[0].isalpha()
        return None if is_one_letter and set(cells) - {"", "-", *units} else "certain"
    words = {cell for cell in numeric if profile.is_word(cell)}
    is_all_words = len(words) > 1 and all(cell in words or cell in ("", "-") for cell in numeric)
    return "likely" if is_all_words and not is_commented(row) else None


def _is_formats(cells: Sequence[str]) -> bool:
    return len(cells) > 1 and all(map(_FORMAT.fullmatch, cells)) and any(cell[0].isdigit() for cell in cells)


def _is_unit(text: str) -> bool:
    if bracketed := _BRACKETED.fullmatch(text):
        inside = bracketed[1] or bracketed[2] or ""
        return not (is_value(inside) or is_flag(inside))
    return len(text) < 60 and bool(_UNIT.fullmatch(text)) and not is_flag(text)
