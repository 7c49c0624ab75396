"""Report the dates whose month or day is zero, and refuse them where the zero cannot mean "unknown"."""

from __future__ import annotations

import re
from collections.abc import Iterable

import numpy as np

from xqcvx.files._table import CellError, Cells, Findings, counted, quoted
from xqcvx.files._zones import Times

_SPREADSHEET_ZERO = re.compile(r"1900[-/.]0?1[-/.]00?\b|(00?[-/. ](0?1|Jan)|0?1/00?)[-/. ](19)?00\b", re.IGNORECASE)
_FEWEST_DOUBLED, _SHARE_DOUBLED = 3, 0.8


def refuse_spreadsheet_zero(texts: Iterable[str]) -> None:
    """Refuse day 0 of January 1900, which is how Excel shows a date that was computed from an empty cell."""
    if zero := next(filter(_SPREADSHEET_ZERO.match, texts), None):
        raise CellError(
            zero, "is how a spreadsheet shows an empty date. Declare it missing with --na, or write a real day."
        )


def report(name: str, times: Times, keep: np.ndarray, cells: Cells, findings: Findings) -> None:
    """Say what was assumed for the rows that are kept."""
    if times.assumed is None:
        return
    assumed = times.assumed & ~np.isnat(times.local)
    if not (lines := cells.lines[assumed & keep]).size:
        return
    found = (
        f"In {quoted(name)}, the month or the day is zero in {counted(lines.size, 'row')} (first on "
        f"{cells.line_word} {lines[0]})."
    )
    if _doubles_known_dates(times.local[assumed], times.local[~assumed]):
        raise ValueError(
            f"{found} The first month or day has rows of its own, so these are totals or the file counts from zero. "
            "Remove the totals, or add 1 to every month or day."
        )
    message = f"{found} An unknown month was read as January, and an unknown day as the first."
    findings.notes.append(message)
    findings.warnings.append(
        f"{message} The year is right, but the season may not be. If such rows are totals and not observations, "
        "or if the file counts from zero, correct the file."
    )


def _doubles_known_dates(assumed: np.ndarray, known: np.ndarray) -> bool:
    """Return whether nearly every assumed date has exactly as many rows again in which it is written in full.

    A regular record with totals has that pattern. In a list of floods it could only arise by rare chance.
    """
    dates, counts = np.unique(assumed, return_counts=True)
    known = np.sort(known)
    doubled = int((np.searchsorted(known, dates, "right") - np.searchsorted(known, dates) == counts).sum())
    return doubled >= max(_FEWEST_DOUBLED, _SHARE_DOUBLED * len(dates))
