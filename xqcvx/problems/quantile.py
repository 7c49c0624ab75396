"""Penalised quantile regression as plain arrays, its cvxpy statement and its certificate."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg

from xqcvx._runtime import GLOBAL_STATE, cached_property, compiled
from xqcvx._types import Array
from xqcvx.basis.rows import SparseRows
from xqcvx.problems.certificate import GAP_TOLERANCE, Certificate, stationarity_gap
from xqcvx.problems.weighting import HEADROOM, least_weight

_FEASIBILITY = 1e-9
# For each unit of weight: the rounding error in a gap, and an objective that counts as zero.
_ROUNDING, _INTERPOLATION = 1e-13, 1e-10
FAR = 100.0  # units of the curve


@dataclass(frozen=True)
class Dual:
    """Multipliers of the data rows, the l1 rows and the constraints."""

    data: Array
    lasso: Array
    constraints: Array


@dataclass(frozen=True)
class Statement:
    """A cvxpy problem, its theta, and the multipliers that a solver has left in it.

    `definitions` pairs each further variable with the expression that gives its best value, in order.
    """

    problem: Any
    theta: Any
    dual: Callable[[], Dual]
    definitions: list[tuple[Any, Any]]


@dataclass(frozen=True)
class QuantileProblem:
    """Minimise sum_i w_i rho_tau(y_i - z_i'T theta) + sum_j ridge_j theta_j^2 + |lasso theta|_1
    subject to constraints @ theta >= bounds.

    The response should be of order one. `level` is tau: a number, or one a row.
    """

    rows: SparseRows
    response: Array
    weights: Array
    level: Any
    transform: Array
    ridge: Array
    lasso: Array
    constraints: Array
    bounds: Any = 0.0

    def __len__(self) -> int:
        return len(self.response)

    def residuals(self, theta: Array) -> Array:
        return self.response - self.rows @ (self.transform @ theta)

    def margins(self, theta: Array) -> Array:
        return self.constraints @ theta - self.bounds

    def slopes(self) -> tuple[Array, Array]:
        """The cost of a unit residual above the curve, and below it."""
        return self.weights * self.level, self.weights * (1 - self.level)

    def loss(self, residuals: Array) -> float:
        return float(self.weights @ (residuals * (self.level - (residuals < 0))))

    def penalty(self, theta: Array) -> float:
        return float(self.ridge @ theta**2 + np.abs(self.lasso @ theta).sum())

    def objective(self, theta: Array) -> float:
        return self.loss(self.residuals(theta)) + self.penalty(theta)

    def dual_residual(self, theta: Array, dual: Dual) -> Array:
        """What the multipliers leave of the Lagrangian's gradient."""
        residual = self.rows.weighted_sum(dual.data) @ self.transform - 2 * self.ridge * theta
        return residual + dual.lasso @ self.lasso + dual.constraints @ self.constraints

    def _lesser_slopes(self) -> Array:
        """Twice each row's lesser slope, or its only one: its weight, at the median."""
        share = np.minimum(self.level, 1 - self.level)
        return self.weights * np.where(share > 0, 2 * share, 1.0)

    @cached_property
    def _weight_floor(self) -> float:
        """A lower bound on `least_weight` that costs almost nothing."""
        return len(self) * float(self._lesser_slopes().min())

    @cached_property
    def least_weight(self) -> float:
        """The total weight on the part of the curve that has least."""
        slopes = self._lesser_slopes()
        if slopes.sum() <= 2 * self._weight_floor:
            return self._weight_floor
        return least_weight(self.rows, self.transform, slopes, self.ridge, self.lasso)

    def outweighs(self, factor: float) -> bool:
        """Whether the total weight exceeds the least by more than this factor."""
        bound = self.weights.sum() / factor
        return bool(bound > self._weight_floor and bound > self.least_weight)

    def take(self, index: Array) -> "QuantileProblem":
        return replace(
            self,
            rows=self.rows.take(index),
            response=self.response[index],
            weights=self.weights[index],
            level=self.level[index] if np.ndim(self.level) else self.level,
        )

    def unit_of(self, theta: Array) -> float:
        """The size of a curve, if a heavy tail has put it far above the response's own scale, and else one."""
        return max(1.0, float(np.abs(self.rows @ (self.transform @ theta)).mean()) / 3)

    def scales(self, unit: float = 1.0) -> Array:
        """theta over a solver's variable. Shrinking heavily penalised coordinates keeps the data of order one."""
        return unit / (np.sqrt(1 + unit * self.ridge) + np.abs(self.lasso).max(axis=0, initial=0.0))

    def scales_near(self, theta: Array) -> Array:
        return self.scales(self.unit_of(theta))

    def stated_near(self, theta: Array, expression: Any) -> tuple[Any, list[tuple[Any, Any]]]:
        """Return the cvxpy problem in this expression for theta, and the definitions of its further variables.

        It is scaled for a solution of about this size.
        """
        statement = self.to_cvxpy(expression, self.unit_of(theta), FAR)
        return statement.problem, statement.definitions

    def to_cvxpy(self, theta: Any = None, unit: float = 1.0, far: float = np.inf) -> Statement:
        """The definition of the problem; every faster route is tested against it.

        The other arguments change only how it is scaled: residuals are in `unit`s, and the loss of a response that
        lies more than `far` units out is written as `far_hinges`.
        """
        with GLOBAL_STATE:
            import cvxpy as cp

        if theta is None:
            theta = cp.multiply(self.scales(unit), cp.Variable(len(self.ridge), name="theta"))
        matrix, y, level = self.rows.to_csr(), self.response / unit, np.broadcast_to(self.level, len(self))
        near, out = np.flatnonzero(np.abs(y) <= far), np.flatnonzero(np.abs(y) > far)
        b, objective = cp.Variable(self.rows.n_columns, name="b"), cp.Constant(0.0)
        rules, definitions = {}, []

        def define(name: str, variable: Any, expression: Any) -> None:
            rules[name] = variable == expression
            definitions.append((variable, expression))

        define("b", b, self.transform @ theta / unit)
        if len(near):
            r = cp.Variable(len(near), name="residual")
            define("residual", r, y[near] - matrix[near] @ b)
            objective = self.weights[near] @ (cp.abs(r) / 2 + cp.multiply(level[near] - 0.5, r))
        slopes = self.weights[out] * (level[out] - (y[out] < 0))
        if len(out):
            crossed, rules["far"] = far_hinges(matrix[out] @ b, y[out])
            definitions.append((crossed, cp.pos(cp.multiply(np.sign(y[out]), matrix[out] @ b - y[out]))))
            objective += slopes @ y[out] - slopes @ matrix[out] @ b + self.weights[out] @ crossed
        if self.ridge.any():
            objective += cp.sum_squares(cp.multiply(np.sqrt(self.ridge / unit), theta))
        if len(self.lasso):
            differences = cp.Variable(len(self.lasso), name="differences")
            define("lasso", differences, -self.lasso @ theta / unit)
            objective += cp.norm1(differences)
        if len(self.constraints):
            rules["constraints"] = (self.constraints @ theta - self.bounds) / unit >= 0

        def dual() -> Dual:
            def of(name: str) -> Array:
                return np.atleast_1d(rules[name].dual_value).astype(float) if name in rules else np.zeros(0)

            data = np.empty(len(self))
            data[near], data[out] = -of("residual") / unit, slopes - of("far") / y[out] / unit
            return Dual(data, -of("lasso") / unit, of("constraints") / unit)

        return Statement(cp.Problem(cp.Minimize(unit * objective), list(rules.values())), theta, dual, definitions)

    def certify(
        self, theta: Array, dual: Dual, solver: str, residuals: Array | None = None, further_gap: float = 0.0
    ) -> Certificate:
        """Bound the distance from the optimum by weak duality, after making the dual point feasible."""
        r = self.residuals(theta) if residuals is None else residuals
        dual, given = Dual(np.empty(len(self)), np.clip(dual.lasso, -1, 1), np.maximum(dual.constraints, 0)), dual.data
        loss, gap = _loss_and_slack(r, *self.slopes(), given, dual.data)
        differences, margins = self.lasso @ theta, self.margins(theta)
        gap += (np.abs(differences) + dual.lasso * differences).sum() + dual.constraints @ np.abs(margins)
        gap += stationarity_gap(self.dual_residual(theta, dual), self.ridge, theta) + further_gap
        objective = loss + self.penalty(theta)
        gap = min(gap, objective)  # zero is always a lower bound

        def is_small(least: float) -> bool:
            # Heavy rows or far ones can make an objective so large that 1e-8 of it hides all the others.
            scale = min(objective, HEADROOM * least)
            if GAP_TOLERANCE * scale < gap <= GAP_TOLERANCE * objective:
                scale = min(objective, HEADROOM * least * max(1.0, float(np.median(np.abs(r)))))
            weight = min(self.weights.sum(), HEADROOM * least)
            return gap <= GAP_TOLERANCE * scale + _ROUNDING * weight or objective <= _INTERPOLATION * weight

        feasible = (margins >= -_FEASIBILITY * (1 + np.abs(self.bounds))).all() and np.isfinite(objective + gap)
        certified = bool(feasible and (is_small(self._weight_floor) or is_small(self.least_weight)))
        tolerance = on_curve_tolerance(r)
        above, below = int(np.count_nonzero(r > tolerance)), int(np.count_nonzero(r < -tolerance))
        return Certificate(objective, max(float(gap), 0.0), certified, above, len(r) - above - below, below, solver)


def far_hinges(fitted: Any, response: Array) -> tuple[Any, Any]:
    """How far a curve passes responses that lie a long way out, and the constraint that says so.

    With a straight line, that makes up their loss. Stated so, no vast number reaches the solver.
    """
    import cvxpy as cp

    crossed = cp.Variable(len(response), nonneg=True, name="crossed")
    return crossed, cp.multiply(1 / response, fitted) - cp.multiply(1 / np.abs(response), crossed) <= 1


def on_curve_tolerance(residuals: Array) -> float:
    """Residuals this small are zeros as far as a solver can tell."""
    return 1e-6 * min(1.0, float(np.abs(residuals).mean())) + 1e-10


def joint_problem(problems: list[QuantileProblem], bounds: list[Array]) -> QuantileProblem:
    """One problem for curves at increasing levels, each constrained to lie above the one before.

    `bounds` has a matrix for each additive term, whose product with theta bounds that term from
    below. A free offset for each further term lets one term's surplus make up another's deficit.
    """
    count, size, offsets = len(problems), len(problems[0].ridge), len(bounds) - 1
    shares = linalg.block_diag(*[np.ones((len(bound), 1)) for bound in bounds])
    steps = np.diff(np.eye(count), axis=0)
    ordering = np.hstack([np.kron(steps, np.vstack(bounds)), np.kron(np.eye(count - 1), shares[:, 1:] - shares[:, :1])])

    def stacked(name: str) -> Array:
        matrix = linalg.block_diag(*[getattr(problem, name) for problem in problems])
        return np.pad(matrix.reshape(-1, count * size), [(0, 0), (0, offsets * (count - 1))])

    rows = problems[0].rows
    columns = np.vstack([rows.columns + j * rows.n_columns for j in range(count)])
    return QuantileProblem(
        SparseRows(columns, np.tile(rows.values, (count, 1)), count * rows.n_columns),
        np.concatenate([problem.response for problem in problems]),
        np.concatenate([problem.weights for problem in problems]),
        np.repeat([problem.level for problem in problems], len(rows)),
        stacked("transform"),
        np.concatenate([*(problem.ridge for problem in problems), np.zeros(offsets * (count - 1))]),
        stacked("lasso"),
        np.vstack([stacked("constraints"), ordering]),
    )


@compiled
def _loss_and_slack(r: Array, above: Array, below: Array, dual: Array, clipped: Array) -> tuple[float, float]:
    loss = slack = 0.0
    for i in range(len(r)):
        clipped[i] = min(max(dual[i], -below[i]), above[i])
        slope = above[i] if r[i] > 0 else -below[i]
        loss += slope * r[i]
        slack += (slope - clipped[i]) * r[i]
    return loss, slack
