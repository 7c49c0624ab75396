"""Exact solutions when a user's penalty outweighs the rows by more than a solver can resolve.

Past some weight, a penalty such as an l1 norm is as small as the constraints allow, and more weight changes nothing.
So the heavy part is first given a moderate weight. If it is at its least even then, the solution is also that of the
problem as written, and the rows were not lost beside it. capping.py does the same for rows of vast weight.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from xqcvx._runtime import GLOBAL_STATE
from xqcvx._types import Array
from xqcvx.exceptions import SolverError
from xqcvx.problems.amendment import Amendment
from xqcvx.problems.certificate import Solution
from xqcvx.solvers import clarabel

_CAPS = 10.0, 1e3, 1e4  # in multiples of the weight of everything lighter
_ONE_TIER = 1e3  # costs within this factor of each other are capped together
_AT_ITS_LEAST, _ZERO = 1e-10, 1e-8  # in units of the curve
_CANCELLED = 1e-11


class AmendedSolution(NamedTuple):
    """A solution for each problem, and the amendment's whole x."""

    solutions: list[Solution]
    x: Array


def solve_with_cap(
    amendment: Amendment, weight: float, own: Any, solve: Callable[[Amendment], AmendedSolution]
) -> AmendedSolution:
    """Return what `solve` should give for the amendment.

    The rows have this total `weight`, and the problem's constraints are own @ theta >= 0.
    """
    top = float(np.abs(amendment.cost).max())
    if top <= 10 * _CAPS[0] * weight:
        return solve(amendment)
    # The test below could not see a cost that is far lighter than the top one. Such a cost is capped in its turn.
    heavy = np.where(np.abs(amendment.cost) > max(weight, top / _ONE_TIER), amendment.cost, 0.0)
    lighter, own = max(weight, float(np.abs(amendment.cost - heavy).max())), sparse.csr_array(own)
    if (least := _least(amendment.with_own("nonnegative", -own, np.zeros(own.shape[0])), heavy / top)) is not None:
        # If the constant cancels the least to within the solver's error, a vast weight must not magnify what is left.
        left = amendment.constant + top * least
        left *= abs(left) > _CANCELLED * top * abs(least)
        for cap in (cap * lighter for cap in _CAPS if 2 * cap * lighter < top):
            cost = np.where(heavy == 0, amendment.cost, cap * heavy / top)
            capped = replace(amendment, cost=cost, constant=left - cap * least)
            try:
                found = solve_with_cap(capped, weight, own, solve)
            except SolverError:
                continue  # The last solve below reports any failure.
            if heavy @ found.x / top - least <= _AT_ITS_LEAST * (1 + abs(least)):
                return found
    return solve(amendment)


def _least(amendment: Amendment, cost: Array) -> float | None:
    """Return the least value of cost @ x under the constraints, or None if there is none that can be trusted."""
    with GLOBAL_STATE:
        import cvxpy as cp

        restated = amendment.to_cvxpy(cp.Variable(amendment.size))
        problem = cp.Problem(cp.Minimize(cost @ restated.x), restated.constraints)
    with suppress(clarabel.NoSolution):  # The problem is then solved as written, which reports any failure.
        for outcome in clarabel.outcomes(problem):
            least = float(cost @ restated.x.value)
            # A vast weight times the solver's error in a norm of zero would be a large part of the objective.
            if max(abs(least), outcome.gap, outcome.dual_residual) <= _ZERO:
                return 0.0
            if max(outcome.gap / (1 + abs(least)), outcome.dual_residual) <= _AT_ITS_LEAST:
                return least
    return None
