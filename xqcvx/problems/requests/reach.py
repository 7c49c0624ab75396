"""How far each variable of a conic problem must move before it matters beside the curve.

A solver does not move a variable that would have to reach 1e12, and still reports a small gap. It also cannot see the
curve in a row where a variable is 1e12 times larger. Both faults can be read from the matrix before any solve.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from xqcvx._types import Array

_LONGEST_CHAIN = 50


class Reach(NamedTuple):
    """The move at which each entry begins to matter in some row, and that at which it matters wherever it must."""

    finest: Array
    coarsest: Array


def reach(matrix: sparse.csr_array, groups: Array, known: Array) -> Reach:
    """Return the reach of each column, given the `known` sizes of some and zero for the others.

    The rows of one of the `groups` belong to one cone. A column that nothing links to a known one has a reach of one.
    """
    entries = sparse.coo_array(abs(matrix))
    entries.eliminate_zeros()
    return Reach(*(_spread(entries, groups, known, coarse) for coarse in (False, True)))


def _spread(entries: sparse.coo_array, groups: Array, known: Array, coarse: bool) -> Array:
    """Size the columns in rounds, each from the rows that the round before has reached."""
    sizes, rows, columns, values = known.copy(), entries.row, entries.col, entries.data

    def largest_terms() -> Array:
        terms = np.zeros(len(groups))
        np.maximum.at(terms, groups[rows], values * sizes[columns])
        return terms[groups[rows]]

    def widen(marked: Array, needed: Array) -> None:
        # A column need not matter in a row that another can balance with a smaller change.
        change, least = needed[marked] / sizes[columns[marked]], np.full(len(groups), np.inf)
        np.minimum.at(least, rows[marked], change)
        chosen = np.flatnonzero(marked)[change == least[rows[marked]]]
        np.maximum.at(sizes, columns[chosen], needed[chosen])

    for _ in range(_LONGEST_CHAIN):
        terms, is_unknown = largest_terms(), sizes[columns] == 0
        if not (is_new := is_unknown & (terms > 0)).any():
            break
        needed = (terms / values).clip(1e-100, 1e100)
        sizes[columns[is_new]] = np.inf
        np.minimum.at(sizes, columns[is_new], needed[is_new])
        if coarse:
            widen(is_new, needed)
            # Two columns of one round may also meet in a row of their own.
            later, own = largest_terms(), values * sizes[columns]
            widen(is_unknown & (terms == 0) & (own > 0) & (own < later), (later / values).clip(max=1e100))
    return np.where(sizes > 0, sizes, 1.0)
