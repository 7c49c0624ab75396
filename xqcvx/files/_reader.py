"""Assemble a `Table`: choose the format, convert the columns, account for the rows."""

from __future__ import annotations

import os
import warnings
from collections.abc import Mapping
from typing import get_args

import numpy as np
import pandas as pd

from xqcvx.exceptions import DataWarning
from xqcvx.files._bytes import detect_format, load
from xqcvx.files._columns import ColumnReader
from xqcvx.files._delimited import read_delimited
from xqcvx.files._excel import read_excel
from xqcvx.files._parquet import read_parquet
from xqcvx.files._table import Cells, Findings, Kind, ReadOptions, Table, counted, quoted


def read(
    source: str | os.PathLike[str], columns: Mapping[str, Kind], options: ReadOptions, keep_incomplete: bool
) -> Table:
    _check_request(columns)
    findings = Findings()
    cells = _read_cells(load(source), columns, options, findings)
    if not cells.lines.size:
        raise ValueError("The file has column names but no rows of data below them.")
    rows_read = cells.lines.size + findings.dropped.total()

    kinds: dict[str, Kind] = {}
    series = {}
    complete = np.ones(cells.lines.size, dtype=bool)
    for name, kind in _kinds_by_column(columns, cells.names).items():
        kinds[name], values = ColumnReader(cells, name, options, findings).read(kind)
        series[name] = pd.Series(values, dtype=str if kinds[name] == "label" else None)
        missing = pd.isna(values)
        if missing.all():
            raise ValueError(f"Column {quoted(name)} has no values: every cell is empty or marked missing.")
        if kinds[name] == "label":
            series[name] = series[name].mask(missing)
        if not keep_incomplete and (count := int((missing & complete).sum())):
            findings.dropped[f"missing {name}"] = count
        complete &= ~missing

    keep = np.ones_like(complete) if keep_incomplete else complete
    if not keep.any():
        raise ValueError(f"No row has a value in all of {', '.join(map(quoted, series))}. Use fewer columns.")
    if findings.dropped:
        causes = "; ".join(f"{' '.join(cause.split())}: {n:,}" for cause, n in findings.dropped.items())
        findings.notes.append(f"Dropped {findings.dropped.total():,} of {counted(rows_read, 'row')} ({causes}).")
    for doubt in findings.doubts:
        warnings.warn(doubt, DataWarning, stacklevel=3)
    return Table(
        frame=pd.DataFrame(series)[keep].reset_index(drop=True),
        names=cells.names,
        kinds=kinds,
        lines=cells.lines[keep],
        positions=np.flatnonzero(keep),
        complete=complete[keep],
        rows_read=rows_read,
        dropped=dict(findings.dropped),
        notes=tuple(findings.notes),
    )


def _check_request(columns: Mapping[str, Kind]) -> None:
    if not columns or not all(name.strip() for name in columns):
        raise ValueError("Name at least one column, and leave no name blank.")
    for name, kind in columns.items():
        if kind not in get_args(Kind):
            raise ValueError(f"The kind of column {quoted(name)} must be in {get_args(Kind)}, not {kind!r}.")


def _read_cells(raw: bytes, columns: Mapping[str, Kind], options: ReadOptions, findings: Findings) -> Cells:
    file_format = detect_format(raw)
    if file_format == "xlsx":
        return read_excel(raw, columns, options, findings)
    if options.sheet is not None:
        raise ValueError("--sheet was given, but the file is not an xlsx workbook. Leave it out.")
    if file_format == "parquet":
        return read_parquet(raw, columns)
    return read_delimited(raw, columns, options, findings)


def _kinds_by_column(columns: Mapping[str, Kind], names: Mapping[str, str]) -> dict[str, Kind]:
    kinds: dict[str, Kind] = {}
    for request, kind in columns.items():
        name = names[request]
        if kinds.setdefault(name, kind) != kind:
            raise ValueError(f"Column {quoted(name)} is wanted as both {kinds[name]} and {kind}. Choose one.")
    return kinds
