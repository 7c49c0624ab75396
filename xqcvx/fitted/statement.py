"""A fit's convex problem in cvxpy, with handles in the user's units."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from scipy import linalg, sparse

from xqcvx._runtime import GLOBAL_STATE
from xqcvx.fitted.model import FittedModel
from xqcvx.models.base import Fit
from xqcvx.problems.quantile import QuantileProblem


@dataclass(frozen=True)
class CvxpyModel:
    """A fit's convex problem, to read, change or solve. `QuantileSpline.to_cvxpy` returns one.

    Name the solver, as cvxpy would otherwise choose OSQP, and check the problem's status.

    Attributes
    ----------
    problem : cvxpy.Problem
        The problem. It is standardised, as solvers need; the rest is in the user's units.
    objective : cvxpy.Expression
        The objective.
    coef : cvxpy.Expression
        The B-spline coefficients; for several levels, one column a level.
    curve : callable
        From X to the curve at those rows, as an expression to use in constraints.

    Examples
    --------
    >>> import cvxpy as cp
    >>> from xqcvx import QuantileSpline, datasets
    >>> stated = QuantileSpline(0.9).fit(*datasets.make_paper_data(500, random_state=0)).to_cvxpy()
    >>> pinned = cp.Problem(stated.problem.objective, [*stated.problem.constraints, stated.curve([0.5]) == 0.25])
    >>> _ = pinned.solve(solver="CLARABEL")
    >>> print(pinned.status, stated.curve([0.5]).value.round(3))
    optimal [0.25]
    """

    problem: Any
    objective: Any
    coef: Any
    curve: Callable[[Any], Any]


def state(model: FittedModel[Fit], problem: QuantileProblem, n_levels: int | None) -> CvxpyModel:
    """With `n_levels`, the problem's coefficients are those of so many curves, one after another."""
    with GLOBAL_STATE:
        import cvxpy as cp

    statement, width = problem.to_cvxpy(), len(model.design.transform)
    columns = [model.coefficients(statement.coefficients[j * width :][:width]) for j in range(n_levels or 1)]
    coef = cp.vstack(columns).T if n_levels else columns[0]
    objective = statement.problem.objective.expr * model.response.loss_unit
    return CvxpyModel(statement.problem, objective, coef, lambda X: design_matrix(model, X) @ coef)


def design_matrix(model: FittedModel[Fit], X: Any) -> sparse.csr_array:
    return model.design.rows(model.points(X)).to_csr()


def penalty_matrix(model: FittedModel[Fit]) -> sparse.csr_array:
    blocks = model.design.blocks
    if len({block.penalty for block in blocks} - {None}) > 1:
        raise ValueError("The terms mix l1 and l2 penalties, which no one matrix holds; use to_cvxpy().")
    is_l1, parts = model.design.is_l1.any(), []
    for block in blocks:
        penalties = zip(block.lam_units(1.0), block.penalty_rows(), strict=True)
        parts.append(sum(unit * (root if is_l1 else root.T @ root) for unit, root in penalties))
    return sparse.csr_array(linalg.block_diag(*parts))
