"""Limits for linear functions of a normal estimate, when the truth is known to meet convex constraints.

They invert the likelihood-ratio test: a value is kept if some curve that has it, and meets the constraints, lies hardly
further from the free estimate than the nearest one that meets them. Percentiles of projected draws would not do. Where
the truth runs along a cap, nearly every draw falls short of it.
"""

from typing import Any

import numpy as np
from scipy.optimize import brentq

from xqcvx._runtime import GLOBAL_STATE, cached_property
from xqcvx._types import Array
from xqcvx.problems.amendment import Amendment
from xqcvx.solvers import clarabel
from xqcvx.solvers.presolve import presolved
from xqcvx.solvers.projection import FEASIBILITY, Projection

_STRONGEST_PULL = 1e3  # in standard errors


class ConstrainedTruth:
    """The true theta is centre + root @ v, for a standard normal v, and meets the amendment's constraints."""

    def __init__(self, amendment: Amendment, centre: Array, root: Array) -> None:
        self.amendment, self.centre, self.root = presolved(amendment), centre, root
        self.projection = Projection(self.amendment, root, penalised=False)
        self.least = float(np.sum(self.projection.move(centre) ** 2))

    def largest(self, functional: Array, free_limit: float) -> float:
        """The upper limit of functional @ theta, at the confidence that gives `free_limit` without constraints."""
        slope, start = functional @ self.root, float(functional @ self.centre)
        if (std_error := float(np.linalg.norm(slope))) < 1e-12:
            return start
        direction, critical = slope / std_error, max((free_limit - start) / std_error, 1e-2)
        search = self._by_pulling if self.amendment.is_affine else self._by_cone
        return start + float(slope @ search(direction, critical))

    def _by_pulling(self, direction: Array, critical: float) -> Array:
        """The furthest v is the projection of some multiple of the direction."""

        def pulled(length: float) -> Array:
            return length * direction + self.projection.move(self.centre + self.root @ (length * direction))

        def excess(length: float) -> float:
            return float(np.sum(pulled(length) ** 2)) - self.least - critical**2

        low, high = 0.0, critical * (1 + 1e-9)
        while (over := excess(high)) < 0 and high < _STRONGEST_PULL:
            low, high = high, 8 * high
        return pulled(brentq(excess, low, high, rtol=1e-3) if over > 1e-6 else high)

    @cached_property
    def _stated(self) -> tuple[Any, ...]:
        with GLOBAL_STATE:
            import cvxpy as cp

            size = self.root.shape[1]
            direction, radius, v, theta = (
                cp.Parameter(size),
                cp.Parameter(),
                cp.Variable(size),
                cp.Variable(len(self.root)),
            )
            restated = self.amendment.to_cvxpy(theta)
            rules = [theta == self.centre + self.root @ v, cp.SOC(radius, v), *restated.constraints]
            return cp.Problem(cp.Maximize(direction @ v), rules), direction, radius, v, restated.x

    def _by_cone(self, direction: Array, critical: float) -> Array:
        problem, towards, radius, v, x = self._stated
        towards.value, radius.value = direction, np.sqrt(self.least + critical**2)
        try:
            for outcome in clarabel.outcomes(problem, tightest=1e-9):
                is_inside = self.amendment.slack(x.value).min(initial=0.0) >= -100 * FEASIBILITY
                if is_inside and outcome.status in ("Solved", "AlmostSolved"):
                    break
        except clarabel.NoSolution as error:
            raise clarabel.NoSolution(
                f"A limit under the constraints was not found: {error}. Use method='bootstrap'."
            ) from None
        return np.array(v.value)
