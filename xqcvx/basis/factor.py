"""One effect for each distinct value."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from xqcvx._types import Array
from xqcvx.basis.margins import MIN_LEVEL_ROWS, Levels, Margin
from xqcvx.basis.term import Block, Term, Variable


def factor(column: str | int) -> Term:
    """One effect for each distinct value of a column."""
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
    def directions(self, counts: Array) -> tuple[Array, Array]:
        contrasts = level_contrasts(counts)
        return contrasts, np.zeros(contrasts.shape[1])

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
