"""QuantileSpline: the paper's equation (4)."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from xqcvx._messages import Note
from xqcvx._progress import working
from xqcvx._runtime import single_threaded
from xqcvx._types import Array
from xqcvx.basis.smooth import Smooth
from xqcvx.data.checks import check_levels
from xqcvx.data.layout import requested_terms
from xqcvx.data.training import Inputs, Training
from xqcvx.estimators.matrices import WithMatrices
from xqcvx.fitted.statement import CvxpyModel
from xqcvx.models.quantile import QuantileFit, fit_quantile
from xqcvx.problems.certificate import Certificate
from xqcvx.smoothing.approximation import irls_settings
from xqcvx.solvers.irls import IRLS


class QuantileSpline(WithMatrices[QuantileFit]):
    r"""A penalised-spline quantile curve, for levels with 30 or more rows beyond them.

    It is the paper's equation (4). For a given lambda, the curve s solves the convex problem

    .. math:: \min_s \sum_i w_i \rho_\tau(y_i - s(x_i)) + \lambda \int s^{(m)}(x)^2 \, dx.

    Parameters
    ----------
    quantile : float
        The level tau, between 0 and 1.
    terms : sum of terms, optional
        From `smooth`, `cyclic`, `linear`, `factor` and `surface`. By default each numeric or date column gets a
        smooth, and each other column a factor.
    n_segments : int, default 40
        The segments of each spline, the paper's K.
    knots : {"uniform", "quantile", "auto"} or array-like, default "uniform"
        Their spacing, or their positions. "auto" is "quantile" if one even segment would hold over 15% of the rows.
    degree : int, default 3
        The splines' degree, the paper's p.
    order : int, default 2
        The penalised derivative, the paper's m.
    penalty : {"l2", "l1"}, default "l2"
        Whether that derivative's square is penalised, or its absolute value.
    lam : float or {"auto", "gacv", "cv"}, default "auto"
        Lambda in the units of x and y, or its rule. "auto" is a marginal likelihood for l2, and "cv" for l1.
    n_folds : int, default 5
        The folds of cross-validation.
    solver : {"auto", "clarabel", "irls", "nychka"} or IRLS, default "auto"
        The first two are exact. The others approximate, as in Appendix A, at the lambda that the exact fit chose.
    n_jobs : int, optional
        Threads for cross-validation and the bootstrap. Results do not depend on it.

    See Also
    --------
    TailSpline : For levels with few rows, or none, beyond them.

    Examples
    --------
    >>> from xqcvx import QuantileSpline, datasets
    >>> x, y = datasets.make_paper_data(1000, random_state=0)
    >>> model = QuantileSpline(0.9).fit(x, y)
    >>> print(f"{(y > model.predict(x)).mean():.1f} of the rows lie above")
    0.1 of the rows lie above
    >>> print(model.certificate_.certified)
    True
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

    def _fit(self, inputs: Inputs, defaults: Smooth) -> tuple[Training, QuantileFit, list[Note]]:
        training = inputs.training(requested_terms(inputs.table, self.terms), defaults)
        rule, irls = self._rule(training), irls_settings(self.solver)
        return training, *fit_quantile(training.sample, float(self.quantile), rule, irls, inputs.response, self.n_jobs)

    @property
    def certificate_(self) -> Certificate:
        """The objective, the duality gap, and the counts of rows above, on and below the curve."""
        return self._model.certificate(self._model.fit.curve.certificate)

    @property
    def coef_(self) -> Array:
        """The B-spline coefficients b in the user's units, term after term."""
        return self._model.coefficients(self._model.fit.curve.coefficients)

    def to_cvxpy(self, quantiles: Sequence[float] | None = None) -> CvxpyModel:
        """State the fit's convex problem afresh in cvxpy.

        Parameters
        ----------
        quantiles : sequence of float, optional
            State the joint non-crossing fit at these levels, in rising order, instead.

        Returns
        -------
        CvxpyModel
            The problem, with handles in the user's units. A `refit` of several levels answers at all of them; its own
            is this model's if that is one, and else the most extreme.
        """
        levels = None if quantiles is None else sorted(set(check_levels(quantiles)))
        with single_threaded(), working("joint quantiles"):
            return self._stated(self._model.fit.posed(levels))

    def predict_quantiles(self, X: Any, quantiles: Sequence[float], *, joint: bool = False) -> Array:
        """Estimate several quantiles without crossing, each by an exact fit with the model's rule for lambda.

        Parameters
        ----------
        X : array-like or data frame
            The covariates.
        quantiles : sequence of float
            The levels, in any order.
        joint : bool, default False
            Fit the levels as one convex problem, constrained not to cross anywhere in the range of the data.
            Otherwise the fits are separate, and sorted within each row.

        Returns
        -------
        ndarray of shape (n_rows, n_levels)
            The levels in the order given.
        """
        if not joint:
            return super().predict_quantiles(X, quantiles)
        model, points = self._model, self._model.points(X)
        levels, position = np.unique(check_levels(quantiles), return_inverse=True)
        for level in levels.tolist():
            model.target(level)
        with single_threaded(), working("joint quantiles"):
            return model.response.to_user(model.fit.joint_curves(points, levels.tolist()))[:, position]
