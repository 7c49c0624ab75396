"""From the arguments and a file to what an estimator takes."""

import os
import warnings
from argparse import Namespace
from dataclasses import dataclass, fields

import numpy as np
import pandas as pd

from xqcvx._types import Array
from xqcvx.basis.terms import Term, Terms
from xqcvx.estimators.return_levels import PER_YEAR_TOLERANCE, is_regular, yearly_coverage
from xqcvx.exceptions import DataWarning
from xqcvx.files import Kind, ReadOptions, Table, read_table


@dataclass(frozen=True)
class Data:
    """The rows to fit, and an account of those that were dropped."""

    X: pd.DataFrame
    y: pd.Series
    terms: Terms | None
    weights: Array | None
    groups: Array | None
    dates: pd.Series | None
    rows_read: int
    dropped: dict[str, int]
    notes: tuple[str, ...]


def read_options(args: Namespace) -> ReadOptions:
    return ReadOptions(**{field.name: getattr(args, field.name) for field in fields(ReadOptions)})


def refuse_overwriting(target: str | os.PathLike[str], *sources: str) -> None:
    if os.path.exists(target) and any(os.path.exists(s) and os.path.samefile(target, s) for s in sources):
        raise ValueError(f"{os.fspath(target)!r} is an input of this run and would be overwritten. Write elsewhere.")


def read_data(args: Namespace) -> Data:
    table = read_table(args.file, _wanted_columns(args), read_options(args))
    frame, names, dropped = table.frame, table.names, dict(table.dropped)
    groups = frame[names[args.groups]].to_numpy() if args.groups else _blocks(table, args.block)
    weights = None
    if args.weights:
        weights = frame[names[args.weights]].to_numpy()
        if (weights < 0).any() or not weights.any():
            first = int(weights.argmin())
            raise ValueError(
                f"Line {table.lines[first]}, column {names[args.weights]!r}: the weight is {weights[first]:g}. "
                "No weight may be negative, and some must be positive."
            )
        if not (kept := weights > 0).all():
            dropped["zero weight"] = int((~kept).sum())
            frame, weights, groups = frame[kept], weights[kept], None if groups is None else groups[kept]

    X, terms = pd.DataFrame(index=frame.index), []
    for kind, requested, period in args.terms:
        name = names[requested]
        if name == names[args.y]:
            raise ValueError(f"Column {name!r} is both --y and a covariate. Name another covariate.")
        is_label = table.kinds[name] == "label"
        X[name] = _numeric_levels(frame[name]) if is_label else frame[name]
        terms.append(Term(("factor" if is_label else "smooth") if kind == "auto" else kind, name, period))
    dated = [names[args.date]] if args.date else [name for name in X if table.kinds[name] == "date"]
    dates = frame[dated[0]] if dated else None
    notes = tuple(note for note in table.notes if not note.startswith("Dropped "))
    return Data(X, frame[names[args.y]], Terms(tuple(terms)), weights, groups, dates, table.rows_read, dropped, notes)


def _wanted_columns(args: Namespace) -> dict[str, Kind]:
    """A column with several roles is read as the most demanding of them asks."""
    roles: list[tuple[str | None, Kind]] = [(args.y, "number"), (args.weights, "number"), (args.date, "date")]
    roles += [(term.column, "date") for term in args.terms if isinstance(term.period, str)]
    roles += [(term.column, "auto") for term in args.terms if term.kind != "factor"]
    roles += [(term.column, "label") for term in args.terms if term.kind == "factor"] + [(args.groups, "label")]
    firsts: dict[str, Kind] = {}
    wanted: dict[str, Kind] = {}
    for name, kind in roles:
        if name is not None:
            first = firsts.setdefault("".join(name.casefold().split()), kind)
            if {first, kind} == {"number", "date"} and name in wanted:
                raise ValueError(f"Column {name!r} is wanted as both numbers and dates. Choose one.")
            wanted[name] = first if kind in ("auto", "label") else kind
    return wanted


def _numeric_levels(labels: pd.Series) -> pd.Series:
    """Whole numbers as numbers, so that month 2 comes before month 10. A code such as 007 stays text."""
    if isinstance(labels.dtype, pd.CategoricalDtype):
        return labels.cat.remove_unused_categories()
    distinct = pd.Series(labels.unique())
    return labels.astype(float) if distinct.str.fullmatch(r"-?(0|[1-9][0-9]{0,14})(\.0+)?").all() else labels


def _blocks(table: Table, size: int | None) -> Array | None:
    """Blocks count the file's rows, incomplete ones included, so that each spans the same stretch of time."""
    if size is None:
        return None
    blocks = table.positions // size
    if blocks[-1] == blocks[0]:
        raise ValueError(f"--block {size} puts every row in one block. Choose a size that gives 20 or more.")
    return blocks


def observations_a_year(args: Namespace, dates: pd.Series | None) -> tuple[float | None, pd.Series | None, str]:
    """The number to use, the dates to weight gaps by, and a sentence on where the number came from."""
    given = args.per_year
    if dates is None:
        if given is None and args.return_period:
            raise ValueError("--return-period needs --date COLUMN, or --per-year (such as 365.25 for daily data).")
        return given, None, "It was given by --per-year, and there are no dates to check it against."
    days = ((dates - pd.Timestamp("1970-01-01")) / pd.Timedelta(days=1)).to_numpy()
    if not is_regular(days):
        if given is None and args.return_period:
            raise ValueError(
                f"The dates in {dates.name!r} repeat or are irregular, so they cannot tell how many observations "
                "make a year. Pass --per-year."
            )
        return given, None, "It was given by --per-year; the dates repeat or are irregular, and cannot check it."
    inferred = yearly_coverage(days)[0]
    if given is not None and given > (1 + PER_YEAR_TOLERANCE) * inferred:
        warnings.warn(
            f"--per-year {given:g} is more than a year of this record can hold: its dates show {inferred:.5g} "
            f"observations a year, leaving out any season that is never recorded. {inferred:.5g} was used.",
            DataWarning,
            stacklevel=1,
        )
        given = None
    source = "inferred from the dates" if given is None else "given by --per-year"
    season = " Part of the year is never recorded, and the levels say nothing of it."
    is_seasonal = inferred * np.quantile(np.diff(np.sort(days)), 0.25) < 330
    note = f"It was {source}, and months with more gaps are weighted up.{season * int(is_seasonal)}"
    return given or inferred, dates, note
