"""Some of a table's rows, with the others accounted for."""

from dataclasses import replace

import numpy as np

from xqcvx._types import Array
from xqcvx.files import Table


def take(table: Table, rows: Array, cause: str) -> Table:
    """The rest count as dropped for this cause."""
    count = len(table.frame) - len(rows)
    return replace(
        table,
        frame=table.frame.iloc[rows].reset_index(drop=True),
        lines=table.lines[rows],
        positions=table.positions[rows],
        complete=table.complete[rows],
        dropped=table.dropped | ({cause: table.dropped.get(cause, 0) + count} if count else {}),
        zoned={name: times.iloc[rows].reset_index(drop=True) for name, times in table.zoned.items()},
    )


def without_missing(table: Table, columns: list[str]) -> Table:
    for name in columns:
        if (missing := table.frame[name].isna().to_numpy()).all():
            raise ValueError(f"No row is left that has a value of {name!r}. Check that column.")
        table = take(table, np.flatnonzero(~missing), f"missing {name}") if missing.any() else table
    return table


def as_whole_file(table: Table, rows: Array) -> Table:
    """As if the file held only these rows."""
    return replace(take(table, rows, ""), positions=np.arange(len(rows)), rows_read=len(rows), dropped={})
