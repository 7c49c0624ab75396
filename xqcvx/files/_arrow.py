"""Give each type of Arrow column the meaning that it has in a data frame."""

from __future__ import annotations

import json
from typing import Any

import numpy as np
import pandas as pd

from xqcvx.files._table import Cells, quoted
from xqcvx.files._zones import Times


def convert(column: Any, field: Any, name: str, cells: Cells) -> None:
    """Store numbers and dates as such, and anything else as the text that Python gives it."""
    import pyarrow as pa

    stored, types = column.type, pa.types
    try:
        if frequency := _period_frequency(field):
            ordinals = pa.chunked_array([getattr(chunk, "storage", chunk) for chunk in column.chunks], pa.int64())
            periods = pd.PeriodIndex.from_ordinals(ordinals.fill_null(pd.NaT.value).to_numpy(), freq=frequency)
            values = periods.to_timestamp().to_numpy("datetime64[us]")
        elif types.is_timestamp(stored) and stored.tz:
            aware = pd.DatetimeIndex(column.cast(pa.timestamp("us", stored.tz), safe=False).to_pandas())
            values = aware.tz_localize(None).to_numpy("datetime64[us]")
            cells.zoned[name] = Times(values, values - aware.tz_convert(None).to_numpy("datetime64[us]"), aware.tz)
        elif types.is_timestamp(stored) or types.is_date(stored):
            values = column.cast(pa.timestamp("us"), safe=False).to_numpy()
        elif types.is_duration(stored):
            values = column.to_numpy() / np.timedelta64(1, "D")
            cells.durations.add(name)
        elif types.is_floating(stored) or (types.is_integer(stored) and not column.null_count):
            values = column.to_numpy()
        elif types.is_integer(stored):
            values = np.ma.array(column.fill_null(0).to_numpy(), mask=column.is_null().to_numpy())
        elif types.is_decimal(stored):
            # Arrow's own cast to a float can miss the nearest one.
            values = column.cast(pa.string()).cast(pa.float64()).to_numpy()
            cells.spellings[name] = lambda: _texts(column)
        else:
            values = _texts(column)
    except (pa.ArrowException, LookupError, ValueError) as error:
        raise unusable(name, field.type) from error
    cells.columns[name] = values


def _texts(column: Any) -> np.ndarray:
    import pyarrow as pa

    if pa.types.is_boolean(column.type):
        return np.array(["False", "True", ""], dtype=object)[column.cast(pa.int8()).fill_null(2).to_numpy()]
    if not pa.types.is_dictionary(column.type):
        return column.cast(pa.large_string()).fill_null("").to_numpy()
    pieces = [np.empty(0, dtype=object)]
    for chunk in column.chunks:
        words = np.array([*chunk.dictionary.cast(pa.large_string()).fill_null("").to_pylist(), ""], dtype=object)
        pieces.append(words[chunk.indices.cast(pa.int64()).fill_null(-1).to_numpy()])
    return np.concatenate(pieces)


def declared_order(column: Any) -> list[str]:
    """The levels as declared. Parquet keeps them for text only, so other levels are left to be sorted."""
    chunks = (chunk for chunk in column.chunks if hasattr(chunk, "dictionary"))
    return list(dict.fromkeys(str(level) for chunk in chunks for level in chunk.dictionary.to_pylist()))


def _period_frequency(field: Any) -> str | None:
    """pandas stores a period as a count from 1970, which would pass for an ordinary number."""
    metadata = field.metadata or {}
    if metadata.get(b"ARROW:extension:name") == b"pandas.period":
        return str(json.loads(metadata[b"ARROW:extension:metadata"])["freq"])
    return field.type.freq if getattr(field.type, "extension_name", "") == "pandas.period" else None


def unusable(name: str, stored: object) -> ValueError:
    return ValueError(f"Column {quoted(name)} has the type {quoted(stored)}. Store it as numbers, dates or text.")
