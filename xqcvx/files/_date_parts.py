"""Build one column of dates from columns that hold its parts."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace
from datetime import date

import numpy as np
import pandas as pd

from xqcvx.files import _dates, _stamps
from xqcvx.files._columns import ColumnReader
from xqcvx.files._header import fold
from xqcvx.files._request import BUILT_DATE
from xqcvx.files._table import Findings, quoted
from xqcvx.files._zones import Times

_CLOCK_ROLES = ("hour", "minute", "second")
# "mm" is left out, as it may be a month or a minute.
_ROLE_NAMES = {
    "year": "year|yr|yy|yyyy",
    "month": "month|mon|mo",
    "day": "day|dd|dy",
    "day of the year": "doy|[jy]day|jd|ddd|julian([ _]?day)?|day[ _]?of[ _]?year",
    "hour": "hour|hr|hh",
    "minute": "minute|min|mi",
    "second": "second|sec|ss",
}
_ORDER = "Give year,month,day or year,day-of-year or a date, then hour,minute,second or a time, as far as needed."
_REMEDY = "Correct it, declare it missing with --na, or check the order of the parts in --date."
_MICROSECONDS = {"hour": 3_600_000_000, "minute": 60_000_000, "second": 1_000_000}
_DAY = 24 * _MICROSECONDS["hour"]


def build(parts: Sequence[ColumnReader], findings: Findings) -> Times:
    """A row that lacks any part has no date."""
    first = parts[0]
    if _holds_years(first):
        roles = ["year", "day of the year"] if _holds_days_of_year(parts[1]) else ["year", "month", "day"]
    elif re.search("%[HI]", first.options.date_format or ""):
        return _join(parts)
    else:
        roles = ["date"]
    clock = parts[len(roles) :]
    roles += _CLOCK_ROLES
    _check_order(parts, roles)
    days = _whole_days(first) if roles[0] == "date" else _days(parts, roles, findings)
    elapsed, offsets = _time_of_day(clock, findings) if clock else (np.zeros(len(days)), None)
    sources = (f"{quoted(part.name)} ({role})" for part, role in zip(parts, roles, strict=False))
    findings.notes.append(f"Column {quoted(BUILT_DATE)} was built from {', '.join(sources)}.")
    local = days + np.nan_to_num(elapsed).round().astype("timedelta64[us]")
    return Times(np.where(np.isnan(elapsed), np.datetime64("NaT", "us"), local), offsets)


def _named_role(part: ColumnReader) -> str | None:
    return next((role for role, names in _ROLE_NAMES.items() if re.fullmatch(names, fold(part.name))), None)


def _check_order(parts: Sequence[ColumnReader], roles: Sequence[str]) -> None:
    if len(parts) > len(roles):
        raise ValueError(f"--date has too many parts. {_ORDER}")
    for part, role in zip(parts, roles, strict=False):
        named = _named_role(part)
        if named and role not in (named, "date") and (named, role) != ("day", "day of the year"):
            raise ValueError(f"--date has {quoted(part.name)} in the place of the {role}. {_ORDER}")


def _holds_years(part: ColumnReader) -> bool:
    sample = part.sample()
    return 2 * sum(bool(re.fullmatch(r"\d{1,4}([.,]0+)?", text)) for text in sample) >= len(sample)


def _holds_days_of_year(part: ColumnReader) -> bool:
    """A stray 13 or 99 among months must be an error, so without a telling name most values must be past 12."""
    named = _named_role(part)
    if named not in (None, "day") or fold(part.name) == "mm":
        return named == "day of the year"
    numbers = np.array([float(text) for text in part.sample() if re.fullmatch(r"\d{1,3}(\.\d*)?", text)])
    return bool(((numbers > 31) & (numbers <= 366)).any() and (named or 2 * (numbers > 12).sum() > len(numbers) > 2))


def _numbers(part: ColumnReader, role: str, low: float, high: float, step: float = 1) -> np.ndarray:
    values = part.plain_numbers(_dates.MONTHS if role == "month" else {})
    wrong = (values < low) | (values > high) | (values % step > 0 if step else False)
    part.refuse(wrong, f"is not a valid {role}. {_REMEDY}")
    return values


def _days(parts: Sequence[ColumnReader], roles: Sequence[str], findings: Findings) -> np.ndarray:
    year = _years(parts[0], findings)
    if roles[1] == "month":
        month = _numbers(parts[1], "month", 1, 12)
        day = _numbers(parts[2], "day", 1, 31) if len(parts) > 2 else np.ones(len(year))
    else:
        month, day = np.ones(len(year)), _numbers(parts[1], roles[1], 1, 366)
    missing = np.isnan(year + month + day)
    year, month, day = (np.where(missing, 0, values).astype(np.int64) for values in (year, month, day))
    days = _stamps.calendar_days(year, month if roles[1] == "month" else None, day)
    last = parts[:3][-1] if roles[1] == "month" else parts[1]
    last.refuse(np.isnat(days) & ~missing, f"is past the end of its {roles[1].split()[-1]}. {_REMEDY}")
    return days


def _years(part: ColumnReader, findings: Findings) -> np.ndarray:
    year = _numbers(part, "year", 0, 2999)
    part.refuse((year >= 100) & (year < 1000), f"is not a valid year. {_REMEDY}")
    if not (short := year < 100).any():
        return year
    year = np.where(short, _stamps.full_year(year), year)
    # A record from 50 to 99 is one run of years, not 1969 to 1999 and then 2050 to 2068.
    earlier = np.where(short & (year > date.today().year), year - 100, year)
    year = min(year, earlier, key=lambda years: np.nanmax(years) - np.nanmin(years))
    findings.warnings.append(
        f"Two-digit years in {quoted(part.name)} were read as {year[short].min():.0f} to {year[short].max():.0f}. "
        "If that is wrong, save the file with four-digit years."
    )
    return year


def _whole_days(part: ColumnReader) -> np.ndarray:
    times = part.dates()
    present = ~np.isnat(times.local)
    has_time = (times.local != times.local.astype("datetime64[D]")) | (times.offsets is not None)
    part.refuse(present & has_time, "already has a time of day or a zone. Give --date this column alone.")
    if all(re.fullmatch(r"\d{4}[-/]?\d\d", text) for text in part.sample()) and not part.options.date_format:
        part.refuse(present, f"is a month, not a day. {_ORDER}")
    return times.local


def _join(parts: Sequence[ColumnReader]) -> Times:
    """A --date-format with a time in it describes the parts with spaces between them."""
    columns = [part.texts() for part in parts]
    joined = np.array([" ".join(row) if all(row) else "" for row in zip(*columns, strict=True)], dtype=object)
    first = parts[0]
    cells = replace(first.cells, columns={BUILT_DATE: joined})
    return ColumnReader(cells, BUILT_DATE, first.options, first.findings).dates()


def _time_of_day(parts: Sequence[ColumnReader], findings: Findings) -> tuple[np.ndarray, np.ndarray | None]:
    """Microseconds from midnight, and the offsets from UTC if there are any."""
    first, offsets = parts[0], None
    if first.name in first.cells.durations or any(":" in text for text in first.sample()):
        if len(parts) > 1:
            raise ValueError(f"{quoted(first.name)} holds whole times, so it must be the last part of --date.")
        elapsed, offsets = _clock_times(first, findings)
    elif len(parts) == 1 and _holds_hours_and_minutes(first):
        hour, minute = np.divmod(_numbers(first, "time as HHMM", 0, 2400), 100)
        first.refuse(minute > 59, f"is not a valid time as HHMM. {_REMEDY}")
        findings.notes.append(f"Times in {quoted(first.name)} were read as HHMM.")
        elapsed = hour * _MICROSECONDS["hour"] + minute * _MICROSECONDS["minute"]
    else:
        # 12.5 is half past twelve, but 12.30 may be too, so only quarters of an hour are taken.
        limits = {"hour": (24, 0.25 if len(parts) == 1 else 1), "minute": (59, 1), "second": (60, 0)}
        pairs = zip(parts, _CLOCK_ROLES, strict=False)
        elapsed = np.sum([_numbers(part, role, 0, *limits[role]) * _MICROSECONDS[role] for part, role in pairs], 0)
    first.refuse((elapsed > _DAY) | (elapsed < 0), f"gives a time outside 00:00 to 24:00. {_REMEDY}")
    return elapsed, offsets


def _holds_hours_and_minutes(part: ColumnReader) -> bool:
    digits = [text.partition(".")[0] for text in part.sample()]
    long = sum(len(text) > 2 for text in digits)
    return fold(part.name) in ("hhmm", "hrmn", "hourmin") or 2 * long >= len(digits) > 0


def _clock_times(part: ColumnReader, findings: Findings) -> tuple[np.ndarray, np.ndarray | None]:
    if part.name in part.cells.durations:
        return (part.plain_numbers({}) * _DAY).round(-3), None
    codes, texts = pd.factorize(part.texts())
    present = texts != ""
    with part.locating(list(texts), codes):
        times = _dates.parse_clocks(list(texts[present]), part.name, findings).spread(present).take(codes)
    return (times.local - np.datetime64(0, "us")) / np.timedelta64(1, "us"), times.offsets
