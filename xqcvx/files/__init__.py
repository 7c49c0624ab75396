"""Read tables as people save them. Writing is in `xqcvx.files.output`."""

from __future__ import annotations

import os
from collections.abc import Mapping

from xqcvx.files._table import Kind, ReadOptions, Table

__all__ = ["Kind", "ReadOptions", "Table", "read_table"]

_DEFAULTS = ReadOptions()


def read_table(
    source: str | os.PathLike[str],
    columns: Mapping[str, Kind],
    options: ReadOptions = _DEFAULTS,
    *,
    keep_incomplete: bool = False,
) -> Table:
    """Read the named columns of a CSV, TSV, xlsx or Parquet file, compressed or not.

    Parameters
    ----------
    source
        A path, or "-" for standard input. The content decides the format, not the extension.
    columns
        The kind of each column wanted: "number", "date", "label" or "auto". Names match whatever their
        letter case and spacing, and "@3" is the third column.
    options
        Settings for what the file leaves ambiguous.
    keep_incomplete
        Keep rows that lack a value, as NaN or NaT, instead of dropping and counting them.

    Raises
    ------
    ValueError
        For any file that cannot be read, a missing one included. The message is one line.
    """
    # Imported late so that xqcvx.files.output and ReadOptions do not cost an import of pandas.
    from xqcvx.files._reader import read

    return read(source, columns, options, keep_incomplete)
