"""Columns whose place in the model is left to the evidence."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from xqcvx._types import Array
from xqcvx.basis.margins import Margin
from xqcvx.basis.rows import SparseRows
from xqcvx.basis.term import Block, Term, Variable


@dataclass(frozen=True, repr=False, kw_only=True)
class Optional(Term):
    """A term that the model may use. Laid out as it is, it is left out: it keeps its name and has no effect."""

    kind = "optional"
    term: Term

    def __repr__(self) -> str:
        return f"optional({self.term!r})"

    @property
    def columns(self) -> tuple[str | int, ...]:
        return self.term.columns

    def label(self, names: Sequence[str]) -> str:
        return self.term.label(names)

    def follows_local_time(self, margin: int, record_days: float) -> bool:
        return self.term.follows_local_time(margin, record_days)

    def completed(self, defaults: Term) -> Self:
        return replace(self, term=self.term.completed(defaults))

    def lay_out(self, variables: Sequence[Variable]) -> tuple[Margin, ...]:
        return self.term.lay_out(variables)

    def block(self, label: str, margins: tuple[Margin, ...]) -> Block:
        return LeftOutBlock(self, label, margins)


def optional(term: Term) -> Term:
    return Optional(term.column, term=term)


@dataclass(frozen=True)
class LeftOutBlock(Block):
    term: Optional

    @property
    def wrapped(self) -> Block:
        """The block that it would be."""
        return self.term.term.block(self.label, self.margins)

    @property
    def size(self) -> int:
        return 0

    def rows(self, points: Array) -> SparseRows:
        return SparseRows(np.zeros((len(points), 0)), np.zeros((len(points), 0)), 0)

    def directions(self, counts: Array, covered: tuple[bool, ...]) -> tuple[Array, Array]:
        return np.zeros((0, 0)), np.zeros((1, 0))

    def lower_bounds(self) -> Array:
        return np.zeros((0, 0))

    def repeats(self, points: Array, earlier: Block, earlier_points: Array) -> bool:
        return self.wrapped.repeats(
            points, earlier.wrapped if isinstance(earlier, LeftOutBlock) else earlier, earlier_points
        )
