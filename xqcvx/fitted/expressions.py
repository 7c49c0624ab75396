"""Checks on the cvxpy expressions that a user adds to a stated problem."""

from collections.abc import Iterable
from numbers import Real
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from xqcvx.exceptions import SolverError
from xqcvx.fitted.rewriting import in_logarithms, without_powers

_STATED: WeakValueDictionary[int, Any] = WeakValueDictionary()
_NUDGES, _NUDGE = 6, 2e-6  # relative moves of the variables, which a solver's tolerance may hide
_RULES = "cvxpy's rules, at https://www.cvxpy.org/tutorial/dcp/"


def claim(variables: Iterable[Any]) -> None:
    """Mark variables as a statement's own. In another's constraints they would be free, and constrain nothing."""
    _STATED.update((variable.id, variable) for variable in variables)


def checked_constraints(constraints: Any, own: Any) -> list[Any]:
    import cvxpy as cp

    checked = []
    for number, rule in enumerate(constraints if isinstance(constraints, Iterable) else [constraints]):
        name = f"Constraint {number} (counted from 0)"
        if not isinstance(rule, cp.constraints.constraint.Constraint):
            raise ValueError(
                f"{name} is {type(rule).__name__}, not a cvxpy constraint; write one such as stated.curve(X) <= 8."
            )
        _check_leaves(rule, name, own)
        if not (rule := in_logarithms(rule, name)).is_dcp():
            remedy = _RULES
            if cp.exp in rule.atoms():
                remedy += ". This curve is an exponential: compare it with numbers or with itself elsewhere"
                remedy += ", or for the median fit with transform=None"
            raise ValueError(f"{name} is not convex. Write convex <= concave, or affine == affine, by {remedy}.")
        checked.append(without_powers(rule))
    return checked


def checked_penalty(penalty: Any, own: Any) -> Any:
    import cvxpy as cp

    if penalty is None or isinstance(penalty, Real):
        return cp.Constant(float(penalty or 0))
    if not isinstance(penalty, cp.Expression) or penalty.size != 1:
        raise ValueError(
            "penalty must be one scalar cvxpy expression, such as 0.1 * cp.norm1(stated.coef); sum its parts."
        )
    _check_leaves(penalty, "The penalty", own)
    if not penalty.is_convex():
        raise ValueError(f"The penalty is not convex by {_RULES}; write it with convex atoms.")
    return cp.sum(penalty)


def _check_leaves(expression: Any, name: str, own: Any) -> None:
    for variable in expression.variables():
        if variable.id != own.id and variable.id in _STATED:
            raise ValueError(
                f"{name} uses a variable of another statement, or of the objective. Write it with this statement's "
                "curve and coef: each call of to_cvxpy makes a new one. For another model's curve, use its predict."
            )
        if variable.attributes["boolean"] or variable.attributes["integer"]:
            raise ValueError(f"{name} has an integer variable, so it is not convex; use a continuous one.")
    if any(parameter.value is None for parameter in expression.parameters()):
        raise ValueError(f"{name} has a cvxpy Parameter without a value; set it.")
    for constant in expression.constants():
        if not np.isfinite(getattr(constant.value, "data", constant.value)).all():
            raise ValueError(f"{name} holds NaN or infinite values; leave those entries out.")


def verify(constraints: list[Any], penalty: Any, as_solved: float, objective: float) -> None:
    """Check the solution, which the variables hold, in the user's own expressions.

    The solver saw cones, in which a power of a large number can lose every digit.
    """
    import cvxpy as cp

    def refuse(what: str) -> SolverError:
        return SolverError(
            f"The refit could not be certified: the solver lost the digits of {what}. Divide the curve by its typical "
            "size inside any power, reciprocal or logarithm."
        )

    with np.errstate(all="ignore"):
        for number, rule in enumerate(constraints):
            if isinstance(rule, cp.constraints.Inequality) and not rule.expr.is_pwl() and not _holds(rule.expr):
                raise refuse(f"constraint {number} (counted from 0), and broke it")
        if not penalty.is_qpwa() and not penalty.value - as_solved <= 1e-7 * (objective + abs(as_solved)):
            raise refuse("the penalty")


def _holds(expression: Any) -> bool:
    """Whether it is at most zero, but for what a slight move of its variables would do."""
    variables, rng = expression.variables(), np.random.default_rng(0)
    held, values = [variable.value for variable in variables], [expression.value]
    for _ in range(_NUDGES):
        moves = [_NUDGE * (1 + np.abs(value).max()) * rng.standard_normal(np.shape(value)) for value in held]
        for side in (1, -1, 0):
            for variable, value, move in zip(variables, held, moves, strict=True):
                variable.save_value(value + side * move)
            values.append(expression.value)
    defined = np.where(np.isfinite(values), values, np.nan)
    least, most = np.fmin.reduce(defined), np.fmax.reduce(defined)
    return bool(np.all(least <= most - least))
