"""Remedies for designs that barely determine some direction, such as a gap in x under a tiny penalty."""

from dataclasses import replace

import numpy as np

from xqcvx._types import Array
from xqcvx.basis.rows import SparseRows
from xqcvx.problems.certificate import GAP_TOLERANCE
from xqcvx.problems.quantile import Dual, QuantileProblem
from xqcvx.solvers.screening import WorkingSetSolver

_MOST_ADJUSTED_ROWS = 5000
_MAGNIFICATION = 1e5


def solve_whitened(
    solver: WorkingSetSolver, problem: QuantileProblem, start: Array, pooled: Array, pooled_response: Array
) -> tuple[Array, Dual]:
    """Run a solver in coordinates where the columns are orthonormal, which gives up sparsity."""
    data = problem.rows @ problem.transform
    # However faint an l1 row is, it may be all that holds some direction, which must then be kept.
    lengths = np.abs(problem.lasso).max(axis=1, keepdims=True, initial=1e-300)
    lasso = problem.lasso / lengths * np.maximum(lengths, 1e-7)
    change, ridge, _ = whitening(np.vstack([data, lasso, problem.constraints, pooled]), problem.ridge)
    return _solve_in(change, ridge, solver, problem, pooled, pooled_response)


def solve_aligned(
    solver: WorkingSetSolver, problem: QuantileProblem, start: Array, pooled: Array, pooled_response: Array
) -> tuple[Array, Dual]:
    """Run a solver twice on a whitened problem, the second time with axes along the rows that were active.

    In the normal equations those rows otherwise swamp the directions that they leave free.
    """
    theta, dual = solver(problem, start, pooled, pooled_response)
    lengths = np.abs(problem.lasso).max(axis=1, keepdims=True, initial=1e-300)
    rows = np.vstack([problem.rows @ problem.transform, problem.lasso / lengths, problem.constraints, pooled])
    bounds = np.broadcast_to(problem.bounds, len(problem.constraints))
    targets = np.concatenate([problem.response, np.zeros(len(lengths)), bounds, pooled_response])
    distances = np.abs(targets - rows @ theta)
    if not np.isfinite(distances).all():
        return theta, dual
    change, ridge, _ = whitening(rows / np.clip(distances, 1e-5, 1.0)[:, None], problem.ridge, 1e-15)
    return _solve_in(change, ridge, solver, problem, pooled, pooled_response)


def _solve_in(
    change: Array, ridge: Array, solver: WorkingSetSolver, problem: QuantileProblem, pooled: Array, response: Array
) -> tuple[Array, Dual]:
    """Run a solver in the coordinates of a whitening."""
    data, size = problem.rows @ problem.transform, len(ridge)
    whitened = replace(
        problem,
        rows=SparseRows(np.tile(np.arange(size), (len(data), 1)), data @ change, size),
        transform=np.eye(size),
        ridge=ridge,
        lasso=problem.lasso @ change,
        constraints=problem.constraints @ change,
    )
    theta, dual = solver(whitened, np.zeros(size), pooled @ change, response)
    return change @ theta, dual


def solve_magnified(
    solver: WorkingSetSolver, problem: QuantileProblem, start: Array, pooled: Array, pooled_response: Array
) -> tuple[Array, Dual]:
    """Run a solver on a multiple of the objective, which lifts a near-interpolating fit's above its tolerances."""
    c = _MAGNIFICATION
    magnified = replace(problem, weights=c * problem.weights, ridge=c * problem.ridge, lasso=c * problem.lasso)
    theta, dual = solver(magnified, start, c * pooled, c * pooled_response)
    return theta, Dual(dual.data / c, dual.lasso, dual.constraints / c)


def whitening(rows: Array, ridge: Array, tolerance: float = 1e-11) -> tuple[Array, Array, Array]:
    """A change of variables that makes rows and ridge together orthonormal, and the new ridge.

    Also the directions left out, whose singular values are below `tolerance` of the largest.
    """
    stacked = np.vstack([rows, np.diag(np.sqrt(ridge))])
    norms = np.maximum(np.linalg.norm(stacked, axis=0), 1.0)
    _, singular, rotation = np.linalg.svd(stacked / norms, full_matrices=False)
    kept = singular > tolerance * singular[0]
    change = rotation[kept].T / singular[kept] / norms[:, None]
    dropped = np.linalg.qr(rotation[~kept].T / norms[:, None]).Q
    _, root, rotation = np.linalg.svd(np.sqrt(ridge)[:, None] * change, full_matrices=False)
    return change @ rotation.T, root**2, dropped


def polish_dual(problem: QuantileProblem, theta: Array, dual: Dual, held: Array | bool = False) -> Dual:
    """Restore stationarity by moving each multiplier in proportion to its slack inside its bounds.

    Solvers often find theta far more accurately than the multipliers. Any dual point gives a valid
    bound, so this can sharpen a certificate but not falsify it. The multipliers of `held` constraints stay as they are.
    """
    above, below = problem.slopes()
    data, signs = np.clip(dual.data, -below, above), np.clip(dual.lasso, -1, 1)
    multipliers = np.maximum(dual.constraints, 0)
    # A ridge may keep the share of the dual residual that costs a small part of the tolerance.
    absorbed = np.diag(np.sqrt(problem.ridge * GAP_TOLERANCE * problem.objective(theta)))
    for _ in range(3):
        slack = np.minimum(above - data, below + data)
        movable = np.argsort(slack)[-_MOST_ADJUSTED_ROWS:]
        slacks = np.concatenate([slack[movable], 1 - np.abs(signs), np.where(held, 0.0, multipliers)])
        rows = np.vstack([problem.rows.take(movable) @ problem.transform, problem.lasso, problem.constraints])
        dual_residual = problem.dual_residual(theta, Dual(data, signs, multipliers))
        system = np.vstack([slacks[:, None] * rows, absorbed])
        norms = np.maximum(np.linalg.norm(system, axis=0), 1e-300)
        shares = np.linalg.lstsq((system / norms).T, -dual_residual / norms, rcond=1e-14)[0][: len(slacks)]
        moves = np.split(slacks * np.clip(shares, -1, 1), [len(movable), len(movable) + len(signs)])
        data[movable] += moves[0]
        signs, multipliers = signs + moves[1], multipliers + moves[2]
    return Dual(data, signs, multipliers)
