"""The additive design: blocks side by side, in coordinates where every term is identified."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from xqcvx._types import Array
from xqcvx.basis.blocks import Block
from xqcvx.basis.rows import SparseRows, side_by_side

MAX_COEFFICIENTS = 2000
INTERCEPT = -1


@dataclass(frozen=True)
class Design:
    """A curve is Z b with b = transform @ theta.

    theta[0] is the intercept. Each other coordinate belongs to the block `owner` names, has mean
    zero over the training rows, and adds roughness * theta^2 to that block's l2 penalty.
    "Points" are matrices with one column a block, in the units of `Block.to_unit`.
    """

    blocks: tuple[Block, ...]
    transform: Array
    owner: Array
    roughness: Array

    @property
    def size(self) -> int:
        return len(self.owner)

    def rows(self, points: Array) -> SparseRows:
        return side_by_side([block.rows(points[:, j]) for j, block in enumerate(self.blocks)])

    def span(self, index: int) -> slice:
        """Where a block's coefficients sit in b."""
        start = sum(block.size for block in self.blocks[:index])
        return slice(start, start + self.blocks[index].size)

    def in_theta(self, index: int, rows: Array, annihilated: bool = False) -> Array:
        """Rewrite rows on one block's b that ignore constants, and with `annihilated` its null space."""
        mine = (self.owner == index) & ((self.roughness > 0) | (not annihilated))
        return (rows @ self.transform[self.span(index)]) * mine

    def shape_constraints(self) -> Array:
        return np.vstack([self.in_theta(j, block.shape_rows()) for j, block in enumerate(self.blocks)])

    def coordinates(self, coefficients: Array) -> Array:
        """theta from b. A constant may have been moved between blocks without changing the curve."""
        ones = linalg.block_diag(*[np.ones((block.size, 1)) for block in self.blocks])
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
            roughness=self.roughness[keep],
        )

    def smoothest(self, count: int) -> "Design":
        """Keep the unpenalised coordinates and each block's `count` smoothest penalised ones."""
        keep = np.ones(self.size, dtype=bool)
        for j in range(len(self.blocks)):
            keep[np.flatnonzero((self.owner == j) & (self.roughness > 0))[count:]] = False
        return self.select(keep)

    def clamp(self, points: Array) -> Array:
        """The nearest points inside the fitted range."""
        return np.where([block.is_bounded for block in self.blocks], np.clip(points, 0.0, 1.0), points)


@dataclass(frozen=True)
class Columns:
    """The matrix Z T, kept as its two factors."""

    rows: SparseRows
    transform: Array

    def __matmul__(self, theta: Array) -> Array:
        return self.rows @ (self.transform @ theta)

    def dense(self) -> Array:
        return self.rows @ self.transform

    def weighted_sum(self, weights: Array) -> Array:
        return self.rows.weighted_sum(weights) @ self.transform

    def gram(self, weights: Array, other: "Columns | None" = None) -> Array:
        """(ZT)' diag(weights) (ZT), with another transform of the same rows on the right if given."""
        return self.transform.T @ self.rows.gram(weights) @ (other or self).transform

    def group_sums(self, weights: Array, groups: Array) -> Array:
        return self.rows.group_sums(weights, groups, int(groups.max()) + 1) @ self.transform


def build_design(blocks: list[Block], points: Array) -> tuple[Design, SparseRows, list[str]]:
    """The design, its training rows, and the labels of terms that overlap with earlier ones."""
    size = sum(block.size for block in blocks)
    if size > MAX_COEFFICIENTS:
        raise ValueError(
            f"The terms have {size:,} coefficients and the limit is {MAX_COEFFICIENTS:,}; "
            "lower n_segments, or use fewer terms or factor levels."
        )
    parts = [block.rows(points[:, j]) for j, block in enumerate(blocks)]
    ones = np.ones(len(points))
    centred, owner, roughness = [], [np.array([INTERCEPT])], [np.zeros(1)]
    for j, (block, part) in enumerate(zip(blocks, parts, strict=True)):
        counts = part.weighted_sum(ones)
        directions, rough = block.directions(counts)
        centred.append(directions - counts @ directions / len(points))
        owner.append(np.full(len(rough), j))
        roughness.append(rough)
    centred[0] = np.hstack([np.ones((blocks[0].size, 1)), centred[0]])
    design = Design(tuple(blocks), linalg.block_diag(*centred), np.concatenate(owner), np.concatenate(roughness))
    rows = side_by_side(parts)
    redundant = _redundant(design, rows)
    overlapping = [blocks[j].label for j in np.unique(design.owner[redundant])]
    return design.select(~redundant), rows, overlapping


def _redundant(design: Design, rows: SparseRows) -> Array:
    """The unpenalised coordinates that earlier ones already explain on the training rows."""
    free = np.flatnonzero(design.roughness == 0)
    redundant = np.zeros(design.size, dtype=bool)
    if len(design.blocks) == 1 and design.blocks[0].is_bounded and len(free) <= 2:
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
