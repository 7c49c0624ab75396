"""Assemble a `Table`: choose the format, convert the columns, account for the rows."""

from __future__ import annotations

import os
import warnings
from collections.abc import Mapping
from typing import get_args

import numpy as np
import pandas as pd

from xqcvx.exceptions import DataWarning
from xqcvx.files import _date_parts, _unknown_days
from xqcvx.files._archives import unpack
from xqcvx.files._bytes import detect_format, load
from xqcvx.files._columns import ColumnReader
from xqcvx.files._delimited import read_delimited
from xqcvx.files._excel import read_excel
from xqcvx.files._header import fold, trim
from xqcvx.files._parquet import read_parquet
from xqcvx.files._request import BUILT_DATE, Request
from xqcvx.files._table import Cells, Findings, Kind, ReadOptions, Table, counted, quoted
from xqcvx.files._zones import Times


def read(
    source: str | os.PathLike[str], columns: Mapping[str, Kind], options: ReadOptions, keep_incomplete: bool
) -> Table:
    _check_request(columns)
    findings = Findings()
    try:
        cells = _read_cells(unpack(load(source)), Request(columns, options), findings)
        table = _convert(cells, columns, options, keep_incomplete, findings)
    except ValueError as error:
        # The warnings often name the cause. They travel with the error, since a caller may catch it and read again.
        for message in dict.fromkeys(findings.warnings):
            error.add_note(message)
        raise
    for message in dict.fromkeys(findings.warnings):
        warnings.warn(message, DataWarning, stacklevel=3)
    return table


def _convert(
    cells: Cells, columns: Mapping[str, Kind], options: ReadOptions, keep_incomplete: bool, findings: Findings
) -> Table:
    if not cells.lines.size:
        raise ValueError("The file has column names but no rows of data below them.")
    _check_options_apply(cells, columns, options, findings)
    rows_read = cells.lines.size + findings.dropped.total()

    kinds: dict[str, Kind] = {}
    series, dates = {}, {}
    values: np.ndarray | pd.Categorical | Times
    complete = np.ones(cells.lines.size, dtype=bool)
    for name, kind in _kinds_by_column(columns, cells.selection.names).items():
        if name == BUILT_DATE and cells.selection.date_parts:
            kinds[name], values = "date", _build_date(cells, kind, options, findings)
        else:
            kinds[name], values = ColumnReader(cells, name, options, findings).read(kind)
        if isinstance(values, Times):
            dates[name], values = values, values.local
        is_text = kinds[name] == "label" and not isinstance(values, pd.Categorical)
        series[name] = pd.Series(values, dtype=str if is_text else None)
        missing = pd.isna(values)
        if missing.all():
            raise ValueError(f"Column {quoted(name)} has no values: every cell is empty or marked missing.")
        if is_text:
            series[name] = series[name].mask(missing)
        if not keep_incomplete and (count := int((missing & complete).sum())):
            findings.dropped[f"missing {name}"] = count
        complete &= ~missing

    keep = np.ones_like(complete) if keep_incomplete else complete
    if not keep.any():
        raise ValueError(f"No row has a value in all of {', '.join(map(quoted, series))}. Use fewer columns.")
    for name, times in dates.items():
        _unknown_days.report(name, times, keep, cells, findings)
    if findings.dropped:
        causes = "; ".join(f"{' '.join(cause.split())}: {n:,}" for cause, n in findings.dropped.items())
        findings.notes.append(f"Dropped {findings.dropped.total():,} of {counted(rows_read, 'row')} ({causes}).")
    return Table(
        frame=pd.DataFrame(series)[keep].reset_index(drop=True),
        names=cells.selection.names,
        kinds=kinds,
        lines=cells.lines[keep],
        positions=np.flatnonzero(keep),
        complete=complete[keep],
        rows_read=rows_read,
        dropped=dict(findings.dropped),
        notes=tuple(dict.fromkeys(findings.notes)),
        zoned={name: times.take(keep).aware(name) for name, times in dates.items() if times.offsets is not None},
        _line_word=cells.line_word,
        _marks=cells.marks,
    )


def _check_request(columns: Mapping[str, Kind]) -> None:
    if not columns or not all(name.strip() for name in columns):
        raise ValueError("Name at least one column, and leave no name blank.")
    for name, kind in columns.items():
        if kind not in get_args(Kind):
            raise ValueError(f"The kind of column {quoted(name)} must be in {get_args(Kind)}, not {kind!r}.")


def _read_cells(raw: bytes, request: Request, findings: Findings) -> Cells:
    file_format = detect_format(raw)
    if file_format == "zip":
        return read_excel(raw, request, findings)
    if request.options.sheet is not None:
        raise ValueError("--sheet was given, but the file is not an xlsx workbook. Leave it out.")
    if file_format == "parquet":
        return read_parquet(raw, request)
    return read_delimited(raw, request, findings)


def _check_options_apply(cells: Cells, columns: Mapping[str, Kind], options: ReadOptions, findings: Findings) -> None:
    for code, complaint in cells.selection.stray_codes.items():
        # Text such as "flag=9" is a plain code if some cell holds it.
        texts = (column for column in cells.columns.values() if column.dtype.kind == "O")
        if not any(trim(cell).lower() == code.lower() for column in texts for cell in pd.unique(column)):
            raise ValueError(complaint)
    if options.date and not {fold(options.date), BUILT_DATE} & set(map(fold, columns)):
        findings.warnings.append(f"--date was not used, because no column called {quoted(BUILT_DATE)} is needed.")


def _build_date(cells: Cells, kind: Kind, options: ReadOptions, findings: Findings) -> Times:
    selection = cells.selection
    if kind == "number":
        raise ValueError(f"--date builds {quoted(BUILT_DATE)} as dates, but it is wanted as numbers. Leave --date out.")
    if selection.hidden:
        findings.warnings.append(
            f"The file has a column {quoted(selection.hidden)}, but the one that --date built was used in its place. "
            "To use the file's own, give its position, such as @1."
        )
    return _date_parts.build([ColumnReader(cells, part, options, findings) for part in selection.date_parts], findings)


def _kinds_by_column(columns: Mapping[str, Kind], names: Mapping[str, str]) -> dict[str, Kind]:
    """A column that is asked for in several ways, as by name and by position, takes the most demanding kind."""
    asked: dict[str, set[Kind]] = {}
    for request, kind in columns.items():
        asked.setdefault(names[request], set()).add(kind)
    for name, kinds in asked.items():
        if {"number", "date"} <= kinds:
            raise ValueError(f"Column {quoted(name)} is wanted as both number and date. Choose one.")
    return {name: min(kinds, key=("number", "date", "auto", "label").index) for name, kinds in asked.items()}
