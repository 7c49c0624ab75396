"""One approximate curve, measured against the exact minimiser."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from xqcvx._types import Array
from xqcvx.basis.margins import Levels
from xqcvx.data.arrays import as_numbers
from xqcvx.fitted.model import FittedModel
from xqcvx.models.quantile import QuantileFit
from xqcvx.problems.quantile import on_curve_tolerance
from xqcvx.smoothing.approximation import irls_history
from xqcvx.smoothing.quantile_curve import QuantileCurve, quantile_problem, solve_curve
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
    _model: FittedModel[Any]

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


class Comparison(NamedTuple):
    """One curve's iterates beside its exact minimiser. `history` and `exact_row` are in the user's units."""

    exact: QuantileCurve
    last: QuantileCurve
    history: pd.DataFrame
    exact_row: dict[str, float]
    violation: float


def compare(model: FittedModel[Any], exact: QuantileCurve, iterates: Array) -> Comparison:
    sample, design, response = model.fit.sample, model.design, model.response
    problem, points = quantile_problem(sample, exact.level, exact.lams), sample.points
    if points.shape[1] == 1 and not isinstance(design.margins[0], Levels):
        points = np.vstack([points, np.linspace(0, 1, 2001)[:, None]])
    rows, best, unit = design.rows(points), problem.objective(exact.theta), abs(response.scale)

    def measure(theta: Array) -> dict[str, float]:
        residuals = problem.residuals(theta)
        objective = problem.loss(residuals) + problem.penalty(theta)
        return {
            "objective": objective * abs(response.loss_unit),
            "excess_objective": (objective - best) / max(best, 1e-12 * len(sample)),
            "max_distance": unit * np.abs(rows @ (design.transform @ (theta - exact.theta))).max(),
            "share_above": np.mean(np.sign(response.scale) * residuals > on_curve_tolerance(residuals)),
        }

    history = pd.DataFrame(map(measure, iterates)).rename_axis("iteration")
    violation = -float(problem.margins(iterates[-1]).min(initial=0.0))
    last = replace(exact, theta=iterates[-1])
    return Comparison(exact, last, history, measure(exact.theta), unit * violation if violation > 1e-8 else 0.0)


def check_curve(model: FittedModel[QuantileFit], approximation: IRLS | Array) -> CrossCheck:
    sample, curve = model.fit.sample, model.fit.curve
    exact = solve_curve(sample, curve.level, curve.lams, model.fit.rule.method.solver)
    if isinstance(approximation, IRLS):
        iterates = irls_history(sample, curve, approximation, model.response)
    else:
        given = np.atleast_2d(approximation)
        if given.ndim != 2 or given.shape[1] != len(model.design.transform) or len(given) == 0:
            raise ValueError(
                f"approximation has shape {approximation.shape}; it needs {len(model.design.transform)} coefficients "
                "an iterate, one for each column of model.design_matrix(X)."
            )
        iterates = coordinates(model, given)
    found = compare(model, exact, iterates)
    return CrossCheck(
        **found.history.iloc[-1].to_dict(),
        exact_objective=found.exact_row["objective"],
        exact_share_above=float(found.exact_row["share_above"]),
        constraint_violation=found.violation,
        history=found.history,
        coef=model.coefficients(found.last.coefficients),
        exact_coef=model.coefficients(exact.coefficients),
        _model=model,
    )


def coordinates(model: FittedModel[Any], coefficients: Array) -> Array:
    """theta for each row of B-spline coefficients in the user's units."""
    design, response = model.design, model.response
    iterates = as_numbers(coefficients.ravel(), "approximation").reshape(coefficients.shape)
    standard = ((iterates - response.location * design.transform[:, 0]) / response.scale).T
    theta = design.coordinates(standard)
    moved = model.fit.sample.rows @ (design.transform @ theta - standard)
    if np.abs(moved).max() > 1e-8 * (1 + np.abs(standard).max()):
        raise ValueError(
            "approximation uses coefficients that the fit pooled or dropped, so it answers another problem; "
            "merge the rare levels or remove the collinear terms, and refit."
        )
    return theta.T
