"""A penalised spline that repeats."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from xqcvx._messages import SEGMENTS, Note
from xqcvx._types import Array
from xqcvx.basis.bspline import SplineBasis
from xqcvx.basis.margins import Cycle, Margin
from xqcvx.basis.spline_term import SplineBlock, SplineTerm
from xqcvx.basis.term import Block, Term, Variable

PERIOD_DAYS = {"year": 365.2425, "week": 7.0, "day": 1.0}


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
    """A penalised spline that repeats, and joins smoothly. A setting left out takes the estimator's value.

    Parameters
    ----------
    column : str or int
        The column's name or position.
    period : float or {"year", "week", "day"}
        The length of the cycle; for dates, a name or a number of days. Named cycles follow local time.
    n_segments : int, optional
        The number of segments between knots, the paper's K.
    degree, order : int, optional
        The degree of the spline, and the derivative that is penalised: the paper's p and m.
    penalty : {"l2", "l1"}, optional
        The integral of that derivative's square, or of its size.
    lam : float, optional
        The weight of the penalty, in the units of x and y.

    Returns
    -------
    Term
        To pass as an estimator's `terms`, alone or added to others.

    Examples
    --------
    >>> from xqcvx import cyclic
    >>> cyclic("hour", 24) + cyclic("date", "year")
    cyclic('hour', period=24) + cyclic('date', period='year')
    """
    return Cyclic(column, period=period, n_segments=n_segments, degree=degree, order=order, penalty=penalty, lam=lam)


@dataclass(frozen=True, repr=False, kw_only=True)
class Cyclic(SplineTerm):
    kind = "cyclic"
    period: float | str

    def __post_init__(self) -> None:
        super().__post_init__()
        positive = isinstance(self.period, Real) and 0 < float(self.period) < np.inf
        if not positive and self.period not in PERIOD_DAYS:
            raise ValueError(
                f"period must be a positive number or, for dates, 'year', 'week' or 'day', not {self.period!r}."
            )

    @property
    def detail(self) -> object:
        return self.period

    @property
    def _length(self) -> float:
        return PERIOD_DAYS[self.period] if isinstance(self.period, str) else float(self.period)

    def follows_local_time(self, margin: int, record_days: float) -> bool:
        """People keep to the clock, and tides do not."""
        counts = np.array([self._length, 1 / self._length])
        return bool(self._length > 300 or (np.abs(counts - counts.round().clip(min=1)) < 1e-9).any())

    def lay_out(self, variables: Sequence[Variable]) -> tuple[Margin, ...]:
        (variable,) = variables
        self.require_numbers(variable)
        if isinstance(self.period, str) and variable.kind != "date":
            raise ValueError(f"The period {self.period!r} needs dates; give column {variable.name!r} a numeric one.")
        n_segments, degree = self.checked_sizes()
        if n_segments <= max(degree, 1):
            raise ValueError(SEGMENTS + f" of cyclic({variable.name}) must exceed its degree and 1; raise it.")
        return (Cycle(0.0, self._length, SplineBasis(np.linspace(0.0, 1.0, n_segments + 1), degree, periodic=True)),)

    def block(self, label: str, margins: tuple[Any, ...]) -> Block:
        return CyclicBlock(self, label, margins)


@dataclass(frozen=True)
class CyclicBlock(SplineBlock):
    def check(self, points: Array, names: Sequence[str]) -> Iterator[Note]:
        if np.ptp(points) < 1e-9:
            raise ValueError(f"Every value of {names[0]!r} falls at one point of the cycle; check the period.")
        return iter(())


def named_period(margin: Margin) -> str | None:
    """For a margin of dates: "year", "week" or "day", if it is such a cycle."""
    if not isinstance(margin, Cycle):
        return None
    return next((name for name, days in PERIOD_DAYS.items() if abs(margin.span / days - 1) < 1e-4), None)
