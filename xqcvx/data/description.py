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
from xqcvx.data.record import Record, marked
from xqcvx.data.sample import Sample
from xqcvx.data.schema import Schema

_EARLIEST_YEAR, _LATEST_YEAR = 1500, 2500  # unnamed groups that are whole numbers in this range are years


@dataclass(frozen=True)
class Timing:
    """What the arguments say besides their values: the mark of `extracted` rows, and the rows' `days` or `years`.

    The days come from a pandas index. The years come from an index or from the groups, as `year_name` says.
    """

    extracted: Record | None
    days: Array | None
    years: Array | None
    year_name: str

    @classmethod
    def of(cls, X: Any, y: Any, groups: Any, used: Any) -> "Timing":
        indexes = [value.index for value in (y, X) if isinstance(value, pd.Series | pd.DataFrame)]
        days = next((found for index in indexes if (found := _days_of(index, used)) is not None), None)
        levels = [index.get_level_values(j) for index in indexes for j in range(index.nlevels)]
        candidates = [(repr(level.name), level) for level in levels if YEAR_NAME.fullmatch(str(level.name))]
        for name, values in candidates + [("the group", groups)] * (groups is not None):
            years = (
                pd.to_numeric(unmasked(values)[used], errors="coerce") if unmasked(values).dtype.kind != "M" else None
            )
            if years is not None and ((years >= _EARLIEST_YEAR) & (years <= _LATEST_YEAR) & (years % 1 == 0)).all():
                return cls(marked(y), days, years.astype(float), name)
        return cls(marked(y), days, None, "")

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
            labels |= {} if sample.groups is None else {"the groups": sample.groups}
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


def _days_of(index: pd.Index, used: Any) -> Array | None:
    """An index was not passed for its dates, so one that lacks some, or holds impossible ones, is no error."""
    if (dates := dates_of_index(index)) is None:
        return None
    try:
        days = local_days(dates)[used]
    except ValueError:
        return None
    return None if np.isnan(days).any() else days
