"""The additive design: blocks side by side, in coordinates where every term is identified."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from xqcvx._messages import SEGMENTS
from xqcvx._runtime import cached_property
from xqcvx._types import Array
from xqcvx.basis.margins import Margin
from xqcvx.basis.rows import SparseRows, side_by_side
from xqcvx.basis.term import Block

MAX_COEFFICIENTS = 2000
INTERCEPT = -1


class Component(NamedTuple):
    block: int
    penalties: list[int]
    coordinates: Array


@dataclass(frozen=True)
class Design:
    """A curve is Z b with b = transform @ theta.

    theta[0] is the intercept. Each other coordinate belongs to the block `owner` names, has mean
    zero over the training rows, and adds penalties[k] * theta^2 to the l2 penalty k. The penalties run block by
    block, and throughout, `lams` holds one standardised lambda for each.
    "Points" are matrices with a column for each margin of each block, in the units of `Margin.to_unit`.
    """

    blocks: tuple[Block, ...]
    transform: Array
    owner: Array
    penalties: Array

    @property
    def size(self) -> int:
        return len(self.owner)

    @cached_property
    def roughness(self) -> Array:
        """Of each coordinate, under all the penalties together."""
        return self.penalties.sum(axis=0)

    @cached_property
    def penalty_owner(self) -> Array:
        return np.repeat(np.arange(len(self.blocks)), [len(block.lams) for block in self.blocks])

    @cached_property
    def components(self) -> list[Component]:
        """The sets of coordinates whose smoothness is learnt as one. A block's free coordinates go with its first."""
        components = []
        for j in np.unique(self.owner[1:]).tolist():
            mine = [k for k in np.flatnonzero(self.penalty_owner == j).tolist() if self.penalties[k].any()]
            overlap = len(mine) < 2 or (self.penalties[mine] > 0).all(axis=0).any()
            free = (self.owner == j) & (self.roughness == 0)
            for number, group in enumerate([mine] if overlap else [[k] for k in mine]):
                coordinates = np.flatnonzero(self.penalties[group].any(axis=0) | (free & (number == 0)))
                components.append(Component(j, group, coordinates))
        return components

    def rows(self, points: Array) -> SparseRows:
        return side_by_side(_block_rows(self.blocks, points))

    @property
    def margins(self) -> tuple[Margin, ...]:
        return tuple(margin for block in self.blocks for margin in block.margins)

    @property
    def margin_labels(self) -> tuple[str, ...]:
        """The label of each margin's block."""
        return tuple(block.label for block in self.blocks for _ in block.margins)

    @cached_property
    def in_use(self) -> Array:
        """For each margin, whether its block is in the model."""
        return np.array([block.size > 0 for block in self.blocks for _ in block.margins])

    def margins_of(self, index: int) -> range:
        """Which columns of the points a block uses."""
        return _margins_of(self.blocks, index)

    def span(self, index: int) -> slice:
        """Where a block's coefficients sit in b."""
        start = sum(block.size for block in self.blocks[:index])
        return slice(start, start + self.blocks[index].size)

    def in_theta(self, index: int, rows: Array, annihilated: bool = False) -> Array:
        """Rewrite rows on one block's b that ignore constants, and with `annihilated` its null space."""
        mine = (self.owner == index) & ((self.roughness > 0) | (not annihilated))
        return (rows @ self.transform[self.span(index)]) * mine

    @cached_property
    def is_l1(self) -> Array:
        """For each penalty."""
        return np.array([block.penalty == "l1" for block in self.blocks])[self.penalty_owner]

    @cached_property
    def l1_rows(self) -> dict[int, Array]:
        """For each l1 penalty, A such that it is |A theta|_1."""
        owners = {k: int(self.penalty_owner[k]) for k in np.flatnonzero(self.is_l1).tolist()}
        return {k: self.in_theta(j, self.blocks[j].penalty_rows()[0], annihilated=True) for k, j in owners.items()}

    def ridge(self, lams: Array) -> Array:
        """The l2 penalties together are ridge @ theta^2."""
        return np.where(self.is_l1, 0.0, lams) @ self.penalties

    @cached_property
    def shape_constraints(self) -> Array:
        return np.vstack([self.in_theta(j, block.shape_rows()) for j, block in enumerate(self.blocks)])

    def coordinates(self, coefficients: Array) -> Array:
        """theta from b. A constant may have been moved between blocks without changing the curve."""
        ones = linalg.block_diag(*[np.ones((block.size, 1)) for block in self.blocks if block.size])
        system = np.hstack([self.transform, ones[:, 1:] - ones[:, :1]])
        return np.linalg.lstsq(system, coefficients)[0][: self.size]

    def by_block(self, values: Array) -> Array:
        """Sum a value for each coordinate within each block, leaving out the intercept's."""
        return np.bincount(self.owner + 1, values, len(self.blocks) + 1)[1:]

    def select(self, keep: Array) -> "Design":
        return replace(
            self,
            transform=np.ascontiguousarray(self.transform[:, keep]),
            owner=self.owner[keep],
            penalties=self.penalties[:, keep],
        )

    def equals(self, other: "Design") -> bool:
        """For two designs of the same blocks."""
        return np.array_equal(self.owner, other.owner) and np.array_equal(self.transform, other.transform)

    def intercept(self) -> "Design":
        return self.select(self.owner == INTERCEPT)

    def smoothest(self, count: int, of_two: int | None = None) -> "Design":
        """Keep the unpenalised coordinates and each component's `count` smoothest penalised ones.

        Those that are functions of two columns keep `of_two`, which is by default three times as many.
        """
        keep = np.ones(self.size, dtype=bool)
        for block, _, coordinates in self.components:
            most = count if len(self.blocks[block].margins) == 1 else of_two or 3 * count
            penalised = coordinates[self.roughness[coordinates] > 0]
            if most < len(penalised) and len(self.blocks[block].margins) > 1:
                # Equally smooth directions stay together, or the order of the columns would matter.
                most += int(np.sum(self.roughness[penalised[most:]] < self.roughness[penalised[most - 1]] * 1.00001))
            keep[penalised[most:]] = False
        return self.select(keep)

    def clamp(self, points: Array) -> Array:
        """The nearest points inside the fitted range."""
        is_bounded = self.in_use & [margin.is_bounded for margin in self.margins]
        return np.where(is_bounded, np.clip(points, 0.0, 1.0), points)


@dataclass(frozen=True)
class Columns:
    """The matrix Z T, kept as its two factors. If it `is_dense`, the rows hold the product and T is the identity."""

    rows: SparseRows
    transform: Array
    is_dense: bool = False

    def multiplied_out(self) -> "Columns":
        size = self.transform.shape[1]
        return Columns(
            SparseRows(np.tile(np.arange(size, dtype=np.uint32), (len(self.rows), 1)), self.dense(), size),
            np.eye(size),
            True,
        )

    def __matmul__(self, theta: Array) -> Array:
        return self.rows @ (self.transform @ theta)

    def dense(self) -> Array:
        return self.rows.values if self.is_dense else self.rows @ self.transform

    def weighted_sum(self, weights: Array) -> Array:
        return self.rows.weighted_sum(weights) @ self.transform

    def gram(self, weights: Array, other: "Columns | None" = None) -> Array:
        """(ZT)' diag(weights) (ZT), with another transform of the same rows on the right if given."""
        other = other or self
        if not (self.is_dense or other.is_dense):
            return self.transform.T @ self.rows.gram(weights) @ other.transform
        if not self.is_dense:
            return other.gram(weights, self).T
        used = slice(None) if weights.all() else np.flatnonzero(weights)
        if other.is_dense:
            return (self.rows.values[used].T * weights[used]) @ other.rows.values[used]
        return (other.rows.to_csr().T @ (self.rows.values * weights[:, None])).T @ other.transform

    def group_sums(self, weights: Array, groups: Array) -> Array:
        return self.rows.group_sums(weights, groups, int(groups.max()) + 1) @ self.transform


def _margins_of(blocks: Sequence[Block], index: int) -> range:
    start = sum(len(block.margins) for block in blocks[:index])
    return range(start, start + len(blocks[index].margins))


def _block_rows(blocks: Sequence[Block], points: Array) -> list[SparseRows]:
    """If every block is left out, one more column holds the intercept."""
    parts = [block.rows(points[:, _margins_of(blocks, j)]) for j, block in enumerate(blocks)]
    if not any(block.size for block in blocks):
        parts.append(SparseRows(np.zeros((len(points), 1)), np.ones((len(points), 1)), 1))
    return parts


def check_size(blocks: Sequence[Block]) -> None:
    if sum(block.size for block in blocks) > MAX_COEFFICIENTS:
        raise ValueError(
            f"The terms pass the limit of {MAX_COEFFICIENTS:,} coefficients at {blocks[-1].label}; lower "
            + SEGMENTS
            + ", or use fewer terms or factor levels."
        )


def build_design(
    blocks: Sequence[Block], points: Array, covered: Sequence[tuple[bool, ...]]
) -> tuple[Design, SparseRows, list[str]]:
    """The design, its training rows, and the labels of terms that overlap with earlier ones."""
    parts, ones = _block_rows(blocks, points), np.ones(len(points))
    rows = side_by_side(parts)
    centred, owner, penalties = [], [np.array([INTERCEPT])], [np.zeros((0, 1))]
    for j, block in enumerate(blocks):
        counts = parts[j].weighted_sum(ones)
        directions, roughness = block.directions(counts, covered[j])
        centred.append(directions - counts @ directions / len(points))
        owner.append(np.full(directions.shape[1], j))
        penalties.append(roughness)
    # The functions of any one block sum to the constant.
    constant = np.arange(rows.n_columns) < next(part.n_columns for part in parts if part.n_columns)
    terms = _diagonal(centred) if any(block.size for block in blocks) else np.zeros((1, 0))
    design = Design(tuple(blocks), np.column_stack([constant, terms]), np.concatenate(owner), _diagonal(penalties))
    redundant = _redundant(design, rows)
    overlapping = [blocks[j].label for j in np.unique(design.owner[redundant])]
    return design.select(~redundant), rows, overlapping


def _diagonal(parts: list[Array]) -> Array:
    """A block-diagonal matrix, whose blocks may lack rows or columns."""
    corners = np.cumsum([(0, 0), *(part.shape for part in parts)], axis=0)
    matrix = np.zeros(corners[-1])
    for part, (top, left) in zip(parts, corners, strict=False):
        matrix[top : top + len(part), left : left + part.shape[1]] = part
    return matrix


def _redundant(design: Design, rows: SparseRows) -> Array:
    """The unpenalised coordinates that earlier ones already explain on the training rows."""
    free = np.flatnonzero(design.roughness == 0)
    redundant = np.zeros(design.size, dtype=bool)
    if len(design.margins) == 1 and design.margins[0].is_bounded and len(free) <= 2:
        return redundant
    directions = design.transform[:, free]
    gram = directions.T @ rows.gram(np.ones(len(rows))) @ directions
    floor = np.maximum(1e-10 * np.diag(gram), 1e-14 * len(rows))
    for j, coordinate in enumerate(free):
        if gram[j, j] <= floor[j]:
            redundant[coordinate] = True
        else:
            gram -= np.outer(gram[j], gram[j] / gram[j, j])
    return redundant
