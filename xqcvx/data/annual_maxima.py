"""From a series to the maximum of each year that it covers well enough."""

from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from xqcvx._lists import listed
from xqcvx._messages import Message
from xqcvx._types import Array
from xqcvx.data.calendar import YEAR, Calendar
from xqcvx.data.checks import check_flag
from xqcvx.data.clock import Clock
from xqcvx.data.extremes import LOWER_TAIL_NOTE, SEASONAL_NOTE, Extremes
from xqcvx.data.marks import mark
from xqcvx.data.record import Record
from xqcvx.data.seasons import Exposure
from xqcvx.data.series import Series, SeriesSet
from xqcvx.exceptions import DataWarning, warn

_MOST_LISTED = 8
_LEAST_SHARE, _YEAR_START = Message("least_share", "--least-share"), Message("year_start", "--year-start")
# A year may lack about twice as much of the season of extremes as of its time steps, and always a quarter: the season
# is only estimated, and a stricter rule would drop years by chance.
_ENOUGH_OF_SEASON = 0.75


def annual_maxima(
    y: Any, dates: Any = None, *, by: Any = None, year_start: int = 1, least_share: float = 0.85, minima: bool = False
) -> Extremes:
    """Take each year's maximum from a series, leaving out the years that are incomplete.

    Parameters
    ----------
    y : array-like
        The values, in any order. A missing one is counted, and is then treated as if its row were absent.
    dates : array-like of dates, optional
        One for each value. The default is y's index.
    by : array-like, optional
        Labels that tell several series apart, such as stations.
    year_start : int, default 1
        The first month of a year, such as 10 for a water year. A year is named for the one in which it ends.
    least_share : float, default 0.85
        A year needs this share of its time steps, and must not lack much of the season in which the extremes fall. A
        season that is never recorded is no part of the year. Use 0 for a list of events.
    minima : bool, default False
        Take the minima instead.

    Returns
    -------
    Extremes
        The maxima, and the years left out.

    Examples
    --------
    >>> import numpy as np, pandas as pd, xqcvx
    >>> days = pd.date_range("1990-10-01", "2020-09-30")
    >>> flow = pd.Series(np.random.default_rng(0).gamma(2, 10, len(days)), days)
    >>> maxima = xqcvx.annual_maxima(flow, year_start=10)
    >>> maxima.table["year"].iloc[[0, -1]].tolist()
    [1991, 2020]
    >>> xqcvx.MaximaSpline(0.99).fit(None, maxima.y).return_level(None, 100).estimate.shape
    (1,)
    """
    if not (isinstance(year_start, Integral) and 1 <= year_start <= 12):
        raise ValueError(f"year_start must be a month from 1 to 12, not {year_start!r}.")
    if not (isinstance(least_share, Real) and 0 <= least_share <= 1):
        raise ValueError(f"least_share must be from 0 to 1, such as 0.85, not {least_share!r}.")
    minima = check_flag(minima, "minima")
    every, what = SeriesSet.of(y, dates, by, minima), "minima" if minima else "maxima"
    every.check_repeats(least_share == 0, "set " + _LEAST_SHARE + " to 0")
    every.check_hours()
    calendars = [series.calendar for series in every if series.calendar]
    longest = max(calendars, key=lambda calendar: len(calendar.days) / calendar.per_year, default=None)
    years = pd.concat([_years(series, year_start, longest) for series in every], ignore_index=True)
    if least_share > 0:
        _check_lists([series for series in every if not series.calendar], year_start)

    has_steps = (years["share"] >= least_share - 1e-9) & years["value"].notna()
    has_season = years["season"] >= min(least_share**2, _ENOUGH_OF_SEASON)
    kept, lost = years[has_steps & has_season].reset_index(drop=True), years[~(has_steps & has_season)]
    steps = f"the {years['steps'].max():.4g} time steps" if years["steps"].nunique() == 1 else "their time steps"
    if kept.empty:
        raise ValueError(
            f"No year has {least_share:.0%} of {steps}; the fullest has {years['share'].max():.0%}. "
            "If the rows list only high values, or that is enough, lower " + _LEAST_SHARE + "."
        )

    notes = [f"Took the {what} of {len(kept):,} year(s) {every.origin}."]
    if len(short := years[~has_steps]):
        rule = f"under {least_share:.0%} of {steps}" if calendars and least_share > 0 else "no value"
        notes.append(f"Left out {len(short):,} year(s) with {rule}: {_named(short, 'share', every)}.")
    if len(off_season := years[has_steps & ~has_season]):
        notes.append(
            f"Left out {len(off_season):,} year(s) with a gap in the season of the {what}. They have these shares of "
            f"that season: {_named(off_season, 'season', every)}."
        )
    usual = kept.groupby("series")["height"].quantile(0.9).reindex(lost["series"]).to_numpy()
    if len(high := lost[lost["height"].to_numpy() > usual]):
        warn(
            f"{len(high):,} incomplete year(s) hold a value among the most extreme tenth of the {what}: "
            f"{_named(high, 'share', every)}. If the event itself broke the gauge, leaving them out makes "
            "extremes look too rare; lower " + _LEAST_SHARE + " to keep them.",
            DataWarning,
        )
    labels, seasonal = ["series"] * every.has_labels, every.check_seasons(calendars)
    table = kept[[*labels, "year", "date", "value", "row"]].astype({"row": int})
    summed = f", summed over {len(every.members):,} series" * (len(every.members) > 1)
    record = Record(
        "maxima", len(kept), 1.0, "extracted", f"counting the years that were kept{summed}", seasonal=seasonal
    )
    table = mark(table, record, minima, [(own.to_numpy(), len(own)) for _, own in kept.groupby("series")["value"]])
    notes += [SEASONAL_NOTE] * seasonal + [LOWER_TAIL_NOTE] * minima
    left_out = lost[[*labels, "year", "share", "value"]].reset_index(drop=True)
    return Extremes(table, left_out, 1.0, float(len(kept)), every.name, tuple(notes))


def _year_of(days: Array, year_start: int) -> Array:
    """Return the year of each day. A year is named for the one in which it ends."""
    months = Clock().dates(days).astype("datetime64[M]").astype(int)
    return 1970 + (months + (13 - year_start) % 12) // 12


def _years(series: Series, year_start: int, longest: Calendar | None) -> pd.DataFrame:
    """Return a row for each year from the first to the last, with its highest row and how complete it is.

    The `share` is of the year's time `steps`, and `season` is the share of the season of extremes. `longest` is the
    calendar of the longest series, which lends its season to one that is too short to show its own.
    """
    rows, calendar = series.highest, series.calendar
    year = _year_of(rows["days"].to_numpy(), year_start)
    span = pd.RangeIndex(year[0], year[-1] + 1, name="year")
    highest = rows.assign(year=year).sort_values("height", ascending=False, kind="stable").drop_duplicates("year")
    years = highest.set_index("year").reindex(span).reset_index().assign(series=series.label)
    if calendar is None or calendar.values is None:
        return years.assign(share=years["value"].notna() * 1.0, season=1.0, steps=np.nan)
    number, steps, fewest = _year_of(calendar.days, year_start) - year[0], calendar.per_year, calendar.fewest_in_year
    if calendar.is_too_short:
        season = longest.season_length if longest and not longest.is_too_short else YEAR
        steps, fewest = steps * season / calendar.season_length, int(fewest * season / calendar.season_length)
    share = np.minimum(np.bincount(number) / fewest, 1.0)
    of_season = Exposure.of(calendar, number, calendar.values).share_of_season
    return years.assign(share=share, season=np.where(share < 1, of_season, 1.0), steps=round(steps, 1))


def _check_lists(lists: list[Series], year_start: int) -> None:
    """Warn that dates with no step cannot show a gap, unless the rows are one a year and so are maxima already."""

    def has_one_a_year(series: Series, start: int) -> bool:
        return bool(np.diff(_year_of(series.highest["days"].to_numpy(), start)).all())

    if not (crowded := [series for series in lists if not has_one_a_year(series, year_start)]):
        return
    starts = [start for start in (10, 1, *range(2, 13)) if all(has_one_a_year(series, start) for series in lists)]
    if starts and sum(len(series.rows) for series in lists) >= 10:
        raise ValueError(
            f"The rows are annual maxima already, of years that start in month {starts[0]}. Years that start in month "
            f"{year_start} would hold two of them or none, and the lower ones would be lost. Set "
            + (_YEAR_START + f" to {starts[0]}.")
        )
    which = "The dates" if len(lists) == 1 else f"The dates of {len(crowded):,} series"
    warn(
        f"{which} keep no time step, so no year could be judged incomplete, and a year with no row is left out. If "
        "the rows list only high values, that makes the maxima too high; fit the peaks instead. Set "
        + (_LEAST_SHARE + " to 0 to confirm that every year is complete."),
        DataWarning,
    )


def _named(years: pd.DataFrame, share: str, every: SeriesSet) -> str:
    rows = zip(years["series"], years["year"], years[share], strict=True)
    return listed([f"{f'{label} ' * every.has_labels}{year} ({part:.0%})" for label, year, part in rows], _MOST_LISTED)
