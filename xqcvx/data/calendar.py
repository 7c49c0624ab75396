"""What the dates of a record say about how many observations make a year, and in which seasons."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from xqcvx._messages import PER_YEAR
from xqcvx._runtime import cached_property
from xqcvx._types import Array
from xqcvx.data.columns import Table
from xqcvx.data.schema import Covariate
from xqcvx.exceptions import DataWarning, warn

YEAR = 365.2425
PER_YEAR_TOLERANCE = 0.05
_MONTH_LENGTHS = np.array([31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])
_MONTH_STARTS = np.cumsum(_MONTH_LENGTHS) - _MONTH_LENGTHS
_LONGEST_FILLED_GAP = 14  # days of the calendar; a longer gap in every year is a season that is not recorded
_MONTHLY, _QUARTERLY = 25, 45  # days; longer steps are at least these
# If rows were left out for their values, the inferred number is too high by one over the share that remains.
_LEAST_FILLED, WELL_FILLED = 2 / 3, 0.85
_RUN = 24  # steps that must agree to be a time step of their own


@dataclass(frozen=True)
class Calendar:
    """The rows' local times, in days since 1970.

    A season, a weekday or an hour that is never recorded is not part of the record's year.
    """

    days: Array

    @classmethod
    def of(cls, dates: Any, used: Any = slice(None)) -> "Calendar":
        column = Table(dates).read(0, "dates")
        if column.kind != "date":
            raise ValueError("dates must hold dates, not numbers or text; convert it with pd.to_datetime.")
        return cls(Covariate.of("dates", 0, column).encode(column)[used])

    @cached_property
    def obstacle(self) -> str | None:
        """Why the dates cannot tell how many observations make a year."""
        steps = np.diff(np.sort(self.days))
        usual = np.quantile(steps, 0.25) if len(steps) else 0.0
        if usual == 0 or np.mean(steps == 0) > 0.02:
            return "the dates repeat or are irregular"
        if other := self._other_step:
            shorter, longer = sorted([other, self.step])
            return f"the time step changes, between {_duration(shorter)} and {_duration(longer)}"
        if np.mean(np.abs(steps - usual) <= 0.2 * usual) < 0.4 or np.mean(steps < 0.5 * usual) > 0.04:
            return "the dates repeat or are irregular"
        return self._gaps_in_words if self.share_filled < _LEAST_FILLED else None

    @property
    def is_sparse(self) -> bool:
        """Whether the dates keep a step, but fill too few to tell missing rows from those left out."""
        return self.obstacle is not None and self.obstacle.startswith("the rows fill")

    @property
    def keeps_a_step(self) -> bool:
        return self.obstacle is None or self.is_sparse

    @property
    def _gaps_in_words(self) -> str:
        return (
            f"the rows fill only {self.share_filled:.0%} of the record's time steps. If the others were left out for "
            f"their values, as in a list of high days, a year has about {self.share_filled * self.per_year:.4g} "
            f"observations; if they are missing by chance, {self.per_year:.4g}"
        )

    @cached_property
    def _steps(self) -> Array:
        return np.diff(np.unique(self.days))

    @cached_property
    def step(self) -> float:
        """In days."""
        usual = np.quantile(self._steps, 0.25, method="lower")
        return float(np.mean(self._steps[np.abs(self._steps - usual) <= 0.2 * usual]))

    @cached_property
    def _other_step(self) -> float | None:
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
    def _dates(self) -> tuple[Array, Array]:
        """Each row's month from 0, and its day in a year of 365."""
        days = np.datetime64("1970-01-01") + np.floor(self.days).astype("timedelta64[D]")
        months = days.astype("datetime64[M]")
        month = months.astype(int) % 12
        return month, _MONTH_STARTS[month] + np.minimum((days - months).astype(int), _MONTH_LENGTHS[month] - 1)

    @cached_property
    def _season(self) -> Array:
        """For each day of the year, whether it is in the recorded season."""
        month, day_of_year = self._dates
        if self.step > _MONTHLY:
            return np.repeat(np.isin(np.arange(12), month) | (self.step > _QUARTERLY), _MONTH_LENGTHS) * 1.0
        seen, season = np.unique(day_of_year), np.zeros(365)
        for day, gap in zip(seen, np.diff(seen, append=seen[0] + 365), strict=True):
            filled = gap if gap <= max(_LONGEST_FILLED_GAP, 2 * self.step) else max(int(self.step), 1)
            season[(day + np.arange(filled)) % 365] = 1.0
        season[58] *= 1 + YEAR - 365  # the leap day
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
    def is_seasonal(self) -> bool:
        return bool(self.per_year * self.step / self._share_of_week < 330)

    @cached_property
    def per_year(self) -> float:
        """The observations in a year without gaps."""
        if self.step > _MONTHLY:
            return float(min(YEAR / self.step, len(np.unique(self._dates[0]))))
        return float(self._season.sum() / self.step * self._share_of_week)

    @cached_property
    def share_filled(self) -> float:
        """The share of the time steps that have a row. Whole years, and the longest gap, are taken as outages."""
        if self.per_year < 2:
            return 1.0
        years, into_year = np.divmod(np.unique(self.days), YEAR)
        elapsed = np.append(0.0, np.cumsum(self._season)) / self._season.sum()
        gaps = np.diff(years + np.interp(into_year, np.linspace(0, YEAR, 366), elapsed)) % 1
        return min((len(gaps) - 1) / max((gaps.sum() - gaps.max()) * self.per_year, 1e-9), 1.0)

    @property
    def weights(self) -> Array:
        """Row weights that undo uneven gaps between the months."""
        month = self._dates[0]
        if self.step > _QUARTERLY:
            return np.ones(len(month))
        days_in_month = np.ones(12) if self.step > _MONTHLY else np.add.reduceat(self._season, _MONTH_STARTS)
        return days_in_month[month] / np.bincount(month)[month]

    def check_step(self) -> None:
        """Whatever number is given, rows at a finer step count for too much of the year."""
        if self.obstacle and self.obstacle.startswith("the time step"):
            warn(
                f"In this record {self.obstacle}, so no one number of observations a year fits it, and the finely "
                "recorded times count for too much. Bring the record to one step.",
                DataWarning,
            )

    def inferred_per_year(self) -> float:
        """`per_year`, if the record supports it."""
        if self.obstacle:
            raise ValueError(PER_YEAR + f" is needed, as {self.obstacle}. Give the number of observations in a year.")
        if self.share_filled < WELL_FILLED:
            message = f"The number of observations in a year is in doubt: {self._gaps_in_words}, which was used. "
            warn(message + "Pass " + PER_YEAR + " to settle it.", DataWarning)
        return self.per_year


def _duration(days: float) -> str:
    for unit, count in (("day", days), ("hour", 24 * days), ("minute", 1440 * days)):
        if count >= 0.999:
            return f"{count:.3g} {unit}{'s' * (f'{count:.3g}' != '1')}"
    return f"{86_400 * days:.3g} s"
