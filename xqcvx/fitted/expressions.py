"""Checks on the cvxpy expressions that a user adds to a stated problem."""

from collections.abc import Iterable
from numbers import Real
from typing import Any

import numpy as np
from scipy import sparse

from xqcvx.fitted.rewriting import in_logarithms, without_powers
from xqcvx.problems.requests.request import kinds

_STATED = "_xqcvx_stated"
_CONVEX_SETS = {"inequality", "equality", "zero", "nonneg", "nonpos", "soc", "psd", "expcone", "powcone3d"}
_RULES = "cvxpy's rules, at https://www.cvxpy.org/tutorial/dcp/"


def claim(variables: Iterable[Any]) -> None:
    """Mark variables as a statement's own. In another's constraints they would be free, and constrain nothing."""
    for variable in variables:
        setattr(variable, _STATED, True)


def checked_constraints(constraints: Any, own: Any) -> tuple[list[Any], list[Any]]:
    """Return the constraints as they were written, and in the equivalent forms that are solved."""
    import cvxpy as cp

    written, checked = list(constraints) if isinstance(constraints, Iterable) else [constraints], []
    for number, rule in enumerate(written):
        name = f"Constraint {number} (counted from 0)"
        if not isinstance(rule, cp.constraints.constraint.Constraint):
            raise ValueError(
                f"{name} is {type(rule).__name__}, not a cvxpy constraint; write one such as stated.curve(X) <= 8."
            )
        if "finiteset" in kinds(rule):
            raise ValueError(f"{name} is a finite set, which is not convex; refit once for each of its values.")
        if not kinds(rule) & _CONVEX_SETS:
            raise ValueError(f"{name} is a {type(rule).__name__}, which a refit cannot check; write it with atoms.")
        _check_leaves(rule, name, own)
        if not (rule := in_logarithms(rule, name)).is_dcp():
            remedy = _RULES
            if cp.exp in rule.atoms():
                remedy += ". This curve is an exponential: compare it with numbers or with itself elsewhere"
                remedy += ", or for the median fit with transform=None"
            raise ValueError(f"{name} is not convex. Write convex <= concave, or affine == affine, by {remedy}.")
        checked.append(without_powers(rule))
    return written, checked


def checked_penalty(penalty: Any, own: Any) -> Any:
    import cvxpy as cp

    if penalty is None or isinstance(penalty, Real):
        penalty = cp.Constant(float(penalty or 0))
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
        if variable is not own and hasattr(variable, _STATED):
            raise ValueError(
                f"{name} uses a variable of another statement, or of the objective. Write it with this statement's "
                "curve and coef: each call of to_cvxpy makes a new one. For another model's curve, use its predict."
            )
        if variable.attributes["boolean"] or variable.attributes["integer"]:
            raise ValueError(f"{name} has an integer variable, so it is not convex; use a continuous one.")
    if any(leaf.is_complex() for leaf in (*expression.variables(), *expression.parameters(), *expression.constants())):
        raise ValueError(f"{name} holds complex numbers; write their real and imaginary parts apart.")
    if any(parameter.value is None for parameter in expression.parameters()):
        raise ValueError(f"{name} has a cvxpy Parameter without a value; set it.")
    for constant in (*expression.constants(), *expression.parameters()):
        if not np.isfinite(constant.value.tocoo().data if sparse.issparse(constant.value) else constant.value).all():
            raise ValueError(f"{name} holds NaN or infinite values; leave those entries out.")
