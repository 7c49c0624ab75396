"""A curve for each level of a factor, shrunk towards a common one."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from xqcvx._messages import Message, Note
from xqcvx._types import Array
from xqcvx.basis.bspline import SplineBasis
from xqcvx.basis.factor import Factor, level_contrasts
from xqcvx.basis.margins import Margin
from xqcvx.basis.spline_term import SplineTerm
from xqcvx.basis.tensor import TensorBlock, eigenfunctions, products
from xqcvx.basis.term import Block, Term, Variable

_DEFAULT_COEFFICIENTS, _FEWEST_SEGMENTS = 160, 5  # unless the term sets its segments, its levels share this many


@dataclass(frozen=True, repr=False, kw_only=True)
class ByLevel(Term):
    """`curve` is a term of `column`. `most_segments` is the estimator's number, if the term leaves that open."""

    kind = "by level"
    curve: SplineTerm
    by: str | int
    most_segments: int | None = None

    def __post_init__(self) -> None:
        Factor(self.by)
        if self.by == self.column:
            raise ValueError(f"by must be another column than {self.column!r}.")
        if self.curve.penalty == "l1":
            raise ValueError("A curve for each level takes only the l2 penalty; leave out penalty='l1', or by.")

    def __repr__(self) -> str:
        return f"{repr(self.curve)[:-1]}, by={self.by!r})"

    @property
    def columns(self) -> tuple[str | int, ...]:
        return self.column, self.by

    def label(self, names: Sequence[str]) -> str:
        return f"{self.curve.kind}({names[0]}, by={names[1]})"

    def follows_local_time(self, margin: int, record_days: float) -> bool:
        return margin == 1 or self.curve.follows_local_time(0, record_days)

    def completed(self, defaults: Term) -> Self:
        curve = self.curve.completed(defaults)
        if curve.penalty == "l1":
            remedy = Message("Give penalty='l1' to the other terms alone.", "Use --penalty l2.")
            raise ValueError("A curve for each level takes only the l2 penalty. " + remedy)
        return replace(self, curve=curve, most_segments=None if self.curve.n_segments else curve.n_segments)

    def mirrored(self) -> Self:
        return replace(self, curve=self.curve.mirrored())

    def lay_out(self, variables: Sequence[Variable]) -> tuple[Margin, ...]:
        (levels,), curve = Factor(self.by).lay_out(variables[1:]), self.curve
        if self.most_segments:
            share = max(_DEFAULT_COEFFICIENTS // levels.size - 3, _FEWEST_SEGMENTS)
            curve = replace(curve, n_segments=min(self.most_segments, share))
        return *curve.lay_out(variables[:1]), levels

    def block(self, label: str, margins: tuple[Margin, ...]) -> Block:
        return ByLevelBlock(self, label, margins)


@dataclass(frozen=True)
class ByLevelBlock(TensorBlock):
    """One penalty is the common curve's, which is the mean of the levels' curves. The other is the mean penalty of
    their differences from it, where a difference in slope counts as the smoothest bend does. Offsets are free.
    """

    term: ByLevel

    @property
    def _curve(self) -> Any:
        return self.term.curve.block(self.label, self.margins[:1])

    @property
    def _basis(self) -> SplineBasis:
        return self._curve.basis

    @property
    def shape(self) -> str | None:
        return self._curve.shape

    @property
    def lams(self) -> tuple[float | None, ...]:
        return (self.term.curve.lam,) * 2

    def penalty_names(self, names: Sequence[str]) -> tuple[str, ...]:
        return f"{self.label} in common", f"{self.label} differences"

    def _curve_penalties(self) -> tuple[Array, Array, Array]:
        """The eigenfunctions, and the penalty of each in the common curve and in a difference."""
        functions, roughness = eigenfunctions(self._basis, self._curve.order)
        least = roughness[roughness > 0].min(initial=np.inf)
        difference = np.maximum(roughness, least if np.isfinite(least) else 1.0)
        return functions, roughness, np.append(0.0, difference[1:])

    def directions(self, counts: Array, covered: tuple[bool, ...]) -> tuple[Array, Array]:
        n_levels, (functions, common, difference) = self.margins[1].size, self._curve_penalties()
        contrasts = level_contrasts(counts.reshape(-1, n_levels).sum(axis=0).round())
        # A pooled level takes the average of the others, so the contrasts are centred and made orthonormal again.
        contrasts = np.linalg.qr(contrasts - contrasts.mean(axis=0)).Q * np.sqrt(n_levels)
        levels = np.hstack([np.ones((n_levels, 1)), contrasts])
        is_common = np.arange(levels.shape[1]) == 0
        return products(
            functions, levels, np.array([np.kron(common, is_common), np.kron(difference, ~is_common)]), covered
        )

    def penalty_rows(self) -> tuple[Array, ...]:
        n_levels, (functions, common, difference) = self.margins[1].size, self._curve_penalties()
        coordinates, mean = np.linalg.inv(functions), np.full((1, n_levels), 1 / n_levels)
        return (
            np.kron(np.sqrt(common)[:, None] * coordinates, mean),
            np.kron(np.sqrt(difference)[:, None] * coordinates, (np.eye(n_levels) - mean) / np.sqrt(n_levels)),
        )

    def shape_rows(self) -> Array:
        return np.kron(self._curve.shape_rows(), np.eye(self.margins[1].size))

    def lower_bounds(self) -> Array:
        return np.kron(self._curve.lower_bounds(), np.eye(self.margins[1].size))

    def lam_units(self, y_scale: float) -> tuple[float, ...]:
        return self._curve.lam_units(y_scale) * 2

    def check(self, points: Array, names: Sequence[str]) -> Iterator[Note]:
        return self._curve.check(points[:, :1], names)
