"""The nearest point that meets an amendment's constraints, and whether there is one."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, sparse

from xqcvx._runtime import GLOBAL_STATE, cached_property
from xqcvx._types import Array
from xqcvx.exceptions import SolverError
from xqcvx.problems.amendment import Amendment, Restated
from xqcvx.solvers import clarabel

FEASIBILITY = 1e-7
_MOST_SUSPECTS = 20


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
            # The faint ridge holds the penalty's own variables, which are otherwise free to run off.
            extra = restated.penalty if self.penalised else 1e-12 * cp.sum_squares(restated.x)
            rules = [theta == centre + self.root @ v, *restated.constraints]
            return cp.Problem(cp.Minimize(cp.sum_squares(v) / 2 + extra), rules), centre, v, restated

    def solve(self, centre: Array) -> Nearest:
        problem, parameter, v, restated = self._stated
        parameter.value = centre
        for settings in clarabel.LOOSENINGS:
            try:
                outcome = clarabel.run(problem, **settings)
            except clarabel.NoSolution as error:
                failure = error
                continue
            x, failure = np.asarray(restated.x.value, dtype=float), clarabel.NoSolution(outcome.status)
            if self.amendment.slack(x).min(initial=0.0) > -FEASIBILITY:
                multipliers = self.amendment.multipliers(restated) if self.amendment.is_affine else x[:0]
                return Nearest(x, np.array(v.value), multipliers, outcome)
        raise failure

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


def refuse_infeasible(amendment: Amendment, shapes: Any, start: Array) -> None:
    """`shapes` are the problem's own constraints, shapes @ theta >= 0, and `start` is its solution."""

    def is_feasible(numbers: list[int], own: bool = True) -> bool:
        with GLOBAL_STATE:
            import cvxpy as cp

            theta = cp.multiply(1 + np.abs(start).max(), cp.Variable(amendment.size))
            rules = amendment.only(numbers).to_cvxpy(theta).constraints
            rules += [shapes @ theta >= 0] if own and shapes.nnz else []
            problem = cp.Problem(cp.Minimize(0 * cp.sum(theta)), rules)
        try:
            clarabel.run(problem, **clarabel.LOOSENINGS[-1])
        except SolverError as error:
            return "PrimalInfeasible" not in str(error)  # any other failure is left for the solve itself to report
        return True

    shapes, numbers = sparse.csr_array(shapes), list(range(amendment.n_constraints))
    if is_feasible(numbers):
        return
    for number in numbers[:_MOST_SUSPECTS]:
        if not is_feasible(rest := [other for other in numbers if other != number]):
            numbers = rest
    with_own = " and the model's own (a shape, or the order of its levels)" * is_feasible(numbers, own=False)
    raise ValueError(
        f"The request is infeasible: no curve of this model meets {' '.join(_named(numbers))}{with_own}. Relax or drop "
        "a constraint; if it asks for detail, fit with more segments."
    )


def _named(numbers: list[int]) -> Iterator[str]:
    yield f"constraint{'s' * (len(numbers) != 1)}"
    yield " and ".join(map(str, numbers[:_MOST_SUSPECTS]))
    yield "(counted from 0)"
