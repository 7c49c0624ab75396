"""Solutions whose coefficients are too large to certify in double precision.

A fit that nearly interpolates may need coefficients of 1e8, whose rounding error alone exceeds the
tolerance. The problem is restated, with products in extended precision, in coordinates where its
solution is of order one. It is solved and certified there, and the coefficients are rounded last.
"""

from dataclasses import replace

import numpy as np

from xqcvx._types import Array
from xqcvx.basis.rows import SparseRows
from xqcvx.problems.certificate import Certificate
from xqcvx.problems.quantile import Dual, QuantileProblem
from xqcvx.solvers.conditioning import polish_dual, whitening
from xqcvx.solvers.screening import WorkingSetSolver, solve_whole

_MOST_ENTRIES = 2_000_000  # of the design, which is dense here
_LARGEST_MOVE = 1e-4  # of a fitted value, when the coefficients are rounded
_RANK_TOLERANCES = (1e-11, 1e-11, 1e-11, 1e-13, 1e-13)


def is_small(problem: QuantileProblem) -> bool:
    return len(problem) * problem.rows.n_columns <= _MOST_ENTRIES


def has_faint_directions(problem: QuantileProblem) -> bool:
    """Whether the rows barely see some direction that no penalty holds, along which a minimiser may lie far off."""
    free = (problem.ridge < 1e-12) & (np.abs(problem.lasso).max(axis=0, initial=0.0) < 1e-6)
    if not free.any():
        return False
    transform = problem.transform[:, free]
    sizes = np.linalg.eigvalsh(transform.T @ problem.rows.gram(np.ones(len(problem))) @ transform)
    return bool(sizes[0] < 1e-12 * sizes[-1])


def solve_extended(problem: QuantileProblem, solver: WorkingSetSolver, name: str) -> tuple[Array, Dual, Certificate]:
    """The first certified solution, or else the last. Each round takes its scales from the one before."""
    leading, trailing = _split_product(problem.rows.to_csr().toarray(), problem.transform)
    lengths = np.abs(problem.lasso).max(axis=1, keepdims=True, initial=1e-300)
    theta = np.zeros(len(problem.ridge))
    for tolerance in _RANK_TOLERANCES:
        # Rows whose values are vast must not hold the coordinates to their own scale.
        margins = np.maximum(problem.margins(theta), 1.0)
        faintest = np.clip(1 / (1 + np.abs(theta).max()), 1e-10, 1e-7)
        lasso = problem.lasso / lengths * np.maximum(lengths, faintest)
        rows = np.vstack([leading + trailing, lasso, problem.constraints / margins[:, None]])
        change, ridge, dropped = whitening(rows, problem.ridge, tolerance)

        basis, size = np.hstack([change, dropped]), len(ridge)
        data = _product(leading, basis) + trailing @ basis
        lasso, constraints = _product(problem.lasso, basis), _product(problem.constraints, basis)
        restated = replace(
            problem,
            rows=SparseRows(np.tile(np.arange(size), (len(data), 1)), data[:, :size], size),
            transform=np.eye(size),
            ridge=ridge,
            lasso=lasso[:, :size],
            constraints=constraints[:, :size],
        )
        scaled = replace(restated, constraints=restated.constraints / margins[:, None], bounds=problem.bounds / margins)
        coordinates, dual, residuals = solve_whole(scaled, solver)
        if not np.isfinite(np.concatenate([coordinates, dual.data, dual.lasso, dual.constraints])).all():
            return theta, dual, problem.certify(theta, dual, name)
        theta = _product(change, coordinates[:, None])[:, 0]
        dual = polish_dual(restated, coordinates, replace(dual, constraints=dual.constraints / margins))

        # Directions too faint to keep are bounded over the usual box.
        gradient = dual.data @ data[:, size:] + dual.lasso @ lasso[:, size:] + dual.constraints @ constraints[:, size:]
        gradient -= 2 * (problem.ridge * theta) @ dropped
        unseen = (1 + np.abs(theta).max()) * float(np.abs(dropped @ gradient).sum())
        certificate = restated.certify(coordinates, dual, name, residuals, further_gap=unseen)
        if np.abs(problem.residuals(theta) - residuals).max() > _LARGEST_MOVE:
            certificate = replace(certificate, certified=False)
        if certificate.certified:
            break
    return theta, dual, certificate


def _product(left: Array, right: Array) -> Array:
    return np.add(*_split_product(left, right))


def _split_product(left: Array, right: Array) -> tuple[Array, Array]:
    """Two terms that add up to left @ right, with about a millionth of its usual rounding error.

    The leading bits of the factors multiply and add without any rounding (Ozaki's splitting).
    """
    bits = (53 - len(right).bit_length()) // 2

    def head(matrix: Array, axis: int) -> Array:
        exponents = np.frexp(np.abs(matrix).max(axis=axis, keepdims=True, initial=0.0))[1] - bits
        return np.ldexp(np.rint(np.ldexp(matrix, -exponents)), exponents)

    left_head, right_head = head(left, 1), head(right, 0)
    return left_head @ right_head, left_head @ (right - right_head) + (left - left_head) @ right
