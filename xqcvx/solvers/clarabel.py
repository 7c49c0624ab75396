"""The reference route: the cvxpy statement of a problem, solved by Clarabel."""

from typing import Any

import numpy as np

from xqcvx._runtime import GLOBAL_STATE
from xqcvx._types import Array
from xqcvx.exceptions import SolverError
from xqcvx.problems.quantile import Dual, QuantileProblem

NAME = "clarabel"
# With more than one thread Clarabel starts a pool, for which a forked child would wait for ever.
_SETTINGS = {"tol_gap_abs": 1e-13, "tol_gap_rel": 1e-13, "tol_feas": 1e-13, "max_iter": 400, "max_threads": 1}


def run(problem: Any, **settings: Any) -> str:
    """Solve a cvxpy problem as tightly as Clarabel can, and return its status.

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
            raise SolverError(f"Clarabel returned no solution (status {raw.status})")
        problem.unpack(solution)
    return str(raw.status)


def solve_working_set(
    problem: QuantileProblem, start: Array, pooled: Array, pooled_response: Array, **settings: Any
) -> tuple[Array, Dual]:
    """Solve the problem plus hinges max(0, pooled_response - pooled @ theta) for rows left out."""

    def multipliers(constraint: Any) -> Array:
        return np.zeros(0) if constraint is None else np.atleast_1d(constraint.dual_value).astype(float)

    with GLOBAL_STATE:
        import cvxpy as cp

        statement = problem.to_cvxpy()
        stated = statement.problem
        if len(pooled):
            hinges = cp.sum(cp.pos(pooled_response - pooled @ statement.theta))
            stated = cp.Problem(stated.objective + cp.Minimize(hinges), stated.constraints)
    run(stated, **settings)
    dual = Dual(
        -multipliers(statement.residual_definition),
        -multipliers(statement.lasso_definition),
        multipliers(statement.constraint),
    )
    return np.asarray(statement.theta.value, dtype=float), dual
