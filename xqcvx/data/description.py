"""Gather what the arguments of a fit say about time, and make the rows' `Record` from it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from xqcvx._messages import Note
from xqcvx._types import Array
from xqcvx.data.arrays import unmasked
from xqcvx.data.blocks import YEAR_NAME, Clues, describe_maxima
from xqcvx.data.columns import Table
from xqcvx.data.dates import dates_of_index, local_days
from xqcvx.data.marks import marked
from xqcvx.data.record import Record
from xqcvx.data.sample import Sample
from xqcvx.data.schema import Schema

_EARLIEST_YEAR, _LATEST_YEAR = 1500, 2500  # an index or groups of whole numbers in this range hold years


@dataclass(frozen=True)
class Timing:
    """What the arguments say besides their values: the mark of `extracted` rows, and the rows' `days` or `years`.

    The days come from a pandas index, whose other levels are `labels` that might tell stations apart. The years come
    from an index or from the groups, as `year_name` says.
    """

    extracted: Record | None
    days: Array | None
    years: Array | None
    year_name: str
    labels: dict[str, Array]

    @classmethod
    def of(cls, X: Any, y: Any, groups: Any, used: Any, lower_tail: bool) -> "Timing":
        indexes = [value.index for value in (y, X) if isinstance(value, pd.Series | pd.DataFrame)]
        days = next((found for index in indexes if (found := _days_of(index, used)) is not None), None)
        levels = [index.get_level_values(j) for index in indexes for j in range(index.nlevels)]
        extracted, named = (
            marked(y, used, lower_tail),
            [level for level in levels if YEAR_NAME.fullmatch(str(level.name))],
        )
        labels = {
            f"the index level {level.name!r}" if level.name else "the index": pd.factorize(level)[0][used]
            for level in levels
            if days is not None and dates_of_index(level) is None
        }
        candidates = [(repr(level.name), level) for level in named] + [("the group", groups)] * (groups is not None)
        # A range is a slice of the default index, or else one row a year, which shows nothing.
        numbers = [level for level in levels if level.dtype.kind in "iu" and not isinstance(level, pd.RangeIndex)]
        candidates += [("the index", level) for level in numbers]
        for name, values in candidates:
            if (years := _years_of(unmasked(values)[used])) is not None:
                return cls(extracted, days, years, name, labels)
        return cls(extracted, days, None, "", labels)

    def describe(
        self, table: Table, used: Any, schema: Schema, sample: Sample, blocks_a_year: float | None
    ) -> tuple[Record, list[Note]]:
        """Return the rows' record and any warnings. With `blocks_a_year`, the user says that they are block maxima.

        The dates are those of the index, or else those of the first covariate that is a date.
        """
        covariates = {covariate.name: (j, covariate) for j, covariate in enumerate(schema.covariates)}
        covariates = covariates if schema.has_covariates else {}
        dated = [covariate.position for _, covariate in covariates.values() if covariate.kind == "date"]
        days = self.days if self.days is not None or not dated else local_days(table.columns[dated[0]])[used]
        if blocks_a_year is None:
            if self.extracted:
                return replace(self.extracted, days=days), []
            labels = {repr(name): sample.points[:, j] for name, (j, c) in covariates.items() if c.kind == "label"}
            labels |= self.labels | ({} if sample.groups is None else {"the groups": sample.groups})
            return Record.of_observations(days, sample.response, labels, schema.has_covariates), []

        named = bool(dated) or (days is not None and not covariates)
        clues = Clues(days, self.years, self.year_name, {}, sample.groups, bool(covariates), named)
        columns = {}
        for name, (j, covariate) in covariates.items():
            if covariate.kind == "number" and YEAR_NAME.fullmatch(name):
                years = np.floor(table.read(covariate.position, name).values[used] + 1e-6)
                clues = replace(clues, years=years, year_name=repr(name), named=True)
            elif covariate.kind != "date":
                columns[name] = sample.points[:, j]
        return describe_maxima(self.extracted, sample.response, blocks_a_year, replace(clues, columns=columns))


def _years_of(values: Array) -> Array | None:
    if values.dtype.kind == "M":
        return None
    years = pd.to_numeric(values, errors="coerce").astype(float)
    return years if ((years >= _EARLIEST_YEAR) & (years <= _LATEST_YEAR) & (years % 1 == 0)).all() else None


def _days_of(index: pd.Index, used: Any) -> Array | None:
    """An index was not passed for its dates, so one that lacks some, or holds impossible ones, is no error."""
    if (dates := dates_of_index(index)) is None:
        return None
    try:
        days = local_days(dates)[used]
    except ValueError:
        return None
    return None if np.isnan(days).any() else days
