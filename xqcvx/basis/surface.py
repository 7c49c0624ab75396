"""A smooth function of two columns, with a penalty for each direction."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from xqcvx._messages import Message, Note
from xqcvx._types import Array
from xqcvx.basis.margins import Margin, SplineMargin
from xqcvx.basis.smooth import Smooth
from xqcvx.basis.spline_term import SplineTerm
from xqcvx.basis.tensor import TensorBlock, eigenfunctions, products
from xqcvx.basis.term import Block, Term, Variable

_MOST_DEFAULT_SEGMENTS = 12


def surface(first: str | int | Term, second: str | int | Term, *, n_segments: int | None = None) -> Term:
    """A smooth function of two columns: a tensor-product spline, with its own penalty in each direction.

    It includes each column's main effect, unless another term of the model is a spline of that column.

    Parameters
    ----------
    first, second : str, int or term
        A column's name or position, or a `smooth` or `cyclic` term whose settings apply to that direction.
    n_segments : int, optional
        The segments in each direction that does not set its own. The default is 12, or the estimator's if fewer.

    Returns
    -------
    Term
        To pass as an estimator's `terms`, alone or added to others.

    Examples
    --------
    >>> from xqcvx import cyclic, surface
    >>> surface("lon", "lat") + surface(cyclic("direction", 360), cyclic("date", "year"))
    surface('lon', 'lat') + surface(cyclic('direction', period=360), cyclic('date', period='year'))
    """
    margins = [margin if isinstance(margin, Term) else Smooth(margin) for margin in (first, second)]
    if n_segments is not None:
        margins = [margin.completed(Smooth(0, n_segments=n_segments)) for margin in margins]
    return Surface(margins[0].column, first=margins[0], second=margins[1])


@dataclass(frozen=True, repr=False, kw_only=True)
class Surface(Term):
    """`column` is the first margin's."""

    kind = "surface"
    first: Any
    second: Any

    def __post_init__(self) -> None:
        for margin in self.margin_terms:
            if not isinstance(margin, SplineTerm) or len(margin.columns) > 1:
                raise ValueError(
                    f"Each margin of a surface is a column, smooth() or cyclic(), not {margin!r}. For a curve at each "
                    "level of a factor, use smooth(column, by=factor)."
                )
            if margin.penalty == "l1" or getattr(margin, "shape", None):
                raise ValueError(f"A surface takes neither a shape nor the l1 penalty; remove it from {margin!r}.")
        if (self.first.lam is None) != (self.second.lam is None):
            raise ValueError("Give lam to both margins of a surface, or to neither.")
        if self.first == self.second:
            raise ValueError(f"A surface needs two different columns, and both are {self.column!r}.")

    def __repr__(self) -> str:
        margins = (margin.column if margin == Smooth(margin.column) else margin for margin in self.margin_terms)
        return f"surface({', '.join(map(repr, margins))})"

    @property
    def margin_terms(self) -> tuple[SplineTerm, SplineTerm]:
        return self.first, self.second

    @property
    def columns(self) -> tuple[str | int, ...]:
        return self.first.column, self.second.column

    def follows_local_time(self, margin: int, record_days: float) -> bool:
        return self.margin_terms[margin].follows_local_time(0, record_days)

    def completed(self, defaults: Term) -> Self:
        assert isinstance(defaults, Smooth) and defaults.n_segments is not None
        if defaults.penalty == "l1" and not all(margin.penalty for margin in self.margin_terms):
            remedy = Message("Give penalty='l1' to the other terms alone.", "Use --penalty l2.")
            raise ValueError("A surface takes only the l2 penalty. " + remedy)
        knots = "uniform" if isinstance(defaults.knots, tuple) else defaults.knots
        defaults = replace(defaults, n_segments=min(defaults.n_segments, _MOST_DEFAULT_SEGMENTS), knots=knots)
        return replace(self, first=self.first.completed(defaults), second=self.second.completed(defaults))

    def lay_out(self, variables: Sequence[Variable]) -> tuple[Margin, ...]:
        for variable in variables:
            if variable.kind == "label":
                remedy = Message(f"smooth(column, by={variable.name!r})", f"--x-by COLUMN {variable.name}")
                raise ValueError(
                    f"A surface needs numbers or dates, but {variable.name!r} holds labels; use " + remedy + "."
                )
        return tuple(term.lay_out([v])[0] for term, v in zip(self.margin_terms, variables, strict=True))

    def block(self, label: str, margins: tuple[Any, ...]) -> Block:
        return SurfaceBlock(self, label, margins)


@dataclass(frozen=True)
class SurfaceBlock(TensorBlock):
    """Each penalty is the integral, over both covariates, of the squared derivative in one of them."""

    term: Surface
    margins: tuple[SplineMargin, ...]

    @property
    def _orders(self) -> list[int]:
        return [term.order or 2 for term in self.term.margin_terms]

    @property
    def lams(self) -> tuple[float | None, ...]:
        return tuple(term.lam for term in self.term.margin_terms)

    def penalty_names(self, names: Sequence[str]) -> tuple[str, ...]:
        first, second = names if names[0] != names[1] else ("the first", "the second")
        return f"{self.label} along {first}", f"{self.label} along {second}"

    def directions(self, counts: Array, covered: tuple[bool, ...]) -> tuple[Array, Array]:
        (first, down), (second, across) = map(eigenfunctions, (m.basis for m in self.margins), self._orders)
        return products(first, second, np.array(np.meshgrid(down, across, indexing="ij")).reshape(2, -1), covered)

    def penalty_rows(self) -> tuple[Array, ...]:
        grams = [np.linalg.cholesky(margin.basis.gram()).T for margin in self.margins]
        roots = [margin.basis.l2_root(order) for margin, order in zip(self.margins, self._orders, strict=True)]
        return np.kron(roots[0], grams[1]), np.kron(grams[0], roots[1])

    def lam_units(self, y_scale: float) -> tuple[float, ...]:
        area = self.margins[0].span * self.margins[1].span
        return tuple(
            abs(y_scale) * area * m.span ** (-2 * order) for m, order in zip(self.margins, self._orders, strict=True)
        )

    def check(self, points: Array, names: Sequence[str]) -> Iterator[Note]:
        for j, (term, margin) in enumerate(zip(self.term.margin_terms, self.margins, strict=True)):
            yield from term.block(self.label, (margin,)).check(points[:, [j]], [names[j]])
