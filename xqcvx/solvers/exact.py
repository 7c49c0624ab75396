"""Certified solutions of quantile problems, one at a time or along a ladder of levels."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from xqcvx._messages import Message
from xqcvx._runtime import parallel_map
from xqcvx._types import Array
from xqcvx.basis.rows import SparseRows
from xqcvx.exceptions import SolverError
from xqcvx.problems.certificate import GAP_TOLERANCE, Certificate, Solution
from xqcvx.problems.quantile import Dual, QuantileProblem
from xqcvx.solvers import clarabel, interior_point
from xqcvx.solvers.capping import solve_capped
from xqcvx.solvers.conditioning import polish_dual, solve_aligned, solve_magnified, solve_whitened
from xqcvx.solvers.extended import has_faint_directions, is_small, solve_extended
from xqcvx.solvers.screening import WorkingSetSolver, sides, solve_screened, solve_whole

_RUN_LENGTH = 32  # levels solved in sequence; fixed, so that results do not depend on n_jobs
_REGULARISATION = 1e-10
_FAR = 1e4  # in units of the response, which is of order one
_RETRY_SETTINGS: list[dict[str, Any]] = [
    {"static_regularization_constant": 1e-12},
    {"equilibrate_enable": False, "max_step_fraction": 0.9},
]
# The total weight over the least, past which a cap may help, and past which it is tried first.
_UNEVEN, _LOPSIDED = 1e4, 1e6
_Attempt = Callable[[], tuple[Array, Dual, Certificate]]


def solve(
    problem: QuantileProblem, solver: str = "auto", start: Array | None = None, *, uneven: bool | None = None
) -> Solution:
    """The certified minimiser.

    How far a row lies beyond the curve adds only a constant to the objective. A vast constant would
    swamp the relative tolerance, so far rows are drawn in for as long as they keep their side.
    `uneven` overrides the guess at whether the weights call for regularised steps.
    """
    uneven = _looks_uneven(problem) if uneven is None else uneven
    limit, largest = _FAR, max(problem.response.max(), -problem.response.min())
    while limit < largest:
        drawn_in = replace(problem, response=np.clip(problem.response, -limit, limit))
        solution, excess = _solve_weighted(drawn_in, solver, start, uneven), problem.response - drawn_in.response
        margins = np.sign(excess) * drawn_in.residuals(solution.theta)
        if margins[excess != 0].min() > limit / 2:
            objective = solution.certificate.objective + problem.loss(excess)
            return replace(solution, certificate=replace(solution.certificate, objective=objective))
        limit *= 100
    return _solve_weighted(problem, solver, start, uneven)


def _solve_weighted(problem: QuantileProblem, solver: str, start: Array | None, uneven: bool) -> Solution:
    """Solve the problem as it stands, or with a cap on rows that outweigh the others or the penalty."""
    failures: list[str] = []

    def direct() -> Solution:
        solution = _first_certified(problem, solver, start, uneven)[0]
        # If the rows are all but met, only the penalty decides between them, and it may have gone unseen.
        unseen = solution.certificate.relative_gap > GAP_TOLERANCE and problem.penalty(solution.theta) > 0
        return (attempt(capped_at_penalty) if unseen else None) or solution

    def capped(light: float) -> Solution:
        return solve_capped(problem, light, partial(_first_certified, solver=solver, start=None, uneven=True))

    def capped_at_rows() -> Solution | None:
        return capped(problem.least_weight) if problem.outweighs(_UNEVEN) else None

    def capped_at_penalty() -> Solution | None:
        strengths = np.append(problem.ridge, np.abs(problem.lasso).max(axis=1, initial=0.0))
        light = len(problem) * strengths.min(where=strengths > 0, initial=np.inf)
        return capped(light) if light < 1e-3 * problem.least_weight else None

    def attempt(route: Callable[[], Solution | None]) -> Solution | None:
        try:
            return route()
        except SolverError as error:
            failures.append(str(error))
            return None

    routes: list[Callable[[], Solution | None]] = [direct, capped_at_penalty]
    routes.insert(0 if uneven and problem.outweighs(_LOPSIDED) else 1, capped_at_rows)
    if solution := next(filter(None, map(attempt, routes)), None):
        return solution
    raise SolverError(
        f"The fit could not be certified: {'; '.join(dict.fromkeys([failures[0], failures[-1]]))}. "
        "The problem is badly conditioned; use "
        + Message("fewer segments, a lower degree or order, a larger lam,", "fewer --segments, a larger --lam,")
        + " or a narrower range of weights."
    )


def _looks_uneven(problem: QuantileProblem) -> bool:
    """A cheap guess at whether plain steps will lose digits. It only orders the routes."""
    sample = np.sort(problem.weights[:: len(problem) // 256 + 1])
    is_extreme = np.minimum(problem.level, 1 - problem.level).min() < 1e-7
    return bool(is_extreme or problem.weights.mean() > 200 * sample[len(sample) // 10])


def _first_certified(problem: QuantileProblem, solver: str, start: Array | None, uneven: bool) -> tuple[Solution, Dual]:
    """Try each route until one is certified on the full problem; raise if none is."""
    failures: list[str] = []
    for attempt in _attempts(problem, solver, start, uneven):
        try:
            theta, dual, certificate = attempt()
        except SolverError as error:
            failures.append(str(error))
            continue
        if certificate.certified:
            if solver != clarabel.NAME:
                theta, dual, certificate = _look_further(problem, theta, dual, certificate)
            if solver != clarabel.NAME and certificate.solver == clarabel.NAME:
                certificate = replace(certificate, fallback=failures[0])
            return Solution(theta, certificate), dual
        failures.append(f"{certificate.solver} stopped at a relative duality gap of {certificate.relative_gap:.1e}")
    raise SolverError("; ".join(dict.fromkeys([failures[0], failures[-1]])))


def _look_further(
    problem: QuantileProblem, theta: Array, dual: Dual, certificate: Certificate
) -> tuple[Array, Dual, Certificate]:
    """A better solution beyond the certificate's box, if there is one. A slope towards it leaves a trace in the gap."""
    if 1e-11 < certificate.relative_gap < 1 and is_small(problem) and has_faint_directions(problem):
        inner = partial(interior_point.solve_working_set, regularisation=_REGULARISATION)
        further = solve_extended(problem, inner, interior_point.NAME)
        bound = (certificate.objective - certificate.duality_gap) * (1 - GAP_TOLERANCE)
        if further[2].certified and further[2].objective < bound:
            return further
    return theta, dual, certificate


def _attempts(problem: QuantileProblem, solver: str, start: Array | None, uneven: bool) -> Iterator[_Attempt]:
    def route(name: str, method: Callable[..., Any], inner: WorkingSetSolver, guess: Array | None = None) -> _Attempt:
        return lambda: _certify(problem, name, *method(problem, inner, guess))

    if solver != clarabel.NAME:
        name = interior_point.NAME
        plain = interior_point.solve_working_set
        regularised = partial(plain, regularisation=_REGULARISATION)
        variants: list[WorkingSetSolver] = [plain, regularised]
        variants += [partial(solve_aligned, variant) for variant in variants]
        yield route(name, solve_screened, regularised if uneven else plain, start)
        yield route(name, solve_whole, regularised)
        yield from (route(name, solve_screened, partial(solve_whitened, variant)) for variant in variants)
        if is_small(problem):
            yield from (partial(solve_extended, problem, variant, name) for variant in variants)
    name = clarabel.NAME
    yield route(name, solve_screened, clarabel.solve_working_set, start)
    for settings in _RETRY_SETTINGS:
        tuned = partial(clarabel.solve_working_set, **settings)
        yield route(name, solve_screened, partial(solve_whitened, tuned))
        yield route(name, solve_whole, tuned)
        yield route(name, solve_screened, partial(solve_whitened, partial(solve_magnified, tuned)))
    if is_small(problem):
        yield partial(solve_extended, problem, partial(clarabel.solve_working_set, **_RETRY_SETTINGS[0]), name)


def _certify(
    problem: QuantileProblem, name: str, theta: Array, dual: Dual, residuals: Array
) -> tuple[Array, Dual, Certificate]:
    certificate = problem.certify(theta, dual, name, residuals)
    if not certificate.certified and np.isfinite(certificate.objective + certificate.duality_gap):
        dual = polish_dual(problem, theta, dual)
        certificate = problem.certify(theta, dual, name, residuals)
    return theta, dual, certificate


def solve_path(
    problems: list[QuantileProblem], solver: str, start: Array | None = None, *, uneven: bool | None = None
) -> list[Solution]:
    """Solve neighbouring problems in turn, each screened round the solution of the one before."""
    solutions = []
    for problem in problems:
        solutions.append(solve(problem, solver, start, uneven=uneven))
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
    # A mean row would lose its light members to rounding, and hide how light they are.
    merged &= full.weights.max() < _LOPSIDED * full.weights.min() or not replace(full, level=0.5).outweighs(_UNEVEN)
    while True:
        small = _merge(full, merged)
        reduced = [
            replace(problem, rows=small.rows, response=small.response, weights=small.weights) for problem in problems
        ]
        runs = [reduced[i : i + _RUN_LENGTH] for i in range(0, len(reduced), _RUN_LENGTH)]
        # Mean rows are heavy, but lie far from the curves, where weight does no harm.
        work = partial(solve_path, solver=solver, uneven=_looks_uneven(problems[-1]))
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
