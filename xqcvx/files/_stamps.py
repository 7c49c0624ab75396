"""Dates written as one run of digits, such as 2020052214."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from xqcvx.files._zones import Times

_WIDTHS = {"Y": 4, "y": 2, "m": 2, "d": 2, "j": 3, "H": 2, "M": 2, "S": 2}
_COMPACT = re.compile(r"(%[YymdjHMS]){2,}")
_STAMP = re.compile(r"([0-9]{5,14})(?:[.,]0+)?")
_YEAR_FIRST = ("%Y%m", "%Y%m%d", "%Y%m%d%H", "%Y%m%d%H%M", "%Y%m%d%H%M%S")
# Too many ordinary numbers fit these for the digits alone to suggest a date.
_OTHERS = ("%Y%j", "%d%m%Y", "%m%d%Y", "%y%m%d", "%y%m%d%H", "%y%m%d%H%M", "%y%m%d%H%M%S")
_LIKELY_YEARS = (np.datetime64("1600"), np.datetime64("2400"))


def is_compact(layout: str) -> bool:
    return bool(_COMPACT.fullmatch(layout)) and len(set(layout[1::2])) == len(layout) // 2


def is_stamp(text: str) -> bool:
    return bool(_STAMP.fullmatch(text))


def parse(texts: Sequence[str], layout: str) -> np.ndarray:
    """Return the dates, with NaT for a misfit. A month or a day of zero is one, as many round numbers have those."""
    times = parse_partial(texts, layout)
    assert times.assumed is not None
    return np.where(times.assumed, np.datetime64("NaT", "us"), times.local)


def parse_partial(texts: Sequence[str], layout: str) -> Times:
    """Read fields of fixed width, giving NaT for a misfit and taking an unknown month or day as the first.

    strptime would read 202011 as 2020-1-1 under %Y%m%d.
    """
    codes = layout[1::2]
    width = sum(_WIDTHS[code] for code in codes)
    # A stamp that was stored as a number has lost its leading zero, and may have gained ".0".
    widths = (width,) if codes[0] == "Y" else (width, width - 1)
    digits = (text.partition(".")[0] if text.rstrip("0").endswith(".") else text.removesuffix(",0") for text in texts)
    number = np.array([int(text) if len(text) in widths and text.isdecimal() else -1 for text in digits], np.int64)
    valid, fields = number >= 0, {}
    for code in reversed(codes):
        number, fields[code] = np.divmod(number, 10 ** _WIDTHS[code])
    zero = np.zeros(len(texts), dtype=np.int64)
    assumed = np.zeros(len(texts), dtype=bool)
    for code in fields.keys() & set("mdj"):
        assumed |= fields[code] == 0
        fields[code] = np.maximum(fields[code], 1)
    year = fields["Y"] if "Y" in fields else full_year(fields["y"]) if "y" in fields else zero + 1900
    if "j" in fields:
        days = calendar_days(year, None, fields["j"])
    else:
        days = calendar_days(year, fields.get("m", zero + 1), fields.get("d", zero + 1))
    hour, minute, second = (fields.get(code, zero) for code in "HMS")
    seconds = 3600 * hour + 60 * minute + second
    valid &= (year > 0) & (minute < 60) & (second <= 60) & (seconds <= 86_400)
    return Times(np.where(valid, days + seconds.astype("timedelta64[s]"), np.datetime64("NaT", "us")), assumed=assumed)


def full_year(year: np.ndarray) -> np.ndarray:
    """The rule of strptime's %y."""
    return year + np.where(year < 69, 2000, 1900)


def calendar_days(year: np.ndarray, month: np.ndarray | None, day: np.ndarray) -> np.ndarray:
    """Midnights, or NaT where there is no such day. Without months, days count through the year."""
    start = (year - 1970).astype("datetime64[Y]")
    valid = day >= 1
    if month is not None:
        start = start + (month - 1).astype("timedelta64[M]")
        valid &= (month >= 1) & (month <= 12)
    days = start + (day - 1).astype("timedelta64[D]")
    return np.where(valid & (days.astype(start.dtype) == start), days, np.datetime64("NaT", "us"))


def layouts(texts: Sequence[str], *, year_first: bool, share: float = 1.0, partial: bool = False) -> list[str]:
    """Return the customary layouts under which at least this share of the texts are dates of a likely year.

    A date with an unknown month or day counts only if `partial`.
    """
    fitting = []
    for layout in _YEAR_FIRST if year_first else _OTHERS:
        dates = parse_partial(texts, layout).local if partial else parse(texts, layout)
        if texts and ((dates >= _LIKELY_YEARS[0]) & (dates < _LIKELY_YEARS[1])).mean() >= share:
            fitting.append(layout)
    return fitting


def as_options(choices: Sequence[str]) -> str:
    return " or ".join(f"--date-format {layout}" for layout in choices)
