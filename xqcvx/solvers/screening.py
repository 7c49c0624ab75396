"""Exact solutions from a fraction of the rows (Portnoy and Koenker 1997).

Rows far from a first guess are pooled into one hinge for each side of the curve. Pooling can only
lower the objective, and leaves it unchanged where the pooled rows keep their signs. So a solution
at which they all do minimises the full problem; any that do not are put back and we solve again.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from xqcvx._runtime import compiled
from xqcvx._sequences import golden
from xqcvx._types import Array
from xqcvx.problems.quantile import Dual, QuantileProblem

WorkingSetSolver = Callable[[QuantileProblem, Array, Array, Array], tuple[Array, Dual]]

_BUCKETS = 256
_ROWS_PER_COEFFICIENT = 12  # below this, screening saves nothing


def solve_screened(
    problem: QuantileProblem, solver: WorkingSetSolver, start: Array | None = None
) -> tuple[Array, Dual, Array]:
    """theta, a dual point for all rows, and the residuals."""
    n, size = len(problem), len(problem.ridge)
    if n <= _ROWS_PER_COEFFICIENT * size * (4 if start is None else 1):
        return solve_whole(problem, solver, start)
    thinning = 1
    if start is None:
        # The sizes of the pilot and of the working set balance at about n^(2/3).
        thinning = int(np.clip((n / size) ** (1 / 3), 3, 12))
        pilot = problem.take(_spread_sample(n, n // thinning))
        start = solve_screened(replace(pilot, weights=pilot.weights * thinning), solver)[0]

    above, below = problem.slopes()
    first_residuals = problem.residuals(start)
    margin = 1.0
    side = sides(problem, first_residuals, margin, thinning)
    while True:
        kept = np.flatnonzero(side == 0)
        if len(kept) > 0.7 * n:
            return solve_whole(problem, solver, start)
        slopes = np.array([above * (side > 0), -below * (side < 0)])
        pooled = np.array([problem.rows.weighted_sum(row) for row in slopes]) @ problem.transform
        used = slopes.any(axis=1)
        theta, dual = solver(problem.take(kept), start, pooled[used], (slopes @ problem.response)[used])
        residuals = problem.residuals(theta)
        wrong = side * residuals < 0
        count = np.count_nonzero(wrong)
        if count == 0:
            multipliers = slopes.sum(axis=0)
            multipliers[kept] = dual.data
            return theta, replace(dual, data=multipliers), residuals
        if count > len(kept):
            margin *= 2.5
            side[sides(problem, first_residuals, margin, thinning) == 0] = 0
        else:
            side[wrong | (sides(problem, residuals, 0.5) == 0)] = 0
            start = theta


def solve_whole(
    problem: QuantileProblem, solver: WorkingSetSolver, start: Array | None = None
) -> tuple[Array, Dual, Array]:
    size = len(problem.ridge)
    theta, dual = solver(problem, np.zeros(size) if start is None else start, np.zeros((0, size)), np.zeros(0))
    return theta, dual, problem.residuals(theta)


def sides(problem: QuantileProblem, residuals: Array, margin: float, thinning: int = 1) -> Array:
    """+1 for rows safely above a guess, -1 for those safely below, and 0 for the working set.

    Rows are ranked among those that share a first column, so that regions where the response
    varies widely keep their share. The number kept follows the sampling error of the guess's rank.
    """
    strata = problem.rows.columns[:, 0]
    cells = np.empty(len(residuals), dtype=np.int64)
    counts = np.zeros(problem.rows.n_columns * 2 * _BUCKETS, dtype=np.int64)
    _count_by_distance(problem.rows.columns, residuals.view(np.int64), cells, counts)
    sizes = np.bincount(strata, minlength=problem.rows.n_columns)
    coefficients = max(1.0, len(problem.ridge) / np.count_nonzero(sizes))
    variance = np.max(problem.level * (1 - problem.level)) * sizes * thinning * coefficients
    side = np.empty(len(residuals))
    _mark_far(cells, counts, margin * (2.5 * np.sqrt(variance) + 3.0 * thinning * coefficients), side)
    return side


def _spread_sample(n: int, size: int) -> Array:
    """Rows at golden-ratio steps, which no period in the data can line up with."""
    return np.sort((golden(np.arange(size)) * n).astype(np.intp))


@compiled
def _count_by_distance(columns: Array, bits: Array, cells: Array, counts: Array) -> None:
    """A histogram of |residual| in quarter octaves, read from its bits, by stratum and sign."""
    for i in range(len(bits)):
        bucket = min(max(((bits[i] >> 50) & 0x1FFF) - 4 * (1023 - 30), 0), _BUCKETS - 1)
        cell = (2 * np.int64(columns[i, 0]) + (1 if bits[i] < 0 else 0)) * _BUCKETS + bucket
        cells[i] = cell
        counts[cell] += 1


@compiled
def _mark_far(cells: Array, counts: Array, quota: Array, side: Array) -> None:
    for half in range(2 * len(quota)):
        nearer = 0
        for cell in range(half * _BUCKETS, (half + 1) * _BUCKETS):
            count = counts[cell]
            counts[cell] = 0 if nearer < quota[half // 2] else 1 - 2 * (half % 2)
            nearer += count
    for i in range(len(cells)):
        side[i] = counts[cells[i]]
