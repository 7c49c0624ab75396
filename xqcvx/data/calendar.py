"""What the dates of one series show: its time step, its season, and how many of its steps have a value."""

from dataclasses import dataclass

import numpy as np
from scipy.stats import rankdata

from xqcvx._runtime import cached_property
from xqcvx._types import Array

YEAR = 365.2425
PER_YEAR_TOLERANCE = 0.05
# If rows were left out for their values, the inferred number is too high by one over the share that remains.
LEAST_FILLED, WELL_FILLED = 2 / 3, 0.85
MOST_REPEATS = 0.02  # the share of rows that may repeat a date by accident, as when summer time ends
_MONTH_LENGTHS = np.array([31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])
_MONTH_STARTS = np.cumsum(_MONTH_LENGTHS) - _MONTH_LENGTHS
_LONGEST_FILLED_GAP = 14  # days of the calendar; a longer gap in every year is a season that is not recorded
_MONTHLY, _QUARTERLY = 25, 45  # days; longer steps are at least these
_RUN = 24  # steps that must agree to be a time step of their own
_MOST_DRIFT = 3.5  # days by which a long step may vary, as months do
_FEWEST_SEASONS = 1.8  # a shorter record cannot show that the same part of the year is missing every year


@dataclass(frozen=True)
class Calendar:
    """The local times of a series' rows, in days since 1970 and in any order, and if known their `values`.

    Only rows that have a value belong here, so a blank row and an absent one are the same. A season, a weekday or an
    hour that is never recorded is not part of the record's year.
    """

    days: Array
    values: Array | None = None

    @cached_property
    def _distinct(self) -> Array:
        return np.unique(self.days)

    @cached_property
    def _steps(self) -> Array:
        return np.diff(self._distinct)

    @property
    def repeats_dates(self) -> bool:
        return len(self._distinct) < (1 - MOST_REPEATS) * len(self.days)

    @cached_property
    def step(self) -> float:
        """The usual time from one row to the next, in days."""
        usual = np.quantile(self._steps, 0.25, method="lower")
        return float(np.mean(self._steps[np.abs(self._steps - usual) < 0.45 * usual]))

    @cached_property
    def irregularity(self) -> str | None:
        """Why the dates keep no one time step, or None if they do."""
        if self.repeats_dates:
            return "the dates repeat"
        if len(self._steps) < 2:
            return "there are too few dates"
        if self.other_step:
            shorter, longer = sorted([self.other_step, self.step])
            return f"the time step changes, between {duration(shorter)} and {duration(longer)}"
        # Events have a commonest spacing too. Only a regular series also keeps its gaps to multiples of the step.
        multiples = np.round(self._steps / self.step)
        on_grid = (np.abs(self._steps - multiples * self.step) <= min(0.2 * self.step, _MOST_DRIFT)) & (multiples > 0)
        is_regular = on_grid[multiples <= 5].mean() >= 0.85 and np.mean(on_grid & (multiples == 1)) >= 0.25
        return None if is_regular and np.mean(multiples == 0) <= 0.04 else "the dates are irregular"

    @cached_property
    def other_step(self) -> float | None:
        """The step of any stretches that keep another, if they hold much of the time or of the rows."""
        runs = self._steps[: len(self._steps) // _RUN * _RUN].reshape(-1, _RUN)
        if len(runs) == 0:
            return None
        low, middle, high = np.quantile(runs, [0.15, 0.5, 0.85], axis=1)
        usual = np.quantile(self._steps, 0.25)
        other = (high <= 1.2 * low) & (np.abs(np.log(middle / usual)) > np.log(1.3))
        is_much = other.mean() > 0.02 or middle[other].sum() > PER_YEAR_TOLERANCE * middle.sum()
        return float(np.median(middle[other])) if is_much else None

    @cached_property
    def _dates(self) -> tuple[Array, Array, Array]:
        """Each row's month since 1970, its month of the year from 0, and its day in a year of 365."""
        days = np.datetime64("1970-01-01") + np.floor(self.days).astype("timedelta64[D]")
        months = days.astype("datetime64[M]")
        month = months.astype(int) % 12
        day_of_year = _MONTH_STARTS[month] + np.minimum((days - months).astype(int), _MONTH_LENGTHS[month] - 1)
        return months.astype(int), month, day_of_year

    @cached_property
    def _follows_months(self) -> bool:
        """Whether the step is a month or several. A step of four weeks puts two rows in one month each year."""
        return self.step > _MONTHLY and len(np.unique(self._dates[0])) >= (1 - MOST_REPEATS) * len(self._distinct)

    @cached_property
    def _season(self) -> Array:
        """For each day of the year, 1 if it is in the recorded season and else 0. The leap day adds its share."""
        _, month, day_of_year = self._dates
        if self._follows_months:
            return np.repeat(np.isin(np.arange(12), month) | (self.step > _QUARTERLY), _MONTH_LENGTHS) * 1.0
        seen, season = np.unique(day_of_year), np.zeros(365)
        gaps = np.diff(seen, append=seen[0] + 365)
        for day, gap in zip(seen, gaps, strict=True):
            filled = gap if gap <= max(_LONGEST_FILLED_GAP, 2 * self.step) else int(np.median(gaps))
            season[(day + np.arange(filled)) % 365] = 1.0
        season[58] *= 1 + YEAR - 365
        return season

    @cached_property
    def _share_of_week(self) -> float:
        """The share of a week's time steps that are ever recorded, as with trading days or daylight hours."""
        for period in (7, 1):
            slots = round(period / self.step)
            if slots < 2 or slots > 4 * len(self.days):
                continue
            counts = np.bincount(np.round((self.days - self.days.min()) / period * slots).astype(int) % slots)
            # With few rows to a slot, an empty one may be chance.
            if (usual := np.median(np.repeat(counts, counts))) >= 8:
                return np.count_nonzero(counts > 0.1 * usual) / slots
        return 1.0

    @property
    def season_length(self) -> float:
        """The days of a year that are in the recorded season."""
        return float(self._season.sum())

    @property
    def is_seasonal(self) -> bool:
        return self.season_length < 330

    @cached_property
    def per_year(self) -> float:
        """The observations in a year without gaps."""
        if not self._follows_months:
            return self.season_length / self.step * self._share_of_week
        count = min(YEAR / self.step, len(np.unique(self._dates[1])))
        return float(round(count) if abs(count - round(count)) < 0.01 * count else count)

    @property
    def fewest_in_year(self) -> int:
        """The observations in the shortest year without gaps: one of 52 weeks, say, or one with no leap day."""
        if self._follows_months:
            return max(int(self.per_year), 1)
        # A year can hold one weekend more than the average, and a local clock skips an hour each spring.
        days = np.floor(self.season_length) - 2 * (self._share_of_week < 1) - (self.step < 0.05) / 24
        return max(int(days / self.step * self._share_of_week + 0.01), 1)

    @cached_property
    def months(self) -> tuple[Array, Array]:
        """Each row's month from 0, and the observations that each month has in a year without gaps."""
        days = np.add.reduceat(self._season, _MONTH_STARTS)
        shares = (days > 0) * 1.0 if self._follows_months else days
        return self._dates[1], self.per_year * shares / shares.sum()

    @property
    def has_monthly_detail(self) -> bool:
        """Whether the step is short enough for every month of the season to have rows."""
        return self.step <= _QUARTERLY

    @property
    def weights(self) -> Array:
        """Row weights that undo uneven gaps between the months."""
        month, expected = self.months
        return expected[month] / np.bincount(month)[month] if self.has_monthly_detail else np.ones(len(month))

    @cached_property
    def share_filled(self) -> float:
        """The share of the time steps that have a row, not counting outages.

        Whole years and the longest gap are always outages. Other long gaps are too, if the rest is well filled, they
        do not keep to one season, and the values beside them are ordinary ones.
        """
        if self.per_year < 2:
            return 1.0
        years, into_year = np.divmod(self._distinct, YEAR)
        elapsed = np.append(0.0, np.cumsum(self._season)) / self.season_length
        gaps = np.diff(years + np.interp(into_year, np.linspace(0, YEAR, 366), elapsed)) % 1

        def without(outages: Array) -> float:
            return min(np.count_nonzero(~outages) / max(gaps[~outages].sum() * self.per_year, 1e-9), 1.0)

        share = without(np.arange(len(gaps)) == gaps.argmax())
        is_long = gaps * self.season_length > max(_LONGEST_FILLED_GAP, 4 * self.step)
        if share < WELL_FILLED <= without(is_long) and self._has_ordinary_values_beside(is_long):
            month, expected = self.months
            years_seen = np.bincount(month, minlength=12)[expected > 0] / expected[expected > 0]
            share = max(share, min(without(is_long), years_seen.mean() / np.quantile(years_seen, 0.75)))
        return float(share)

    def _has_ordinary_values_beside(self, gaps: Array) -> bool:
        """In a list of high days, the rows next to a gap are the lowest in the list. An outage has no such sign."""
        if self.values is None:
            return False
        ranks = (rankdata(self.values) / len(self.values))[np.unique(self.days, return_index=True)[1]]
        return all(abs(side[gaps].mean() - 0.5) < 0.25 for side in (ranks[:-1], ranks[1:]))

    @property
    def is_sparse(self) -> bool:
        """Whether the dates keep a step, but fill too few to tell missing rows from those left out for their values."""
        return not self.irregularity and self.share_filled < LEAST_FILLED

    @property
    def is_too_short(self) -> bool:
        """Whether part of the year has no rows, and the record is too short to show that this is so every year."""
        return self.is_seasonal and len(self._distinct) < _FEWEST_SEASONS * self.per_year and self._years_spanned < 2

    @property
    def _years_spanned(self) -> float:
        return float(np.ptp(self._distinct) / YEAR)

    @property
    def has_few_times_of_day(self) -> bool:
        """Whether a day has a few rows close together, as when stations are read once a day at different hours."""
        return self.step < 0.2 and self._share_of_week / self.step < 5.5 and self._share_of_week < 0.7


def duration(days: float) -> str:
    """Return a length of time in words, in the largest unit that fits."""
    for unit, count in (("day", days), ("hour", 24 * days), ("minute", 1440 * days)):
        if count >= 0.999:
            return f"{count:.3g} {unit}{'s' * (f'{count:.3g}' != '1')}"
    return f"{86_400 * days:.3g} s"
