"""Smooth convex problems in one linear predictor: a Pareto tail's log-scale, and a log-odds."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

from xqcvx._runtime import GLOBAL_STATE
from xqcvx._types import Array
from xqcvx.basis.design import Columns
from xqcvx.problems.certificate import GAP_TOLERANCE, Certificate, stationarity_gap
from xqcvx.problems.weighting import HEADROOM, least_weight

_EXPONENTIAL = 1e-7  # an index this near zero is zero


class Loss(NamedTuple):
    """A cvxpy expression, the constraints on its further variables, and for each of those its best value."""

    expression: Any
    constraints: list[Any]
    definitions: list[tuple[Any, Any]]


def log_ratio(w: Array) -> Array:
    """log(1 + w) / w, which is 1 at zero."""
    return np.divide(np.log1p(w), w, out=np.ones_like(w), where=w != 0)


def log_ratio_slopes(w: Array) -> tuple[Array, Array]:
    """The first two derivatives of `log_ratio`, by their series where the formulas cancel."""
    u, small = 1 / (1 + w), np.abs(w) < 1e-3
    safe = np.where(small, 1.0, w)
    first = np.where(small, -1 / 2 + w * (2 / 3 - w * (3 / 4 - 4 / 5 * w)), (w * u - np.log1p(w)) / safe**2)
    return first, np.where(small, 2 / 3 - w * (3 / 2 - 12 / 5 * w), -(u * u + 2 * first) / safe)


def negative_log_density(excess: Array, log_scale: Array, index: Array) -> Array:
    """Of the generalized Pareto distribution; infinite beyond the end of a bounded tail."""
    t = excess * np.exp(np.minimum(-log_scale, 200.0))
    w = index * t
    inside = (w > -1) & (log_scale > -200.0)  # past the guard against overflow the loss would fall without end
    return np.where(inside, log_scale + (1 + index) * t * log_ratio(np.where(inside, w, 0.0)), np.inf)


@dataclass(frozen=True)
class SmoothProblem:
    """Minimise sum_i w_i loss_i(eta_i) + sum_j ridge_j theta_j^2, where eta = columns @ theta."""

    columns: Columns
    weights: Array
    ridge: Array

    def losses(self, eta: Array) -> Array:
        raise NotImplementedError

    def slopes(self, eta: Array) -> tuple[Array, Array]:
        """Each loss's first and second derivative."""
        raise NotImplementedError

    def cvxpy_loss(self, eta: Any, near: Array | None) -> Loss:
        """Return the loss in cvxpy. `near` is a guess at eta, which may improve the scaling."""
        raise NotImplementedError

    def least_eta(self) -> Array:
        """Return for each row the eta at which its loss becomes infinite, or minus infinity."""
        return np.full(len(self.weights), -np.inf)

    def objective(self, theta: Array) -> float:
        return float(self.weights @ self.losses(self.columns @ theta) + self.ridge @ theta**2)

    def derivatives(self, theta: Array) -> tuple[Array, Array]:
        """The gradient and the Hessian."""
        first, second = self.slopes(self.columns @ theta)
        return self._gradient(theta, first), self.columns.gram(self.weights * second) + np.diag(2 * self.ridge)

    def _gradient(self, theta: Array, slopes: Array) -> Array:
        return self.columns.weighted_sum(self.weights * slopes) + 2 * self.ridge * theta

    def scales_near(self, theta: Array) -> Array:
        """theta over a solver's variable."""
        return 1 / np.sqrt(1 + self.ridge)

    def stated_near(self, theta: Array, expression: Any) -> tuple[Any, list[tuple[Any, Any]]]:
        """Return the cvxpy problem in this expression for theta, and the definitions of its further variables."""
        return self._stated(expression, self.columns @ theta)

    def to_cvxpy(self) -> tuple[Any, Any]:
        """Return the problem in cvxpy, and theta as an expression of its variable."""
        with GLOBAL_STATE:
            import cvxpy as cp

        theta = cp.multiply(1 / np.sqrt(1 + self.ridge), cp.Variable(len(self.ridge), name="theta"))
        return self._stated(theta, None)[0], theta

    def _stated(self, theta: Any, near: Array | None) -> tuple[Any, list[tuple[Any, Any]]]:
        import cvxpy as cp

        b = cp.Variable(len(self.columns.transform), name="b")
        objective, rules, definitions = self.cvxpy_loss(self.columns.rows.to_csr() @ b, near)
        objective += cp.sum_squares(cp.multiply(np.sqrt(self.ridge), theta))
        coefficients = self.columns.transform @ theta
        return cp.Problem(cp.Minimize(objective), [b == coefficients, *rules]), [(b, coefficients), *definitions]

    def certify(self, theta: Array, solver: str) -> Certificate:
        """The losses' slopes at theta are a dual point whose only gap is what the gradient leaves."""
        objective, gap = self.objective(theta), np.inf
        if np.isfinite(objective):
            gap = stationarity_gap(self._gradient(theta, self.slopes(self.columns @ theta)[0]), self.ridge, theta)
        # A log-likelihood has no natural zero, so the gap is judged per unit of weight.
        certified = bool(gap <= GAP_TOLERANCE * self.weights.sum())
        if certified and gap > GAP_TOLERANCE * HEADROOM * len(self.weights) * self.weights.min():
            none = np.zeros((0, len(theta)))
            least = least_weight(self.columns.rows, self.columns.transform, self.weights, self.ridge, none)
            certified = gap <= GAP_TOLERANCE * HEADROOM * least
        return Certificate(objective, gap, certified, len(self.weights), 0, 0, solver)


@dataclass(frozen=True)
class ScaleProblem(SmoothProblem):
    """loss = eta + (1 + 1/g) log(1 + g e exp(-eta)), for the excess e and a given index g above -1.

    With index zero, exp(eta) is a smooth mean of e.
    """

    excess: Array
    index: Array

    def losses(self, eta: Array) -> Array:
        if not self.index.any() and eta.min() > -200.0:
            return eta + self.excess * np.exp(-eta)
        return negative_log_density(self.excess, eta, self.index)

    def least_eta(self) -> Array:
        with np.errstate(divide="ignore"):
            return np.log(np.maximum(-self.index * self.excess, 0.0))

    def slopes(self, eta: Array) -> tuple[Array, Array]:
        t = self.excess * np.exp(-eta)
        if not self.index.any():
            return 1 - t, t
        ratio = (1 + self.index) * t / (1 + self.index * t)
        return 1 - ratio, ratio / (1 + self.index * t)

    def cvxpy_loss(self, eta: Any, near: Array | None) -> Loss:
        import cvxpy as cp

        g, e, w = self.index, self.excess, self.weights
        loss = w @ eta
        logarithm = Loss(None, [], [])
        if (flat := np.abs(g) <= _EXPONENTIAL).any():
            loss += (w * e)[flat] @ cp.exp(-eta[flat])
        if (heavy := g > _EXPONENTIAL).any():
            logarithm = _logistic(np.log((g * e)[heavy]), eta[heavy], None if near is None else near[heavy])
            loss += (w[heavy] * (1 + 1 / g[heavy])) @ logarithm.expression
        if (short := g < -_EXPONENTIAL).any():
            loss += (w[short] * (1 + 1 / g[short])) @ cp.log(1 - cp.exp(np.log(-(g * e)[short]) - eta[short]))
        return logarithm._replace(expression=loss)


@dataclass(frozen=True)
class OccurrenceProblem(SmoothProblem):
    """loss = log(1 + exp(eta)) - event * eta: logistic regression."""

    events: Array

    def losses(self, eta: Array) -> Array:
        return np.maximum(eta, 0.0) + np.log1p(np.exp(-np.abs(eta))) - self.events * eta  # logaddexp is far slower

    def slopes(self, eta: Array) -> tuple[Array, Array]:
        chance = expit(eta)
        return chance - self.events, chance * (1 - chance)

    def cvxpy_loss(self, eta: Any, near: Array | None) -> Loss:
        import cvxpy as cp

        return Loss(self.weights @ (cp.logistic(eta) - cp.multiply(self.events, eta)), [], [])


def _logistic(offset: Array, eta: Any, near: Array | None) -> Loss:
    """log(1 + exp(offset - eta)). Measured from its value `near` the solution, one vast excess does no harm."""
    import cvxpy as cp

    if near is None:
        return Loss(cp.logistic(offset - eta), [], [])
    change, share = cp.Variable(len(offset), name="change"), expit(offset - near)
    total = cp.multiply(1 - share, cp.exp(-change)) + cp.multiply(share, cp.exp(near - eta - change))
    at_guess = np.logaddexp(0.0, offset - near)
    return Loss(at_guess + change, [total <= 1], [(change, cp.logistic(offset - eta) - at_guess)])
