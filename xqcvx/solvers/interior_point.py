"""A primal-dual interior-point method for sums of hinges plus a diagonal quadratic.

It minimises sum_i (above_i u_i + below_i v_i) + sum_j ridge_j theta_j^2 over u, v >= 0 with
a_i'theta + u_i - v_i = y_i. The rows a_i are many sparse ones (the data) and then a few dense ones.
Each of Mehrotra's predictor-corrector steps costs O(n) and one small Cholesky factorisation.
The loops are written out because Numba compiles them far sooner than array expressions.
"""

import numpy as np

from xqcvx._compiling import compiled_part
from xqcvx._runtime import compiled
from xqcvx._types import Array
from xqcvx.basis.rows import add_weighted_rows, fill_gram, multiply
from xqcvx.problems.quantile import Dual, QuantileProblem

NAME = "interior-point"
_MAX_STEPS = 200
_TARGET_GAP = 1e-12
_CONSTRAINT_SLOPE = 1e30  # a hinge this steep is a constraint


def solve_working_set(
    problem: QuantileProblem, start: Array, pooled: Array, pooled_response: Array, regularisation: float = 0.0
) -> tuple[Array, Dual]:
    """Solve the problem plus hinges max(0, pooled_response - pooled @ theta) for rows left out.

    A `regularisation` is a proximal term on the multipliers. It leaves the solution where it is, and bounds the
    weights in the normal equations, so that the steps can go on until the gap is rounding error.
    """
    n, n_lasso, n_constraints = len(problem), len(problem.lasso), len(problem.constraints)
    above, below = problem.slopes()
    # Scaling each l1 row to unit length and its slope to match lets it start like a data row.
    lengths = np.abs(problem.lasso).max(axis=1, initial=1e-300)
    dense = np.concatenate([problem.lasso / lengths[:, None], problem.constraints, pooled])
    rows = problem.rows
    bounds = np.broadcast_to(problem.bounds, n_constraints)
    response = np.concatenate([problem.response, np.zeros(n_lasso), bounds, pooled_response])
    theta, dual = np.array(start, dtype=float), np.zeros(len(response))
    size, width = len(theta), rows.n_columns
    _iterate(
        rows.columns,
        rows.values,
        np.require(problem.transform, float, ["C", "W"]),
        np.require(dense, float, ["C", "W"]),
        response,
        np.concatenate([above, lengths, np.full(n_constraints, _CONSTRAINT_SLOPE), np.ones(len(pooled))]),
        np.concatenate([below, lengths, np.zeros(n_constraints + len(pooled))]),
        np.array(problem.ridge, dtype=float),
        n,
        n + n_lasso + n_constraints,
        0.0 if regularisation else _TARGET_GAP,
        regularisation,
        theta,
        dual,
        np.empty((13, len(response))),
        np.empty((3, size)),
        np.empty(width),
        np.empty((width, width)),
        np.empty((width, size)),
        np.empty((size, size)),
    )
    multipliers = Dual(dual[:n], dual[n : n + n_lasso] / lengths, dual[n + n_lasso :][:n_constraints])
    return theta, multipliers


@compiled_part
def _apply(columns: Array, values: Array, transform: Array, dense: Array, theta: Array, b: Array, out: Array) -> None:
    """out = A theta."""
    for j in range(len(b)):
        total = 0.0
        for k in range(len(theta)):
            total += transform[j, k] * theta[k]
        b[j] = total
    multiply(columns, values, b, out, ())
    for i in range(len(dense)):
        total = 0.0
        for k in range(len(theta)):
            total += dense[i, k] * theta[k]
        out[len(values) + i] = total


@compiled_part
def _apply_transpose(
    columns: Array, values: Array, transform: Array, dense: Array, vector: Array, b: Array, out: Array
) -> None:
    """out = A' vector."""
    for j in range(len(b)):
        b[j] = 0.0
    add_weighted_rows(columns, values, vector, b, ())
    for k in range(len(out)):
        out[k] = 0.0
    for j in range(len(b)):
        for k in range(len(out)):
            out[k] += transform[j, k] * b[j]
    for i in range(len(dense)):
        for k in range(len(out)):
            out[k] += dense[i, k] * vector[len(values) + i]


@compiled_part
def _factorise(
    gram: Array, transform: Array, dense: Array, weights: Array, ridge: Array, half: Array, factor: Array
) -> None:
    """The lower Cholesky factor of A' diag(weights) A + 2 ridge, with its diagonal inverted."""
    width, size = transform.shape
    for j in range(width):
        for k in range(size):
            half[j, k] = 0.0
    for c in range(width):
        # A row of the transform is zero outside its own term's coordinates.
        first, last = 0, size
        while first < size and transform[c, first] == 0.0:
            first += 1
        while last > first and transform[c, last - 1] == 0.0:
            last -= 1
        row = transform[c, first:last]
        for j in range(width):
            entry = gram[c, j]
            if entry != 0.0:
                target = half[j, first:last]
                for k in range(len(row)):
                    target[k] += entry * row[k]
    first_dense = len(weights) - len(dense)
    for j in range(size):
        for k in range(size):
            factor[j, k] = 0.0
        for c in range(width):
            entry = transform[c, j]
            if entry != 0.0:
                for k in range(j + 1):
                    factor[j, k] += entry * half[c, k]
        for c in range(len(dense)):
            entry = dense[c, j] * weights[first_dense + c]
            if entry != 0.0:
                for k in range(j + 1):
                    factor[j, k] += entry * dense[c, k]
        factor[j, j] += 2.0 * ridge[j]
        for k in range(j + 1):
            total = 0.0
            for c in range(k):
                total += factor[j, c] * factor[k, c]
            pivot = factor[j, k] - total
            if k < j:
                factor[j, k] = pivot * factor[k, k]
            elif pivot > 1e-15 * factor[j, j]:
                factor[j, j] = 1.0 / np.sqrt(pivot)
            else:
                factor[j, j] = 0.0  # a direction that the rows do not determine stays where it is


@compiled_part
def _back_substitute(factor: Array, vector: Array) -> None:
    for j in range(len(vector)):
        total = 0.0
        for k in range(j):
            total += factor[j, k] * vector[k]
        vector[j] = (vector[j] - total) * factor[j, j]
    for j in range(len(vector) - 1, -1, -1):
        solved = vector[j] * factor[j, j]
        vector[j] = solved
        for k in range(j):
            vector[k] -= factor[j, k] * solved


@compiled
def _iterate(
    columns: Array,
    values: Array,
    transform: Array,
    dense: Array,
    y: Array,
    above: Array,
    below: Array,
    ridge: Array,
    n_data: int,
    first_pooled: int,
    target_gap: float,
    regularisation: float,
    best_theta: Array,
    best_dual: Array,
    by_row: Array,
    by_coordinate: Array,
    b: Array,
    gram: Array,
    half: Array,
    factor: Array,
) -> None:
    """Start from `best_theta`, and leave the iterate with the smallest gap there and in `best_dual`."""
    n, size = len(y), len(ridge)
    # s = above - dual and t = below + dual are the slacks that pair with u and v.
    u, v, s, t, dual = by_row[0], by_row[1], by_row[2], by_row[3], by_row[4]
    du, dv, da, weights = by_row[5], by_row[6], by_row[7], by_row[8]
    r, rhs, target_u, target_v = by_row[9], by_row[10], by_row[11], by_row[12]
    theta, step, dual_residual = by_coordinate[0], by_coordinate[1], by_coordinate[2]

    for k in range(size):
        theta[k] = best_theta[k]
    _apply(columns, values, transform, dense, theta, b, r)
    mu = 1e-8
    for i in range(n):
        r[i] = y[i] - r[i]
        if i < n_data:
            mu += (above[i] + below[i]) * abs(r[i]) * 0.3 / n_data
    for i in range(n):
        # The point of the central path at mu that has this residual.
        total = above[i] + below[i]
        z = abs(r[i]) * total / mu
        small = 2.0 * total / (2.0 + z + np.sqrt(4.0 + z * z))
        s[i] = small if r[i] > 0 else total - small
        t[i] = total - small if r[i] > 0 else small
        if n_data <= i < first_pooled:
            # Penalties and constraints may be very steep: start them with modest multipliers.
            t[i] = below[i] if below[i] > 0 else 1.0
            s[i] = above[i]
        u[i], v[i] = mu / s[i], mu / t[i]
        dual[i] = above[i] - s[i] if s[i] < t[i] else t[i] - below[i]
        if n_data <= i < first_pooled:
            u[i] += max(r[i], 0.0) if below[i] > 0 else 0.0
            v[i] += max(-r[i], 0.0)

    best, stalled = np.inf, 0
    for _ in range(_MAX_STEPS):
        objective = gap = complementarity = 0.0
        for i in range(n):
            if above[i] == _CONSTRAINT_SLOPE:
                gap += t[i] * abs(r[i]) + n * max(r[i] - 1e-12, 0.0)
            else:
                objective += above[i] * r[i] if r[i] > 0 else -below[i] * r[i]
                gap += s[i] * r[i] if r[i] > 0 else -t[i] * r[i]
            complementarity += u[i] * s[i] + v[i] * t[i]
            weights[i] = s[i] * t[i] / (u[i] * t[i] + v[i] * s[i] + regularisation * s[i] * t[i])
        _apply_transpose(columns, values, transform, dense, dual, b, dual_residual)
        radius = 1.0
        for k in range(size):
            radius = max(radius, 1.0 + abs(theta[k]))
        for k in range(size):
            dual_residual[k] -= 2.0 * ridge[k] * theta[k]
            objective += ridge[k] * theta[k] ** 2
            gap += min(abs(dual_residual[k]) * radius, dual_residual[k] ** 2 / (4.0 * ridge[k] + 1e-300))
        exhausted = complementarity < 1e-3 * min(best, 1e-7 * objective)
        stalled = stalled + 1 if exhausted and gap > 0.5 * best else 0
        if gap < best:
            best = gap
            for k in range(size):
                best_theta[k] = theta[k]
            for i in range(n):
                best_dual[i] = dual[i]
        if not gap > target_gap * (objective + 1e-4 * n) or stalled == 2:
            return

        fill_gram(columns, values, weights, gram, ())
        _factorise(gram, transform, dense, weights, ridge, half, factor)
        for i in range(n):
            target_u[i] = target_v[i] = 0.0
        length = 1.0
        for corrector in range(2):
            for i in range(n):
                rhs[i] = weights[i] * (r[i] - target_u[i] + target_v[i])
            _apply_transpose(columns, values, transform, dense, rhs, b, step)
            for k in range(size):
                step[k] += dual_residual[k]
            _back_substitute(factor, step)
            _apply(columns, values, transform, dense, step, b, da)
            inverse_length = 1e-3
            for i in range(n):
                da[i] = rhs[i] - weights[i] * da[i]
                du[i] = target_u[i] + u[i] * (da[i] / s[i] - 1.0)
                dv[i] = target_v[i] - v[i] * (da[i] / t[i] + 1.0)
                inverse_length = max(
                    inverse_length, max(max(-du[i] / u[i], -dv[i] / v[i]), max(da[i] / s[i], -da[i] / t[i]))
                )
            length = min(1.0, 0.995 / inverse_length)
            if corrector == 0:
                predicted = 0.0
                for i in range(n):
                    predicted += (u[i] + length * du[i]) * (s[i] - length * da[i])
                    predicted += (v[i] + length * dv[i]) * (t[i] + length * da[i])
                mu = min(predicted / complementarity, 1.0) ** 3 * complementarity / (2 * n)
                for i in range(n):
                    target_u[i] = (mu + length * du[i] * da[i]) / s[i]
                    target_v[i] = (mu - length * dv[i] * da[i]) / t[i]

        for k in range(size):
            theta[k] += length * step[k]
        _apply(columns, values, transform, dense, theta, b, r)
        for i in range(n):
            r[i] = y[i] - r[i]
            u[i] += length * du[i]
            v[i] += length * dv[i]
            dual[i] += length * da[i]
            s[i] -= length * da[i]
            t[i] += length * da[i]
