"""From a user's request to an `Amendment`.

cvxpy compiles the request with a plain variable for each handle, and only then is theta put in. So we know how large
the terms of each row were before any of them cancelled, and can tell rounding error from a small coefficient.
"""

import hashlib
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from xqcvx._runtime import GLOBAL_STATE
from xqcvx._types import Array
from xqcvx.problems.amendment import Amendment, Cone, Named, Slot
from xqcvx.problems.requests.request import Handle, Request, kinds
from xqcvx.problems.requests.scaling import Scaling
from xqcvx.problems.requests.sizing import Extent, surroundings
from xqcvx.problems.requests.variables import implied_constraints, stand_in

# What is left of a sum counts as rounding error if it is this small a share of the terms.
_ROUNDING_IN_ROWS, _ROUNDING_IN_OFFSETS = 1e-13, 1e-15


class Compiled(NamedTuple):
    """The earlier amendment with the request added to it, the request's part alone, and a slot for each variable."""

    amendment: Amendment
    added: Amendment
    slots: list[Slot]


def compile_request(
    request: Request,
    thetas: Sequence[Array],
    extents: Sequence[Extent],
    shared: Sequence[Slot | None],
    earlier: Amendment,
) -> Compiled:
    """Return the request in conic form, scaled for a solution among `thetas` with variables of these `extents`.

    A variable that is `shared` with the `earlier` amendment keeps its columns. The expressions must be convex.
    """
    with GLOBAL_STATE:
        import clarabel  # noqa: F401  (cvxpy would import it outside the lock)
        import cvxpy as cp

        handles, variables = request.handles, request.variables
        moves, frees = [cp.Variable(h.shift.size) for h in handles], [cp.Variable(len(e.size)) for e in extents]
        stand_ins = [
            (h.expression, h.shift + h.unit * cp.reshape(move, h.shift.shape, order="C"))
            for h, move in zip(handles, moves, strict=True)
        ]
        stand_ins += [(v, stand_in(v, *e, free)) for v, e, free in zip(variables, extents, frees, strict=True)]
        scaling = Scaling(stand_ins, surroundings(request, thetas, extents))
        implied = [
            rule for v, slot in zip(variables, shared, strict=True) if not slot for rule in implied_constraints(v)
        ]
        rules = [scaling.constraint(rule) for rule in (*request.constraints, *implied)]
        # The idle term keeps every variable in the problem, whatever the user wrote.
        objective = scaling.expression(request.penalty) + 0 * cp.sum(cp.hstack([*moves, *frees, cp.Variable(1)]))
        data = cp.Problem(cp.Minimize(objective), rules + scaling.links).get_problem_data("CLARABEL")[0]
        constant = float(data["param_prob"].apply_parameters()[1])

    matrix, offsets, cones = sparse.csr_array(data["A"]), np.array(data["b"], dtype=float), _cones(data)
    width, starts = matrix.shape[1], data["param_prob"].var_id_to_col
    quadratic = sparse.csr_array(data["P"] if data.get("P") is not None else (width, width))
    if not np.isfinite(np.concatenate([matrix.data, offsets, quadratic.data, data["c"], [constant]])).all():
        raise ValueError("The constraints or the penalty hold NaN or infinite values; leave those entries out.")
    of_handles, of_variables = ([starts[v.id] + np.arange(v.size) for v in group] for group in (moves, frees))
    is_used = np.diff(sparse.csc_array(sparse.vstack([matrix, quadratic])).indptr).astype(bool) | (data["c"] != 0)
    change, places = _change_of_columns(handles, of_handles, of_variables, shared, is_used, earlier)

    shifts = np.zeros(width)
    for handle, columns in zip(handles, of_handles, strict=True):
        shifts[columns] = np.abs(handle.shift / handle.unit).ravel()
    is_noise = _largest(matrix @ change) < _ROUNDING_IN_ROWS * (abs(matrix) @ _largest(change))
    offsets[np.abs(offsets) < _ROUNDING_IN_OFFSETS * (abs(matrix) @ shifts)] = 0.0
    offsets[is_noise & (np.abs(offsets) < _ROUNDING_IN_ROWS * (abs(matrix) @ (1 + shifts)))] = 0.0
    rows = sparse.csr_array(sparse.diags_array(1.0 * ~is_noise) @ matrix @ change)
    factors = _row_factors(rows, offsets, cones, _largest(matrix) * is_noise)
    rows = sparse.csr_array(sparse.diags_array(factors) @ rows)
    rows.eliminate_zeros()
    added = Amendment(
        earlier.size,
        rows,
        factors * offsets,
        cones,
        _owners(data, rules[: len(request.constraints)], rules),
        len(request.constraints),
        sparse.csr_array(change.T @ quadratic @ change),
        data["c"] @ change,
        constant,
        named=_named(handles, of_handles, sparse.csc_array(sparse.diags_array(factors) @ matrix)),
    )
    digest = hashlib.sha256(
        b"".join(a.tobytes() for a in (thetas[0], rows.data, added.offsets, added.cost))
    ).hexdigest()
    slots = [
        slot or Slot(f"{digest[:24]}-{start}", start, *extent)
        for slot, start, extent in zip(shared, places, extents, strict=True)
    ]
    added = replace(added, slots=tuple(slot for slot, old in zip(slots, shared, strict=True) if not old))
    return Compiled(earlier.joined(added), added, slots)


def _cones(data: dict[str, Any]) -> tuple[Cone, ...]:
    dims = data["dims"]
    cones = [Cone("zero", dims.zero), Cone("nonnegative", dims.nonneg)]
    cones += [Cone("second order", count) for count in dims.soc]
    cones += [Cone("semidefinite", side * (side + 1) // 2) for side in dims.psd]
    cones += [Cone("exponential", 3 * dims.exp), Cone("power", 3 * len(dims.p3d), tuple(map(float, dims.p3d)))]
    if sum(cone.size for cone in cones) != len(data["b"]):
        raise ValueError("Power cones of more than three entries are not supported; use the atom's default form.")
    return tuple(cone for cone in cones if cone.size)


def _change_of_columns(
    handles: Sequence[Handle],
    of_handles: Sequence[Array],
    of_variables: Sequence[Array],
    shared: Sequence[Slot | None],
    is_used: Array,
    earlier: Amendment,
) -> tuple[sparse.csr_array, list[int]]:
    """Return the matrix that takes the amendment's x to cvxpy's, and where in x each of the user's variables starts."""
    target, is_new = np.full(len(is_used), -1), is_used.copy()
    for columns in of_handles:
        is_new[columns] = False
    for columns, slot in zip(of_variables, shared, strict=True):
        is_new[columns] = not slot
        target[columns] = slot.start + np.arange(len(columns)) if slot else -1
    target[is_new] = earlier.width + np.arange(is_new.sum())
    rows = [np.flatnonzero(target >= 0)]
    columns_in_x, values = [target[rows[0]]], [np.ones(len(rows[0]))]
    for handle, columns in zip(handles, of_handles, strict=True):
        entries = handle.matrix.tocoo()
        rows.append(columns[entries.row])
        columns_in_x.append(entries.col)
        values.append(entries.data)
    places, shape = (np.concatenate(rows), np.concatenate(columns_in_x)), (len(target), earlier.width + is_new.sum())
    return sparse.csr_array((np.concatenate(values), places), shape=shape), [int(target[c[0]]) for c in of_variables]


def _largest(matrix: sparse.csr_array) -> Array:
    """Return the largest absolute value in each row."""
    return np.ravel(abs(matrix).max(axis=1).toarray()) if matrix.shape[0] else np.zeros(0)


def _row_factors(matrix: sparse.csr_array, offsets: Array, cones: Sequence[Cone], cancelled: Array) -> Array:
    """Return the factor that brings each row's numbers to order one. The rows of one cone share a factor."""
    widths = {"zero": 1, "nonnegative": 1, "exponential": 3, "power": 3}
    by_cone = [[width := widths.get(cone.kind, cone.size)] * (cone.size // width) for cone in cones]
    counts = np.concatenate([[], *by_cone]).astype(int)
    group, sizes, largest = np.repeat(np.arange(len(counts)), counts), np.zeros(len(counts)), _largest(matrix)
    is_plain = (counts[group] == 1) & (largest > 0)
    np.maximum.at(sizes, group, np.where(is_plain, largest, np.maximum(largest, np.abs(offsets))))
    return 1 / np.where(sizes[group] > 0, sizes[group], np.where(cancelled > 0, cancelled, 1.0))


def _owners(data: dict[str, Any], given: Sequence[Any], everything: Sequence[Any]) -> Array:
    """Return the number of the constraint that each row expresses, or -1.

    cvxpy's reductions keep each constraint's id. A semidefinite one loses it, but follows those of the atoms in order.
    """
    numbers = {rule.id: number for number, rule in enumerate(given)}
    waiting = [numbers.get(rule.id, -1) for rule in everything if "psd" in kinds(rule)]
    owners, remaining = [], list(data["dims"].psd)
    for rule in data["param_prob"].constraints:
        if "PSD" in type(rule).__name__:
            side = remaining.pop(0)
            owners += [waiting.pop(0) if len(remaining) < len(waiting) else -1] * (side * (side + 1) // 2)
        else:
            owners += [numbers.get(rule.id, -1)] * rule.size
    return np.array(owners, dtype=np.int64)


def _named(handles: Sequence[Handle], of_handles: Sequence[Array], matrix: sparse.csc_array) -> Named | None:
    curves = [(h.points, columns) for h, columns in zip(handles, of_handles, strict=True) if h.points is not None]
    if not curves:
        return None
    points, columns = (np.concatenate(part) for part in zip(*curves, strict=True))
    return Named(points, sparse.csr_array(matrix[:, columns]), np.zeros(len(columns)))
