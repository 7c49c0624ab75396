"""Checks on the cvxpy expressions that a user adds to a stated problem."""

from collections.abc import Iterable
from numbers import Real
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

_STATED: WeakValueDictionary[int, Any] = WeakValueDictionary()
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
        if not (rule := _in_logarithms(rule, name)).is_dcp():
            remedy = _RULES
            if cp.exp in rule.atoms():
                remedy += ". This curve is an exponential: compare it with numbers or with itself elsewhere"
                remedy += ", or for the median fit with transform=None"
            raise ValueError(f"{name} is not convex. Write convex <= concave, or affine == affine, by {remedy}.")
        checked.append(rule)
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


def _in_logarithms(rule: Any, name: str) -> Any:
    """A comparison of a positive curve with numbers, or with another, is affine in their logarithms."""
    import cvxpy as cp

    if not isinstance(rule, cp.constraints.Inequality | cp.constraints.Equality):
        return rule
    sides = [_logarithm(side) for side in rule.args]
    signs = {side[0] for side in sides if side}
    if len(signs) != 1 or not all(side or arg.is_constant() for side, arg in zip(sides, rule.args, strict=True)):
        return rule
    (sign,), logarithms = signs, []
    for side, arg in zip(sides, rule.args, strict=True):
        if not side and (sign * np.asarray(arg.value) <= 0).any():
            raise ValueError(
                f"{name} compares a curve that is always {'positive' if sign > 0 else 'negative'} with a value that "
                "is not, so there it is infeasible or says nothing; leave those entries out."
            )
        logarithms.append(side[1] if side else cp.Constant(np.log(sign * np.asarray(arg.value))))
    return type(rule)(*logarithms[:: int(sign)])


def _logarithm(expression: Any) -> tuple[float, Any] | None:
    """The sign and the affine exponent, if the expression is plus or minus an exponential, or some entries of one."""
    import cvxpy as cp

    kind = type(expression).__name__
    if isinstance(expression, cp.exp):
        return (1.0, expression.args[0]) if expression.args[0].is_affine() else None
    if kind not in ("NegExpression", "index", "special_index") or not (inner := _logarithm(expression.args[0])):
        return None
    return (-inner[0], inner[1]) if kind == "NegExpression" else (inner[0], expression.copy([inner[1]]))
