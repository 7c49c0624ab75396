"""A user's expressions in an equal form, in which every atom and cone works with numbers of order one.

cvxpy writes t >= x^2 as a cone that holds t + 1 and t - 1. If x is 1e9 or 1e-9, the 1 or the t is lost to rounding, and
no scaling of the cone's rows can bring it back. So each atom is rewritten by an identity such as x^2 = s^2 (x / s)^2,
where s is the typical size of x. A poor s can cost accuracy, but it never changes the problem.
"""

from collections.abc import Iterable
from fractions import Fraction
from typing import Any

import numpy as np

from xqcvx._types import Array
from xqcvx.problems.requests.request import Surroundings, dense, is_closed, kinds, positive, typical

FAR_FROM_ZERO = 100.0  # a value is shifted if it is this many times larger than its spread

# f(s x, t y) = s^p t^q f(x, y), for these powers p and q.
_POWERS = {
    **dict.fromkeys(("norm_inf", "pnorm", "geomean", "geo_mean", "sigma_max", "normnuc"), (1,)),
    **dict.fromkeys(("abs", "cumsum", "lambda_max"), (1,)),
    "dotsort": (1, 1),
    "matrixfrac": (2, -1),
    "quad_over_lin": (2, -1),
    "tr_inv": (-1,),
}
# f(c + s x) = f(c) + s f(x), for a number c.
_SHIFTING = {"max", "min", "maximum", "minimum", "cummax", "sum_largest"}


class Scaling:
    """Rewrites expressions with a stand-in for each handle and variable.

    An atom that cannot be copied keeps its variables, and `links` ties those to their stand-ins. `definitions` are the
    constraints on any variables that the rewriting adds.
    """

    def __init__(self, stand_ins: Iterable[tuple[Any, Any]], near: Surroundings) -> None:
        self._done, self._near = {id(node): (node, new) for node, new in stand_ins}, near
        self.links: list[Any] = []
        self.definitions: list[Any] = []

    def expression(self, node: Any) -> Any:
        if id(node) not in self._done:
            self._done[id(node)] = node, self._rewritten(node)
        return self._done[id(node)][1]

    def constraint(self, rule: Any) -> Any:
        import cvxpy as cp

        sides, sizes = [self.expression(side) for side in rule.args], [self._near.size(side) for side in rule.args]
        if "psd" in kinds(rule):
            return cp.multiply(1 / diagonal_scales(sizes[0]), sides[0]) >> 0
        if "soc" in kinds(rule):
            return cp.SOC(*sides, axis=rule.axis)
        if "expcone" in kinds(rule):
            ratio = positive(sizes[2]) / positive(sizes[1])
            return cp.ExpCone(sides[0] - cp.multiply(np.log(ratio), sides[1]), sides[1], _over(sides[2], ratio))
        if "powcone3d" in kinds(rule):
            first, second, power = positive(sizes[0]), positive(sizes[1]), dense(rule.alpha.value)
            mean = (first**power * second ** (1 - power)).reshape(sides[2].shape)
            return cp.PowCone3D(_over(sides[0], first), _over(sides[1], second), _over(sides[2], mean), rule.alpha)
        if "powconend" in kinds(rule):
            size, power = positive(sizes[0]), dense(rule.alpha.value)
            mean = np.prod(size**power, axis=rule.axis).reshape(sides[1].shape)
            return cp.PowConeND(_over(sides[0], size), _over(sides[1], mean), power, rule.axis)
        return type(rule)(*sides)

    def _rewritten(self, node: Any) -> Any:
        import cvxpy as cp

        if is_closed(node):
            self.links += [variable == self.expression(variable) for variable in node.variables()]
            return node
        if node.is_constant():
            return cp.Constant(node.value) if node.parameters() else node
        arguments, names = [self.expression(part) for part in node.args], kinds(node)
        if "affatom" in names and "cumsum" not in names:
            return node.copy(arguments)
        return like(node, self._atom(node, names, arguments))

    def _atom(self, node: Any, names: set[str], arguments: list[Any]) -> Any:
        import cvxpy as cp

        x, sizes = arguments[0], [self._near.size(part) for part in node.args]
        if names & _SHIFTING:
            return self._shifted(node, arguments)
        if names & {"abs", "norm1", "norm_inf"} and x.is_affine() and self._is_far(node.args[0]).any():
            return self._far_absolute(node, names, x)
        if "norm1" in names:
            return cp.sum(self._elementwise(cp.abs(node.args[0]), {"abs"}, arguments, sizes), node.axis, node.keepdims)
        if "quadform" in names and node.args[1].is_constant():
            return _quadratic_form(node, x, sizes[0])
        if "pnorm" in names and isinstance(node.p, Fraction) and node.p < 1 and node.size == 1 and x.is_affine():
            unit = typical(sizes[0])
            mean = self._power_mean(cp.vec(_over(x, unit), order="F"), node.p)
            return cp.reshape(unit * x.size ** float(1 / node.p) * mean, node.shape, order="F")
        if "log_sum_exp" in names:
            top = float(self._near.centre(node.args[0]).max())
            return top + node.copy([x - top])
        if "log_det" in names:
            scales = diagonal_scales(sizes[0])
            return np.log(scales.diagonal()).sum() + cp.log_det(_over(x, scales))
        if "elementwise" in names:
            return self._elementwise(node, names, arguments, sizes)
        if powers := next((_POWERS[name] for name in names if name in _POWERS), None):
            # A sum of squares is of order one if the length of its argument is.
            units = [
                typical(size) * (np.sqrt(size.size) if p == 2 else 1) for size, p in zip(sizes, powers, strict=True)
            ]
            inner = node.copy([_over(argument, unit) for argument, unit in zip(arguments, units, strict=True)])
            if "quad_over_lin" in names and not node.args[1].is_constant():
                inner = cp.pos(inner)  # In an objective, cvxpy 1.6 would take the denominator for a constant.
            return float(np.prod(np.power(units, powers))) * inner
        return node.copy(arguments)

    def _elementwise(self, node: Any, names: set[str], arguments: list[Any], sizes: list[Array]) -> Any:
        import cvxpy as cp

        x, size = arguments[0], positive(sizes[0])
        if names & {"abs", "power"}:
            power = float(node.p.value) if "power" in names else 1.0
            return cp.multiply(size**power, node.copy([_over(x, size)]))
        if "huber" in names:
            # Beyond its bend the function is a straight line, whose slope is twice the bend.
            unit = min(typical(size), bend) if (bend := float(node.M.value)) > 0 else typical(size)
            unit = max(unit, 1e-3 * typical(size))
            return unit**2 * cp.huber(_over(x, unit), bend / unit)
        if "log1p" in names:
            return np.log1p(size) + cp.log(_over(1 + x, 1 + size))
        if "log" in names:
            return np.log(size) + cp.log(_over(x, size))
        if "entr" in names:
            return cp.multiply(size, cp.entr(_over(x, size))) - cp.multiply(np.log(size), x)
        if "exp" in names:
            centre = self._near.centre(node.args[0]).clip(-300, 300)
            return cp.multiply(np.exp(centre), cp.exp(x - centre))
        if names & {"kl_div", "rel_entr"}:
            size = positive(np.maximum(*sizes))
            return cp.multiply(size, node.copy([_over(argument, size) for argument in arguments]))
        return node.copy(arguments)

    def _power_mean(self, x: Any, power: Fraction) -> Any:
        """Return mean(x^power)^(1 / power), for a power below one. The cones of cvxpy's sum hold numbers far apart."""
        import cvxpy as cp
        from cvxpy.utilities.power_tools import gm_constrs

        mean, shares = cp.Variable(), cp.Variable(x.size)
        means, weight = mean * np.ones(x.size), power if power > 0 else power / (power - 1)
        lesser, other = (shares, means) if power > 0 else (means, shares)
        self.definitions += [cp.sum(shares) == x.size * mean, *gm_constrs(lesser, [x, other], (weight, 1 - weight))]
        return mean

    def _is_far(self, node: Any) -> Array:
        return np.abs(self._near.centre(node)) > FAR_FROM_ZERO * positive(self._near.spread(node))

    def _shifted(self, node: Any, arguments: list[Any]) -> Any:
        import cvxpy as cp

        spreads, centre = [self._near.spread(part) for part in node.args], self._near.centre(node)
        if "elementwise" in kinds(node):
            gain, unit = 1.0, positive(np.maximum.reduce(np.broadcast_arrays(*spreads)))
        else:
            gain, unit = float(getattr(node, "k", 1)), np.array(typical(spreads[0]))
            centre = np.median(centre) / gain
        shift = np.where(np.abs(centre) > FAR_FROM_ZERO * unit, centre, 0.0)
        inner = node.copy([_over(argument - shift, unit) for argument in arguments])
        return gain * shift + cp.multiply(unit, inner)

    def _far_absolute(self, node: Any, names: set[str], x: Any) -> Any:
        """Write |x| as the larger of x and -x, which can be measured from its value at the guess."""
        import cvxpy as cp

        unit, centre = positive(self._near.spread(node.args[0])), np.abs(self._near.centre(node.args[0]))
        if "norm_inf" in names:
            top, inner = centre.max(), [_over(side - centre.max(), typical(unit)) for side in (x, -x)]
            return top + typical(unit) * cp.max(cp.maximum(*inner), axis=node.axis, keepdims=node.keepdims)
        shift = centre * self._is_far(node.args[0])
        absolute = shift + cp.multiply(unit, cp.maximum(_over(x - shift, unit), _over(-x - shift, unit)))
        return absolute if "abs" in names else cp.sum(absolute, axis=node.axis, keepdims=node.keepdims)


def _quadratic_form(node: Any, x: Any, size: Array) -> Any:
    import cvxpy as cp

    sign, size = (1.0 if node.args[1].is_psd() else -1.0), positive(size)
    matrix = sign * dense(node.args[1].value) * np.outer(size, size)
    unit = typical(matrix.diagonal()) * size.size
    return sign * unit * cp.quad_form(_over(x, size * np.sqrt(size.size)), cp.psd_wrap(matrix * size.size / unit))


def _over(expression: Any, size: Any) -> Any:
    import cvxpy as cp

    if expression.is_constant():
        return cp.Constant(dense(expression.value) / size)
    return cp.multiply(1 / size, expression)


def diagonal_scales(sizes: Array) -> Array:
    """Return divisors for a matrix's entries that give it a diagonal of ones and leave it semidefinite."""
    roots = np.sqrt(positive(np.diagonal(sizes, axis1=-2, axis2=-1)))
    return roots[..., :, None] * roots[..., None, :]


def like(original: Any, equal: Any) -> Any:
    """Tell cvxpy that an equal expression has the original's sign, on which its rules for convexity rely."""
    from cvxpy.atoms.affine.wraps import nonneg_wrap, nonpos_wrap

    if original.is_nonneg() and not equal.is_nonneg():
        return nonneg_wrap(equal)
    return nonpos_wrap(equal) if original.is_nonpos() and not equal.is_nonpos() else equal
