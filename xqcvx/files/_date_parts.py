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
    elapsed, offsets = _time_of_day(clock, findings) if clock else (np.zeros(len(days.local)), None)
    sources = (f"{quoted(part.name)} ({role})" for part, role in zip(parts, roles, strict=False))
    findings.notes.append(f"Column {quoted(BUILT_DATE)} was built from {', '.join(sources)}.")
    local = days.local + np.nan_to_num(elapsed).round().astype("timedelta64[us]")
    return Times(np.where(np.isnan(elapsed), np.datetime64("NaT", "us"), local), offsets, assumed=days.assumed)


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


def _days(parts: Sequence[ColumnReader], roles: Sequence[str], findings: Findings) -> Times:
    """Return the midnights. A month or a day of zero is unknown, and is taken as the first."""
    year, has_months = _numbers(parts[0], "year", 0, 2999), roles[1] == "month"
    given = [_numbers(parts[1], roles[1], 0, 12 if has_months else 366)]
    if has_months:
        _refuse_months_from_zero(parts[1], given[0])
        given += [_numbers(part, "day", 0, 31) for part in parts[2:3]]
    # All zeros are a missing date, and not the year 2000.
    year = _years(parts[0], np.where(year + sum(given) == 0, np.nan, year), findings)
    missing = np.isnan(year + sum(given))
    year = np.where(missing, 0, year).astype(np.int64)
    first, *rest = (np.where(missing, 0, np.maximum(values, 1)).astype(np.int64) for values in given)
    month, day = (first, rest[0] if rest else np.ones_like(first)) if has_months else (None, first)
    days = _stamps.calendar_days(year, month, day)
    parts[len(given)].refuse(np.isnat(days) & ~missing, f"is past the end of its {roles[1].split()[-1]}. {_REMEDY}")
    return Times(days, assumed=(np.array(given) == 0).any(axis=0))


def _refuse_months_from_zero(part: ColumnReader, month: np.ndarray) -> None:
    """A regular record whose months run from 0 to 11 has no unknown month: it counts from zero."""
    counts = np.bincount(month[~np.isnan(month)].astype(np.int64), minlength=13)
    if not counts[12] and 2 * counts[:12].min() >= counts.max() > 0:
        part.refuse(month == 0, "is not a valid month. The months run from 0 to 11, so add 1 to each of them.")


def _years(part: ColumnReader, year: np.ndarray, findings: Findings) -> np.ndarray:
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


def _whole_days(part: ColumnReader) -> Times:
    times = part.dates()
    present = ~np.isnat(times.local)
    has_time = (times.local != times.local.astype("datetime64[D]")) | (times.offsets is not None)
    part.refuse(present & has_time, "already has a time of day or a zone. Give --date this column alone.")
    if all(re.fullmatch(r"\d{4}[-/]?\d\d", text) for text in part.sample()) and not part.options.date_format:
        part.refuse(present, f"is a month, not a day. {_ORDER}")
    return times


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
