"""From the arguments and a file to what an estimator takes."""

import os
from argparse import Namespace
from contextlib import suppress
from dataclasses import dataclass, fields
from functools import partial

import numpy as np
import pandas as pd

from xqcvx._progress import working
from xqcvx._types import Array
from xqcvx.basis.by_level import ByLevel
from xqcvx.basis.cyclic import cyclic
from xqcvx.basis.factor import factor
from xqcvx.basis.linear import linear
from xqcvx.basis.optional import optional
from xqcvx.basis.smooth import smooth
from xqcvx.basis.spline_term import SplineTerm
from xqcvx.basis.surface import surface
from xqcvx.basis.term import Term, Terms
from xqcvx.cli.arguments import PairRequest, TermRequest, term_parts
from xqcvx.cli.records import extreme_rows
from xqcvx.cli.rows import take, without_missing
from xqcvx.data.calendar import MOST_REPEATS
from xqcvx.data.extremes import Extremes
from xqcvx.data.layout import default_term
from xqcvx.files import Kind, ReadOptions, Table, read_table

_YEAR_COLUMNS = "year", "yr", "water_year", "wy"


@dataclass(frozen=True)
class Data:
    """The rows to fit, and an account of those that were dropped. They are the `extremes` of the file's, if any."""

    X: pd.DataFrame
    y: pd.Series
    terms: Terms | None
    weights: Array | None
    groups: Array | None
    dates: pd.Series | None
    rows_read: int
    dropped: dict[str, int]
    notes: tuple[str, ...]
    extremes: Extremes | None = None

    @property
    def covariates(self) -> pd.DataFrame | None:
        return self.X if len(self.X.columns) else None


def read_options(args: Namespace) -> ReadOptions:
    return ReadOptions(**{field.name: getattr(args, field.name) for field in fields(ReadOptions)})


def refuse_overwriting(target: str | os.PathLike[str], *sources: str) -> None:
    if os.path.exists(target) and any(os.path.exists(s) and os.path.samefile(target, s) for s in sources):
        raise ValueError(f"{os.fspath(target)!r} is an input of this run and would be overwritten. Write elsewhere.")


def prepare(table: Table, args: Namespace) -> Data:
    """The table may still hold incomplete rows."""
    names = table.names
    date = args.date or ("date" if _needs_dates(args) and table.kinds.get(names.get("date", "")) == "date" else None)
    extremes = None
    if args.takes_extremes:
        table, extremes = extreme_rows(table, args, date)
    optional_times = _optional_times(table, args)
    table = without_missing(table, [name for name in table.frame if name not in optional_times])
    dated = (
        [names[date]] if date else [names[t.column] for t in term_parts(args) if table.kinds[names[t.column]] == "date"]
    )
    groups = table.frame[names[args.groups]].to_numpy() if args.groups else _blocks(table, args.block, dated)
    if groups is None and args.series and table.frame[names[args.series]].nunique() > 1:
        groups = table.frame[names[args.series]].to_numpy()
    weights = None
    if args.weights:
        weights = table.frame[names[args.weights]].to_numpy()
        if (weights < 0).any() or not weights.any():
            first = int(weights.argmin())
            raise ValueError(
                f"Line {table.lines[first]}, column {names[args.weights]!r}: the weight is {weights[first]:g}. "
                "No weight may be negative, and some must be positive."
            )
        kept = np.flatnonzero(weights > 0)
        table, weights = take(table, kept, "zero weight"), weights[kept]
        groups = None if groups is None else groups[kept]

    frame = table.frame
    X = pd.DataFrame(index=frame.index)
    for request in term_parts(args):
        name = names[request.column]
        if name == names[args.y]:
            raise ValueError(f"Column {name!r} is both --y and a covariate. Name another covariate.")
        X[name] = _numeric_levels(frame[name]) if table.kinds[name] == "label" else table.zoned.get(name, frame[name])
    terms = [_term(request, table, args.method == "tail") for request in args.terms]
    dates = frame[dated[0]] if dated else None
    notes = tuple(note for note in table.notes if not note.startswith("Dropped "))
    y, notes = frame[names[args.y]], notes + (extremes.notes if extremes else ())
    # The model learns when its rows fell as it does in Python: from the index, and from the mark of extracted rows.
    if times := dated or optional_times:
        index = pd.Index(frame[times[0]])
        X, y = X.set_axis(index), y.set_axis(index)
    y.attrs = dict(extremes.table.attrs) if extremes else {}
    chosen = Terms(tuple(terms)) if terms else None
    return Data(X, y, chosen, weights, groups, dates, table.rows_read, table.dropped, notes, extremes)


def _needs_dates(args: Namespace) -> bool:
    """Return whether a column called date is looked for, if --date names none."""
    if args.takes_extremes:
        return args.years is None or bool(args.peaks)
    return args.method == "maxima" or (not args.terms and args.method != "quantile")


def _lists_maxima(args: Namespace) -> bool:
    return args.method == "maxima" and not args.takes_extremes


def _optional_times(table: Table, args: Namespace) -> list[str]:
    """Return the columns that serve only to check a list of maxima. A row that lacks one is still a maximum."""
    roles = args.y, args.weights, args.groups, args.by, *(term.column for term in term_parts(args))
    needed = {table.names[role] for role in roles if role}
    return [name for name in table.frame if name not in needed and _lists_maxima(args)]


@working("reading the file")
def read_file(args: Namespace) -> Table:
    """Incomplete rows stay for now if one may hold a year's maximum, or be all that a series has."""
    wanted, keep = _wanted_columns(args), args.takes_extremes or args.by is not None or _lists_maxima(args)
    read = partial(read_table, args.file, options=read_options(args), keep_incomplete=keep)
    if args.date or not _needs_dates(args):
        return read(wanted)
    if args.takes_extremes:
        try:
            return read(wanted | {"date": "date"})
        except ValueError as error:
            if "no column 'date'" in str(error):
                cause = "Maxima and peaks need the rows' dates: name their column with --date."
                raise ValueError(f"{cause} {error}") from None
            if "no column 'year'" in str(error).lower():
                raise ValueError(f"{error} For a trend over the years, name the column of dates.") from None
            raise
    # Standard input can be read only once, so it gets no second try.
    for name in ("date", *_YEAR_COLUMNS * _lists_maxima(args)) if args.file != "-" else ():
        kind: Kind = "date" if name == "date" else "number"
        if name in map(str.casefold, wanted):
            break
        with suppress(ValueError):
            return read(wanted | {name: kind})
    return read(wanted)


def _term(request: TermRequest | PairRequest, table: Table, searches: bool) -> Term:
    """If the estimator `searches`, it may leave out a plain --x column."""
    if isinstance(request, PairRequest):
        first, second = (_term(part, table, searches) for part in request.parts)
        if request.kind == "surface":
            return surface(first, second)
        assert isinstance(first, SplineTerm)
        return ByLevel(first.column, curve=first, by=second.column)
    name = table.names[request.column]
    if request.kind == "auto":
        term = default_term(name, table.kinds[name])
        return optional(term) if searches else term
    if request.period is not None:
        return cyclic(name, request.period)
    return smooth(name) if request.kind == "smooth" else {"linear": linear, "factor": factor}[request.kind](name)


def _wanted_columns(args: Namespace) -> dict[str, Kind]:
    """A column with several roles is read as the most demanding of them asks."""
    roles: list[tuple[str | None, Kind]] = [(args.y, "number"), (args.weights, "number"), (args.date, "date")]
    roles += [(term.column, "date") for term in term_parts(args) if isinstance(term.period, str)]
    roles += [(term.column, "auto") for term in term_parts(args) if term.kind != "factor"]
    roles += [(term.column, "label") for term in term_parts(args) if term.kind == "factor"] + [
        (args.groups, "label"),
        (args.series, "label"),
        (args.by, "label"),
    ]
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


def _blocks(table: Table, size: int | None, dated: list[str]) -> Array | None:
    """Return each row's block. Blocks count incomplete rows too, so that each spans the same stretch of time.

    The rows of one dated series are counted in order of time, whatever their order in the file.
    """
    if size is None:
        return None
    positions = table.positions
    if dated and table.frame[dated[0]].nunique() >= (1 - MOST_REPEATS) * len(positions):
        positions = np.sort(positions)[np.argsort(np.argsort(table.frame[dated[0]].to_numpy(), kind="stable"))]
    if np.ptp(blocks := positions // size) == 0:
        raise ValueError(f"--block {size} puts every row in one block. Choose a size that gives 20 or more.")
    return blocks
