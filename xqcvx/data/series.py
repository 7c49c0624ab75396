"""The input of `annual_maxima` and `independent_peaks`: one or several series, each with its own calendar."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from xqcvx._messages import Message
from xqcvx._runtime import cached_property
from xqcvx._types import Array
from xqcvx.data.arrays import as_numbers, refuse_missing, unmasked, warn_of_index_mismatch
from xqcvx.data.calendar import MOST_REPEATS, Calendar, duration
from xqcvx.data.clock import Clock
from xqcvx.data.dates import dates_of_index, local_days
from xqcvx.exceptions import DataWarning, warn

_NAME_PLACES = Message("name them with by", "name their column with --series")


@dataclass(frozen=True)
class Series:
    """The rows of one series that have a value, in order of time.

    Their columns are the `row` in the input, the `series`, the local `date` and its `days` since 1970, the `value`, and
    the `height`, which is the value or for minima its negative. Of rows that share a date, the highest comes first.
    """

    label: Hashable
    rows: pd.DataFrame

    @cached_property
    def highest(self) -> pd.DataFrame:
        """The highest row of each date."""
        return self.rows[np.diff(self.rows["days"].to_numpy(), prepend=-np.inf) > 0]

    @cached_property
    def as_dated(self) -> Calendar:
        """The calendar of the distinct dates, whether or not they keep a step."""
        return Calendar(self.highest["days"].to_numpy(), self.highest["height"].to_numpy())

    @cached_property
    def calendar(self) -> Calendar | None:
        """The calendar of the time steps that have a value, or None if the dates keep no step.

        A series that changes its step, or keeps none, may still fill its days. A list of monthly maxima fills its
        months. The calendar's values are then the highest of each day or month.
        """
        if not self.as_dated.irregularity:
            return self.as_dated
        days, heights = self.highest["days"].to_numpy(), self.highest["height"].to_numpy()
        months = self.highest["date"].to_numpy().astype("datetime64[M]").astype("datetime64[D]").astype(float)
        for cells in (np.floor(days), months):
            starts = np.flatnonzero(np.diff(cells, prepend=-np.inf))
            coarse = Calendar(cells[starts], np.maximum.reduceat(heights, starts))
            is_one_a_month = len(starts) == len(days) and not coarse.irregularity and coarse.step < 32
            if not coarse.irregularity and (cells is not months or (is_one_a_month and coarse.share_filled > 0.9)):
                return coarse
        return None

    @property
    def n_clashes(self) -> int:
        """The rows that give a date a second value. A plain copy of a row is no clash."""
        same_date = np.diff(self.rows["days"].to_numpy()) == 0
        return int(np.count_nonzero(same_date & (np.diff(self.rows["value"].to_numpy()) != 0)))


@dataclass(frozen=True)
class SeriesSet:
    """The series in the order of their labels, the `name` of y, and the number of rows that had no value."""

    members: tuple[Series, ...]
    name: str
    n_missing: int
    has_labels: bool

    @classmethod
    def of(cls, y: Any, dates: Any, by: Any, minima: bool) -> "SeriesSet":
        index = getattr(y, "index", None) if dates is None else None
        if dates is None and (dates := dates_of_index(index)) is None:
            raise ValueError("dates is needed, unless y is a pandas Series with dates as its index.")
        warn_of_index_mismatch(y=y, dates=dates, by=by)
        values, days = unmasked(y), local_days(dates)
        labels = np.zeros(len(days), dtype=int) if by is None else unmasked(by)
        if len(values) != len(days) or labels.shape != days.shape:
            of_by = f", and by {len(np.atleast_1d(labels)):,}" * (by is not None)
            raise ValueError(f"y has {len(values):,} values and dates {len(days):,}{of_by}; give them the same length.")
        has_value = ~pd.isna(values).reshape(len(values), -1).any(axis=1)
        refuse_missing(np.isnan(days) & has_value, "dates", "missing (NaT or masked)")
        if count := np.count_nonzero(pd.isna(labels) & has_value):
            raise ValueError(f"by has {count:,} missing label(s); give every row one.")
        if has_value.sum() < 2:
            raise ValueError("y has under two values that are not missing; check that it is the right column.")
        if by is None and isinstance(index, pd.MultiIndex):
            _refuse_hidden_series(index[has_value], days[has_value])
        numbers = as_numbers(values[has_value], "y")
        rows = pd.DataFrame({"row": np.arange(len(days)), "series": labels, "days": days})[has_value]
        rows = rows.assign(value=numbers, height=-numbers if minima else numbers, date=Clock().dates(days[has_value]))
        rows = rows.sort_values(["series", "days", "height"], ascending=[True, True, False], ignore_index=True)
        members = tuple(Series(label, own) for label, own in rows.groupby("series", sort=False))
        return cls(members, str(getattr(y, "name", None) or "y"), int((~has_value).sum()), by is not None)

    def __iter__(self) -> Iterator[Series]:
        return iter(self.members)

    @property
    def n_values(self) -> int:
        return sum(len(series.rows) for series in self)

    @property
    def origin(self) -> str:
        """The words that say what the extremes were taken from."""
        return f"from {self.n_values:,} values" + f"; {self.n_missing:,} more were missing" * (self.n_missing > 0)

    def check_repeats(self, are_events: bool, how_to_say_so: str) -> None:
        """Refuse regular series that give many dates several values, as stations without their labels do.

        Events may share a date. If the dates look like those of events, and the user has not said so, this only warns.
        """
        crowded = [series for series in self if series.n_clashes > MOST_REPEATS * len(series.rows)]
        if are_events or not crowded:
            return
        count = sum(len(series.rows) - len(series.highest) for series in crowded)
        cause = f"{count:,} rows repeat an earlier row's date. If they come from several places, " + _NAME_PLACES
        if any(series.calendar and not series.calendar.is_sparse for series in crowded):
            remedy = "; if from several times of day, give those too; if they are events, " + how_to_say_so + "."
            raise ValueError(cause + remedy)
        warn(cause + ". They were taken as the events of one series.", DataWarning)

    def check_hours(self) -> None:
        """Warn if unlabelled rows could be several stations that are each read once a day, at different hours."""
        calendar = self.members[0].calendar
        if not self.has_labels and calendar and calendar.has_few_times_of_day:
            warn(
                f"Each day has a few rows, {duration(calendar.step)} apart. They were taken as one series. If they "
                "come from several places, these extremes are those of all the places together; " + _NAME_PLACES + ".",
                DataWarning,
            )

    def check_seasons(self, calendars: list[Calendar]) -> bool:
        """Return whether any of the series' calendars leaves part of the year out, and warn if their seasons differ."""
        lengths = [calendar.season_length for calendar in calendars if not calendar.is_too_short]
        if lengths and min(lengths) < 0.8 * max(lengths):
            warn(
                f"The series cover different parts of the year, from {min(lengths):.0f} to {max(lengths):.0f} days of "
                "it. Each one's own season was taken as its year, so their extremes may not be comparable.",
                DataWarning,
            )
        return any(calendar.is_seasonal and not calendar.is_too_short for calendar in calendars)


def _refuse_hidden_series(index: pd.MultiIndex, days: Array) -> None:
    """A level of the index whose labels run side by side in time tells several series apart."""
    for level in range(index.nlevels):
        spans = pd.Series(days).groupby(index.codes[level]).agg(np.ptp)
        if dates_of_index(index.levels[level]) is None and spans.sum() > 1.2 * np.ptp(days):
            raise ValueError(
                f"Level {level} of y's index has labels that overlap in time. If they are series, such as stations, "
                f"pass by=y.index.get_level_values({level}); if not, pass the dates themselves."
            )
