"""A penalised spline over a range, perhaps with a shape."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from xqcvx._messages import Message, Note
from xqcvx._types import Array
from xqcvx.basis.bspline import SplineBasis
from xqcvx.basis.by_level import ByLevel
from xqcvx.basis.margins import Interval, Margin
from xqcvx.basis.spline_term import MAX_SEGMENTS, SplineBlock, SplineTerm
from xqcvx.basis.term import Block, Term, Variable
from xqcvx.basis.warp import find_warp
from xqcvx.exceptions import DataWarning

_OPPOSITE = {"increasing": "decreasing", "decreasing": "increasing", "convex": "concave", "concave": "convex"}
_KNOT_RESOLUTION = 1e-7  # knots closer than this share of the range are merged: their penalty would overflow
_CROWDED, _VERY_CROWDED = 0.15, 0.5  # shares of the rows in one even segment


def smooth(
    column: str | int,
    *,
    n_segments: int | None = None,
    knots: str | Sequence[float] | None = None,
    degree: int | None = None,
    order: int | None = None,
    penalty: str | None = None,
    lam: float | None = None,
    shape: str | None = None,
    by: str | int | None = None,
) -> Term:
    """A penalised spline in a numeric or date column. A setting left out takes the estimator's value.

    Parameters
    ----------
    column : str or int
        The column's name or position. Dates count in days.
    n_segments : int, optional
        The number of segments between knots, the paper's K.
    knots : {"uniform", "quantile", "auto"} or sequence of float, optional
        Where the knots lie.
    degree, order : int, optional
        The degree of the spline, and the derivative that is penalised: the paper's p and m.
    penalty : {"l2", "l1"}, optional
        The integral of that derivative's square, or of its size.
    lam : float, optional
        The weight of the penalty, in the units of x and y.
    shape : {"increasing", "decreasing", "convex", "concave"}, optional
        A constraint that holds over the whole range.
    by : str or int, optional
        A column of levels, each of which gets its own curve, shrunk towards a common one.

    Returns
    -------
    Term
        To pass as an estimator's `terms`, alone or added to others.

    Examples
    --------
    >>> from xqcvx import smooth
    >>> smooth("dose", shape="increasing") + smooth("age", by="region")
    smooth('dose', shape='increasing') + smooth('age', by='region')
    """
    term = Smooth(
        column, n_segments=n_segments, knots=knots, degree=degree, order=order, penalty=penalty, lam=lam, shape=shape
    )
    return term if by is None else ByLevel(column, curve=term, by=by)


@dataclass(frozen=True, repr=False, kw_only=True)
class Smooth(SplineTerm):
    kind = "smooth"
    knots: str | Sequence[float] | None = None
    shape: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.shape not in (None, *_OPPOSITE):
            raise ValueError(f"shape must be one of {', '.join(_OPPOSITE)}, not {self.shape!r}.")
        object.__setattr__(self, "knots", _checked_knots(self.knots))

    @property
    def detail(self) -> object:
        return self.shape

    def mirrored(self) -> Self:
        return replace(self, shape=self.shape and _OPPOSITE[self.shape])

    def lay_out(self, variables: Sequence[Variable]) -> tuple[Margin, ...]:
        (variable,) = variables
        self.require_numbers(variable)
        n_segments, degree = self.checked_sizes()
        if degree == 0 and self.shape in ("convex", "concave"):
            raise ValueError(f"shape={self.shape!r} needs a continuous curve; use degree=1 or more.")
        values, breakpoints = variable.values, np.linspace(0.0, 1.0, n_segments + 1)
        origin, span = float(values.min()), float(np.ptp(values))
        # A fixed lambda, a kink and a curvature all have their meaning in the covariate's own units.
        is_free = self.lam is None and self.penalty == "l2" and self.shape not in ("convex", "concave")
        warp = find_warp(values) if variable.may_warp and self.knots == "auto" and is_free else None
        unit = warp.to_unit(values) if warp else (values - origin) / span
        if isinstance(self.knots, tuple):
            if variable.kind == "date":
                raise ValueError(f"knots for the date column {variable.name!r} must be 'uniform' or 'quantile'.")
            ends = np.array([*self.knots, origin, values.max()])
            origin, span = float(ends.min()), float(np.ptp(ends))
            breakpoints = _distinct((np.array(self.knots) - origin) / span)
        elif self.knots == "quantile" or (self.knots == "auto" and _crowding(unit, n_segments) > _CROWDED):
            breakpoints = _distinct(np.quantile(unit, breakpoints))
        return (Interval(origin, span, SplineBasis(breakpoints, degree), warp),)

    def block(self, label: str, margins: tuple[Any, ...]) -> Block:
        return SmoothBlock(self, label, margins)


@dataclass(frozen=True)
class SmoothBlock(SplineBlock):
    term: Smooth

    @property
    def shape(self) -> str | None:
        return self.term.shape

    def shape_rows(self) -> Array:
        if not self.shape:
            return super().shape_rows()
        order = 1 if self.shape in ("increasing", "decreasing") else 2
        sign = 1.0 if self.shape in ("increasing", "convex") else -1.0
        rows = self.basis.difference_matrix(order).toarray()
        return sign * rows / np.abs(rows).max(axis=1, keepdims=True)

    def check(self, points: Array, names: Sequence[str]) -> Iterator[Note]:
        if self.term.knots == "uniform" and (share := _crowding(points[:, 0], self.term.n_segments)) > _VERY_CROWDED:
            yield Note(
                DataWarning,
                f"{share:.0%} of the rows fall in one segment of {self.label}, so the curve cannot follow detail "
                "where most of the data are. "
                + Message("Use knots='quantile', or transform the covariate.", "Transform it, or use --method tail."),
            )


def _crowding(unit: Array, n_segments: int | None) -> float:
    """The share of rows in the fullest of many even segments, if they vary enough there for that to matter."""
    if n_segments is None or n_segments < 20 or len(unit) < 100:
        return 0.0
    segment = np.minimum((unit * n_segments).astype(int), n_segments - 1)
    fullest = unit[segment == np.bincount(segment).argmax()]
    return len(fullest) / len(unit) if len(np.unique(fullest[:: len(fullest) // 1000 + 1])) >= 20 else 0.0


def _distinct(positions: Array) -> Array:
    kept = [0.0]
    for position in np.sort(positions):
        if position - kept[-1] > _KNOT_RESOLUTION and 1.0 - position > _KNOT_RESOLUTION:
            kept.append(float(position))
    return np.array([*kept, 1.0])


def _checked_knots(knots: Any) -> str | tuple[float, ...] | None:
    if knots is None or (isinstance(knots, str) and knots in ("uniform", "quantile", "auto")):
        return knots
    try:
        values = np.asarray(knots, dtype=float)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if values.ndim != 1 or not np.isfinite(values).all() or len(values) > MAX_SEGMENTS + 1:
        raise ValueError(
            f"knots must be 'uniform', 'quantile', 'auto' or a list of at most {MAX_SEGMENTS + 1} finite positions, "
            f"not {knots!r:.80}."
        )
    return tuple(values.tolist())
