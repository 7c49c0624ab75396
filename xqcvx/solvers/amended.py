"""Certified solutions of problems that a user has amended."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import linalg, sparse

from xqcvx._runtime import GLOBAL_STATE, parallel_map
from xqcvx._types import Array
from xqcvx.exceptions import SolverError
from xqcvx.problems.amendment import Amendment
from xqcvx.problems.certificate import GAP_TOLERANCE, Certificate, Solution, stationarity_gap
from xqcvx.problems.quantile import FAR, Dual, QuantileProblem, far_hinges, on_curve_tolerance
from xqcvx.problems.smooth import SmoothProblem
from xqcvx.solvers import clarabel, newton
from xqcvx.solvers.conditioning import polish_dual
from xqcvx.solvers.exact import solve
from xqcvx.solvers.feasibility import is_infeasible
from xqcvx.solvers.heavy import AmendedSolution, solve_with_cap
from xqcvx.solvers.presolve import presolved
from xqcvx.solvers.projection import FEASIBILITY, Projection
from xqcvx.solvers.screening import sides

_WHOLE = 3000  # rows in all the problems; with fewer, screening saves nothing
_CLOSE_MARGIN = 0.3  # the margin of screening round a guess that is nearly the solution
_MOST_STEPS = 60
_RUNAWAY = 1e9  # x is scaled to be of order one
_MOST_GAP, _ROUNDING = 1e-5, 1e-16  # as shares of the rows' weight, and of the penalty
_WELL_INSIDE = 1e-9  # a solution that breaks a constraint by more is kept only if no attempt does better


class Unfinished(SolverError):
    """A solve that could not be certified. Its `x` may still show how large the solution is."""

    x: Array | None = None


def own_constraints(problems: Sequence[QuantileProblem | SmoothProblem]) -> sparse.csr_array:
    """Return the matrix C for which the problems' own constraints are C @ theta >= 0, in their thetas end to end."""
    return sparse.csr_array(
        sparse.block_diag([getattr(p, "constraints", np.zeros((0, len(p.ridge)))) for p in problems])
    )


def solve_amended(
    problems: Sequence[QuantileProblem], amendment: Amendment, solver: str, starts: Sequence[Array], n_jobs: int | None
) -> AmendedSolution:
    """The amendment is in the problems' thetas, end to end. Any that it does not link are solved apart."""
    spans = [slice(*pair) for pair in pairwise(np.cumsum([0, *map(len, starts)]))]
    amendment = presolved(amendment)
    if amendment.is_affine:
        rows, bounds = amendment.inequalities
        touched = np.array([np.diff(rows[:, span].indptr) > 0 for span in spans])
        if touched.sum(axis=0).max(initial=0) <= 1:
            parts = [
                _constrained(problem, rows[np.flatnonzero(mine)][:, span].toarray(), bounds[mine])
                for problem, span, mine in zip(problems, spans, touched, strict=True)
            ]
            try:
                found = parallel_map(lambda j: solve(parts[j], solver, starts[j]), range(len(parts)), n_jobs, "refit")
            except SolverError as error:
                raise SolverError(f"{error} Or the constraints may leave no room; relax any that touch.") from None
            return AmendedSolution(found, np.concatenate([solution.theta for solution in found]))

    def together(amendment: Amendment) -> AmendedSolution:
        failures, found = [], []
        guesses, margin = starts, 2.0 if sum(map(len, problems)) > _WHOLE else np.inf
        for settings in clarabel.ATTEMPTS:
            try:
                found.append(_solve_together(problems, amendment, guesses, margin, spans, settings))
            except SolverError as error:
                failures.append(error)
                if isinstance(error, Unfinished) and error.x is not None and np.isfinite(error.x).all():
                    # Clarabel stalls less on few rows, and an unfinished solve shows which rows matter.
                    guesses, margin = [error.x[span] for span in spans], _CLOSE_MARGIN
                elif len(failures) > 2:
                    margin = _CLOSE_MARGIN
            if found and amendment.slack(found[-1].x).min(initial=0.0) > -_WELL_INSIDE:
                break
        if not found:
            raise _failure(max(failures, key=lambda error: isinstance(error, Unfinished)))
        return max(found, key=lambda solution: amendment.slack(solution.x).min(initial=0.0))

    weight = sum(problem.weights.sum() for problem in problems)
    return solve_with_cap(amendment, weight, own_constraints(problems), together)


def _failure(error: Exception | None) -> Exception:
    if "DualInfeasible" in str(error):
        return ValueError("The extra penalty lets the objective fall without end; bound it below, or weigh it less.")
    return unfinished(
        f"The refit could not be certified: {error}. Check that the constraints leave some room and that the "
        "penalty's weight is of the order of the objective, or state them as affine constraints.",
        getattr(error, "x", None),
    )


def unfinished(reason: str, x: Array | None) -> Unfinished:
    failure = Unfinished(reason)
    failure.x = x
    return failure


def _constrained(problem: QuantileProblem, rows: Array, bounds: Array) -> QuantileProblem:
    own = np.broadcast_to(problem.bounds, len(problem.constraints))
    return replace(problem, constraints=np.vstack([problem.constraints, rows]), bounds=np.concatenate([own, bounds]))


def _solve_together(
    problems: Sequence[QuantileProblem],
    amendment: Amendment,
    starts: Sequence[Array],
    margin: float,
    spans: list[slice],
    settings: dict[str, Any],
) -> AmendedSolution:
    """By Clarabel, on working sets that grow as in screening.py until every row left out keeps its side."""
    pooled = [sides(p, p.residuals(start), margin) for p, start in zip(problems, starts, strict=True)]
    units = [problem.unit_of(start) for problem, start in zip(problems, starts, strict=True)]
    while True:
        try:
            x, duals, multipliers, outcome = _solve_working_sets(problems, amendment, pooled, units, spans, settings)
        except clarabel.NoSolution as error:
            # Pooling weakens the objective, which may be all that let a penalty run away.
            if "DualInfeasible" not in str(error) or not any(side.any() for side in pooled):
                raise
            pooled = [0 * side for side in pooled]
            continue
        residuals = [problem.residuals(x[span]) for problem, span in zip(problems, spans, strict=True)]
        if not any((side * r < 0).any() for side, r in zip(pooled, residuals, strict=True)):
            break
        for problem, side, r in zip(problems, pooled, residuals, strict=True):
            side[(side * r < 0) | (sides(problem, r, 1.0) == 0)] = 0

    # The start may be a failed attempt that ran away, so the solution is judged by its own size.
    thetas = [x[span] for span in spans]
    units = [problem.unit_of(theta) for problem, theta in zip(problems, thetas, strict=True)]
    slack = [amendment.slack(x), *(p.margins(t) / u for p, t, u in zip(problems, thetas, units, strict=True))]
    if np.concatenate(slack).min(initial=0.0) < -FEASIBILITY:
        raise unfinished(f"Clarabel stopped outside the constraints (status {outcome.status})", x)
    certificates = _own_certificates(problems, amendment, x, spans, duals, multipliers) if amendment.is_affine else None
    if not (certificates and all(certificate.certified for certificate in certificates)):
        certificates = _clarabel_certificates(problems, thetas, units, amendment, x, outcome)
    return AmendedSolution([Solution(*pair) for pair in zip(thetas, certificates, strict=True)], x)


def _solve_working_sets(
    problems: Sequence[QuantileProblem],
    amendment: Amendment,
    pooled: list[Array],
    units: list[float],
    spans: list[slice],
    settings: dict[str, Any],
) -> tuple[Array, list[Dual], Array, clarabel.Outcome]:
    with GLOBAL_STATE:
        import cvxpy as cp

        scales = np.concatenate([problem.scales(unit) for problem, unit in zip(problems, units, strict=True)])
        theta = cp.multiply(scales, cp.Variable(len(scales)))
        restated = amendment.to_cvxpy(theta)
        terms, rules, statements, slopes = [restated.penalty], list(restated.constraints), [], []
        for problem, side, unit, span in zip(problems, pooled, units, spans, strict=True):
            statements.append(problem.take(np.flatnonzero(side == 0)).to_cvxpy(theta[span], unit, FAR))
            terms.append(statements[-1].problem.objective.expr)
            rules += statements[-1].problem.constraints
            slopes.append(np.array([problem.slopes()[0] * (side > 0), -problem.slopes()[1] * (side < 0)]))
            for row in slopes[-1][slopes[-1].any(axis=1)]:
                weight = np.abs(row).sum() * unit
                fitted = (problem.rows.weighted_sum(row) @ problem.transform / weight)[None] @ theta[span]
                if abs(target := row @ problem.response / weight) > FAR and target > 0:
                    crossed, rule = far_hinges(fitted, np.array([target]))
                    terms, rules = [*terms, weight * cp.sum(target - fitted + crossed)], [*rules, rule]
                else:
                    terms.append(weight * cp.sum(cp.pos(target - fitted)))
        divisor = max(*units, float(np.abs(amendment.cost).max()) / 1e6)
        stated = cp.Problem(cp.Minimize(cp.sum(cp.hstack(terms)) / divisor), rules)
    outcome = clarabel.run(stated, **settings)
    duals = []
    for statement, side, outside in zip(statements, pooled, slopes, strict=True):
        dual, data = statement.dual(), outside.sum(axis=0)
        data[side == 0] = divisor * dual.data
        duals.append(Dual(data, divisor * dual.lasso, divisor * dual.constraints))
    multipliers = divisor * amendment.multipliers(restated) if amendment.is_affine else np.zeros(0)
    return np.asarray(restated.x.value, float), duals, multipliers, outcome._replace(gap=divisor * outcome.gap)


def _own_certificates(
    problems: Sequence[QuantileProblem],
    amendment: Amendment,
    theta: Array,
    spans: list[slice],
    duals: list[Dual],
    multipliers: Array,
) -> list[Certificate]:
    """With the linking constraints' multipliers held, the problems' dual bounds add up to one for the whole."""
    (rows, bounds), certificates = amendment.inequalities, []
    margins = rows @ theta - bounds
    for problem, span, dual in zip(problems, spans, duals, strict=True):
        mine = np.flatnonzero(np.diff(rows[:, span].indptr))
        own = rows[mine][:, span].toarray()
        part = _constrained(problem, own, own @ theta[span] - margins[mine])
        dual = replace(dual, constraints=np.concatenate([dual.constraints, multipliers[mine]]))
        if not (certificate := part.certify(theta[span], dual, clarabel.NAME)).certified:
            held = np.arange(len(part.constraints)) >= len(problem.constraints)
            certificate = part.certify(theta[span], polish_dual(part, theta[span], dual, held), clarabel.NAME)
        certificates.append(certificate)
    return certificates


def _clarabel_certificates(
    problems: Sequence[QuantileProblem],
    thetas: list[Array],
    units: list[float],
    amendment: Amendment,
    x: Array,
    outcome: clarabel.Outcome,
) -> list[Certificate]:
    """The problems share the extra penalty equally, and the gap in proportion to their objectives."""
    objectives = np.array([problem.objective(theta) for problem, theta in zip(problems, thetas, strict=True)])
    weight = sum(problem.weights.sum() * unit for problem, unit in zip(problems, units, strict=True))
    extra = amendment.penalty(x)
    # Clarabel measures its residuals against the size of x, so they all look small once a falling objective runs away.
    if np.abs(x).max() > _RUNAWAY and objectives.sum() + extra < amendment.constant:
        raise unfinished("the objective kept falling, so it may have no minimum", x)
    # A far row can make an objective so large that 1e-8 of it hides all the others.
    allowed = GAP_TOLERANCE * (min(objectives.sum(), 100 * weight) + abs(extra - amendment.constant)) + 1e-13 * weight
    # The same goes for a vast penalty, beside which even rounding error can hide the rows.
    gap = max(outcome.gap, _ROUNDING * abs(extra - amendment.constant))
    if not (gap <= min(allowed, _MOST_GAP * weight) and outcome.dual_residual <= GAP_TOLERANCE):
        raise unfinished(f"Clarabel stopped at a duality gap of {gap:.1e} (status {outcome.status})", x)
    certificates, gaps = [], outcome.gap * objectives / max(objectives.sum(), 1e-300)
    for problem, theta, objective, gap in zip(problems, thetas, objectives + extra / len(problems), gaps, strict=True):
        r = problem.residuals(theta)
        above, below = (int(np.count_nonzero(side > on_curve_tolerance(r))) for side in (r, -r))
        counts = above, len(r) - above - below, below
        certificates.append(
            Certificate(float(objective), float(gap), True, *counts, clarabel.NAME, None, clarabel.NAME)
        )
    return certificates


def solve_amended_smooth(problem: SmoothProblem, amendment: Amendment, start: Array) -> AmendedSolution:
    """Return the certified solution. `start` need not meet the amendment."""
    own, weight = own_constraints([problem]), problem.weights.sum()
    try:
        return solve_with_cap(presolved(amendment), weight, own, lambda capped: _by_newton(problem, capped, start))
    except SolverError:
        bounded = np.flatnonzero(np.isfinite(least := problem.least_eta()))
        rows = problem.columns.rows.to_csr()[bounded] @ problem.columns.transform
        if not is_infeasible(amendment.with_own("nonnegative", -rows, -least[bounded]), start):
            raise
    raise ValueError(
        "The request is infeasible: under the constraints, some rows lie beyond the end of the bounded tail. "
        "Relax a constraint."
    )


def _by_newton(problem: SmoothProblem, amendment: Amendment, start: Array) -> AmendedSolution:
    """Newton's method, with each step's quadratic minimised under the amendment."""
    size, x, value = len(start), start, np.inf
    tolerance = GAP_TOLERANCE * problem.weights.sum()

    def total(x: Array) -> float:
        return problem.objective(x[:size]) + amendment.penalty(x) - amendment.constant

    for _ in range(_MOST_STEPS):
        gradient, hessian = problem.derivatives(x[:size])
        factor = np.linalg.cholesky(hessian + np.diag(1e-12 * np.diag(hessian) + 1e-12))
        root = linalg.solve_triangular(factor, np.eye(size), lower=True).T
        try:
            step = Projection(amendment, root, penalised=True).solve(x[:size] - root @ (gradient @ root))
        except SolverError as error:
            raise _failure(error) from None
        here = x if np.isfinite(value) else np.append(x[:size], step.x[size:])
        lengths = (length for length in 0.5 ** np.arange(40) if np.isfinite(total(here + length * (step.x - here))))
        limit = value + 1e-4 * tolerance
        length = next((t for t in lengths if total(here + t * (step.x - here)) <= limit), 0.0)
        x = here + length * (step.x - here)
        value = total(x) if length == 1 or np.isfinite(value) else np.inf
        if length < 1:
            continue

        # The step's multipliers balance the quadratic's gradient, so only its difference from the true one is left.
        balanced = gradient + hessian @ (x - here)[:size]
        gap, source = step.outcome.gap, clarabel.NAME
        if amendment.is_affine:
            rows, bounds = amendment.inequalities
            balanced, gap, source = step.multipliers @ rows, step.multipliers @ np.abs(rows @ x - bounds), "xqcvx"
        gap += stationarity_gap(problem.derivatives(x[:size])[0] - balanced, problem.ridge, x[:size])
        if gap <= tolerance:
            counts = len(problem.weights), 0, 0
            certificate = Certificate(value + amendment.constant, float(gap), True, *counts, newton.NAME, None, source)
            return AmendedSolution([Solution(x[:size], certificate)], x)
    raise _failure(SolverError("Newton's method did not converge"))
