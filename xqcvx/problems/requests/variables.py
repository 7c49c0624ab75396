"""The user's own variables: what their attributes mean, and how a later refit knows one again."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from xqcvx._types import Array
from xqcvx.problems.amendment import Slot
from xqcvx.problems.requests.request import dense
from xqcvx.problems.requests.scaling import like

_MARKS = "_xqcvx_marks"


def remember(variable: Any, slot: Slot) -> None:
    """Note on the variable where a refit has put it. cvxpy's ids would not do, as each process counts its own."""
    vars(variable).setdefault(_MARKS, set()).add((slot.mark, variable.id))


def slot_of(variable: Any, slots: Sequence[Slot]) -> Slot | None:
    """Return the slot that an earlier refit gave to this variable, if it is one of these."""
    return next((slot for slot in slots if (slot.mark, variable.id) in vars(variable).get(_MARKS, ())), None)


def free_entries(variable: Any) -> sparse.csr_array:
    """Return the matrix of zeros and ones that takes a variable's free entries to all its entries, in C order."""
    attributes, numbers = variable.attributes, np.arange(variable.size).reshape(variable.shape)
    is_free = np.ones(variable.shape, dtype=bool)
    if any(attributes[name] for name in ("symmetric", "PSD", "NSD")):
        numbers = np.minimum(numbers, np.swapaxes(numbers, -1, -2))
    if attributes["diag"]:
        is_free = np.eye(variable.shape[0], dtype=bool)
    if attributes["sparsity"] is not None and attributes["sparsity"] is not False:
        is_free[...] = False
        is_free[tuple(variable.sparse_idx)] = True
    rows = np.flatnonzero(is_free)
    distinct, columns = np.unique(numbers.ravel()[rows], return_inverse=True)
    return sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape=(variable.size, len(distinct)))


def implied_constraints(variable: Any) -> Iterator[Any]:
    """Yield the constraints that a variable's attributes stand for."""
    import cvxpy as cp

    attributes = variable.attributes
    if attributes["nonneg"] or attributes["pos"]:
        yield variable >= 0
    if attributes["nonpos"] or attributes["neg"]:
        yield variable <= 0
    if attributes["PSD"] or attributes["NSD"]:
        yield (variable if attributes["PSD"] else -variable) >> 0
    for sign, bound in zip((1, -1), attributes["bounds"] or (), strict=False):
        if bound is not None:
            limits = np.broadcast_to(dense(getattr(bound, "value", bound)), variable.shape).ravel()
            if len(index := np.flatnonzero(np.isfinite(limits))):
                yield sign * cp.reshape(variable, (variable.size,), order="C")[index] >= sign * limits[index]


def stand_in(variable: Any, centre: Array, size: Array, free: Any) -> Any:
    """Return the variable as an expression in a plain vector `free` of order one."""
    import cvxpy as cp

    entries = free_entries(variable) @ (centre + cp.multiply(size, free))
    return like(variable, cp.reshape(entries, variable.shape, order="C"))


def value_of(variable: Any, entries: Array) -> Array:
    """Return the variable's value, given its free entries."""
    return (free_entries(variable) @ entries).reshape(variable.shape)
