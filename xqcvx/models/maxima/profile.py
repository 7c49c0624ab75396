"""Profile-likelihood limits for any smooth function of the three parameters at one point."""

from collections.abc import Callable

import numpy as np
from scipy import linalg

from xqcvx._types import Array
from xqcvx.models.maxima.likelihood import Likelihood
from xqcvx.solvers.newton import solve_positive

Formula = Callable[[Array], Array]  # from the three splines' values, along the first axis
_STEP, _MOST_STEPS = 1e-4, 60
_STENCIL = np.stack(np.meshgrid(*[[-1.0, 0.0, 1.0]] * 3, indexing="ij"))


class Profile:
    """The penalised loss, minimised over the thetas at which formula(basis @ theta) has a given value."""

    def __init__(self, likelihood: Likelihood, precision: Array, best: Array, basis: Array, formula: Formula) -> None:
        self.likelihood, self.precision, self.best, self.basis, self.formula = (
            likelihood,
            precision,
            best,
            basis,
            formula,
        )
        self.least = likelihood.objective(best, precision)

    def value(self, theta: Array) -> float:
        return float(self.formula((self.basis @ theta)[:, None])[0])

    def _slopes(self, theta: Array) -> tuple[Array, Array]:
        """The formula's gradient and Hessian in theta."""
        cube = self.formula((self.basis @ theta)[:, None] + _STEP * _STENCIL.reshape(3, -1)).reshape(3, 3, 3)
        first = np.array(np.gradient(cube, _STEP))
        second = np.array([np.gradient(along, _STEP) for along in first])[:, :, 1, 1, 1]
        np.fill_diagonal(second, [np.diff(np.moveaxis(cube, k, 0)[:, 1, 1], 2)[0] / _STEP**2 for k in range(3)])
        return first[:, 1, 1, 1] @ self.basis, self.basis.T @ second @ self.basis

    def _direction(self, theta: Array) -> tuple[Array, float]:
        """The cheapest move of theta that raises the value by one, and the value's variance under the likelihood."""
        hessian = self.likelihood.derivatives(theta, self.precision)[1]
        if linalg.lapack.dpotrf(hessian)[1]:
            hessian = self.likelihood.information(theta) + np.diag(self.precision)
        slope = self._slopes(theta)[0]
        move = solve_positive(hessian, slope)
        return move / (move @ slope), float(move @ slope)

    def error_ratio(self, loadings: Array) -> float:
        """The value's standard error if theta's error has these loadings, over that under the likelihood."""
        return float(np.linalg.norm(self._slopes(self.best)[0] @ loadings) / np.sqrt(self._direction(self.best)[1]))

    def _restored(self, theta: Array, direction: Array, wanted: float) -> Array | None:
        """Moved along a direction until it has the wanted value, if the loss is finite there."""
        before, miss, slope = 0.0, self.value(theta) - wanted, 1.0
        for _ in range(30):
            if abs(miss) < 1e-10 * (1 + abs(wanted)):
                moved = theta + before * direction
                return moved if np.isfinite(self.likelihood.loss(moved)) else None
            length = before - miss / slope
            now = self.value(theta + length * direction) - wanted
            if not (np.isfinite(now) and length != before and (slope := (now - miss) / (length - before)) > 0):
                return None
            before, miss = length, now
        return None

    def _minimum(self, theta: Array, wanted: float) -> Array | None:
        """Newton's steps along the constraint, from a solution for a value nearby."""
        direction = self._direction(theta)[0]
        found = self._restored(theta, direction, wanted)
        for _ in range(_MOST_STEPS):
            if found is None:
                return None
            theta, (slope, bend) = found, self._slopes(found)
            gradient, hessian = self.likelihood.derivatives(theta, self.precision)
            direction = direction / (direction @ slope)
            lagrangian = hessian - (gradient @ direction) * bend
            # Stiffening it across the constraint leaves the step along it as it is.
            lagrangian += 10 * abs(direction @ hessian @ direction) * np.outer(slope, slope)
            lagrangian = self.likelihood.definite(lagrangian, theta, self.precision)
            free, across = solve_positive(lagrangian, np.column_stack([-gradient, slope])).T
            direction = across / (across @ slope)
            step = free - (free @ slope) * direction
            if -gradient @ step < 1e-8:
                return theta
            value = self.likelihood.objective(theta, self.precision)
            trials = (self._restored(theta + 0.5**j * step, direction, wanted) for j in range(20))
            found = next(
                (t for t in trials if t is not None and self.likelihood.objective(t, self.precision) < value), None
            )
            if found is None:
                return theta if -gradient @ step < 1e-3 else None
        return found

    def limit(self, root: float) -> float:
        """The value at which the signed root of the deviance is `root`.

        It is infinite if the deviance never gets there, and NaN if the search breaks down first.
        """
        theta, value, reached = self.best, self.value(self.best), 0.0
        unit = np.sqrt(self._direction(theta)[1])
        rate, start, side = unit, value, np.sign(root)
        for _ in range(_MOST_STEPS):
            step = rate * np.clip(root - reached, -1.0, 1.0)
            for _ in range(12):
                if (found := self._minimum(theta, value + step)) is not None:
                    break
                step /= 2
            else:
                return np.nan
            now = side * np.sqrt(2 * max(self.likelihood.objective(found, self.precision) - self.least, 0.0))
            rate = min(step / (now - reached), 4 * rate) if (now - reached) * step > 0 else 2 * rate
            theta, value, reached = found, value + step, now
            if abs(root - reached) < 1e-4:
                return float(value + rate * (root - reached))
            if abs(value - start) > 1e6 * unit:
                return float(side * np.inf)
        return np.nan
