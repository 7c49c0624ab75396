"""Checks on the cvxpy expressions that a user adds to a stated problem."""

from collections.abc import Iterable
from numbers import Real
from typing import Any

import numpy as np
from scipy import sparse

from xqcvx.fitted.rewriting import in_logarithms, unfolded, without_open_bounds, without_powers
from xqcvx.problems.requests.request import kinds

_STATED = "_xqcvx_stated"
_CONVEX_SETS = {"inequality", "equality", "zero", "nonneg", "nonpos", "soc", "psd", "expcone", "powcone3d", "powconend"}
_RULES = "cvxpy's rules, at https://www.cvxpy.org/tutorial/dcp/"


def claim(variables: Iterable[Any]) -> None:
    """Mark variables as a statement's own. In another's constraints they would be free, and constrain nothing."""
    for variable in variables:
        setattr(variable, _STATED, True)


def checked_request(constraints: Any, penalty: Any, own: Any) -> tuple[list[Any], list[Any], Any]:
    """Return the constraints as they were written, the equivalent ones that are solved, and the penalty.

    Any constraints inside an indicator or a partial problem follow those that were given.
    """
    import cvxpy as cp

    if penalty is None or isinstance(penalty, Real):
        penalty = cp.Constant(float(penalty or 0))
    if not isinstance(penalty, cp.Expression) or penalty.size != 1:
        raise ValueError(
            "penalty must be one scalar cvxpy expression, such as 0.1 * cp.norm1(stated.coef); sum its parts."
        )
    given, inner = list(constraints) if isinstance(constraints, Iterable) else [constraints], list[Any]()
    for number, rule in enumerate(given):
        if not isinstance(rule, cp.constraints.constraint.Constraint):
            raise ValueError(
                f"{_name(number)} is {type(rule).__name__}, not a cvxpy constraint; write one such as "
                "stated.curve(X) <= 8."
            )
        # A partial problem is the same as its parts only where cvxpy's rules allow it.
        if (plain := unfolded(rule, inner)) is not rule and not rule.is_dcp():
            raise _not_convex(_name(number), _RULES)
        given[number] = plain
    plain = unfolded(penalty, inner)
    _check_leaves(plain, "The penalty", own)
    if not penalty.is_convex():
        raise ValueError(f"The penalty is not convex by {_RULES}; write it with convex atoms.")
    written = [without_open_bounds(rule) for rule in (*given, *inner)]
    return written, [_to_solve(rule, _name(number), own) for number, rule in enumerate(written)], cp.sum(plain)


def _name(number: int) -> str:
    return f"Constraint {number} (counted from 0)"


def _not_convex(name: str, remedy: str) -> ValueError:
    return ValueError(f"{name} is not convex. Write convex <= concave, or affine == affine, by {remedy}.")


def _to_solve(rule: Any, name: str, own: Any) -> Any:
    import cvxpy as cp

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
        raise _not_convex(name, remedy)
    return without_powers(rule)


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
