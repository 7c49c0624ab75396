"""The covariate values at which the command line tabulates its answers."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from xqcvx._types import Array
from xqcvx.data.columns import Table
from xqcvx.fitted.effects import RESULTS
from xqcvx.fitted.model import FittedModel
from xqcvx.fitted.results import Band
from xqcvx.models.base import Fit
from xqcvx.plots.axis import TermAxis, axes_in_use, term_axes

_POINTS = 200
_MOST_OBSERVED, _MOST_IN_CYCLE = 1000, 400


@dataclass(frozen=True)
class Slice:
    """Rows in which one covariate varies and the others stay at typical values.

    `unit` places them along `axis`. `is_term` is false if the covariate has further terms, which vary with it.
    `last_cycle` then marks the rows in the last cycle of the record, if one of those terms is a cycle.
    A column that the model left out is tabulated, but not drawn.
    """

    axis: TermAxis
    unit: Array
    X: pd.DataFrame
    is_term: bool
    last_cycle: Array | None
    is_drawn: bool


def slices(model: FittedModel[Fit], X: pd.DataFrame) -> list[Slice]:
    by_name: dict[str, list[TermAxis]] = {}
    for axis in term_axes(model):
        by_name.setdefault(axis.covariate.name, []).append(axis)
    centre = model.support.typical
    seen = {name: axes[0].covariate.encode(Table(X[name]).read(0, name)) for name, axes in by_name.items()}
    typical = {}
    for name, (axis, *others) in by_name.items():
        middle = np.quantile(seen[name], [0.5], method="lower")
        value = middle if others else _in_record(axis, axis.margin.from_unit(centre[[axis.index]]), seen[name])
        typical[name] = axis.covariate.decode(value)[0]

    result, drawn = [], {axis.covariate.name for axis in axes_in_use(model)}
    for name, axes in by_name.items():
        axis = max(axes, key=lambda axis: (not axis.is_cyclic, axis.span))
        values, last_cycle = _grid(axis, seen[name]) if len(axes) == 1 else _observed(seen[name], _MOST_OBSERVED), None
        if len(axes) > 1 and (cycles := [other.span for other in axes if other.is_cyclic]):
            start = seen[name].max() - max(cycles)
            values = np.union1d(values, _observed(seen[name][seen[name] > start], _MOST_IN_CYCLE))
            last_cycle = values > start
        rows = pd.DataFrame(typical | {name: axis.covariate.decode(values)})
        unit = axis.margin.to_unit(values)
        if axis.is_cyclic and len(axes) == 1 and values[-1] - values[0] == axis.span:
            unit[-1] = 1.0
        result.append(Slice(axis, unit, rows, len(axes) == 1, last_cycle, name in drawn))
    return result


def _in_record(axis: TermAxis, values: Array, seen: Array) -> Array:
    """Move places in a cycle of dates to the cycle in the middle of the record."""
    if not (axis.is_cyclic and axis.covariate.kind == "date"):
        return values
    return values + np.floor(np.median(seen) / axis.span) * axis.span


def _grid(axis: TermAxis, seen: Array) -> Array:
    if axis.is_discrete:
        return axis.margin.from_unit(axis.margin.grid(0))
    if axis.warp:
        return np.concatenate([[seen.min()], axis.margin.from_unit(axis.margin.grid(_POINTS)[1:-1]), [seen.max()]])
    if not axis.is_cyclic:
        values = np.linspace(seen.min(), seen.max(), _POINTS)
        in_days = axis.covariate.kind == "date" and np.ptp(seen) > _POINTS and (seen % 1 == 0).all()
        return values.round() if in_days else values
    values = _in_record(axis, np.linspace(0.0, axis.span, _POINTS + 1), seen)
    if axis.covariate.kind == "date":
        values = np.arange(np.ceil(values[0]), values[-1]) if axis.span > 60 else values[:-1]
    return values[~axis.unrecorded(axis.margin.to_unit(values))]


def _observed(seen: Array, most: int) -> Array:
    distinct = np.unique(seen)
    return distinct[np.unique(np.linspace(0, len(distinct) - 1, most).round().astype(int))]


@dataclass(frozen=True)
class Answer:
    """A result along every slice, for each of several `keys`: levels, periods or values.

    `values[slice]` has the shape (keys, 3, rows), and holds the estimate and its two limits.
    """

    key: str
    keys: list[float]
    values: list[Array]

    def to_frame(self, parts: Sequence[Slice], with_key: bool = True, later: Sequence[str] = ()) -> pd.DataFrame:
        """`later` names columns that will be added."""
        frames = []
        for part, values in zip(parts, self.values, strict=True):
            for key, triple in zip(self.keys, values, strict=True):
                before = {"varies": part.axis.covariate.name} if len(parts) > 1 else {}
                after = ({self.key: key} if with_key else {}) | dict(zip(RESULTS, triple, strict=True))
                frames.append(pd.DataFrame(before | distinct_columns(part.X, [*before, *after, *later]) | after))
        return pd.concat(frames, ignore_index=True)


def distinct_columns(X: pd.DataFrame, taken: Sequence[str]) -> dict[str, pd.Series]:
    """The covariates, with " (x)" after a name that a column of results has."""
    columns = {}
    for name, column in X.items():
        heading = name
        while heading in taken or (heading != name and heading in X):
            heading += " (x)"
        columns[heading] = column
    return columns


def triples(bands: Sequence[Band]) -> Array:
    return np.array([[band.estimate, band.lower, band.upper] for band in bands])


def tabulate(
    parts: Sequence[Slice], key: str, keys: Sequence[float], band: Callable[[pd.DataFrame, float], Band]
) -> Answer:
    keys = sorted(set(keys))
    return Answer(key, keys, [triples([band(part.X, value) for value in keys]) for part in parts])
