"""Certified solutions of quantile problems, one at a time or along a ladder of levels."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from xqcvx._runtime import parallel_map
from xqcvx._types import Array
from xqcvx.basis.rows import SparseRows
from xqcvx.exceptions import SolverError
from xqcvx.problems.certificate import Solution
from xqcvx.problems.quantile import Dual, QuantileProblem
from xqcvx.solvers import clarabel, interior_point
from xqcvx.solvers.conditioning import polish_dual, solve_magnified, solve_whitened
from xqcvx.solvers.screening import sides, solve_screened, solve_whole

_RUN_LENGTH = 32  # levels solved in sequence; fixed, so that results do not depend on n_jobs
_FAR = 1e4  # in units of the response, which is of order one
_RETRY_SETTINGS: list[dict[str, Any]] = [
    {"static_regularization_constant": 1e-12},
    {"equilibrate_enable": False, "max_step_fraction": 0.9},
]
_Attempt = tuple[str, Callable[[], tuple[Array, Dual, Array]]]


def solve(problem: QuantileProblem, solver: str = "auto", start: Array | None = None) -> Solution:
    """The certified minimiser.

    How far a row lies beyond the curve adds only a constant to the objective. A vast constant would
    swamp the relative tolerance, so far rows are drawn in for as long as they keep their side.
    """
    limit, largest = _FAR, max(problem.response.max(), -problem.response.min())
    while limit < largest:
        drawn_in = replace(problem, response=np.clip(problem.response, -limit, limit))
        solution, excess = _first_certified(drawn_in, solver, start), problem.response - drawn_in.response
        margins = np.sign(excess) * drawn_in.residuals(solution.theta)
        if margins[excess != 0].min() > limit / 2:
            objective = solution.certificate.objective + problem.loss(excess)
            return replace(solution, certificate=replace(solution.certificate, objective=objective))
        limit *= 100
    return _first_certified(problem, solver, start)


def _first_certified(problem: QuantileProblem, solver: str, start: Array | None) -> Solution:
    """Try each route until one is certified on the full problem; raise if none is."""
    failures: list[str] = []
    for name, attempt in _attempts(problem, solver, start):
        try:
            theta, dual, residuals = attempt()
        except SolverError as error:
            failures.append(str(error))
            continue
        certificate = problem.certify(theta, dual, name, residuals)
        if not certificate.certified and np.isfinite(certificate.objective + certificate.duality_gap):
            certificate = problem.certify(theta, polish_dual(problem, theta, dual), name, residuals)
        if certificate.certified:
            if solver != clarabel.NAME and name == clarabel.NAME:
                certificate = replace(certificate, fallback=failures[0])
            return Solution(theta, certificate)
        failures.append(f"{name} stopped at a relative duality gap of {certificate.relative_gap:.1e}")
    raise SolverError(
        f"The fit could not be certified: {'; '.join(dict.fromkeys([failures[0], failures[-1]]))}. "
        "The problem is badly conditioned; use fewer segments, a lower degree or order, or a less extreme lam."
    )


def _attempts(problem: QuantileProblem, solver: str, start: Array | None) -> Iterator[_Attempt]:
    if solver != clarabel.NAME:
        yield interior_point.NAME, partial(solve_screened, problem, interior_point.solve_working_set, start)
        yield interior_point.NAME, partial(solve_whole, problem, interior_point.solve_working_set)
        whitened = partial(solve_whitened, interior_point.solve_working_set)
        yield interior_point.NAME, partial(solve_screened, problem, whitened)
    yield clarabel.NAME, partial(solve_screened, problem, clarabel.solve_working_set, start)
    for settings in _RETRY_SETTINGS:
        tuned = partial(clarabel.solve_working_set, **settings)
        yield clarabel.NAME, partial(solve_screened, problem, partial(solve_whitened, tuned))
        yield clarabel.NAME, partial(solve_whole, problem, tuned)
        yield clarabel.NAME, partial(solve_screened, problem, partial(solve_whitened, partial(solve_magnified, tuned)))


def solve_path(problems: list[QuantileProblem], solver: str, start: Array | None = None) -> list[Solution]:
    """Solve neighbouring problems in turn, each screened round the solution of the one before."""
    solutions = []
    for problem in problems:
        solutions.append(solve(problem, solver, start))
        start = solutions[-1].theta
    return solutions


def solve_ladder(problems: list[QuantileProblem], solver: str, n_jobs: int | None = None) -> list[Solution]:
    """Solve problems on the same rows at rising levels, passing over all rows only a few times.

    Rows well below the lowest curve are merged into a few average rows. While they stay below every
    curve the merged problem has the full one's objective and dual bound, so its certificate carries over.
    """
    full = problems[0]
    lowest = solve(full, solver)
    merged = sides(full, full.residuals(lowest.theta), margin=4.0) < 0
    while True:
        small = _merge(full, merged)
        reduced = [
            replace(problem, rows=small.rows, response=small.response, weights=small.weights) for problem in problems
        ]
        runs = [reduced[i : i + _RUN_LENGTH] for i in range(0, len(reduced), _RUN_LENGTH)]
        work = partial(solve_path, solver=solver)
        solutions = [solution for run in parallel_map(work, runs, n_jobs, "ladder") for solution in run]
        if len(small) == len(full):
            return solutions
        crossed = _not_below(full, merged, np.array([solution.theta for solution in solutions]))
        if len(crossed) == 0:
            break
        merged[crossed] = False
    hidden = len(full) - len(small)
    return [replace(s, certificate=replace(s.certificate, n_below=s.certificate.n_below + hidden)) for s in solutions]


def _merge(problem: QuantileProblem, merged: Array) -> QuantileProblem:
    """Replace the marked rows by one weighted mean row for each pattern of non-zeros."""
    rows = problem.rows.take(np.flatnonzero(merged))
    pattern = rows.columns[:, 0].astype(np.intp)
    templates = np.zeros((rows.n_columns, rows.columns.shape[1]), dtype=np.uint32)
    templates[pattern] = rows.columns
    if len(rows) < len(problem) / 2 or (templates[pattern] != rows.columns).any():
        return problem  # with several terms nearly every row has a pattern of its own
    weights = problem.weights[merged]
    totals = np.bincount(pattern, weights, rows.n_columns)
    used = totals > 0

    def mean(values: Array) -> Array:
        return np.bincount(pattern, weights * values, rows.n_columns)[used] / totals[used]

    kept = problem.take(np.flatnonzero(~merged))
    values = np.vstack([kept.rows.values, np.column_stack([mean(column) for column in rows.values.T])])
    return replace(
        kept,
        rows=SparseRows(np.vstack([kept.rows.columns, templates[used]]), values, rows.n_columns),
        response=np.concatenate([kept.response, mean(problem.response[merged])]),
        weights=np.concatenate([kept.weights, totals[used]]),
    )


def _not_below(problem: QuantileProblem, merged: Array, thetas: Array) -> Array:
    """The merged rows that are not clearly below every curve."""
    coefficients = problem.transform @ thetas.T
    # A row with no negative entry lies above its product with the smallest coefficients.
    floor = problem.rows @ coefficients.min(axis=1)
    unproven = (problem.response > floor - 1e-5) | (problem.rows.values.min() < 0)
    suspects = np.flatnonzero(merged & unproven)
    crossed = [
        chunk[problem.response[chunk] > (problem.rows.take(chunk) @ coefficients).min(axis=1) - 1e-5]
        for chunk in np.array_split(suspects, len(suspects) // 10_000 + 1)
    ]
    return np.concatenate(crossed)
