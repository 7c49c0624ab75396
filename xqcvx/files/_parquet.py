"""Take columns from a Parquet file, within the limits on size."""

from __future__ import annotations

import base64
from typing import Any

import numpy as np

from xqcvx.files._arrow import convert, declared_order, unusable
from xqcvx.files._header import fold
from xqcvx.files._request import Request
from xqcvx.files._table import Cells, check_size

_UNNAMED_INDEX = "__index_level_0__"
_DAMAGED = "The Parquet file is damaged or cut short. Write or copy it again."


def read_parquet(raw: bytes, request: Request) -> Cells:
    try:
        import pyarrow as pa
        import pyarrow.parquet as pq
    except ImportError:
        raise ValueError(
            "Reading Parquet needs pyarrow, from the 'parquet' extra: pip install pyarrow. Or save as CSV."
        ) from None
    try:
        file = pq.ParquetFile(pa.BufferReader(raw))
        stored, n_rows = file.schema_arrow.names, file.metadata.num_rows
        check_size(rows=n_rows, columns=len(stored))
        ranges = _range_indexes(file)
        selection = request.locate(_titles([*stored, *ranges], request))
        cells = Cells(selection, {}, np.arange(1, n_rows + 1), "row")
        reader = _ColumnStore(
            raw, file, [position for position in selection.positions.values() if position < len(stored)]
        )
        declared = _declared_categories(file)
        for name, position in selection.positions.items():
            if position >= len(stored):
                cells.columns[name] = np.array(list(ranges.values())[position - len(stored)])
                continue
            column = reader.read(position)
            if len(column) != n_rows:
                raise ValueError(_DAMAGED)
            convert(column, file.schema_arrow.field(position), name, cells)
            if stored[position] in declared:
                cells.categories[name] = declared_order(column) if declared[stored[position]] else None
    except (pa.ArrowException, OSError) as error:
        raise ValueError(_DAMAGED) from error
    return cells


def _titles(stored: list[str], request: Request) -> list[str]:
    """An index without a name answers to "index", as it does after reset_index."""
    keys = set(map(fold, request.names))
    is_free = "index" not in map(fold, stored) and _UNNAMED_INDEX not in keys
    return ["index" if name == _UNNAMED_INDEX and is_free else name for name in stored]


def _pandas_metadata(file: Any, key: str) -> list[dict[str, Any]]:
    try:
        return [entry for entry in file.schema_arrow.pandas_metadata[key] if isinstance(entry, dict)]
    except (TypeError, KeyError, ValueError):
        return []


def _range_indexes(file: Any) -> dict[str, range]:
    """pandas stores a named index of evenly spaced whole numbers as its ends alone."""
    found = {}
    for index in _pandas_metadata(file, "index_columns"):
        ends = [index.get(key) for key in ("start", "stop", "step")]
        if index.get("name") and all(isinstance(end, int) for end in ends) and ends[2]:
            values = range(index["start"], index["stop"], index["step"])
            if len(values) == file.metadata.num_rows and index["name"] not in file.schema_arrow.names:
                found[str(index["name"])] = values
    return found


def _declared_categories(file: Any) -> dict[str, bool]:
    """Whether each categorical column is ordered. Only the writer's own schema shows those that hold numbers."""
    import pyarrow as pa

    declared = {
        str(column.get("field_name")): bool((column.get("metadata") or {}).get("ordered"))
        for column in _pandas_metadata(file, "columns")
        if column.get("pandas_type") == "categorical"
    }
    schema = file.schema_arrow
    if written := (file.metadata.metadata or {}).get(b"ARROW:schema"):
        schema = pa.ipc.read_schema(pa.py_buffer(base64.b64decode(written)))
    return declared | {field.name: field.type.ordered for field in schema if pa.types.is_dictionary(field.type)}


class _ColumnStore:
    """Reads the chosen columns, and stops before they unpack past the limit on size."""

    def __init__(self, raw: bytes, file: Any, positions: list[int]) -> None:
        import pyarrow as pa
        import pyarrow.parquet as pq

        self.schema, metadata = file.schema_arrow, file.metadata
        self.delta: set[int] = set()
        self.size = pages = 0
        paths = [file.schema.column(leaf).path for leaf in range(metadata.num_columns)]
        for position in positions:
            field = self.schema.field(position)
            if pa.types.is_nested(field.type) or field.name not in paths:
                raise unusable(field.name, field.type)
            for leaf in (leaf for leaf, path in enumerate(paths) if path == field.name):
                chunks = [metadata.row_group(group).column(leaf) for group in range(metadata.num_row_groups)]
                pages += sum(chunk.total_uncompressed_size for chunk in chunks)
                self.size += metadata.num_rows * max(8, file.schema.column(leaf).length)
                if any(name.endswith("_BYTE_ARRAY") for chunk in chunks for name in chunk.encodings):
                    self.delta.add(position)
        check_size(size=max(pages, self.size))
        # Text that repeats is stored once, and may be far larger written out. As a dictionary it can be measured.
        as_dictionary = [self.schema.names[position] for position in positions if position not in self.delta]
        self.file = pq.ParquetFile(pa.BufferReader(raw), read_dictionary=as_dictionary, page_checksum_verification=True)

    def read(self, position: int) -> Any:
        import pyarrow as pa

        name = self.schema.names[position]
        twin = self.schema.names[:position].count(name)
        if position not in self.delta:
            column = self.file.read(columns=[name], use_threads=False).column(twin)
            for chunk in column.chunks:
                self._count(chunk)
            return column
        batches = self.file.iter_batches(256, columns=[name], use_threads=False)
        return pa.chunked_array([self._count(batch.column(twin)) for batch in batches], self.schema.types[position])

    def _count(self, chunk: Any) -> Any:
        import pyarrow as pa
        import pyarrow.compute as pc

        if pa.types.is_dictionary(chunk.type):
            self.size += pc.sum(pc.binary_length(chunk.dictionary).take(chunk.indices)).as_py() or 0
        elif not pa.types.is_primitive(chunk.type):
            self.size += chunk.nbytes
        check_size(size=self.size)
        return chunk
