"""From return periods to probabilities: how many observations a year holds, and which seasons."""

from numbers import Real
from typing import Any

import numpy as np

from xqcvx._types import Array
from xqcvx.estimators.covariates import Covariate, Table
from xqcvx.estimators.state import State
from xqcvx.exceptions import DataWarning, warn

PER_YEAR_TOLERANCE = 0.05
_YEAR = 365.2425
_LONGEST_FILLED_GAP = 14  # days of the calendar; a longer gap in every year is a season that is not recorded


def return_tail(period: Any, per_year: Any) -> float:
    for name, value in (("period", period), ("per_year", per_year)):
        if not (isinstance(value, Real) and 0 < float(value) < np.inf):
            raise ValueError(f"{name} must be a positive number, not {value!r}.")
    if not 2 <= period * per_year < 1e14:
        raise ValueError(f"period * per_year is {period * per_year:g} observations; it must be from 2 to 1e14.")
    return 1 / (period * per_year)


def typical_year(state: State, per_year: float | None, dates: Any) -> tuple[float, Array]:
    """The observations a year, and each training row's weight in a typical year."""
    sample, days = state.fit.sample, state.days
    if dates is not None:
        days = Covariate("dates", 0, "date").encode(Table(dates).columns[0])
        if len(days) != len(sample):
            raise ValueError(
                f"dates has {len(days):,} values; pass one for each of the {len(sample):,} rows of positive weight."
            )
    if days is None or not is_regular(days):
        if per_year is None:
            cause = "the model has no dates" if days is None else "the dates repeat or are irregular"
            raise ValueError(f"per_year is needed, as {cause}; pass it, or evenly spaced dates of the rows.")
        return per_year, sample.weights
    inferred, weights = yearly_coverage(days)
    if isinstance(per_year, Real) and abs(per_year / inferred - 1) > PER_YEAR_TOLERANCE:
        warn(
            f"per_year is {per_year:g}, but the dates show {inferred:.4g} observations in a full year of this "
            f"record. If it covers one season, use {inferred:.4g}: the level is then that season's.",
            DataWarning,
        )
    return inferred if per_year is None else per_year, sample.weights * weights


def is_regular(days: Array) -> bool:
    """Whether the dates mostly advance by one step, gaps aside, so that they can tell how many make a year."""
    steps = np.diff(np.sort(days))
    usual = np.quantile(steps, 0.25) if len(steps) else 0.0
    return bool(usual > 0 and np.mean(steps == 0) <= 0.02 and np.mean(np.abs(steps - usual) <= 0.2 * usual) >= 0.5)


def yearly_coverage(days: Array) -> tuple[float, Array]:
    """The observations in a year without gaps, and row weights that undo uneven gaps.

    `days` counts from 1970 and is regular. A season that is never recorded is not part of that year.
    """
    steps = np.diff(np.unique(days))
    step = float(np.mean(steps[steps <= 1.2 * np.quantile(steps, 0.25)]))
    moments = np.datetime64("1970-01-01") + np.floor(days).astype("timedelta64[D]")
    months = moments.astype("datetime64[M]")
    month = months.astype(int) % 12
    rows_in_month = np.bincount(month, minlength=12)
    if step > 25:
        per_year = min(_YEAR / step, int(np.count_nonzero(rows_in_month)))
        return float(per_year), np.ones(len(days)) if step > 45 else 1 / rows_in_month[month]

    lengths = np.array([31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])
    day_of_year = (np.cumsum(lengths) - lengths)[month] + np.minimum((moments - months).astype(int), lengths[month] - 1)
    seen = np.unique(day_of_year)
    covered = np.zeros(365)
    for day, gap in zip(seen, np.diff(seen, append=seen[0] + 365), strict=True):
        filled = gap if gap <= max(_LONGEST_FILLED_GAP, 2 * step) else max(int(step), 1)
        covered[(day + np.arange(filled)) % 365] = 1.0
    covered[58] *= 1 + _YEAR - 365  # the leap day
    days_in_month = np.add.reduceat(covered, np.cumsum(lengths) - lengths)
    return float(covered.sum() / step), days_in_month[month] / rows_in_month[month]
