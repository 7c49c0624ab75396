"""What the terms of two columns share: products of one function from each margin."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from xqcvx._types import Array
from xqcvx.basis.bspline import SplineBasis
from xqcvx.basis.rows import SparseRows
from xqcvx.basis.term import Block


@dataclass(frozen=True)
class TensorBlock(Block):
    """b runs through the second margin's functions for each of the first's."""

    @property
    def size(self) -> int:
        return self.margins[0].size * self.margins[1].size

    @property
    def penalty(self) -> str | None:
        return "l2"

    def rows(self, points: Array) -> SparseRows:
        first, second = (margin.rows(unit) for margin, unit in zip(self.margins, points.T, strict=True))
        columns = first.columns[:, :, None] * np.uint32(second.n_columns) + second.columns[:, None, :]
        values = first.values[:, :, None] * second.values[:, None, :]
        width = columns.shape[1] * columns.shape[2]
        return SparseRows(columns.reshape(-1, width), values.reshape(-1, width), self.size)

    def lower_bounds(self) -> Array:
        return np.eye(self.size)

    def repeats(self, points: Array, earlier: Block, earlier_points: Array) -> bool:
        if type(self) is not type(earlier) or self.shape != earlier.shape:
            return False
        return any(np.abs(points - other).max() < 1e-9 for other in (earlier_points, earlier_points[:, ::-1]))


def eigenfunctions(basis: SplineBasis, order: int) -> tuple[Array, Array]:
    """The coefficients of functions that are orthonormal on [0, 1] and make the penalty diagonal, and the penalty of
    each (Demmler and Reinsch 1975). The constant comes first, then the other free polynomials, then the smoothest.
    """
    root, free = np.linalg.cholesky(basis.gram()).T, basis.polynomials(order)
    orthonormal = np.linalg.qr(root @ free, mode="complete").Q
    functions, roughness = linalg.solve_triangular(root, orthonormal), np.zeros(basis.size)
    functions[:, 0] = 1.0
    if basis.size > free.shape[1]:
        rest = functions[:, free.shape[1] :]
        _, singular, rotation = np.linalg.svd(basis.l2_root(order) @ rest, full_matrices=False)
        functions[:, free.shape[1] :], roughness[free.shape[1] :] = rest @ rotation[::-1].T, singular[::-1] ** 2
    return functions, roughness


def products(first: Array, second: Array, penalties: Array, covered: tuple[bool, ...]) -> tuple[Array, Array]:
    """Every product of two margins' functions, smoothest first, with the rows of `penalties` to match.

    Each margin's first function is the constant. Left out are the constant, and the main effects that are `covered`.
    """
    i, j = np.indices((first.shape[1], second.shape[1])).reshape(2, -1)
    keep = np.flatnonzero(((i > 0) & (j > 0)) | ((i > 0) & (not covered[0])) | ((j > 0) & (not covered[1])))
    # Rounded, so that equal roughness in the two directions is ordered alike on every processor.
    keep = keep[np.argsort(np.log1p(penalties.sum(axis=0)[keep]).round(6), kind="stable")]
    return np.kron(first, second)[:, keep], penalties[:, keep]
