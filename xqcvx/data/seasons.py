"""How much of the season of extremes a regular series recorded, year by year.

A gap in the dry season loses nothing, and one of the same length in the flood season can lose the year's maximum. So
each month counts by its chance of holding the maximum of a complete year.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from xqcvx._types import Array
from xqcvx.data.calendar import YEAR, Calendar

_HIGH_MONTHS_A_YEAR = 2  # so many of the highest monthly maxima show whether there is a season
_SEASONAL_P_VALUE = 0.01  # without such evidence of a season, all times of the year count alike
_LEAST_OF_MONTH = 0.5  # the maximum of a month with a smaller share of its rows says little of that month
_UNEVEN = 0.1  # if the two lengths of a record differ by this share, its gaps follow the season of extremes


class Exposure(NamedTuple):
    """`filled` is the share of its time steps that each month recorded, with a row for each year.

    `risk` is each month's chance of holding a year's maximum, or None if the extremes show no season.
    """

    filled: Array
    risk: Array | None

    @classmethod
    def of(cls, calendar: Calendar, years: Array, heights: Array) -> "Exposure":
        """`years` numbers each row's year from 0. The rows' `heights` are highest in the tail of interest."""
        (month, expected), shape = calendar.months, (years.max() + 1, 12)
        counts, highest = np.zeros(shape), np.full(shape, -np.inf)
        np.add.at(counts, (years, month), 1.0)
        np.maximum.at(highest, (years, month), heights)
        filled = counts / np.where(expected > 0, expected, np.inf)
        seen = filled.sum(axis=0)
        if not calendar.has_monthly_detail or np.count_nonzero(seen) < 2:
            return cls(filled, None)
        ordered = np.sort(highest[counts > 0])[::-1]
        count = min(round(_HIGH_MONTHS_A_YEAR * len(heights) / calendar.per_year), len(ordered) // 3)
        hits = np.sum(highest >= ordered[max(count - 1, 0)], axis=0)
        # Pearson's test of whether the high months fall in proportion to the rows that each month has.
        even = hits.sum() * counts.sum(axis=0) / counts.sum()
        statistic = np.sum((hits - even)[even > 0] ** 2 / even[even > 0])
        if chdtrc(np.count_nonzero(even) - 1, statistic) > _SEASONAL_P_VALUE:
            return cls(filled, None)
        return cls(filled, _chance_of_highest(highest, filled > _LEAST_OF_MONTH, seen > 0))

    @property
    def share_of_season(self) -> Array:
        """For each year, the share of the season of extremes that it recorded; all ones if there is no season."""
        return np.ones(len(self.filled)) if self.risk is None else np.minimum(self.filled, 1.0) @ self.risk


def _chance_of_highest(highest: Array, is_known: Array, in_season: Array) -> Array | None:
    """Return each month's chance of having the highest of twelve monthly maxima, each drawn from that month's own.

    A month that was seldom recorded leans towards the others, as if it had been seen in one more, average year.
    """
    if not is_known.any():
        return None
    values, rank = np.unique(highest[is_known], return_inverse=True)
    counts = np.zeros((len(values), 12))
    np.add.at(counts, (rank, np.nonzero(is_known)[1]), 1.0)
    counts += counts.sum(axis=1, keepdims=True) / counts.sum()
    chances = (counts / counts.sum(axis=0))[:, in_season]
    below = np.cumsum(chances, axis=0) - chances / 2  # a tie counts half
    risk = np.zeros(12)
    risk[in_season] = np.sum(chances / below * below.prod(axis=1, keepdims=True), axis=0)
    return risk / risk.sum()


def _exposure_of(calendar: Calendar, heights: Array) -> Exposure:
    """Return the exposure in years that start with the first row. Under three years show no season."""
    exposure = Exposure.of(calendar, ((calendar.days - calendar.days.min()) // YEAR).astype(int), heights)
    return exposure if len(calendar.days) >= 3 * calendar.per_year else exposure._replace(risk=None)


def years_in_season(calendar: Calendar, heights: Array) -> float | None:
    """Return the years for which the season of extremes was recorded, if the other seasons have clearly more or fewer.

    Otherwise return None: the number of rows then gives the length of the record.
    """
    if (exposure := _exposure_of(calendar, heights)).risk is None:
        return None
    years = float(exposure.filled.sum(axis=0) @ exposure.risk)
    return years if abs(years * calendar.per_year / len(calendar.days) - 1) > _UNEVEN else None


def months_of_extremes(calendar: Calendar, heights: Array) -> float:
    """Return the number of months that would hold the maxima if each held an equal share, scaled to a whole year."""
    risk = _exposure_of(calendar, heights).risk
    return 12.0 if risk is None else float(YEAR / calendar.season_length / np.sum(risk**2))
