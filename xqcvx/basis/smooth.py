"""A penalised spline over a range, perhaps with a shape."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from xqcvx._messages import Message, Note
from xqcvx._types import Array
from xqcvx.basis.bspline import SplineBasis
from xqcvx.basis.margins import Interval, Margin
from xqcvx.basis.spline_term import MAX_SEGMENTS, SplineBlock, SplineTerm
from xqcvx.basis.term import Block, Term, Variable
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
) -> Term:
    """A penalised spline in a numeric or date column. Unset arguments take the estimator's values.

    `shape` is "increasing", "decreasing", "convex" or "concave", and holds over the whole range.
    """
    return Smooth(
        column, n_segments=n_segments, knots=knots, degree=degree, order=order, penalty=penalty, lam=lam, shape=shape
    )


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
        if isinstance(self.knots, tuple):
            if variable.kind == "date":
                raise ValueError(f"knots for the date column {variable.name!r} must be 'uniform' or 'quantile'.")
            ends = np.array([*self.knots, origin, values.max()])
            origin, span = float(ends.min()), float(np.ptp(ends))
            breakpoints = _distinct((np.array(self.knots) - origin) / span)
        elif self.knots == "quantile" or (
            self.knots == "auto" and _crowding((values - origin) / span, n_segments) > _CROWDED
        ):
            breakpoints = _distinct(np.quantile((values - origin) / span, breakpoints))
        return (Interval(origin, span, SplineBasis(breakpoints, degree)),)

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
