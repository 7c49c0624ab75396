"""From a user's cvxpy constraints and penalty to an `Amendment`."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from xqcvx._runtime import GLOBAL_STATE
from xqcvx._types import Array
from xqcvx.problems.amendment import Amendment, Cone

_ROUNDING = 1e-13  # of the curve's unit


def compile_amendment(
    variable: Any, scales: Array, constraints: Sequence[Any], penalty: Any, curve_unit: float
) -> tuple[Amendment, Callable[[Array], None]]:
    """theta is scales * variable. The expressions must be convex, and `curve_unit` is the size of their terms.

    Also a function that gives the expressions' variables their values at some x of the amendment.
    """
    with GLOBAL_STATE:
        import clarabel  # noqa: F401  (cvxpy would import it outside the lock)
        import cvxpy as cp

        # cvxpy replaces a variable that has attributes, so each is read from a plain copy.
        theirs = {v.id: v for part in (*constraints, penalty) for v in part.variables() if v.id != variable.id}
        copies = [(own, cp.Variable(own.shape)) for own in theirs.values()]
        # The idle term keeps the variable in the problem, whatever the user wrote.
        problem = cp.Problem(cp.Minimize(penalty + 0 * cp.sum(variable)), [*constraints, *(a == b for a, b in copies)])
        data = problem.get_problem_data("CLARABEL")[0]
        constant = float(data["param_prob"].apply_parameters()[1])

    dims, size, width = data["dims"], len(scales), len(data["c"])
    cones = [Cone("zero", dims.zero), Cone("nonnegative", dims.nonneg)]
    cones += [Cone("second order", count) for count in dims.soc]
    cones += [Cone("semidefinite", side * (side + 1) // 2) for side in dims.psd]
    cones += [Cone("exponential", 3 * dims.exp), Cone("power", 3 * len(dims.p3d), tuple(map(float, dims.p3d)))]
    if sum(cone.size for cone in cones) != len(data["b"]):
        raise ValueError("Power cones of more than three entries are not supported; use the atom's default form.")

    starts = data["param_prob"].var_id_to_col
    mine = starts[variable.id] + np.arange(size)
    order = np.concatenate([mine, np.setdiff1d(np.arange(width), mine)])
    change = sparse.csr_array((np.append(1 / scales, np.ones(width - size)), (order, np.arange(width))))
    quadratic = sparse.csr_array(data["P"] if data.get("P") is not None else (width, width))
    amendment = Amendment(
        size,
        sparse.csr_array(sparse.csr_array(data["A"]) @ change),
        np.array(data["b"], dtype=float),
        tuple(cone for cone in cones if cone.size),
        _owners(data["param_prob"].constraints, constraints, dims.psd),
        len(constraints),
        sparse.csr_array(change.T @ quadratic @ change),
        data["c"] @ change,
        constant,
    )
    numbers = amendment.matrix.data, amendment.offsets, amendment.quadratic.data, amendment.cost, [constant]
    if not np.isfinite(np.concatenate(numbers)).all():
        raise ValueError("The constraints or the penalty hold NaN or infinite values; leave those entries out.")
    amendment, sizes = _balanced(amendment, curve_unit)

    def assign(x: Array) -> None:
        values = change @ (sizes * x)
        for own, plain in [(variable, variable), *copies]:
            own.project_and_assign(values[starts[plain.id] :][: own.size].reshape(own.shape, order="F"))

    return amendment, assign


def _owners(reduced: Sequence[Any], given: Sequence[Any], sides: Sequence[int]) -> Array:
    """cvxpy's reductions keep each constraint's id, but for a semidefinite one's, which keep their order."""
    numbers = {rule.id: number for number, rule in enumerate(given)}
    waiting = [number for number, rule in enumerate(given) if "PSD" in type(rule).__name__]
    owners, remaining = [], list(sides)
    for rule in reduced:
        if "PSD" in type(rule).__name__:
            side = remaining.pop(0)
            owners += [waiting.pop(0) if len(remaining) < len(waiting) else -1] * (side * (side + 1) // 2)
        else:
            owners += [numbers.get(rule.id, -1)] * rule.size
    return np.array(owners, dtype=np.int64)


def _balanced(amendment: Amendment, curve_unit: float) -> tuple[Amendment, Array]:
    """Undo the user's units. Outwards from theta, each cone and then each further variable is scaled to order one.

    Also the size that each variable had.
    """
    matrix, size = amendment.matrix.copy(), amendment.size
    widths = {"zero": 1, "nonnegative": 1, "exponential": 3, "power": 3}
    sizes = [[width := widths.get(c.kind, c.size)] * (c.size // width) for c in amendment.cones]
    group = np.repeat(np.arange(sum(map(len, sizes))), np.concatenate([[], *sizes]).astype(int))
    if len(group) == 0:
        return amendment, np.ones(matrix.shape[1])

    def largest(part: sparse.csr_array, axis: int) -> Array:
        return np.ravel(abs(part).max(axis=axis).toarray())

    # A row such as the second difference of a straight line holds only rounding error, which must not be blown up.
    is_noise = largest(matrix, 1) < _ROUNDING * curve_unit
    matrix = sparse.diags_array(~is_noise * 1.0) @ matrix
    offsets = np.where(is_noise & (np.abs(amendment.offsets) < 1e3 * _ROUNDING * curve_unit), 0.0, amendment.offsets)

    columns, rows = (np.arange(matrix.shape[1]) < size) * 1.0, np.zeros(len(group))
    for _ in range(20):
        by_group = np.zeros(group[-1] + 1)
        np.maximum.at(by_group, group, largest(matrix @ sparse.diags_array(columns), 1))
        if not (reached := (rows == 0) & (by_group[group] > 0)).any():
            break
        rows[reached] = 1 / by_group[group][reached]
        by_column = largest(sparse.diags_array(rows) @ matrix, 0)
        reached = (columns == 0) & (by_column > 0)
        columns[reached] = 1 / by_column[reached]
    rows, columns = np.where(rows > 0, rows, 1.0), np.where(columns > 0, columns, 1.0)
    across = sparse.diags_array(columns)
    matrix = sparse.csr_array(sparse.diags_array(rows) @ matrix @ across)
    matrix.eliminate_zeros()
    balanced = replace(
        amendment,
        matrix=matrix,
        offsets=rows * offsets,
        quadratic=sparse.csr_array(across @ amendment.quadratic @ across),
        cost=amendment.cost * columns,
    )
    return balanced, columns
