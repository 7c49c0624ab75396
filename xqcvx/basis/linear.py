"""A straight line."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from xqcvx._types import Array
from xqcvx.basis.bspline import SplineBasis
from xqcvx.basis.margins import Interval, Margin
from xqcvx.basis.spline_term import penalty_directions
from xqcvx.basis.term import Block, Term, Variable

_LINE = SplineBasis(np.array([0.0, 1.0]), 1)


def linear(column: str | int) -> Term:
    """A straight line in a numeric or date column.

    Parameters
    ----------
    column : str or int
        The column's name or position. Dates count in days.

    Returns
    -------
    Term
        To pass as an estimator's `terms`, alone or added to others.

    Examples
    --------
    >>> from xqcvx import cyclic, linear
    >>> cyclic("date", "year") + linear("date")
    cyclic('date', period='year') + linear('date')
    """
    return Linear(column)


@dataclass(frozen=True, repr=False)
class Linear(Term):
    kind = "linear"

    def lay_out(self, variables: Sequence[Variable]) -> tuple[Margin, ...]:
        (variable,) = variables
        self.require_numbers(variable)
        return (Interval(float(variable.values.min()), float(np.ptp(variable.values)), _LINE),)

    def block(self, label: str, margins: tuple[Margin, ...]) -> Block:
        return LinearBlock(self, label, margins)


@dataclass(frozen=True)
class LinearBlock(Block):
    def directions(self, counts: Array, covered: tuple[bool, ...]) -> tuple[Array, Array]:
        return penalty_directions(_LINE.polynomials(2), *self.penalty_rows())
