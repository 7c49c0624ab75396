"""What a record's dates say about its year: how many observations it holds, and which seasons."""

import numpy as np

from xqcvx._types import Array

_YEAR = 365.2425
_LONGEST_FILLED_GAP = 14  # days of the calendar; a longer gap in every year is a season that is not recorded


def yearly_coverage(days: Array) -> tuple[float, Array]:
    """The observations in a year without gaps, and row weights that undo uneven gaps.

    `days` counts from 1970. A season that is never recorded is not part of that year.
    """
    distinct = np.unique(days)
    if len(distinct) < 2:
        raise ValueError("dates has a single value, so it cannot tell how many rows make a year; pass per_year.")
    steps = np.diff(distinct)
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
