"""The nearest point that meets an amendment's constraints."""

from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

from xqcvx._runtime import GLOBAL_STATE, cached_property
from xqcvx._types import Array
from xqcvx.problems.amendment import Amendment, Restated
from xqcvx.solvers import clarabel

FEASIBILITY = 1e-7


class Nearest(NamedTuple):
    """`multipliers` are those of an affine amendment's inequalities, and else empty."""

    x: Array
    v: Array
    multipliers: Array
    outcome: clarabel.Outcome


class Projection:
    """Minimise |v|^2 / 2 over theta = centre + root @ v within the constraints; if `penalised`, plus the penalty."""

    def __init__(self, amendment: Amendment, root: Any, penalised: bool) -> None:
        self.amendment, self.root, self.penalised = amendment, root, penalised

    @cached_property
    def _stated(self) -> tuple[Any, Any, Any, Restated]:
        with GLOBAL_STATE:
            import cvxpy as cp

            size = self.amendment.size
            centre, theta, v = cp.Parameter(size), cp.Variable(size), cp.Variable(self.root.shape[1])
            restated = self.amendment.to_cvxpy(theta)
            extra = restated.penalty if self.penalised else 0.0
            rules = [theta == centre + self.root @ v, *restated.constraints]
            return cp.Problem(cp.Minimize(cp.sum_squares(v) / 2 + extra), rules), centre, v, restated

    def solve(self, centre: Array) -> Nearest:
        problem, parameter, v, restated = self._stated
        parameter.value = centre
        outcome = next(
            outcome
            for outcome in clarabel.outcomes(problem)
            if self.amendment.slack(restated.x.value).min(initial=0.0) > -FEASIBILITY
        )
        multipliers = self.amendment.multipliers(restated) if self.amendment.is_affine else np.zeros(0)
        return Nearest(np.asarray(restated.x.value, dtype=float), np.array(v.value), multipliers, outcome)

    def move(self, centre: Array) -> Array:
        """The solution's v, which affine constraints give quickly by least-distance programming."""
        if not self.amendment.is_affine:
            return self.solve(centre).v
        rows, bounds = self.amendment.inequalities
        if (shortfall := bounds - rows @ centre).max(initial=0.0) <= 0:
            return np.zeros(self.root.shape[1])
        lengths = np.maximum(np.linalg.norm(self._rows, axis=1), 1e-300)
        size = max(float(np.max(shortfall / lengths)), 1e-300)
        system = np.column_stack([self._rows, shortfall / size]) / lengths[:, None]
        target = np.append(np.zeros(self._rows.shape[1]), 1.0)
        try:
            residual = optimize.nnls(system.T, target)[0] @ system - target
        except (RuntimeError, ValueError):
            return self.solve(centre).v
        v = -size * residual[:-1] / min(residual[-1], -1e-100)
        return v if np.min(self._rows @ v - shortfall) > -FEASIBILITY else self.solve(centre).v

    @cached_property
    def _rows(self) -> Array:
        return self.amendment.inequalities[0] @ self.root
