"""What `annual_maxima` and `independent_peaks` return."""

from dataclasses import dataclass

import pandas as pd

SEASONAL_NOTE = "Part of the year is never recorded, and the results say nothing of it."
LOWER_TAIL_NOTE = "Fit them at a level below 0.5, such as 0.01."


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
        How many there are in a year.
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
        """The values under y's name, with the index of `table`. A fit to them knows how many make a year."""
        return self.table["value"].rename(self.name)

    def __repr__(self) -> str:
        return "\n".join(self.notes)
