"""Immutable specifications of additive terms. They add up with `+` and hold no fitted state."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any

import numpy as np

MAX_SEGMENTS = 500
MAX_DEGREE = 10
SHAPES = ("increasing", "decreasing", "convex", "concave")
PERIOD_DAYS = {"year": 365.2425, "week": 7.0, "day": 1.0}


@dataclass(frozen=True, repr=False)
class Term:
    """One additive term. A setting left at None takes the estimator's value."""

    kind: str
    column: str | int
    period: float | str | None = None
    n_segments: int | None = None
    knots: str | tuple[float, ...] | None = None
    degree: int | None = None
    order: int | None = None
    penalty: str | None = None
    lam: float | None = None
    shape: str | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.column, str | Integral):
            raise ValueError(f"column must be a name or a position, not {self.column!r}.")
        for name, least, most in [
            ("n_segments", 1, MAX_SEGMENTS),
            ("degree", 0, MAX_DEGREE),
            ("order", 1, MAX_DEGREE + 1),
        ]:
            value = getattr(self, name)
            if value is not None and not (isinstance(value, Integral) and least <= int(value) <= most):
                raise ValueError(f"{name} must be a whole number from {least} to {most}, not {value!r}.")
        if self.penalty not in (None, "l1", "l2"):
            raise ValueError(f"penalty must be 'l2' or 'l1', not {self.penalty!r}.")
        if self.shape not in (None, *SHAPES):
            raise ValueError(f"shape must be one of {', '.join(SHAPES)}, not {self.shape!r}.")
        if self.lam is not None and not (isinstance(self.lam, Real) and 0 <= self.lam < np.inf):
            raise ValueError(f"lam must be a finite number that is not negative, not {self.lam!r}.")
        positive = isinstance(self.period, Real) and 0 < float(self.period) < np.inf
        if self.kind == "cyclic" and not positive and self.period not in PERIOD_DAYS:
            raise ValueError(
                f"period must be a positive number or, for dates, 'year', 'week' or 'day', not {self.period!r}."
            )
        object.__setattr__(self, "knots", _checked_knots(self.knots))

    def __add__(self, other: "Term | Terms") -> "Terms":
        return Terms((self,)) + other

    def __iter__(self) -> Iterator["Term"]:
        yield self

    def __repr__(self) -> str:
        settings = [(field.name, getattr(self, field.name)) for field in fields(self)[2:]]
        parts = [repr(self.column)] + [f"{name}={value!r}" for name, value in settings if value is not None]
        return f"{self.kind}({', '.join(parts)})"


@dataclass(frozen=True, repr=False)
class Terms:
    """A sum of terms."""

    items: tuple[Term, ...]

    def __add__(self, other: "Term | Terms") -> "Terms":
        if not isinstance(other, Term | Terms):
            return NotImplemented
        return Terms((*self.items, *other))

    def __iter__(self) -> Iterator[Term]:
        return iter(self.items)

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.items))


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
    return Term("smooth", column, None, n_segments, _checked_knots(knots), degree, order, penalty, lam, shape)


def cyclic(
    column: str | int,
    period: float | str,
    *,
    n_segments: int | None = None,
    degree: int | None = None,
    order: int | None = None,
    penalty: str | None = None,
    lam: float | None = None,
) -> Term:
    """A penalised spline that repeats every `period`; for dates, "year", "week", "day" or days."""
    return Term("cyclic", column, period, n_segments, None, degree, order, penalty, lam)


def linear(column: str | int) -> Term:
    """A straight line in a numeric or date column."""
    return Term("linear", column)


def factor(column: str | int) -> Term:
    """One effect for each distinct value of a column."""
    return Term("factor", column)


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
