"""One or several records in time, in order, and how much of their time they cover."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from xqcvx._messages import Message
from xqcvx._runtime import cached_property
from xqcvx._types import Array
from xqcvx.data.arrays import as_numbers, unmasked, warn_of_index_mismatch
from xqcvx.data.calendar import Calendar
from xqcvx.data.clock import Clock


@dataclass(frozen=True)
class Series:
    """`rows` has those with a value, sorted: their `row` in the input, `series`, local `date`, `days` and `value`.

    `calendar` holds the distinct dates of all rows, those without a value included.
    """

    rows: pd.DataFrame
    name: str
    n_missing: int
    has_labels: bool
    calendar: Calendar

    @classmethod
    def of(cls, y: Any, dates: Any, by: Any) -> "Series":
        if dates is None:
            if not isinstance(getattr(y, "index", None), pd.DatetimeIndex):
                raise ValueError("dates is needed, unless y is a pandas Series with dates as its index.")
            dates = y.index
        warn_of_index_mismatch(y=y, dates=dates, by=by)
        values, days = unmasked(y), Calendar.of(dates).days
        missing = pd.isna(values).reshape(len(values), -1).any(axis=1)
        labels = np.zeros(len(days), dtype=int) if by is None else unmasked(by)
        if len(values) != len(days) or labels.shape != days.shape:
            sizes = f"y has {len(values):,} values and dates {len(days):,}" + f", and by {len(labels):,}" * (
                by is not None
            )
            raise ValueError(f"{sizes}; give them the same length.")
        if pd.isna(labels).any():
            raise ValueError(f"by has {pd.isna(labels).sum():,} missing label(s); give every row one.")
        if (~missing).sum() < 2:
            raise ValueError("y has under two values that are not missing; check that it is the right column.")
        rows = pd.DataFrame({"row": np.arange(len(days)), "series": labels, "days": days})[~missing]
        rows = rows.assign(value=as_numbers(values[~missing], "y"), date=Clock().dates(days[~missing]))
        if (repeats := rows.duplicated(["series", "days"]).sum()) > 0.02 * len(rows):
            remedy = Message("name them with by", "name their column with --series")
            raise ValueError(
                f"{repeats:,} rows repeat an earlier row's date. If they come from several places, " + remedy + "; if "
                "from several times of day, give those too."
            )
        rows = rows.sort_values(["series", "days"], kind="stable", ignore_index=True)
        return cls(
            rows, str(getattr(y, "name", None) or "y"), int(missing.sum()), by is not None, Calendar(np.unique(days))
        )

    @cached_property
    def steps(self) -> tuple[Array, float] | None:
        """The time step that each row fills, and the steps of a full year. None if the dates keep no step.

        A record that changes its step, or keeps none, may still fill its days.
        """
        days = self.rows["days"].to_numpy()
        for calendar, steps in (
            (self.calendar, days),
            (Calendar(np.unique(np.floor(self.calendar.days))), np.floor(days)),
        ):
            if calendar.keeps_a_step:
                return steps, calendar.per_year
        return None

    @property
    def seasonal_note(self) -> tuple[str, ...]:
        if self.steps is None or not (self.calendar.keeps_a_step and self.calendar.is_seasonal):
            return ()
        return ("Part of the year is never recorded, and the results say nothing of it.",)
