"""QuantileSpline: the paper's equation (4)."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from xqcvx._messages import Note
from xqcvx._runtime import single_threaded
from xqcvx._types import Array
from xqcvx.data.checks import check_levels
from xqcvx.data.training import Training
from xqcvx.estimators.base import SplineEstimator
from xqcvx.fitted import statement
from xqcvx.fitted.statement import CvxpyModel
from xqcvx.models.quantile import QuantileFit, fit_quantile
from xqcvx.problems.certificate import Certificate
from xqcvx.smoothing.approximation import irls_settings
from xqcvx.smoothing.selection import Rule
from xqcvx.solvers.irls import IRLS


class QuantileSpline(SplineEstimator[QuantileFit]):
    """A penalised-spline quantile curve, for levels with enough points beyond them.

    Minimises  sum_i w_i rho_tau(y_i - s(x_i)) + lam * integral of s^(m)(x)^2, or of |s^(m)(x)|.

    Args:
        quantile: the level tau.
        terms: a sum of `smooth`, `cyclic`, `linear` and `factor` terms. By default each numeric or
            date column gets a smooth and each other column a factor.
        n_segments, degree, order: the paper's K, p and m.
        knots: "uniform", "quantile", "auto" (uniform unless x is crowded), or their positions.
        penalty: "l2" or "l1".
        lam: a number in the user's units, "gacv", "cv", or "auto" (a marginal likelihood for l2,
            cross-validation for l1).
        n_folds: the folds of cross-validation.
        solver: "auto" and "clarabel" are exact. "irls" (Appendix A), "nychka" and an `IRLS` object
            are approximations, run at the lambda that the exact fit chose.
        n_jobs: threads for cross-validation and the bootstrap. Results do not depend on it.
    """

    def __init__(
        self,
        quantile: float,
        *,
        terms: Any = None,
        n_segments: int = 40,
        knots: Any = "uniform",
        degree: int = 3,
        order: int = 2,
        penalty: str = "l2",
        lam: float | str = "auto",
        n_folds: int = 5,
        solver: str | IRLS = "auto",
        n_jobs: int | None = None,
    ) -> None:
        self.quantile = quantile
        self.terms = terms
        self.n_segments = n_segments
        self.knots = knots
        self.degree = degree
        self.order = order
        self.penalty = penalty
        self.lam = lam
        self.n_folds = n_folds
        self.solver = solver
        self.n_jobs = n_jobs

    def _check_settings(self) -> None:
        irls_settings(self.solver)

    def _fit(self, training: Training, rule: Rule) -> tuple[QuantileFit, list[Note]]:
        irls = irls_settings(self.solver)
        return fit_quantile(training.sample, float(self.quantile), rule, irls, training.response, self.n_jobs)

    @property
    def certificate_(self) -> Certificate:
        """The objective, the duality gap, and the counts of rows above, on and below the curve."""
        return self._model.certificate(self._model.fit.curve.certificate)

    @property
    def coef_(self) -> Array:
        """The B-spline coefficients b in the user's units, term after term."""
        return self._model.coefficients(self._model.fit.curve.coefficients)

    def design_matrix(self, X: Any) -> sparse.csr_array:
        """Z, such that the curve is Z @ coef_."""
        return statement.design_matrix(self._model, X)

    def penalty_matrix(self) -> sparse.csr_array:
        """Without lambda, in the user's units: P with the l2 penalty b'Pb, or A with the l1 penalty |Ab|_1."""
        return statement.penalty_matrix(self._model)

    def to_cvxpy(self, quantiles: Sequence[float] | None = None) -> CvxpyModel:
        """A fresh cvxpy statement of the fit, or of the joint non-crossing fit at `quantiles` (sorted)."""
        levels = [self._model.level] if quantiles is None else sorted(set(check_levels(quantiles)))
        return statement.state(self._model, self._model.fit.problem(levels), None if quantiles is None else len(levels))

    def predict_quantiles(self, X: Any, quantiles: Sequence[float], *, joint: bool = False) -> Array:
        """Rows by levels, never crossing. Each level gets its own exact fit, with the model's rule for lambda.

        By default the fits are separate, and sorted within each row. With `joint` they are one convex
        problem, constrained not to cross anywhere in the range of the data.
        """
        if not joint:
            return super().predict_quantiles(X, quantiles)
        model, points = self._model, self._model.points(X)
        levels, position = np.unique(check_levels(quantiles), return_inverse=True)
        for level in levels.tolist():
            model.target(level)
        with single_threaded():
            return model.response.to_user(model.fit.joint_curves(points, levels.tolist()))[:, position]
