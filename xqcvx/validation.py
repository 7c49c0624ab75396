"""Check an approximate algorithm against the exact minimiser."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from xqcvx._runtime import single_threaded
from xqcvx._types import Array
from xqcvx.basis.margins import Levels
from xqcvx.data.arrays import as_numbers, unmasked
from xqcvx.estimators.base import fitted_model
from xqcvx.estimators.quantile import QuantileSpline
from xqcvx.fitted.model import FittedModel
from xqcvx.models.quantile import QuantileFit
from xqcvx.problems.quantile import on_curve_tolerance
from xqcvx.smoothing.approximation import irls_history, irls_settings
from xqcvx.smoothing.quantile_curve import quantile_problem, solve_curve
from xqcvx.solvers.irls import IRLS

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class CrossCheck:
    """How far an approximation's last iterate is from the exact minimiser, in the user's units.

    Attributes
    ----------
    objective, exact_objective : float
        The approximation's objective, and the minimum.
    excess_objective : float
        Their ratio, less one.
    max_distance : float
        The largest distance between the curves, over the rows and a fine grid.
    share_above, exact_share_above : float
        The share of rows above each curve.
    constraint_violation : float
        How far the approximation breaks any shape constraint.
    history : DataFrame
        The `objective`, `excess_objective`, `max_distance` and `share_above` of each iterate.
    coef, exact_coef : ndarray
        The two vectors of B-spline coefficients.

    Examples
    --------
    >>> from xqcvx import QuantileSpline, cross_check, datasets
    >>> model = QuantileSpline(0.9).fit(*datasets.make_paper_data(500, random_state=0))
    >>> check = cross_check(model, model.coef_ + 0.1)
    >>> print(f"{check.max_distance:.2f}", check.share_above < check.exact_share_above)
    0.10 True
    """

    objective: float
    exact_objective: float
    excess_objective: float
    max_distance: float
    share_above: float
    exact_share_above: float
    constraint_violation: float
    history: pd.DataFrame
    coef: Array
    exact_coef: Array
    _model: FittedModel[QuantileFit]

    def __repr__(self) -> str:
        lines = [
            f"Cross-check of {len(self.history)} iterate(s) against the exact minimiser",
            f"  objective         {self.objective:.8g} (exact {self.exact_objective:.8g})",
            f"  excess objective  {100 * self.excess_objective:.3g}%",
            f"  largest distance  {self.max_distance:.4g}",
            f"  rows above        {self.share_above:.2%} (exact {self.exact_share_above:.2%})",
        ]
        if self.constraint_violation > 0:
            lines.append(f"  breaks a shape constraint by {self.constraint_violation:.3g}")
        return "\n".join(lines)

    def plot(self) -> "Figure":
        """Draw the two curves over the data, and the excess objective by iteration.

        Returns
        -------
        matplotlib.figure.Figure
            A new pyplot figure.
        """
        from xqcvx.plots import plot_cross_check

        return plot_cross_check(self._model, self.exact_coef, self.coef, self.history["excess_objective"].to_numpy())


def cross_check(model: QuantileSpline, approximation: str | IRLS | Any = None) -> CrossCheck:
    """Compare an approximation with the exact minimiser of a fitted QuantileSpline's problem.

    Parameters
    ----------
    model : QuantileSpline
        The fitted model, which sets the data, the level and lambda.
    approximation : {"irls", "nychka"}, IRLS or array-like, optional
        An algorithm, or your own B-spline coefficients: one vector like `model.coef_`, or a matrix with one row an
        iterate. The default is the model's own solver if that is approximate, and else "irls".

    Returns
    -------
    CrossCheck
        The distances from the exact minimiser.

    Examples
    --------
    >>> from xqcvx import QuantileSpline, cross_check, datasets
    >>> model = QuantileSpline(0.9).fit(*datasets.make_paper_data(500, random_state=0))
    >>> print(cross_check(model, "irls").excess_objective > 0)
    True
    """
    if not isinstance(model, QuantileSpline):
        raise ValueError(f"model must be a fitted QuantileSpline, not {type(model).__name__}.")
    fitted = fitted_model(model)
    sample, curve, response = fitted.fit.rows_for("cross_check"), fitted.fit.curve, fitted.response
    design, problem = sample.design, quantile_problem(sample, curve.level, curve.lams)
    if approximation is None:
        approximation = irls_settings(model.solver) or IRLS()
    with single_threaded():
        exact = solve_curve(sample, curve.level, curve.lams, fitted.fit.rule.method.solver).theta
        if isinstance(approximation, str | IRLS):
            if approximation not in ("irls", "nychka") and not isinstance(approximation, IRLS):
                raise ValueError(
                    f"approximation must be 'irls', 'nychka', IRLS or coefficients, not {approximation!r}."
                )
            iterates = irls_history(sample, curve, irls_settings(approximation) or IRLS(), response)
        else:
            iterates = _coordinates(fitted, approximation)
        points = sample.points
        if points.shape[1] == 1 and not isinstance(design.margins[0], Levels):
            points = np.vstack([points, np.linspace(0, 1, 2001)[:, None]])
        rows, cost = design.rows(points), response.loss_unit
        best = problem.objective(exact)

        def measure(theta: Array) -> dict[str, float]:
            objective, residuals = problem.objective(theta), problem.residuals(theta)
            return {
                "objective": objective * cost,
                "excess_objective": (objective - best) / max(best, 1e-12 * len(sample)),
                "max_distance": response.scale * np.abs(rows @ (design.transform @ (theta - exact))).max(),
                "share_above": np.mean(residuals > on_curve_tolerance(residuals)),
            }

        history = pd.DataFrame(map(measure, iterates)).rename_axis("iteration")
    violation = -float((problem.constraints @ iterates[-1]).min(initial=0.0))
    return CrossCheck(
        **history.iloc[-1].to_dict(),
        exact_objective=best * cost,
        exact_share_above=float(measure(exact)["share_above"]),
        constraint_violation=response.scale * violation if violation > 1e-8 else 0.0,
        history=history,
        coef=fitted.coefficients(design.transform @ iterates[-1]),
        exact_coef=fitted.coefficients(design.transform @ exact),
        _model=fitted,
    )


def _coordinates(model: FittedModel[QuantileFit], coefficients: Any) -> Array:
    design, response = model.design, model.response
    iterates = np.atleast_2d(unmasked(coefficients))
    if iterates.ndim != 2 or iterates.shape[1] != len(design.transform) or len(iterates) == 0:
        raise ValueError(
            f"approximation has shape {np.shape(coefficients)}; it needs {len(design.transform)} coefficients "
            "an iterate, one for each column of model.design_matrix(X)."
        )
    iterates = as_numbers(iterates.ravel(), "approximation").reshape(iterates.shape)
    standard = ((iterates - response.location * design.transform[:, 0]) / response.scale).T
    theta = design.coordinates(standard)
    moved = model.fit.sample.rows @ (design.transform @ theta - standard)
    if np.abs(moved).max() > 1e-8 * (1 + np.abs(standard).max()):
        raise ValueError(
            "approximation uses coefficients that the fit pooled or dropped, so it answers another problem; "
            "merge the rare levels or remove the collinear terms, and refit."
        )
    return theta.T
