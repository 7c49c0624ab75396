"""What the penalised splines in one covariate share: their settings, and their penalty in diagonal form."""

from dataclasses import dataclass, fields, replace
from numbers import Integral, Real
from typing import Any, Self

import numpy as np

from xqcvx._messages import SEGMENTS, Message
from xqcvx._types import Array
from xqcvx.basis.bspline import SplineBasis
from xqcvx.basis.margins import SplineMargin
from xqcvx.basis.term import Block, Term

MAX_SEGMENTS = 500
MAX_DEGREE = 10


@dataclass(frozen=True, repr=False, kw_only=True)
class SplineTerm(Term):
    """A setting left at None takes the estimator's value."""

    n_segments: int | None = None
    degree: int | None = None
    order: int | None = None
    penalty: str | None = None
    lam: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        for name, value, least, most in [
            (SEGMENTS, self.n_segments, 1, MAX_SEGMENTS),
            ("degree", self.degree, 0, MAX_DEGREE),
            ("order", self.order, 1, MAX_DEGREE + 1),
        ]:
            if value is not None and not (isinstance(value, Integral) and least <= int(value) <= most):
                raise ValueError(name + f" must be a whole number from {least} to {most}, not {value!r}.")
        if self.penalty not in (None, "l1", "l2"):
            raise ValueError(f"penalty must be 'l2' or 'l1', not {self.penalty!r}.")
        if self.lam is not None and not (isinstance(self.lam, Real) and 0 <= self.lam < np.inf):
            name = Message("lam", "--lam")
            raise ValueError(name + f" must be a finite number that is not negative, not {self.lam!r}.")

    def completed(self, defaults: Term) -> Self:
        unset = [field.name for field in fields(self) if getattr(self, field.name) is None]
        settings: dict[str, Any] = {name: getattr(defaults, name, None) for name in unset}
        return replace(self, **settings)

    def checked_sizes(self) -> tuple[int, int]:
        """The segments and degree of a completed term, once its penalty is known to exist."""
        assert self.n_segments is not None and self.degree is not None and self.order is not None
        highest = self.degree + (self.penalty == "l1")
        if self.order > highest:
            raise ValueError(
                f"order={self.order} is too high for degree={self.degree}: the {self.penalty} penalty needs "
                f"order <= {highest}. Lower order or raise degree."
            )
        return self.n_segments, self.degree


@dataclass(frozen=True)
class SplineBlock(Block):
    term: SplineTerm
    margins: tuple[SplineMargin, ...]

    @property
    def basis(self) -> SplineBasis:
        return self.margins[0].basis

    @property
    def order(self) -> int:
        assert self.term.order is not None
        return self.term.order

    @property
    def penalty(self) -> str | None:
        return self.term.penalty

    @property
    def lams(self) -> tuple[float | None, ...]:
        return (self.term.lam,)

    def penalty_rows(self) -> tuple[Array, ...]:
        return ((self.basis.l1_rows if self.penalty == "l1" else self.basis.l2_root)(self.order),)

    def directions(self, counts: Array, covered: tuple[bool, ...]) -> tuple[Array, Array]:
        return penalty_directions(self.basis.polynomials(self.order), *self.penalty_rows())

    def lam_units(self, y_scale: float) -> tuple[float, ...]:
        span = self.margins[0].span
        return (span ** (1 - self.order) if self.penalty == "l1" else abs(y_scale) * span ** (1 - 2 * self.order),)


def penalty_directions(free: Array, penalty_rows: Array) -> tuple[Array, Array]:
    """Orthonormal directions and their roughness: the `free` ones but the first, then the penalty's eigenvectors."""
    orthonormal = np.linalg.qr(free, mode="complete").Q
    null, rest = orthonormal[:, 1 : free.shape[1]], orthonormal[:, free.shape[1] :]
    singular = np.zeros(0)
    if rest.shape[1]:
        _, singular, rotation = np.linalg.svd(penalty_rows @ rest, full_matrices=False)
        rest = rest @ rotation[::-1].T
    return np.hstack([null, rest]), np.concatenate([np.zeros(null.shape[1]), singular[::-1] ** 2])[None]
