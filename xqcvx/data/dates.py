"""Read the dates of a record, from whatever holds them, as days since 1970 on the local clock."""

import re
from typing import Any

import numpy as np
import pandas as pd

from xqcvx._partial_dates import complete_iso_date
from xqcvx._types import Array
from xqcvx.data.arrays import unmasked
from xqcvx.data.clock import DAY, EPOCH
from xqcvx.data.columns import Table
from xqcvx.exceptions import DataWarning, warn

# Text with the year first has only one reading. Any offset at its end is ignored, which leaves the local time.
_ISO_DATE = re.compile(r"\s*(\d{4}-\d\d(?:-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?)?)?)\s*(?:Z|[+-]\d\d:?\d\d)?\s*")
_KINDS_OF_DATE = ("datetime64", "datetime", "date", "period")


def local_days(dates: Any) -> Array:
    """Return each date as days since 1970 on its own local clock, and NaN where it is missing."""
    if isinstance(dates, pd.MultiIndex):
        dates = dates_of_index(dates)
    elif isinstance(getattr(dates, "dtype", None), pd.IntervalDtype):
        dates = pd.IntervalIndex(dates).left
    elif isinstance(getattr(dates, "dtype", None), pd.CategoricalDtype):
        dates = np.asarray(dates, dtype=object)
    column = Table(dates).columns[0]
    missing = np.asarray(pd.isna(column if isinstance(column, pd.Series | pd.Index) else unmasked(column)))
    days = np.full(len(missing), np.nan)
    if missing.all():
        return days
    if missing.any():
        column = pd.Series(column.to_list() if hasattr(column, "to_list") else column)[~missing].infer_objects()
    kind, values, _ = Table(column).read(0, "dates")
    if kind == "label" and _is_iso_text(values):
        days[~missing] = (_read_iso_text(values) - EPOCH) / DAY
    elif kind == "date":
        days[~missing] = (values.local - EPOCH) / DAY
    else:
        raise ValueError(
            "dates must hold dates, or text such as 1999-12-31, and not numbers or other text; convert it with "
            "pd.to_datetime."
        )
    return days


def dates_of_index(index: Any) -> Any:
    """Return the dates that a pandas index holds, or None if it holds none. A MultiIndex gives its first such level."""
    if isinstance(index, pd.MultiIndex):
        levels = (dates_of_index(index.get_level_values(j)) for j in range(index.nlevels))
        return next((level for level in levels if level is not None), None)
    if isinstance(index, pd.IntervalIndex):
        return dates_of_index(index.left)
    if not isinstance(index, pd.Index):
        return None
    values = index.categories if isinstance(index, pd.CategoricalIndex) else index
    if values.dtype.kind == "M" or values.inferred_type in _KINDS_OF_DATE:
        return index
    return index if values.dtype.kind in "OU" and _is_iso_text(values.dropna()) else None


def _is_iso_text(values: Any) -> bool:
    return len(values) > 0 and all(isinstance(text, str) and _ISO_DATE.fullmatch(text) for text in values)


def _read_iso_text(texts: Array) -> Array:
    written = pd.Series(texts, dtype=object).str.extract(_ISO_DATE)[0]
    filled = written.map(complete_iso_date).fillna("NaT")
    if count := int((assumed := (filled != written) & (filled != "NaT")).sum()):
        warn(
            f"{count:,} date(s) have 00 for the month or the day, such as {written[assumed].iloc[0]}. An "
            "unknown month was taken as January, and an unknown day as the first.",
            DataWarning,
        )
    try:
        return np.array(filled.to_numpy(dtype=object), dtype="datetime64[us]")
    except ValueError as error:
        raise ValueError(f"dates holds a date that does not exist ({error}); correct it.") from None
