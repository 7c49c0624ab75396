"""An amendment in an equivalent form that suits an interior-point solver.

Users write equalities at many rows, of which a spline can tell only a few apart. A solver then meets a singular system,
and may call the problem infeasible. Bounds such as 1e20, which stand for no bound, upset its tolerances.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from xqcvx._types import Array
from xqcvx.problems.amendment import Amendment

_DEPENDENT = 1e-10  # equalities whose combination is this small say the same thing
_FAR = 100.0


def presolved(amendment: Amendment) -> Amendment:
    """Return an amendment with the same x and the same solutions, provided that it has any.

    Its equalities are independent, no row is empty, and no bound is vast.
    """
    matrix, offsets = amendment.matrix, amendment.offsets
    shrink = np.where(amendment.is_kind("nonnegative"), _FAR / np.maximum(offsets, _FAR), 1.0)
    found = replace(amendment, matrix=sparse.csr_array(sparse.diags_array(shrink) @ matrix), offsets=shrink * offsets)
    keep = ~amendment.is_kind("zero", "nonnegative") | (np.diff(matrix.indptr) > 0)
    blocks = []
    for rows in _linked_equalities(amendment, keep):
        keep[rows] = False
        blocks.append(_orthonormal(matrix[rows], offsets[rows]))
    found = found.with_rows(keep)
    if not blocks:
        return found
    return found.with_own("zero", sparse.vstack([rows for rows, _ in blocks]), np.concatenate([b for _, b in blocks]))


def _linked_equalities(amendment: Amendment, is_used: Array) -> Iterator[Array]:
    """Yield the groups of equalities that share variables, and so may repeat each other."""
    rows = np.flatnonzero(amendment.is_kind("zero") & is_used)
    while len(rows):
        # An equality that has a further variable to itself only defines that variable.
        pattern = sparse.csr_array(amendment.matrix[rows] != 0).astype(float)
        is_private = (pattern.sum(axis=0) == 1) & (np.arange(amendment.width) >= amendment.size)
        if not (defines := pattern @ is_private > 0).any():
            graph = sparse.block_array([[None, pattern], [pattern.T, None]])
            labels = connected_components(graph, directed=False)[1][: len(rows)]
            yield from (rows[labels == label] for label in np.flatnonzero(np.bincount(labels) > 1))
            return
        rows = rows[~defines]


def _orthonormal(rows: sparse.csr_array, offsets: Array) -> tuple[sparse.csr_array, Array]:
    """Return orthonormal equalities that say the same as these."""
    used = np.unique(rows.indices)
    left, singular, right = np.linalg.svd(rows[:, used].toarray(), full_matrices=False)
    targets = offsets @ left
    kept = singular > _DEPENDENT * singular[0]
    spread = sparse.eye_array(rows.shape[1], format="csr")[used]
    return sparse.csr_array(sparse.csr_array(right[kept]) @ spread), targets[kept] / singular[kept]
