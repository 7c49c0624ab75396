"""Turn text into dates. The order of day and month is proved by the column or given, never guessed."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime
from functools import lru_cache

import numpy as np
import pandas as pd

from xqcvx._partial_dates import complete_iso_date
from xqcvx.files import _stamps
from xqcvx.files._table import CellError, Findings, ReadOptions, quoted
from xqcvx.files._zones import Times

_MONTH_NAMES = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
MONTHS = {name[:size]: i for i, name in enumerate(_MONTH_NAMES, start=1) for size in (3, 4, 9)}
_NAME = rf"(?P<month>{'|'.join(MONTHS)})"
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th)?"
_YEAR = r"(?P<year>\d{4})"
_GAP = r"[-/., ]*"
_FORMS = tuple(
    re.compile(rf"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*[., ]+)?{form}", re.IGNORECASE)
    for form in (
        rf"{_YEAR}[-/. 年] ?(?P<month>\d\d?)[-/. 月] ?{_DAY}[.日]?",
        rf"(?P<first>\d\d?)[-/. ] ?(?P<second>\d\d?)[-/. ] ?{_YEAR}",
        rf"{_DAY}{_GAP}{_NAME}{_GAP}{_YEAR}",
        rf"{_NAME}{_GAP}{_DAY}[-/., ]+{_YEAR}",
        rf"{_YEAR}{_GAP}{_NAME}{_GAP}{_DAY}",
        rf"{_YEAR}(?P<month>\d\d)(?P<day>\d\d)",
        rf"{_YEAR}(?:[-/](?P<month>\d\d?))?",
        rf"(?P<month>\d\d?)[-/]{_YEAR}",
        rf"{_NAME}{_GAP}{_YEAR}",
    )
)
_SHORT_YEAR = re.compile(r"\d\d?([-/. ])(\d\d?|[A-Za-z]{3,9})\1\d\d")
_CLOCK = re.compile(
    r"(?:T|,? +)(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?\s*(?P<half>[ap]\.?m\.?)?"
    r" ?(?P<zone>Z|UTC|GMT|(?:UTC|GMT)?(?P<sign>[-+])(?P<zone_hour>\d\d):?(?P<zone_minute>[0-5]\d)?)?$",
    re.IGNORECASE,
)
_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d{1,6})?)?)?", re.ASCII)
_ISO_BASIC = re.compile(r"(\d{8})[T_ ](\d\d)(\d\d)(\d\d)?(Z|[-+]\d\d:?(?:\d\d)?)?")
_ALL_ZERO = re.compile(r"(?:0{6,14}|0{4}[-/]00|0{1,4}([-/. ])00?\1(?:0{1,4}))(?:[.,]0+)?(?:[T ][0:.]+Z?)?")
_DIGIT_CODES = {"%Y": 4, "%j": 3} | dict.fromkeys(("%y", "%m", "%d", "%H", "%I", "%M", "%S"), 2)
_EPOCH = datetime(1970, 1, 1)
_UNIT = "datetime64[us]"
_NOT_A_DATE = "is not a date. Correct it, give its layout with --date-format, or declare it missing with --na."

Fields = dict[str, str]


def is_date(text: str) -> bool:
    """Whether the text has the shape of a date, valid or not."""
    day = _split(text)[0]
    return bool(_fields(day) or _SHORT_YEAR.fullmatch(day) or _ISO.match(text))


def is_no_date(text: str, date_format: str | None) -> bool:
    """Whether year, month and day are all zero, which is how databases write a missing date."""
    return bool(_ALL_ZERO.fullmatch(text)) and "%y" in (date_format or "%y").lower()


def fits_format(text: str, date_format: str) -> bool:
    return not _with_format([_completed(text, date_format)], date_format).isna()[0]


def parse_dates(texts: Sequence[str], name: str, options: ReadOptions, findings: Findings) -> Times:
    if all(map(_ISO.fullmatch, texts)) and not (
        options.date_format and texts and fits_format(texts[0], options.date_format)
    ):
        whole = [complete_iso_date(text) if "-00" in text else text for text in texts]
        try:
            return Times(np.array(whole, dtype=_UNIT), assumed=_differ(texts, whole))
        except ValueError:
            pass  # The slower route reads 24:00 and names the cell at fault.
    if options.date_format:
        return _parse_formatted(texts, name, options.date_format, findings)
    if layout := _stamp_layout(texts, name, findings):
        times = _stamps.parse_partial(texts, layout)
        if (wrong := np.isnat(times.local)).any():
            complaint = f"does not fit the layout {layout} of its column. Correct it, or declare it missing with --na."
            raise CellError(texts[int(wrong.argmax())], complaint)
        return times
    parts = [_split(text) for text in texts]
    examples = {day: text for text, (day, _) in zip(reversed(texts), reversed(parts), strict=True)}
    days = {day: _require_fields(day, examples[day]) for day in dict.fromkeys(day for day, _ in parts)}
    order = options.date_order or _prove_order({examples[day]: fields for day, fields in days.items()})
    if order and any("first" in fields for fields in days.values()):
        leader = "day" if order == "dmy" else "month"
        findings.notes.append(f"Dates in {quoted(name)} were read with the {leader} first.")
    midnights = {day: _midnight(fields, order, examples[day]) for day, fields in days.items()}
    starts = np.array([midnights[day] for day, _ in parts], dtype=np.int64)
    unknown = {day for day, fields in days.items() if not all(value.strip("0") for value in fields.values())}
    assumed = np.array([day in unknown for day, _ in parts], dtype=bool)
    return replace(_add_clocks(starts, [clock for _, clock in parts], texts, name, findings), assumed=assumed)


def _differ(texts: Sequence[str], others: Sequence[str | None]) -> np.ndarray:
    return np.array(texts, dtype=object) != np.array(others, dtype=object)


def parse_clocks(texts: Sequence[str], name: str, findings: Findings) -> Times:
    """Times of day, as times on the first day of 1970."""
    clocks = [f" {text}" for text in texts]
    if wrong := next((clock for clock in clocks if not _CLOCK.match(clock)), None):
        raise CellError(wrong[1:], "is not a time of day. Correct it, or declare it missing with --na.")
    return _add_clocks(np.zeros(len(texts), dtype=np.int64), clocks, texts, name, findings)


def note_zones(name: str, findings: Findings) -> None:
    findings.notes.append(f"Times in {quoted(name)} have a time zone, and their local clock time was kept.")


def _add_clocks(starts: np.ndarray, clocks: list[str], texts: Sequence[str], name: str, findings: Findings) -> Times:
    known: dict[str, tuple[int, int | None]] = {}
    for clock, text in zip(clocks, texts, strict=True):
        if clock not in known:
            known[clock] = _time_of_day(clock, text)
            if (known[clock][1] is None) != (known[clocks[0]][1] is None):
                raise CellError(
                    text, f"and {quoted(texts[0])} differ in having a time zone. Give one to all or to none."
                )
    local = (starts + np.array([known[clock][0] for clock in clocks], dtype=np.int64)).view(_UNIT)
    if not clocks or known[clocks[0]][1] is None:
        return Times(local)
    note_zones(name, findings)
    return Times(
        local, np.array([known[clock][1] for clock in clocks], dtype="timedelta64[m]").astype("timedelta64[us]")
    )


def _stamp_layout(texts: Sequence[str], name: str, findings: Findings) -> str | None:
    """The layout of a column of stamps, if they start with a four-digit year."""
    sample = texts[:: len(texts) // 2000 + 1]
    if 2 * sum(map(_stamps.is_stamp, sample)) <= len(sample):
        return None
    layout = next(iter(_stamps.layouts(sample, year_first=True, share=0.6, partial=True)), None)
    others = _stamps.layouts(sample, year_first=False)
    if others and not (layout and _stamps.layouts(sample, year_first=True)):
        if all(len(text) == 5 for text in sample) or (layout is None and all(map(_is_early_day, sample))):
            return None
        raise CellError(texts[0], f"does not state its layout. Give it, such as {_stamps.as_options(others)}.")
    if layout and others and layout != "%Y%m%d":
        findings.warnings.append(
            f"Dates in {quoted(name)}, such as {texts[0]}, were read with a four-digit year. Pass --date-format "
            f"{layout} to confirm, or {_stamps.as_options(others)} if the year has two digits."
        )
    return None if layout == "%Y%m%d" and not all(map(_stamps.is_stamp, texts)) else layout


def _is_early_day(text: str) -> bool:
    """Climate models count years from 1, so that 00500101 is a day of the year 50."""
    return len(text) == 8 and not np.isnat(_stamps.parse([text], "%Y%m%d")[0])


def _split(text: str) -> tuple[str, str]:
    if clock := _CLOCK.search(text) if ":" in text else None:
        return text[: clock.start()], clock[0]
    if basic := _ISO_BASIC.fullmatch(text):
        return basic[1], f"T{basic[2]}:{basic[3]}:{basic[4] or '00'}{basic[5] or ''}"
    return text, ""


@lru_cache(maxsize=1024)
def _fields(day: str) -> Fields | None:
    match = next(filter(None, (form.fullmatch(day) for form in _FORMS)), None)
    return {key: value for key, value in match.groupdict().items() if value} if match else None


def _require_fields(day: str, text: str) -> Fields:
    if fields := _fields(day):
        return fields
    if short := _SHORT_YEAR.fullmatch(day):
        layout = short[1].join(["%d", "%m" if short[2].isdigit() else "%b", "%y"])
        raise CellError(
            text,
            "has a two-digit year, which leaves the order and the century open. Give the layout, such as "
            f"--date-format '{layout}{' %H:%M' if day != text else ''}', or save four-digit years.",
        )
    if re.fullmatch(r"\d{5}([.,]\d+)?", day):
        raise CellError(text, "may be a spreadsheet's day number. Format the column as dates and save again.")
    raise CellError(text, _NOT_A_DATE)


def _prove_order(dates: dict[str, Fields]) -> str | None:
    pairs = {text: (int(f["first"]), int(f["second"])) for text, f in dates.items() if "first" in f}
    day_first = next((text for text, (first, second) in pairs.items() if first > 12 >= second), None)
    month_first = next((text for text, (first, second) in pairs.items() if second > 12 >= first), None)
    if day_first and month_first:
        raise CellError(month_first, f"has the month first, but {quoted(day_first)} has the day first. Use one order.")
    if day_first or month_first:
        return "dmy" if day_first else "mdy"
    for text, (first, second) in pairs.items():
        if first != second and max(first, second) <= 12:
            raise CellError(
                text, "may have the day or the month first. Choose with --date-order dmy or --date-order mdy."
            )
    return None


def _midnight(fields: Fields, order: str | None, text: str) -> int:
    """Return the microseconds from 1970 to the start of the day. A month or a day of zero is taken as the first."""
    day, month = fields.get("day", "1"), fields.get("month", "1")
    if "first" in fields:
        day, month = fields["first"], fields["second"]
        if order == "mdy":
            day, month = month, day
    try:
        date = datetime(int(fields["year"]), MONTHS.get(month.lower()) or int(month) or 1, int(day) or 1)
    except ValueError:
        reading = f" in the order {order} (--date-order)" if order and "first" in fields else ""
        raise CellError(
            text, f"is not a day of the calendar{reading}. Correct it, or declare it missing with --na."
        ) from None
    return (date - _EPOCH).days * 86_400_000_000


def _time_of_day(clock: str, text: str) -> tuple[int, int | None]:
    """Microseconds from local midnight, and the minutes ahead of UTC if there is a zone."""
    match = _CLOCK.match(clock)
    if match is None:
        return 0, None
    hour, minute = int(match["hour"]), int(match["minute"])
    second = float((match["second"] or "0").replace(",", "."))
    # Loggers write the end of a day as 24:00.
    if minute > 59 or second >= 61 or (hour, minute, second) > (24, 0, 0) or (match["half"] and hour > 12):
        raise CellError(text, "has an impossible time of day. Correct it, or declare it missing with --na.")
    if match["half"]:
        hour = hour % 12 + (12 if match["half"][0] in "pP" else 0)
    offset = 60 * int(match["zone_hour"] or 0) + int(match["zone_minute"] or 0)
    if offset >= 24 * 60:
        raise CellError(text, "has an impossible offset from UTC. Correct it, or declare it missing with --na.")
    ahead = (-offset if match["sign"] == "-" else offset) if match["zone"] else None
    return round(1e6 * (3600 * hour + 60 * minute + second)), ahead


def _with_format(texts: Sequence[str], date_format: str) -> pd.DatetimeIndex:
    """The dates, in UTC if they have a zone, with NaT for those that do not fit."""
    if _stamps.is_compact(date_format):
        return pd.DatetimeIndex(_stamps.parse(texts, date_format))
    # pandas reads these two words as the present moment, whatever the format.
    texts = ["" if text in ("now", "today") else text for text in texts]
    try:
        return pd.to_datetime(texts, format=date_format, errors="coerce", utc=True).tz_localize(None)
    except (ValueError, re.error) as error:
        raise ValueError(
            f"--date-format {quoted(date_format)} is not valid. Use codes such as '%d/%m/%Y %H:%M'."
        ) from error


@lru_cache(maxsize=8)
def _month_and_day(date_format: str) -> re.Pattern[str]:
    """Return a pattern for text in this format, with a group for each number of a month or a day."""
    pieces, pattern = re.findall("%.|[^%]", date_format), ""
    for place, piece in enumerate(pieces):
        if width := _DIGIT_CODES.get(piece):
            # Only a full width tells where a number ends if another one touches it.
            touches = sum(other in _DIGIT_CODES for other in pieces[max(place - 1, 0) : place + 2]) > 1
            digits = rf"\d{{{width if touches else 1},{width}}}"
            pattern += f"({digits})" if piece in ("%m", "%d", "%j") else digits
        else:
            pattern += ".+?" if piece.startswith("%") else r"\s*" if piece.isspace() else re.escape(piece)
    return re.compile(pattern, re.IGNORECASE)


def _completed(text: str, date_format: str) -> str:
    """Return text in this format with 1 for a month or a day of zero. A stamp stays, as it may be a round number."""
    if _stamps.is_compact(date_format) or not (match := _month_and_day(date_format).fullmatch(text)):
        return text
    for number, digits in enumerate(match.groups(), start=1):
        if not int(digits):
            text = f"{text[: match.end(number) - 1]}1{text[match.end(number) :]}"
    return text


def _parse_formatted(texts: Sequence[str], name: str, date_format: str, findings: Findings) -> Times:
    if _stamps.is_compact(date_format):
        times = _stamps.parse_partial(texts, date_format)
        whole, dates, assumed = texts, pd.DatetimeIndex(times.local), times.assumed
    else:
        whole, dates, assumed = texts, _with_format(texts, date_format), None
        if dates.hasnans:
            whole = [_completed(text, date_format) for text in texts]
            dates, assumed = _with_format(whole, date_format), _differ(texts, whole)
    if dates.hasnans:
        raise CellError(
            texts[int(dates.isna().argmax())],
            f"does not fit --date-format {quoted(date_format)}. Correct it, or declare it missing with --na.",
        )
    if "%y" in date_format:
        remarks = findings.warnings if dates.max() > pd.Timestamp.now() else findings.notes
        remarks.append(
            f"Two-digit years in {quoted(name)} were read as {dates.min().year} to {dates.max().year}. "
            "If that is wrong, save the file with four-digit years."
        )
    values = dates.to_numpy(dtype=_UNIT)
    if "%z" not in date_format.lower().replace("%%", ""):
        return Times(values, assumed=assumed)
    note_zones(name, findings)
    local = _clock_readings(whole, date_format)
    return Times(local, local - values, assumed=assumed)


def _clock_readings(texts: Sequence[str], date_format: str) -> np.ndarray:
    """The times as written. pandas cannot hold several offsets at once, so it must not see them."""
    if date_format.lower().endswith("%z"):
        local = pd.to_datetime(texts, format=date_format[:-2].rstrip(), exact=False, errors="coerce")
        if local.tz is None and not local.hasnans:
            return local.to_numpy(dtype=_UNIT)
    return np.array([pd.to_datetime(text, format=date_format).tz_localize(None) for text in texts], dtype=_UNIT)
