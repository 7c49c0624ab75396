"""A sparse matrix whose rows all have the same few non-zeros, as a B-spline design does."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from xqcvx._runtime import compiled
from xqcvx._types import Array

_MANY_ROWS, _NARROW = 100_000, 8

# Numba knows a tuple's length when it compiles. So a kernel that is given one as long as a row has its inner loops
# unrolled, which doubles its speed. With an empty one, a single version serves every width.
Width = tuple[int, ...]


@compiled
def multiply(columns: Array, values: Array, vector: Array, out: Array, width: Width) -> None:
    for i in range(values.shape[0]):
        total = 0.0
        for a in range(len(width) or values.shape[1]):
            total += values[i, a] * vector[columns[i, a]]
        out[i] = total


@compiled
def add_weighted_rows(columns: Array, values: Array, weights: Array, out: Array, width: Width) -> None:
    for i in range(values.shape[0]):
        weight = weights[i]
        if weight != 0.0:
            for a in range(len(width) or values.shape[1]):
                out[columns[i, a]] += weight * values[i, a]


@compiled
def fill_gram(columns: Array, values: Array, weights: Array, out: Array, width: Width) -> None:
    size = out.shape[0]
    for j in range(size):
        for k in range(size):
            out[j, k] = 0.0
    for i in range(values.shape[0]):
        if weights[i] != 0.0:
            for a in range(len(width) or values.shape[1]):
                scaled, column = weights[i] * values[i, a], columns[i, a]
                out[column, column] += 0.5 * scaled * values[i, a]
                for c in range(a):
                    out[column, columns[i, c]] += scaled * values[i, c]
    for j in range(size):
        for k in range(j + 1):
            out[j, k] = out[k, j] = out[j, k] + out[k, j]


@dataclass(frozen=True)
class SparseRows:
    """Row i holds `values[i]` in the columns `columns[i]`."""

    columns: Array
    values: Array
    n_columns: int

    def __post_init__(self) -> None:
        # One memory layout means one compiled version of each kernel.
        object.__setattr__(self, "columns", np.require(self.columns, np.uint32, ["C", "W"]))
        object.__setattr__(self, "values", _floats(self.values))

    def __len__(self) -> int:
        return len(self.values)

    @property
    def _width(self) -> Width:
        """Only many rows repay the compiling."""
        rows, width = self.values.shape
        return (0,) * width if rows >= _MANY_ROWS and width <= _NARROW else ()

    def __matmul__(self, coefficients: Array) -> Array:
        if coefficients.ndim == 2:
            return self.to_csr() @ coefficients
        out = np.empty(len(self))
        multiply(self.columns, self.values, _floats(coefficients), out, self._width)
        return out

    def weighted_sum(self, weights: Array) -> Array:
        """Z' w."""
        out = np.zeros(self.n_columns)
        add_weighted_rows(self.columns, self.values, _floats(weights), out, self._width)
        return out

    def gram(self, weights: Array) -> Array:
        """Z' diag(w) Z."""
        out = np.empty((self.n_columns, self.n_columns))
        fill_gram(self.columns, self.values, _floats(weights), out, self._width)
        return out

    def group_sums(self, weights: Array, groups: Array, n_groups: int) -> Array:
        """Z' w within each group, one row a group."""
        out = np.zeros(n_groups * self.n_columns)
        cells = self.columns + (groups * self.n_columns).astype(np.uint32)[:, None]
        add_weighted_rows(cells, self.values, _floats(weights), out, self._width)
        return out.reshape(n_groups, self.n_columns)

    def take(self, index: Array) -> "SparseRows":
        return SparseRows(self.columns.take(index, axis=0), self.values.take(index, axis=0), self.n_columns)

    def to_csr(self) -> sparse.csr_array:
        pointers = np.arange(len(self) + 1) * self.values.shape[1]
        parts = (self.values.flatten(), self.columns.ravel().astype(np.int64), pointers)
        return sparse.csr_array(parts, shape=(len(self), self.n_columns))


def side_by_side(parts: list[SparseRows]) -> SparseRows:
    if len(parts) == 1:
        return parts[0]
    starts = np.cumsum([0] + [part.n_columns for part in parts])
    columns = np.hstack([part.columns + np.uint32(start) for part, start in zip(parts, starts, strict=False)])
    return SparseRows(columns, np.hstack([part.values for part in parts]), int(starts[-1]))


def _floats(array: Array) -> Array:
    if array.dtype == np.float64 and array.flags.carray:
        return array
    return np.array(array, dtype=np.float64, order="C")
