"""A covariate as a term sees it: a coordinate of unit length, and functions along it that sum to one."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from xqcvx._types import Array
from xqcvx.basis.bspline import SplineBasis
from xqcvx.basis.rows import SparseRows
from xqcvx.basis.warp import Warp

MIN_LEVEL_ROWS = 5
_LONG_GAP = 0.15  # of a cycle


class Margin(ABC):
    is_bounded = False  # whether a value can fall outside the range that was fitted

    @property
    @abstractmethod
    def size(self) -> int: ...

    @abstractmethod
    def to_unit(self, values: Array) -> Array: ...

    @abstractmethod
    def from_unit(self, unit: Array) -> Array: ...

    @abstractmethod
    def rows(self, unit: Array) -> SparseRows: ...

    @abstractmethod
    def grid(self, n_points: int) -> Array:
        """Places that cover the margin."""

    @abstractmethod
    def typical(self, unit: Array, weights: Array) -> float:
        """Where to hold the covariate while others vary."""

    @abstractmethod
    def lower_bounds(self) -> Array:
        """M such that min(Mb) bounds the function with coefficients b from below."""

    def gaps(self, unit: Array) -> Array:
        """The long stretches in which these rows have no value, each as a row of its two ends."""
        return np.zeros((0, 2))


@dataclass(frozen=True)
class SplineMargin(Margin):
    """`origin` and `span` map the covariate onto [0, 1]."""

    origin: float
    span: float
    basis: SplineBasis

    @property
    def size(self) -> int:
        return self.basis.size

    def to_unit(self, values: Array) -> Array:
        return (values - self.origin) / self.span

    def from_unit(self, unit: Array) -> Array:
        return self.origin + self.span * unit

    def rows(self, unit: Array) -> SparseRows:
        return self.basis.rows(unit)

    def grid(self, n_points: int) -> Array:
        return np.linspace(0.0, 1.0, n_points)

    def typical(self, unit: Array, weights: Array) -> float:
        return float(np.median(unit))

    def lower_bounds(self) -> Array:
        return self.basis.lower_bounds()


@dataclass(frozen=True)
class Interval(SplineMargin):
    """A `warp` takes the place of the linear map."""

    is_bounded = True
    warp: Warp | None = None

    def to_unit(self, values: Array) -> Array:
        return self.warp.to_unit(values) if self.warp else super().to_unit(values)

    def from_unit(self, unit: Array) -> Array:
        return self.warp.from_unit(unit) if self.warp else super().from_unit(unit)


@dataclass(frozen=True)
class Cycle(SplineMargin):
    """`span` is the period."""

    def to_unit(self, values: Array) -> Array:
        return np.mod(values, self.span) / self.span

    def gaps(self, unit: Array) -> Array:
        seen = np.unique(unit)
        ends = np.concatenate([[seen[-1] - 1], seen, [seen[0] + 1]])
        widths = np.diff(ends)
        return np.column_stack([ends[:-1], ends[1:]])[widths > max(_LONG_GAP, 3 * float(np.median(widths)))]


@dataclass(frozen=True)
class Levels(Margin):
    """Distinct values, in rising order. The coordinate is the number of the level."""

    values: Array

    @property
    def size(self) -> int:
        return len(self.values)

    def to_unit(self, values: Array) -> Array:
        return np.searchsorted(self.values, values).astype(float)

    def from_unit(self, unit: Array) -> Array:
        return self.values[unit.astype(int)]

    def rows(self, unit: Array) -> SparseRows:
        return SparseRows(unit[:, None].astype(np.uint32), np.ones((len(unit), 1)), self.size)

    def grid(self, n_points: int) -> Array:
        return np.arange(self.size, dtype=float)

    def typical(self, unit: Array, weights: Array) -> float:
        return float(np.bincount(unit.astype(int), weights).argmax())

    def lower_bounds(self) -> Array:
        return np.eye(self.size)


def in_gaps(unit: Array, gaps: Array) -> Array:
    """Which places lie strictly inside one of a margin's `gaps`."""
    return ((unit[:, None] > gaps[:, 0] + 1e-9) & (unit[:, None] < gaps[:, 1] - 1e-9)).sum(axis=1) > 0
