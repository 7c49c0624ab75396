"""The reweighted least squares of the paper's Appendix A. It approximates the minimiser; it does not reach it."""

from dataclasses import dataclass
from numbers import Real

import numpy as np

from xqcvx._types import Array
from xqcvx.problems.quantile import QuantileProblem

_PAPER_SCALE = 0.25  # the median absolute deviation of y in the paper's model (a)


@dataclass(frozen=True)
class IRLS:
    """Settings of Appendix A's iteration; the defaults are the paper's.

    Step t minimises one reweighted quadratic of the check loss rounded within alpha_t of zero, plus
    the penalty, plus `eta_t |b - b_t|^2`. It starts from the penalised least-squares fit.

    Parameters
    ----------
    alpha : float, default 0.1
        The first step's rounding of the check loss.
    alpha_decay : float, default 0.5
        Each step multiplies alpha by this.
    eta : float, default 1.0
        The first step's weight on staying near the coefficients before.
    eta_growth : float, default 1.2
        Each step multiplies eta by this.
    max_iter : int, default 200
        The most steps.
    tol : float, default 1e-8
        It stops when no coefficient moves by more than this.
    standardize : bool, default True
        First rescale y to the size that it has in the paper's simulations, for which these constants were chosen,
        so that its units do not matter. False takes y as given, as the paper does.

    Examples
    --------
    >>> from xqcvx import IRLS, QuantileSpline, datasets
    >>> x, y = datasets.make_paper_data(500, random_state=0)
    >>> approximate = QuantileSpline(0.9, lam=1e-3, solver=IRLS(max_iter=50)).fit(x, y)
    >>> approximate.predict([0.5]).shape
    (1,)
    """

    alpha: float = 0.1
    alpha_decay: float = 0.5
    eta: float = 1.0
    eta_growth: float = 1.2
    max_iter: int = 200
    tol: float = 1e-8
    standardize: bool = True

    def __post_init__(self) -> None:
        for name in ("alpha", "alpha_decay", "eta", "eta_growth", "max_iter", "tol"):
            value, may_be_zero = getattr(self, name), name in ("eta", "tol")
            if not (isinstance(value, Real) and (0 < float(value) < np.inf or (may_be_zero and value == 0))):
                raise ValueError(f"{name} must be a finite positive number, not {value!r}.")

    @classmethod
    def nychka(cls, alpha: float = 1e-3, *, standardize: bool = True) -> "IRLS":
        """Give the unmodified iteration of Nychka et al. (1995): a fixed alpha, and no proximal term.

        Parameters
        ----------
        alpha : float, default 1e-3
            The rounding of the check loss.
        standardize : bool, default True
            As in `IRLS`.

        Returns
        -------
        IRLS
            Its settings.
        """
        return cls(alpha=alpha, alpha_decay=1.0, eta=0.0, standardize=standardize)


def iterate(problem: QuantileProblem, settings: IRLS, y_scale: float, mean_weight: float) -> Array:
    """theta at the start and after each step. The last two arguments undo the problem's standardisation."""
    unit, weight_unit = (_PAPER_SCALE, 1.0) if settings.standardize else (abs(y_scale), mean_weight)
    transform, rows = problem.transform, problem.rows
    distance = transform.T @ transform

    def minimise(weights: Array, ridge: Array, eta: float, theta: Array) -> Array:
        matrix = transform.T @ rows.gram(weights) @ transform + np.diag(ridge) + eta * distance
        descent = rows.weighted_sum(weights * problem.residuals(theta)) @ transform - ridge * theta
        scale = 1 / np.sqrt(np.diag(matrix) + 1e-300)
        return theta + scale * np.linalg.lstsq(matrix * np.outer(scale, scale), descent * scale, rcond=1e-15)[0]

    history = [minimise(problem.weights, problem.ridge / unit, 0.0, np.zeros(len(problem.ridge)))]
    above, below = problem.slopes()
    alpha, eta = settings.alpha / unit, settings.eta * unit / weight_unit
    for _ in range(int(settings.max_iter)):
        r = problem.residuals(history[-1])
        # Each weight is rho'(r) / 2r, so a fixed point is a stationary point of the rounded objective.
        weights = np.where(r >= 0, above, below) / np.where(np.abs(r) <= alpha, alpha, 2 * np.abs(r))
        history.append(minimise(weights, problem.ridge, eta, history[-1]))
        if np.abs(transform @ (history[-1] - history[-2])).max() * unit <= settings.tol:
            break
        # Past these limits the weights only feed rounding error.
        alpha, eta = max(alpha * settings.alpha_decay, 1e-12), min(eta * settings.eta_growth, 1e100)
    return np.array(history)
