"""From a series to its annual maxima, or to its independent peaks."""

import datetime
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from xqcvx._messages import Message
from xqcvx._types import Array
from xqcvx.data.calendar import WELL_FILLED, YEAR
from xqcvx.data.checks import check_positive
from xqcvx.data.durations import in_days
from xqcvx.data.series import Series
from xqcvx.exceptions import DataWarning, warn

_DAY = 86_400_000  # in milliseconds
_MOST_LISTED = 8
_LOWER = ("Fit them at a level below 0.5, such as 0.01.",)


@dataclass(frozen=True, eq=False, repr=False)
class Extremes:
    """The maxima or peaks of a record, and an account of the rest. It prints as that account.

    Attributes
    ----------
    table : DataFrame
        For each, in order of time: any `series`, for maxima the `year`, the `date` by the local clock, the
        `value`, and its `row` in the input, counted from 0.
    left_out : DataFrame
        The incomplete years: any `series`, the `year`, the `share` that was recorded, and its most extreme `value`.
    per_year : float
        How many there are in a year, as `return_level` needs it.
    years : float
        The length of the record that they come from, summed over the series.
    name : str
        The name of y.
    notes : tuple of str
        What was taken, and what was left out.

    Examples
    --------
    >>> import numpy as np, pandas as pd, xqcvx
    >>> days = pd.date_range("2001-01-01", "2020-03-31")
    >>> xqcvx.annual_maxima(pd.Series(np.random.default_rng(0).random(len(days)), days))
    Took the maxima of 19 year(s) from 7,030 values.
    Left out 1 year(s) with under 85% of the 365.2 time steps: 2020 (25%).
    """

    table: pd.DataFrame
    left_out: pd.DataFrame
    per_year: float
    years: float
    name: str
    notes: tuple[str, ...]

    @property
    def y(self) -> pd.Series:
        """The values under y's name, with the index of `table`, ready for `fit`."""
        return self.table["value"].rename(self.name)

    def __repr__(self) -> str:
        return "\n".join(self.notes)


def annual_maxima(
    y: Any, dates: Any = None, *, by: Any = None, year_start: int = 1, least_share: float = 0.85, minima: bool = False
) -> Extremes:
    """Take each year's maximum from a series, leaving out the years that are incomplete.

    Parameters
    ----------
    y : array-like
        The values, in any order. Missing ones are counted, and make a year less complete.
    dates : array-like of dates, optional
        One for each value. The default is y's index.
    by : array-like, optional
        Labels that tell several series apart, such as stations.
    year_start : int, default 1
        The first month of a year, such as 10 for a water year. A year is named for the one in which it ends.
    least_share : float, default 0.85
        A year needs this share of its time steps. A season that is never recorded is no part of the year.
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
    series, sign, what = Series.of(y, dates, by), -1 if minima else 1, "minima" if minima else "maxima"
    rows, when = series.rows, series.rows["date"].dt
    rows = rows.assign(year=when.year + ((when.month >= year_start) & (year_start > 1)), height=sign * rows["value"])
    years = rows.loc[rows.groupby(["series", "year"])["height"].idxmax()].set_index(["series", "year"])
    spans = rows.groupby("series")["year"].agg(["min", "max"])
    every = [(label, year) for label, first, last in spans.itertuples() for year in range(first, last + 1)]
    years = years.reindex(pd.MultiIndex.from_tuples(every, names=years.index.names))

    steps, full = series.steps or (np.zeros(len(rows)), 1.0)
    filled = rows.assign(step=steps).groupby(["series", "year"])["step"].nunique().reindex(years.index, fill_value=0)
    # A year without a leap day is whole too.
    years["share"] = np.minimum(filled / (full * 365 / YEAR), 1.0)
    is_kept = (years["share"] >= least_share - 1e-9) & years["value"].notna()
    labels = ["series"] * series.has_labels
    kept, lost = years[is_kept].reset_index(), years[~is_kept].reset_index()
    name = Message("least_share", "--least-share")
    if kept.empty:
        raise ValueError(
            f"No year has {least_share:.0%} of its {full:.4g} time steps; the fullest has {years['share'].max():.0%}. "
            "If the rows list only high values, or that is enough, lower " + name + "."
        )

    notes = [f"Took the {what} of {len(kept):,} year(s) from {len(rows):,} values{_missing(series)}."]
    if len(lost):
        rule = f"under {least_share:.0%} of the {full:.4g} time steps" if series.steps else "no value"
        notes.append(f"Left out {len(lost):,} year(s) with {rule}: {_listed(lost, series.has_labels)}.")
    if series.steps is None and least_share > 0:
        notes.append("The dates keep no time step, so no year could be judged incomplete.")
        warn(notes[-1] + " Set " + name + " to 0 to confirm that.", DataWarning)
    usual = kept.groupby("series")["height"].quantile(0.9).reindex(lost["series"]).to_numpy()
    if len(high := lost[lost["height"].to_numpy() > usual]):
        warn(
            f"{len(high):,} incomplete year(s) hold a value among the most extreme tenth of the {what}: "
            f"{_listed(high, series.has_labels)}. If the event itself broke the gauge, leaving them out makes "
            "extremes look too rare; lower " + name + " to keep them.",
            DataWarning,
        )
    table = kept[[*labels, "year", "date", "value", "row"]].astype({"row": int})
    left_out = lost[[*labels, "year", "share", "value"]]
    return Extremes(
        table, left_out, 1.0, float(len(kept)), series.name, (*notes, *series.seasonal_note, *_LOWER[:minima])
    )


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
        The values, in any order. Missing ones are counted, and shorten the record.
    dates : array-like of dates, optional
        One for each value. The default is y's index.
    gap : str, timedelta or float
        Values this close belong to one event: such as "3 days" or "12h"; a number counts days. 0 says that the rows
        are a list of peaks already, and keeps them all.
    threshold : float, optional
        Peaks must pass this. The default is each series' median, which on most days of rain is zero.
    by : array-like, optional
        Labels that tell several series apart, such as stations.
    years : float, optional
        The length of the record, summed over the series. By default it is the time that a series has values for, or
        the time that a list of peaks spans, plus one mean interval at each end.
    minima : bool, default False
        Take the troughs instead.

    Returns
    -------
    Extremes
        The peaks, and their yearly rate.

    Examples
    --------
    >>> import numpy as np, pandas as pd, xqcvx
    >>> days = pd.date_range("2001", "2020-12-31")
    >>> peaks = xqcvx.independent_peaks(pd.Series(np.random.default_rng(0).gamma(2, 10, len(days)), days), gap="7 days")
    >>> round(peaks.years), round(peaks.per_year)
    (20, 24)
    >>> model = xqcvx.TailSpline(0.99).fit(None, peaks.y)
    >>> model.return_level(None, 100, per_year=peaks.per_year, events=True).estimate.shape
    (1,)
    """
    reach, series, sign = in_days(gap), Series.of(y, dates, by), -1 if minima else 1
    if threshold is not None and not (isinstance(threshold, Real) and np.isfinite(float(threshold))):
        raise ValueError(f"threshold must be a finite value of y, not {threshold!r}.")
    rows, groups = series.rows, series.rows.groupby("series", sort=False)
    least = groups["value"].transform("median") if threshold is None else threshold
    is_peak = (sign * rows["value"] > sign * least).to_numpy() | (reach == 0 and threshold is None)
    if reach and series.calendar.keeps_a_step and reach < 0.9 * series.calendar.step:
        raise ValueError(
            f"The gap of {reach:.3g} day(s) is under the record's time step of {series.calendar.step:.3g}, so it "
            "would part every row from the next. Make it longer than one event."
        )
    if reach:
        is_peak &= np.concatenate(
            [_highest_nearby(g["days"].to_numpy(), sign * g["value"].to_numpy(), reach) for _, g in groups]
        )
    if not is_peak.any():
        raise ValueError("No value passes the threshold, so there is no peak; make it less extreme.")

    length, source = _length(series, reach) if years is None else (check_positive(years, "years"), "as given")
    if length <= 0:
        raise ValueError("The dates span no time, so the peaks have no yearly rate; give the record's length in years.")
    table = rows[is_peak][[*["series"] * series.has_labels, "date", "value", "row"]].reset_index(drop=True)
    beyond = f" and beyond {'the median' if threshold is None else f'{threshold:g}'}"
    rule = f" that are over {reach:.4g} day(s) apart{beyond}," if reach else ""
    notes = (
        f"Took {len(table):,} {'troughs' if minima else 'peaks'}{rule} from {len(rows):,} values{_missing(series)}.",
        f"The record has {length:.4g} years, {source}, which makes {len(table) / length:.4g} a year.",
        *(series.seasonal_note if reach else ()),
        *_LOWER[:minima],
    )
    return Extremes(
        table, pd.DataFrame(columns=["year", "share", "value"]), len(table) / length, length, series.name, notes
    )


def _length(series: Series, reach: float) -> tuple[float, str]:
    """Of the record in years, and how it was found."""
    days = series.rows.groupby("series")["days"]
    span = float(((days.max() - days.min()) * (days.size() + 1) / np.maximum(days.size() - 1, 1)).sum() / YEAR)
    whole = span, "from the first date to the last, with one mean interval at each end, and taken to have no gaps"
    if not (reach and series.steps):
        return whole
    steps, per_year = series.steps
    filled = len(series.rows.assign(step=steps).drop_duplicates(["series", "step"])) / per_year
    found = whole if series.calendar.is_sparse else (filled, "counting the time steps that have a value")
    if series.calendar.keeps_a_step and series.calendar.share_filled < WELL_FILLED:
        remedy = Message("Give years", "Give the absent rows as missing or as zero")
        warn(
            f"The rows fill only {series.calendar.share_filled:.0%} of the record's time steps. If the others were "
            f"left out for their values, the record has {span:.4g} years; if they are missing by chance, {filled:.4g}. "
            f"{found[0]:.4g} was used. " + remedy + " to settle it.",
            DataWarning,
        )
    return found


def _highest_nearby(days: Array, heights: Array, reach: float) -> Array:
    def before(days: Array, heights: Array) -> Array:
        index = np.round(days * _DAY).astype("timedelta64[ms]")
        window = pd.Series(heights, index).rolling(pd.Timedelta(milliseconds=round(reach * _DAY)), closed="left")
        return window.max().fillna(-np.inf).to_numpy()

    return (heights > before(days - days[0], heights)) & (heights >= before(days[-1] - days[::-1], heights[::-1])[::-1])


def _missing(series: Series) -> str:
    return f"; {series.n_missing:,} more were missing" * (series.n_missing > 0)


def _listed(years: pd.DataFrame, with_labels: bool) -> str:
    shown = (
        f"{f'{row.series} ' * with_labels}{row.year} ({row.share:.0%})" for row in years[:_MOST_LISTED].itertuples()
    )
    return ", ".join(shown) + f" and {len(years) - _MOST_LISTED:,} more" * (len(years) > _MOST_LISTED)
