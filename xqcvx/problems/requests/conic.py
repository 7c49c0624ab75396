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
from xqcvx.problems.amendment import Amendment, Cone, Named, Slot, cone_numbers
from xqcvx.problems.requests.reach import Reach, reach
from xqcvx.problems.requests.request import Handle, Request, kinds
from xqcvx.problems.requests.scaling import Scaling
from xqcvx.problems.requests.sizing import Extent, surroundings
from xqcvx.problems.requests.variables import implied_constraints, stand_in

# What is left of a sum counts as rounding error if it is this small a share of the terms.
_ROUNDING_IN_ROWS, _ROUNDING_IN_OFFSETS = 1e-13, 1e-15


class Compiled(NamedTuple):
    """The earlier amendment with the request added to it, and the request's part alone.

    Each of the user's variables has a slot, and a reach in multiples of that slot's size.
    """

    amendment: Amendment
    added: Amendment
    slots: list[Slot]
    reach: list[Reach]


class _Program(NamedTuple):
    """The request as cvxpy compiles it, and which of its columns stand for each handle and each variable."""

    conic: Amendment
    of_handles: list[Array]
    of_variables: list[Array]
    is_scaled: bool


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
    program, handles = _program(request, thetas, extents, shared), request.handles
    conic, matrix, groups = program.conic, program.conic.matrix, cone_numbers(program.conic.cones)
    change, places = _change_of_columns(program, handles, shared, earlier)
    shifts, known = np.zeros(conic.width), np.zeros(conic.width)
    for handle, columns in zip(handles, program.of_handles, strict=True):
        shifts[columns], known[columns] = np.abs(handle.shift / handle.unit).ravel(), _largest(handle.matrix)
    reaches = reach(matrix, groups, known)
    if not program.is_scaled:
        # Some atom could not be rewritten, so its inner variables are still in the user's units.
        is_own = np.isin(np.arange(conic.width), np.concatenate([[], *program.of_handles, *program.of_variables]))
        sizes = reach(matrix, groups, 1.0 * is_own).finest
        change = sparse.csr_array(sparse.diags_array(sizes) @ change)

    is_noise, offsets = _largest(matrix @ change) < _ROUNDING_IN_ROWS * (abs(matrix) @ _largest(change)), conic.offsets
    rounding = np.where(is_noise, _ROUNDING_IN_ROWS * (abs(matrix) @ (1 + shifts)), 0.0)
    offsets = offsets * (np.abs(offsets) >= np.maximum(rounding, _ROUNDING_IN_OFFSETS * (abs(matrix) @ shifts)))
    rows = sparse.csr_array(sparse.diags_array(1.0 * ~is_noise) @ matrix @ change)
    factors = _row_factors(rows, offsets, groups, _largest(matrix) * is_noise)
    rows = sparse.csr_array(sparse.diags_array(factors) @ rows)
    rows.eliminate_zeros()
    cost = conic.cost @ change

    digest = hashlib.sha256(b"".join(a.tobytes() for a in (thetas[0], rows.data, offsets, cost))).hexdigest()
    slots = [
        slot or Slot(f"{digest[:24]}-{variable.id}", start, *extent)
        for variable, slot, start, extent in zip(request.variables, shared, places, extents, strict=True)
    ]
    added = replace(
        conic,
        size=earlier.size,
        matrix=rows,
        offsets=factors * offsets,
        quadratic=sparse.csr_array(change.T @ conic.quadratic @ change),
        cost=cost,
        slots=tuple(slot for slot, old in zip(slots, shared, strict=True) if not old),
        named=_named(handles, program.of_handles, sparse.csc_array(sparse.diags_array(factors) @ matrix)),
    )
    by_variable = [Reach(reaches.finest[columns], reaches.coarsest[columns]) for columns in program.of_variables]
    return Compiled(earlier.joined(added), added, slots, by_variable)


def _program(
    request: Request, thetas: Sequence[Array], extents: Sequence[Extent], shared: Sequence[Slot | None]
) -> _Program:
    with GLOBAL_STATE:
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
        data = _problem_data(cp.Problem(cp.Minimize(objective), rules + scaling.links + scaling.definitions))
        constant = float(data["param_prob"].apply_parameters()[1])

    matrix, offsets = sparse.csr_array(data["A"]), np.array(data["b"], dtype=float)
    width, starts, count = matrix.shape[1], data["param_prob"].var_id_to_col, len(request.constraints)
    quadratic = sparse.csr_array(data["P"] if data.get("P") is not None else (width, width))
    if not np.isfinite(np.concatenate([matrix.data, offsets, quadratic.data, data["c"], [constant]])).all():
        raise ValueError("The constraints or the penalty hold NaN or infinite values; leave those entries out.")
    owners = _owners(data, rules[:count], rules)
    conic = Amendment(width, matrix, offsets, _cones(data), owners, count, quadratic, data["c"], constant)
    of_handles, of_variables = ([starts[v.id] + np.arange(v.size) for v in group] for group in (moves, frees))
    return _Program(conic, of_handles, of_variables, is_scaled=not scaling.links)


def _problem_data(problem: Any) -> dict[str, Any]:
    import clarabel  # noqa: F401  (cvxpy would import it outside the lock)
    import cvxpy as cp
    from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import CLARABEL

    data = problem.get_problem_data("CLARABEL")[0]
    if not getattr(data["dims"], "pnd", None):
        return dict(data)
    # An amendment has only power cones of three entries. cvxpy splits longer ones for a solver that lacks them.
    cones = [cone for cone in CLARABEL.SUPPORTED_CONSTRAINTS if cone is not cp.PowConeND]
    solver = type("ShortCones", (CLARABEL,), {"SUPPORTED_CONSTRAINTS": cones, "name": lambda _: "SHORT_CONES"})
    return dict(problem.get_problem_data(solver())[0])


def _cones(data: dict[str, Any]) -> tuple[Cone, ...]:
    dims = data["dims"]
    cones = [Cone("zero", dims.zero), Cone("nonnegative", dims.nonneg)]
    cones += [Cone("second order", count) for count in dims.soc]
    cones += [Cone("semidefinite", side * (side + 1) // 2) for side in dims.psd]
    cones += [Cone("exponential", 3 * dims.exp), Cone("power", 3 * len(dims.p3d), tuple(map(float, dims.p3d)))]
    if sum(cone.size for cone in cones) != len(data["b"]):
        raise ValueError("cvxpy wrote the request with a kind of cone that a refit does not know; use other atoms.")
    return tuple(cone for cone in cones if cone.size)


def _change_of_columns(
    program: _Program, handles: Sequence[Handle], shared: Sequence[Slot | None], earlier: Amendment
) -> tuple[sparse.csr_array, list[int]]:
    """Return the matrix that takes the amendment's x to cvxpy's, and where in x each of the user's variables starts."""
    conic, of_handles, of_variables, _ = program
    is_new = (np.diff(sparse.csc_array(sparse.vstack([conic.matrix, conic.quadratic])).indptr) > 0) | (conic.cost != 0)
    target = np.full(conic.width, -1)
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


def _row_factors(matrix: sparse.csr_array, offsets: Array, group: Array, cancelled: Array) -> Array:
    """Return the factor that brings each row's numbers to order one. The rows of one cone share a factor."""
    sizes, largest = np.zeros(len(group)), _largest(matrix)
    is_plain = (np.bincount(group)[group] == 1) & (largest > 0)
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
