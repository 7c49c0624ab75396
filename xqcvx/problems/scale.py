"""The log-scale of a generalized Pareto tail with a given index: arrays, cvxpy statement and certificate."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from xqcvx._types import Array
from xqcvx.basis.design import Columns
from xqcvx.problems.certificate import GAP_TOLERANCE, Certificate, stationarity_gap

_EXPONENTIAL = 1e-7  # an index this near zero is zero


def log_ratio(w: Array) -> Array:
    """log(1 + w) / w, which is 1 at zero."""
    return np.divide(np.log1p(w), w, out=np.ones_like(w), where=w != 0)


def negative_log_density(excess: Array, log_scale: Array, index: Array) -> Array:
    """Infinite beyond the end of a bounded tail."""
    t = excess * np.exp(np.minimum(-log_scale, 200.0))
    w = index * t
    inside = w > -1
    return np.where(inside, log_scale + (1 + index) * t * log_ratio(np.where(inside, w, 0.0)), np.inf)


@dataclass(frozen=True)
class ScaleProblem:
    """Minimise sum_i w_i (eta_i + (1 + 1/g_i) log(1 + g_i e_i exp(-eta_i))) + sum_j ridge_j theta_j^2,
    where eta = columns @ theta, e is the excess and g the index. It is convex for any index above -1.

    With index zero, exp(eta) is a smooth mean of e.
    """

    columns: Columns
    excess: Array
    weights: Array
    index: Array
    ridge: Array

    def objective(self, theta: Array) -> float:
        loss = self.weights @ negative_log_density(self.excess, self.columns @ theta, self.index)
        return float(loss + self.ridge @ theta**2)

    def derivatives(self, theta: Array) -> tuple[Array, Array]:
        """The gradient, and each row's second derivative in eta."""
        t = self.excess * np.exp(-(self.columns @ theta))
        pull = (1 + self.index) * t / (1 + self.index * t)
        gradient = self.columns.weighted_sum(self.weights * (1 - pull)) + 2 * self.ridge * theta
        return gradient, self.weights * pull / (1 + self.index * t)

    def to_cvxpy(self) -> tuple[Any, Any]:
        """The problem in cvxpy, and theta as an expression of its variable."""
        import cvxpy as cp

        theta = cp.multiply(1 / np.sqrt(1 + self.ridge), cp.Variable(len(self.ridge), name="theta"))
        eta = self.columns.dense() @ theta
        objective = self.weights @ eta + cp.sum_squares(cp.multiply(np.sqrt(self.ridge), theta))
        g, e, w = self.index, self.excess, self.weights
        if (flat := np.abs(g) <= _EXPONENTIAL).any():
            objective += (w * e)[flat] @ cp.exp(-eta[flat])
        if (heavy := g > _EXPONENTIAL).any():
            objective += (w[heavy] * (1 + 1 / g[heavy])) @ cp.logistic(np.log((g * e)[heavy]) - eta[heavy])
        if (short := g < -_EXPONENTIAL).any():
            room = 1 - cp.exp(np.log(-(g * e)[short]) - eta[short])
            objective += (w[short] * (1 + 1 / g[short])) @ cp.log(room)
        return cp.Problem(cp.Minimize(objective)), theta

    def certify(self, theta: Array, solver: str) -> Certificate:
        """Each row's slope at theta is a dual point whose only gap is what the gradient leaves."""
        objective, gap = self.objective(theta), np.inf
        if np.isfinite(objective):
            gap = stationarity_gap(self.derivatives(theta)[0], self.ridge, theta)
        # A log-likelihood has no natural zero, so the gap is judged per unit of weight.
        certified = bool(gap <= GAP_TOLERANCE * self.weights.sum())
        return Certificate(objective, gap, certified, len(self.excess), 0, 0, solver)
