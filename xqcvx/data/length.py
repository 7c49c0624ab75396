"""How many years of record some peaks come from."""

from typing import Any, NamedTuple

import numpy as np

from xqcvx._messages import Message
from xqcvx._types import Array
from xqcvx.data.calendar import WELL_FILLED, YEAR
from xqcvx.data.checks import check_positive
from xqcvx.data.seasons import years_in_season
from xqcvx.data.series import Series, SeriesSet
from xqcvx.exceptions import DataWarning, warn

LIST_OF_PEAKS = Message("pass gap=0 or years", "use --peak-list, or give --years")
_DISAGREEMENT = 1.25  # a given length that differs from the dates' by this factor is questioned
_LEEWAY = 0.05  # a length that may be off by more than this share is not used
_RARE_GAP = 1e-3  # the chance that an unbroken list of events has a gap that is taken for a break


class Length(NamedTuple):
    """The `years` of all the series together, the words that give their `source`, and if known the years `of_each`."""

    years: float
    source: str
    seasonal: bool = False
    of_each: tuple[float, ...] = ()


class _Inferred(NamedTuple):
    """The years of one series. With a `doubt` they may be off by `leeway`. With a `caution` they need a warning."""

    years: float
    source: str
    doubt: str = ""
    leeway: float = 0.0
    caution: str = ""


def length_of(every: SeriesSet, is_list: bool, given: Any) -> Length:
    """Return the `given` length after a check, or else the one that the dates settle. Raise if they settle none."""
    found = [_of_events(series) if is_list or not series.calendar else _of_steps(series) for series in every]
    calendars = [] if is_list else [series.calendar for series in every if series.calendar]
    total, seasonal = sum(one.years for one in found), every.check_seasons(calendars)
    if given is not None:
        is_settled = not any(one.doubt or one.caution for one in found)
        return given_length(given, len(found), total if is_settled else None)._replace(seasonal=seasonal)

    option = Message("years", "--peak-list YEARS" if is_list else "--years")
    remedy = (
        ". Give the length of the record" + ", summed over the series," * (len(found) > 1) + " with " + option + "."
    )

    def in_doubt(causes: list[str]) -> str:
        first = next(j for j, cause in enumerate(causes) if cause)
        which = f" in {np.count_nonzero(causes):,} series, first {str(every.members[first].label)!r}" * (len(found) > 1)
        return f"The yearly rate of the peaks is in doubt{which}: {causes[first]}" + remedy

    # A station with a few rows leaves its own length open, but hardly that of a whole network.
    if sum(one.leeway for one in found if one.doubt) > _LEEWAY * total:
        raise ValueError(in_doubt([one.doubt for one in found]))
    if any(causes := [one.doubt or one.caution for one in found]):
        warn(in_doubt(causes), DataWarning)
    source = " or ".join(dict.fromkeys(one.source for one in found))
    source += f", summed over {len(found):,} series" * (len(found) > 1)
    return Length(total, source, seasonal, tuple(0.0 if one.doubt else one.years for one in found))


def given_length(given: Any, n_series: int, by_dates: float | None) -> Length:
    """Return the user's own length, with a warning if it may have been meant for each series, or the dates deny it."""
    years = check_positive(given, "years")
    agrees = by_dates is not None and 1 / _DISAGREEMENT < years / by_dates < _DISAGREEMENT
    shown = "" if by_dates is None else f" The dates show {by_dates:.4g} years."
    if n_series > 1 and not agrees:
        warn(
            f"The {years:g} years were taken as the sum over the {n_series:,} series, which is {years / n_series:.3g} "
            f"for each.{shown} If each series has {years:g} years, give {years * n_series:g}.",
            DataWarning,
        )
    elif by_dates is not None and not agrees:
        warn(f"The record was given as {years:g} years, which was used.{shown} Check which is right.", DataWarning)
    return Length(years, "as given" + f" for the {n_series:,} series together" * (n_series > 1))


def _of_steps(series: Series) -> _Inferred:
    """Count the time steps that have a value."""
    calendar = series.calendar
    assert calendar is not None and calendar.values is not None
    years, source = len(calendar.days) / calendar.per_year, "counting the time steps that have a value"
    if calendar.is_too_short:
        years *= calendar.season_length / YEAR
        short = "the record is too short to show whether the rest of the year is ever observed. It was taken to be so"
        return _Inferred(years, source, caution=short)
    gaps = (
        f"the rows fill only {calendar.share_filled:.0%} of the record's time steps. If the others were left out for "
        f"their values, the record has {_years_spanned(calendar.days):.4g} years; if they are missing by chance, "
        f"{years:.4g}"
    )
    if calendar.is_sparse:
        return _Inferred(years, source, gaps, _years_spanned(calendar.days) - years)
    if in_season := years_in_season(calendar, calendar.values):
        uneven = (
            f"the record has {years:.3g} years of rows, but {in_season:.3g} years of the season of extremes. That "
            "length was used, which suits the highest peaks and misstates the rate of ordinary ones"
        )
        return _Inferred(in_season, source + " in the season of extremes", caution=uneven)
    return _Inferred(years, source, caution=f"{gaps}. {years:.4g} was used" * (calendar.share_filled < WELL_FILLED))


def _of_events(series: Series) -> _Inferred:
    """Take the time that the dates span, unless they hold a break that chance cannot explain."""
    days = series.as_dated.days
    source = "from the first date to the last, with one mean interval at each end, and taken to have no gaps"
    if len(days) < 2:
        return _Inferred(0.0, source, "the dates span no time", 1.0)
    years, gaps = _years_spanned(days), np.diff(_seasonal_time(days))
    # The gaps between independent events are exponential. Events come in runs, so only those a month apart count as
    # separate, and one quiet year is allowed on top.
    n_separate = 1 + np.count_nonzero(np.diff(np.floor(days / 30)))
    ordinary = np.sort(gaps)[: max(len(gaps) - 2, 1)].sum()
    breaks = gaps[gaps > 0.9 + ordinary / n_separate * np.log(n_separate / _RARE_GAP)]
    if breaks.sum() > _LEEWAY * years:
        doubt = (
            f"the dates span {years:.4g} years, but {breaks.sum():.3g} of them lie in {len(breaks)} long gap(s) "
            "with no row, which may not have been observed"
        )
        return _Inferred(years, source, doubt, breaks.sum())
    return _Inferred(years, source)


def _years_spanned(days: Array) -> float:
    """Return the time from the first of some distinct, ordered dates to the last, plus a mean interval at each end."""
    return float(np.ptp(_seasonal_time(days)) * (len(days) + 1) / (len(days) - 1))


def _seasonal_time(days: Array) -> Array:
    """Return the dates in years, on a clock that runs as fast as the events come in each season.

    Five summers then span five years, and not four and a quarter. A record of under two years shows no season.
    """
    if np.ptp(days) < 2 * YEAR:
        return days / YEAR
    year, into_year = np.divmod(days, YEAR)
    return year + np.searchsorted(np.sort(into_year), into_year) / len(days)
