"""One effect for each distinct value."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from xqcvx._types import Array
from xqcvx.basis.margins import MIN_LEVEL_ROWS, Levels, Margin
from xqcvx.basis.term import Block, Term, Variable


def factor(column: str | int) -> Term:
    """One effect for each distinct value of a column.

    A level with under 5 rows gets the average effect, with a warning.

    Parameters
    ----------
    column : str or int
        The column's name or position. It may have up to 200 levels.

    Returns
    -------
    Term
        To pass as an estimator's `terms`, alone or added to others.

    Examples
    --------
    >>> from xqcvx import factor, smooth
    >>> smooth("age") + factor("region")
    smooth('age') + factor('region')
    """
    return Factor(column)


@dataclass(frozen=True, repr=False)
class Factor(Term):
    kind = "factor"

    def follows_local_time(self, margin: int, record_days: float) -> bool:
        return True

    def lay_out(self, variables: Sequence[Variable]) -> tuple[Margin, ...]:
        return (Levels(np.unique(variables[0].values)),)

    def block(self, label: str, margins: tuple[Margin, ...]) -> Block:
        return FactorBlock(self, label, margins)


@dataclass(frozen=True)
class FactorBlock(Block):
    def directions(self, counts: Array, covered: tuple[bool, ...]) -> tuple[Array, Array]:
        contrasts = level_contrasts(counts)
        return contrasts, np.zeros((1, contrasts.shape[1]))

    def repeats(self, points: Array, earlier: Block, earlier_points: Array) -> bool:
        if not isinstance(earlier, FactorBlock):
            return False
        return len(np.unique(points * earlier.size + earlier_points)) == self.size == earlier.size


def level_contrasts(counts: Array) -> Array:
    """Orthonormal contrasts of the levels. One with too few rows takes the average of the others."""
    common = counts >= MIN_LEVEL_ROWS
    contrasts = np.zeros((len(counts), max(int(common.sum()) - 1, 0)))
    if contrasts.size:
        contrasts[common] = np.linalg.qr(np.ones((common.sum(), 1)), mode="complete").Q[:, 1:]
        contrasts[~common] = np.average(contrasts[common], axis=0, weights=counts[common])
    return contrasts
