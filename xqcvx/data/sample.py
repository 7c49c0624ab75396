"""The standardised training data."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xqcvx._runtime import cached_property
from xqcvx._sequences import golden
from xqcvx._types import Array
from xqcvx.basis.design import Columns, Design
from xqcvx.basis.rows import SparseRows
from xqcvx.data.arrays import distinct_rows
from xqcvx.data.places import find_places, splits

_WIDE = 16  # non-zeros in a row
_MOST_DENSE = 10_000_000


@dataclass(frozen=True)
class Sample:
    """A response of order one, positive weights of mean about one, and group numbers from zero."""

    design: Design
    points: Array
    response: Array
    weights: Array
    groups: Array | None

    def __len__(self) -> int:
        return len(self.response)

    @cached_property
    def rows(self) -> SparseRows:
        return self.design.rows(self.points)

    @property
    def columns(self) -> Columns:
        return Columns(self.rows, self.design.transform)

    @cached_property
    def _dense_columns(self) -> list[tuple[Design, Columns]]:
        return []

    def columns_of(self, design: Design) -> Columns:
        """For a design that keeps some of this one's coordinates. If they are few, a dense matrix is the quicker."""
        columns, width = Columns(self.rows, design.transform), self.rows.values.shape[1]
        if width < _WIDE or design.size > 3 * width or design.size * len(self) > _MOST_DENSE:
            return columns
        for known, dense in self._dense_columns:
            if known is design or known.equals(design):
                return dense
        self._dense_columns.append((design, dense := columns.multiplied_out()))
        return dense

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_dense_columns"}

    @cached_property
    def gram(self) -> Array:
        return self.columns.gram(self.weights)

    @cached_property
    def effective_size(self) -> float:
        """The number of equally weighted rows that carry as much information (Kish)."""
        return float(self.weights.sum() ** 2 / (self.weights @ self.weights))

    @property
    def is_dominated(self) -> bool:
        """Whether a few rows have nearly all the weight, as when a vast one pins the curve."""
        return self.effective_size < min(10, len(self) / 10)

    def undominated(self) -> tuple["Sample", float]:
        """A sample that can show smoothness and noise, and the unit of its weights. Pins become ordinary rows."""
        if not self.is_dominated:
            return self, 1.0
        weights = np.minimum(self.weights, np.sort(self.weights)[-max(len(self) // 10, 1)])
        return replace(self, weights=weights / weights.mean()).with_rows(self.rows), float(weights.mean())

    @property
    def n_groups(self) -> int | None:
        return None if self.groups is None else int(self.groups.max()) + 1

    @cached_property
    def places(self) -> Array | None:
        return find_places(self.design, self.points)

    @property
    def n_places(self) -> int | None:
        return None if self.places is None else int(self.places.max()) + 1

    @cached_property
    def clusters(self) -> Array | None:
        """The groups whose rows count as one when smoothness is chosen: a surface's few places, or else `groups`."""
        is_split = self.places is not None and self.groups is not None and splits(self.groups, self.places)
        return self.places if is_split else self.groups

    def with_rows(self, rows: SparseRows) -> "Sample":
        """Hand over rows that are already evaluated."""
        self.__dict__["rows"] = rows
        return self

    def with_response(self, response: Array) -> "Sample":
        return replace(self, response=response).with_rows(self.rows)

    def take(self, index: Array, renumber: bool = True) -> "Sample":
        groups = None if self.groups is None else self.groups[index]
        if groups is not None and renumber:
            groups = np.unique(groups, return_inverse=True)[1]
        arrays = self.points[index], self.response[index], self.weights[index]
        return Sample(self.design, *arrays, groups).with_rows(self.rows.take(index))

    def resampled(self, counts: Array) -> "Sample":
        """The sample with each row repeated `counts` times."""
        repeated = replace(self, weights=self.weights * counts).with_rows(self.rows)
        return repeated.take(np.flatnonzero(counts))


def representative(points: Array, weights: Array, most: int) -> tuple[Array, Array]:
    """The distinct points and their shares of the weight, thinned evenly to `most` if there are more."""
    distinct, position = distinct_rows(points)
    shares = np.bincount(position, weights) / weights.sum()
    if len(distinct) <= most:
        return distinct, shares
    # One point from each equal slice, at offsets that no period in the order can alias.
    marks = (np.arange(most) + golden(np.arange(most), 0.5)) / most
    return distinct[np.searchsorted(np.cumsum(shares)[:-1], marks)], np.full(most, 1 / most)


def thinning(n_rows: int, most: int) -> Array:
    """The numbers of at most so many rows, in order, by a fixed draw."""
    return np.sort(np.random.default_rng(0).permutation(n_rows)[:most])
