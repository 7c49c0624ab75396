"""A user's constraints in equivalent forms that are convex by cvxpy's rules, or that keep their digits."""

from typing import Any

import numpy as np

from xqcvx.problems.requests.request import dense, kinds


def unfolded(node: Any, found: list[Any]) -> Any:
    """Return an expression or a constraint without indicators and partial problems, whose constraints go to `found`.

    cvxpy does the same when it solves. Here it lets those constraints be scaled and checked like any other.
    """
    import cvxpy as cp

    if "indicator" in kinds(node):
        found += [unfolded(rule, found) for rule in node.args]
        return cp.Constant(0.0)
    if "partialproblem" in kinds(node):
        found += [unfolded(rule, found) for rule in node.args[0].constraints]
        return unfolded(node.args[0].objective.expr, found)
    parts = [unfolded(part, found) for part in node.args]
    if "sum_largest" in kinds(node) and node.k >= parts[0].size / node.size:
        # Some releases of cvxpy cannot evaluate this, and for more entries than there are it solves for minus infinity.
        return cp.sum(parts[0], axis=getattr(node, "axis", None), keepdims=getattr(node, "keepdims", False))
    return node if all(new is old for new, old in zip(parts, node.args, strict=True)) else node.copy(parts)


def without_open_bounds(rule: Any) -> Any:
    """Return an inequality without the entries that say only that something is below infinity."""
    import cvxpy as cp

    if not isinstance(rule, cp.constraints.Inequality):
        return rule
    is_open = np.zeros(rule.shape, dtype=bool)
    for side, end in zip(rule.args, (-np.inf, np.inf), strict=True):
        if side.is_constant() and side.value is not None and not side.is_complex():
            is_open |= dense(side.value) == end
    if not is_open.any():
        return rule
    if is_open.all():
        return cp.Constant(0.0) <= 1

    def kept(side: Any) -> Any:
        index = np.broadcast_to(np.arange(side.size).reshape(side.shape), rule.shape)[~is_open]
        if side.is_constant():
            return cp.Constant(dense(side.value).ravel()[index])
        return side[np.unravel_index(index, side.shape)] if side.ndim else side

    return kept(rule.args[0]) <= kept(rule.args[1])


def without_powers(rule: Any) -> Any:
    """Move a power or a logarithm to the side of the numbers. The rule must be convex."""
    import cvxpy as cp

    if not isinstance(rule, cp.constraints.Inequality) or sum(side.is_constant() for side in rule.args) != 1:
        return rule
    atom, bound = sorted(rule.args, key=lambda side: side.is_constant())
    kind, bound = type(atom).__name__.lower(), np.asarray(bound.value, dtype=float)
    if not (atom.args and atom.args[0].is_affine()):
        return rule
    inner = atom.args[0]
    if kind == "log" and bound.max() < 700:
        return inner >= np.exp(bound)
    if kind.startswith("power") and 0 < float(atom.p.value) < 1:
        bound = np.maximum(bound, 0.0)
    elif (bound < 0).any() or (kind.startswith("power") and float(atom.p.value) < 0 and not bound.all()):
        return rule
    if kind == "quad_over_lin" and atom.size == 1 and atom.args[1].is_constant():
        return cp.norm(cp.vec(inner, order="F")) <= np.sqrt(bound * atom.args[1].value)
    if not kind.startswith("power") or (power := float(atom.p.value)) in (0, 1):
        return rule
    root = bound ** (1 / power)
    if power < 1:
        return inner >= root
    # Unless it is even, cvxpy's power also keeps its argument from being negative.
    return cp.abs(inner - root / 2) <= root / 2 if atom.domain else cp.abs(inner) <= root


def in_logarithms(rule: Any, name: str) -> Any:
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
    if kind in ("multiply", "DivExpression"):
        return _scaled_logarithm(expression.args[0], expression.args[1], -1 if kind == "DivExpression" else 1)
    if kind not in ("NegExpression", "index", "special_index") or not (inner := _logarithm(expression.args[0])):
        return None
    return (-inner[0], inner[1]) if kind == "NegExpression" else (inner[0], expression.copy([inner[1]]))


def _scaled_logarithm(first: Any, second: Any, power: int) -> tuple[float, Any] | None:
    """Of first * second ** power, if one is numbers of one sign."""
    curve, factor = (second, first) if first.is_constant() and power == 1 else (first, second)
    if not factor.is_constant() or not (inner := _logarithm(curve)):
        return None
    signs = np.unique(np.sign(factor.value))
    if len(signs) != 1 or signs[0] == 0:
        return None
    return inner[0] * float(signs[0]), inner[1] + power * np.log(np.abs(factor.value))
