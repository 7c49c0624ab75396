"""Take columns from a Parquet file."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from xqcvx.files._header import locate
from xqcvx.files._table import Cells, Kind, check_size, quoted


def read_parquet(raw: bytes, wanted: Mapping[str, Kind]) -> Cells:
    try:
        import pyarrow as pa
        import pyarrow.parquet as pq
    except ImportError:
        raise ValueError(
            "Reading Parquet needs pyarrow, from the 'parquet' extra: pip install pyarrow. Or save as CSV."
        ) from None
    try:
        file = pq.ParquetFile(pa.BufferReader(raw))
        stored = file.schema_arrow.names
        check_size(rows=file.metadata.num_rows, columns=len(stored))
        names, positions = locate(stored, wanted)
        table = file.read(columns=[stored[position] for position in positions.values()], use_threads=False)
    except (pa.ArrowException, OSError) as error:
        raise ValueError("The Parquet file is damaged or cut short. Write or copy it again.") from error
    columns = {
        name: _to_array(table[stored[positions[name]]], name, wanted[request]) for request, name in names.items()
    }
    return Cells(names, columns, np.arange(1, table.num_rows + 1), "row")


def _to_array(column: Any, name: str, kind: Kind) -> np.ndarray:
    """Return floats or timestamps where the stored type is the kind wanted, and text otherwise."""
    import pyarrow as pa

    stored = column.type
    is_number = pa.types.is_integer(stored) or pa.types.is_floating(stored) or pa.types.is_decimal(stored)
    is_naive = pa.types.is_date(stored) or (pa.types.is_timestamp(stored) and stored.tz is None)
    try:
        if is_number and kind in ("number", "auto"):
            return column.cast(pa.float64(), safe=False).to_numpy()
        if is_naive and kind in ("date", "auto"):
            return column.cast(pa.timestamp("us"), safe=False).to_numpy()
        return column.cast(pa.large_string()).fill_null("").to_numpy()
    except pa.ArrowException as error:
        raise ValueError(
            f"Column {quoted(name)} has the type {quoted(stored)}. Store it as numbers, dates or text."
        ) from error
