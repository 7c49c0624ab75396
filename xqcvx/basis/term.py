"""What every kind of term provides. A `Term` is the user's request, and a `Block` is that term laid out on data."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from numbers import Integral
from typing import ClassVar, NamedTuple, Self

import numpy as np

from xqcvx._messages import Message, Note
from xqcvx._types import Array
from xqcvx.basis.margins import Margin
from xqcvx.basis.rows import SparseRows

_LONG_RECORD = 100  # days; beside this many, the hour of summer time is nothing to a trend


class Variable(NamedTuple):
    """A covariate's training values as numbers. `kind` is "number", "date" or "label".

    With `may_warp`, a smooth whose knots are "auto" may measure it on a scale that spreads it out.
    """

    name: str
    kind: str
    values: Array
    may_warp: bool = False


@dataclass(frozen=True, repr=False)
class Term(ABC):
    """One additive term, such as `smooth` or `factor` gives. Terms are immutable, and add up with `+`."""

    kind: ClassVar[str]
    column: str | int

    def __post_init__(self) -> None:
        if not isinstance(self.column, str | Integral):
            raise ValueError(f"column must be a name or a position, not {self.column!r}.")

    def __add__(self, other: "Term | Terms") -> "Terms":
        return Terms((self,)) + other

    def __iter__(self) -> Iterator["Term"]:
        yield self

    def __repr__(self) -> str:
        settings = [(field.name, getattr(self, field.name)) for field in fields(self)[1:]]
        parts = [repr(self.column)] + [f"{name}={value!r}" for name, value in settings if value is not None]
        return f"{self.kind}({', '.join(parts)})"

    @property
    def columns(self) -> tuple[str | int, ...]:
        """The column behind each margin."""
        return (self.column,)

    @property
    def detail(self) -> object:
        """What may tell this term from another of its kind on the same columns."""
        return None

    def label(self, names: Sequence[str]) -> str:
        return f"{self.kind}({', '.join(names)})"

    def follows_local_time(self, margin: int, record_days: float) -> bool:
        """Whether dates count on the local clock, or else in elapsed time, which summer time does not shift."""
        return record_days > _LONG_RECORD

    def completed(self, defaults: "Term") -> Self:
        """With the estimator's settings for those that were left out."""
        return self

    def mirrored(self) -> Self:
        """The same term for -y."""
        return self

    @abstractmethod
    def lay_out(self, variables: Sequence[Variable]) -> tuple[Margin, ...]:
        """Place the knots or list the levels of a completed term."""

    @abstractmethod
    def block(self, label: str, margins: tuple[Margin, ...]) -> "Block": ...

    def require_numbers(self, variable: Variable) -> None:
        if variable.kind == "label":
            raise ValueError(
                f"{self.kind}({variable.name}) needs numbers or dates, but column {variable.name!r} holds labels; "
                "convert it, or use " + Message("factor().", "--factor.")
            )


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
        return " + ".join(map(repr, self.items)) or "Terms(())"


@dataclass(frozen=True)
class Block(ABC):
    """A term's functions, which sum to one, and their penalty. `points` has a column for each margin.

    The defaults are those of an unpenalised term of one margin.
    """

    term: Term
    label: str
    margins: tuple[Margin, ...]

    @property
    def size(self) -> int:
        return self.margins[0].size

    @property
    def penalty(self) -> str | None:
        """Either "l2" or "l1", or None for a term that has no lambda."""
        return None

    @property
    def lams(self) -> tuple[float | None, ...]:
        """For each penalty, the lambda that the user fixed. A term without one counts as one penalty of zero."""
        return (None,)

    def penalty_names(self, names: Sequence[str]) -> tuple[str, ...]:
        return (self.label,)

    @property
    def shape(self) -> str | None:
        return None

    def rows(self, points: Array) -> SparseRows:
        return self.margins[0].rows(points[:, 0])

    @abstractmethod
    def directions(self, counts: Array, covered: tuple[bool, ...]) -> tuple[Array, Array]:
        """Directions in b other than the constant, smoothest first, and a row of their roughness for each penalty.

        The penalty is diagonal in these coordinates and exactly zero on its null space, which keeps the problem
        well conditioned however large lambda is. `counts` holds the sum of each function over the rows,
        and `covered` says of each margin whether another term already has its main effect.
        """

    def penalty_rows(self) -> tuple[Array, ...]:
        """For each penalty, M such that it is |Mb|^2 (l2) or |Mb|_1 (l1) on the unit interval."""
        return (np.zeros((0, self.size)),)

    def shape_rows(self) -> Array:
        """C such that Cb >= 0 gives the term its shape everywhere."""
        return np.zeros((0, self.size))

    def lower_bounds(self) -> Array:
        """M such that min(Mb) bounds the term from below."""
        return self.margins[0].lower_bounds()

    def lam_units(self, y_scale: float) -> tuple[float, ...]:
        """The factors that turn lambdas in the user's units into those for standardised data."""
        return (1.0,)

    def repeats(self, points: Array, earlier: "Block", earlier_points: Array) -> bool:
        """Whether this is an earlier term over again, perhaps in other units."""
        if type(self) is not type(earlier) or self.shape != earlier.shape:
            return False
        mirrored = self.shape is None and np.abs(points + earlier_points - 1).max() < 1e-9
        return bool(mirrored or np.abs(points - earlier_points).max() < 1e-9)

    def check(self, points: Array, names: Sequence[str]) -> Iterator[Note]:
        """Raise if the rows cannot support the term, and yield whatever looks wrong."""
        return iter(())
