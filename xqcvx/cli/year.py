"""How many observations make a year, from --per-year and the file's dates."""

from argparse import Namespace
from typing import NamedTuple

import pandas as pd

from xqcvx.data.calendar import PER_YEAR_TOLERANCE, Calendar
from xqcvx.data.extremes import Extremes
from xqcvx.exceptions import DataWarning, warn


class Year(NamedTuple):
    """`per_year` is None if nothing settles it, and `source` is a sentence on where it came from."""

    per_year: float | None
    dates: pd.Series | None
    source: str


def settle_year(args: Namespace, dates: pd.Series | None, extremes: Extremes | None) -> Year:
    if args.method == "quantile":
        return Year(None, None, "")
    if args.method == "maxima":
        return Year(args.per_year or 1.0, None, "Each is the maximum of a block.")
    if extremes:
        return Year(extremes.per_year, None, "They are the peaks.")
    given, is_needed = args.per_year, args.return_period or args.period_of
    flag = "--return-period" if args.return_period else "--period-of"
    if dates is None:
        if given is None and is_needed:
            raise ValueError(f"{flag} needs --date COLUMN, or --per-year (such as 365.25 for daily data).")
        return Year(given, None, "It was given by --per-year, and there are no dates to check it against.")
    calendar = Calendar.of(dates)
    if calendar.obstacle:
        if given is None and is_needed:
            raise ValueError(
                f"Column {dates.name!r} cannot tell how many observations make a year, as {calendar.obstacle}. "
                "Pass --per-year."
            )
        return Year(given, dates, f"It was given by --per-year. The dates cannot check it, as {calendar.obstacle}.")
    if given is not None and given > (1 + PER_YEAR_TOLERANCE) * calendar.per_year:
        warn(
            f"--per-year {given:g} is more than a year of this record can hold: its dates show "
            f"{calendar.per_year:.5g} observations a year, leaving out any season that is never recorded. "
            f"{calendar.per_year:.5g} was used.",
            DataWarning,
        )
        given = None
    source = "inferred from the dates" if given is None else "given by --per-year"
    season = " Part of the year is never recorded, and the levels say nothing of it." * calendar.is_seasonal
    note = f"It was {source}, and months with more gaps are weighted up.{season}"
    return Year(given or calendar.inferred_per_year(), dates, note)
