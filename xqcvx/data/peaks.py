"""From a series to its independent peaks, and their yearly rate."""

import datetime
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from xqcvx._types import Array
from xqcvx.data.checks import check_flag
from xqcvx.data.durations import in_days
from xqcvx.data.extremes import LOWER_TAIL_NOTE, SEASONAL_NOTE, Extremes
from xqcvx.data.length import LIST_OF_PEAKS, Length, given_length, length_of
from xqcvx.data.marks import mark
from xqcvx.data.record import Record
from xqcvx.data.series import Series, SeriesSet

_DAY = 86_400_000  # in milliseconds


def independent_peaks(
    y: Any,
    dates: Any = None,
    *,
    gap: str | float | datetime.timedelta,
    threshold: float | None = None,
    by: Any = None,
    years: float | None = None,
    minima: bool = False,
) -> Extremes:
    """Take one peak from each event of a series, and find their yearly rate.

    A peak is the highest value within `gap` on either side, and the first of equal ones. So any two lie more
    than that apart.

    Parameters
    ----------
    y : array-like
        The values, in any order. A missing one is counted, and is then treated as if its row were absent.
    dates : array-like of dates, optional
        One for each value. The default is y's index.
    gap : str, timedelta or float
        Values this close belong to one event: such as "3 days" or "12h"; a number counts days. 0 says that the rows
        are a list of peaks already, and keeps them all, even those that share a date.
    threshold : float, optional
        Peaks must pass this. The default is each series' median, which on most days of rain is zero.
    by : array-like, optional
        Labels that tell several series apart, such as stations.
    years : float, optional
        The length of the record, summed over the series. By default it is the time that a series has values for, or
        the time that a list of peaks spans, plus one mean interval at each end. It is needed if the dates leave the
        length in doubt.
    minima : bool, default False
        Take the troughs instead.

    Returns
    -------
    Extremes
        The peaks, and their yearly rate.

    Raises
    ------
    ValueError
        For bad input, or if the dates do not settle the length of the record and `years` is not given.

    Examples
    --------
    >>> import numpy as np, pandas as pd, xqcvx
    >>> days = pd.date_range("2001", "2020-12-31")
    >>> peaks = xqcvx.independent_peaks(pd.Series(np.random.default_rng(0).gamma(2, 10, len(days)), days), gap="7 days")
    >>> round(peaks.years), round(peaks.per_year)
    (20, 24)
    >>> model = xqcvx.TailSpline(0.99).fit(None, peaks.y)
    >>> model.return_level(None, 100, events=True).estimate.shape
    (1,)
    """
    reach, minima = in_days(gap), check_flag(minima, "minima")
    if threshold is not None and not (isinstance(threshold, Real) and np.isfinite(float(threshold))):
        raise ValueError(f"threshold must be a finite value of y, not {threshold!r}.")
    every = SeriesSet.of(y, dates, by, minima)
    every.check_repeats(reach == 0 or years is not None, LIST_OF_PEAKS)
    if reach:
        every.check_hours()
    least = None if threshold is None else -threshold if minima else threshold
    peaks = [_peaks(series, reach, least) for series in every]
    table = pd.concat(peaks, ignore_index=True)[[*["series"] * every.has_labels, "date", "value", "row"]]
    if table.empty:
        raise ValueError("No value passes the threshold, so there is no peak; make it less extreme.")

    length = length_of(every, is_list=reach == 0, given=years)
    beyond = f" and beyond {'the median' if threshold is None else f'{threshold:g}'}"
    rule = f" that are over {reach:.4g} day(s) apart{beyond}," if reach else ""
    taken = f"Took {len(table):,} {'troughs' if minima else 'peaks'}{rule} {every.origin}."
    parts = [(own["value"].to_numpy(), years) for own, years in zip(peaks, length.of_each, strict=False)]
    return _with_rate(table, length, every.name, taken, minima, parts)


def undated_peaks(y: pd.Series, years: float, n_series: int, minima: bool) -> Extremes:
    """Return a list of peaks that has no dates, with the rate that its given length implies."""
    table = pd.DataFrame({"value": y.to_numpy(), "row": np.arange(len(y))}).dropna().reset_index(drop=True)
    taken = f"The file lists {len(table):,} {'troughs' if minima else 'peaks'}."
    return _with_rate(table, given_length(years, n_series, None), str(y.name), taken, minima, [])


def _with_rate(
    table: pd.DataFrame, length: Length, name: str, taken: str, minima: bool, parts: list[tuple[Array, float]]
) -> Extremes:
    rate = len(table) / length.years
    table = mark(
        table, Record("peaks", len(table), rate, "extracted", length.source, seasonal=length.seasonal), minima, parts
    )
    notes = [taken, f"The record has {length.years:.4g} years, {length.source}, which makes {rate:.4g} a year."]
    notes += [SEASONAL_NOTE] * length.seasonal + [LOWER_TAIL_NOTE] * minima
    return Extremes(table, pd.DataFrame(columns=["year", "share", "value"]), rate, length.years, name, tuple(notes))


def _peaks(series: Series, reach: float, least: float | None) -> pd.DataFrame:
    """Return the rows that are higher than `least`, and the highest within `reach` days on either side."""
    if reach == 0:
        return series.rows if least is None else series.rows[series.rows["height"] > least]
    calendar = series.as_dated
    if not calendar.irregularity and reach < 0.9 * calendar.step:
        raise ValueError(
            f"The gap of {reach:.3g} day(s) is under the record's time step of {calendar.step:.3g}, so it "
            "would part every row from the next. Make it longer than one event."
        )
    days, heights = calendar.days, series.highest["height"].to_numpy()

    def highest_before(days: Array, heights: Array) -> Array:
        index = np.round(days * _DAY).astype("timedelta64[ms]")
        window = pd.Series(heights, index).rolling(pd.Timedelta(milliseconds=round(reach * _DAY)), closed="left")
        return window.max().fillna(-np.inf).to_numpy()

    before, after = highest_before(days - days[0], heights), highest_before(days[-1] - days[::-1], heights[::-1])[::-1]
    is_high = heights > (np.median(heights) if least is None else least)
    return series.highest[is_high & (heights > before) & (heights >= after)]
