"""The reference route: the cvxpy statement of a problem, solved by Clarabel."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from xqcvx._runtime import GLOBAL_STATE
from xqcvx._types import Array
from xqcvx.exceptions import SolverError
from xqcvx.problems.quantile import Dual, QuantileProblem

NAME = "clarabel"
# With more than one thread Clarabel starts a pool, for which a forked child would wait for ever.
_SETTINGS = {"tol_gap_abs": 1e-13, "tol_gap_rel": 1e-13, "tol_feas": 1e-13, "max_iter": 400, "max_threads": 1}
_TOLERANCES = "tol_gap_abs", "tol_gap_rel", "tol_feas"


def _attempt(tolerance: float, step: float = 0.99, equilibrate: bool = True, ridge: float = 1e-8) -> dict[str, Any]:
    """Return the settings for one attempt at a problem with cones. Each names them all, as cvxpy may keep old ones."""
    steps = {"max_step_fraction": step, "equilibrate_enable": equilibrate, "static_regularization_constant": ridge}
    return dict.fromkeys(_TOLERANCES, tolerance) | steps


# Long steps can stall near the edge of a cone, above all an exponential one, and shorter steps then get through. It may
# also stall short of a tight tolerance, at a worse point than the one where it stops for a looser one. A larger
# ridge on its linear systems helps where the rows that a user names are nearly dependent.
ATTEMPTS = [
    _attempt(1e-12),
    _attempt(1e-12, 0.8),
    _attempt(1e-12, 0.9, equilibrate=False),
    _attempt(1e-10),
    _attempt(1e-10, 0.7, equilibrate=False),
    _attempt(1e-10, 0.5),
    _attempt(1e-11, 0.9, ridge=1e-7),
    _attempt(1e-9, 0.9),
]


class Outcome(NamedTuple):
    """Clarabel's own account. Its `gap` is a bound only to the extent that its dual point is feasible."""

    status: str
    gap: float
    dual_residual: float


class NoSolution(SolverError):
    """Clarabel returned no values. Its status is in the message."""


def run(problem: Any, **settings: Any) -> Outcome:
    """Solve a cvxpy problem as tightly as Clarabel can.

    The tolerances are beyond what it often reaches, so "almost solved" is routine. The caller's
    certificate decides whether the answer stands, and the status goes into the error if not.
    """
    options = {**_SETTINGS, **settings}
    with GLOBAL_STATE:
        import clarabel  # noqa: F401  (cvxpy would import it outside the lock)

        data, chain, inverse = problem.get_problem_data("CLARABEL", solver_opts=options)
    # The solve shares nothing with other threads, so neither they nor a fork need wait for it.
    raw = chain.solve_via_data(problem, data, solver_opts=options)
    with GLOBAL_STATE:
        solution = chain.invert(raw, inverse)
        if not solution.primal_vars:
            raise NoSolution(f"Clarabel returned no solution (status {raw.status})")
        problem.unpack(solution)
    return Outcome(str(raw.status), abs(raw.obj_val - raw.obj_val_dual), raw.r_dual)


def outcomes(problem: Any, tightest: float = 0.0) -> Iterator[Outcome]:
    """Yield the outcome of each of the `ATTEMPTS` that leaves values in the problem, for the caller to judge.

    No tolerance is below `tightest`. If the caller takes none of them, raise `NoSolution` with every status.
    """
    reasons = []
    for settings in ATTEMPTS:
        try:
            outcome = run(problem, **settings | {name: max(settings[name], tightest) for name in _TOLERANCES})
        except NoSolution as error:
            reasons.append(str(error))
        else:
            reasons.append(f"Clarabel's solution was not accurate enough (status {outcome.status})")
            yield outcome
    raise NoSolution("; ".join(dict.fromkeys(reasons)))


def solve_working_set(
    problem: QuantileProblem, start: Array, pooled: Array, pooled_response: Array, **settings: Any
) -> tuple[Array, Dual]:
    """Solve the problem plus hinges max(0, pooled_response - pooled @ theta) for rows left out."""
    with GLOBAL_STATE:
        import cvxpy as cp

        statement = problem.to_cvxpy()
        stated = statement.problem
        if len(pooled):
            hinges = cp.sum(cp.pos(pooled_response - pooled @ statement.theta))
            stated = cp.Problem(stated.objective + cp.Minimize(hinges), stated.constraints)
    run(stated, **settings)
    return np.asarray(statement.theta.value, dtype=float), statement.dual()
