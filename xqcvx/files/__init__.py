"""Read tables as people save them, as the command line does.

`Kind` is the type of the words that say how to read a column: "number", "date", "label" or "auto".
"""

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
    r"""Read the named columns of a CSV, TSV, xlsx or Parquet file, compressed or not.

    Parameters
    ----------
    source : str or path-like
        A path, or "-" for standard input. The content decides the format, not the extension.
    columns : mapping of str to Kind
        The kind of each column wanted: "number", "date", "label" or "auto". Names match whatever their
        letter case and spacing, and "@3" is the third column.
    options : ReadOptions, optional
        Settings for what the file leaves ambiguous.
    keep_incomplete : bool, default False
        Keep rows that lack a value, as NaN or NaT, instead of dropping and counting them.

    Returns
    -------
    Table
        The columns, with an account of every row.

    Raises
    ------
    ValueError
        For any file that cannot be read, a missing one included. The message is one line.

    Examples
    --------
    >>> from pathlib import Path
    >>> from xqcvx.files import read_table
    >>> _ = Path("gauge.csv").write_text("Date;Rain\n30.01.2024;0,5\n31.01.2024;12,25\n")
    >>> read_table("gauge.csv", {"date": "date", "rain": "number"}).frame
            Date   Rain
    0 2024-01-30   0.50
    1 2024-01-31  12.25
    """
    # Imported late so that xqcvx.files.output and ReadOptions do not cost an import of pandas.
    from xqcvx.files._reader import read

    return read(source, columns, options, keep_incomplete)
