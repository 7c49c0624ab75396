"""The check of a solution in the user's own expressions, which shares nothing with the cones that were solved.

A constraint holds if it is broken by no more than a slight move of the curve and the variables would change it. That
is its own scale: multiplying a constraint by any number, or changing the units of y, leaves the verdict as it is.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from xqcvx._types import Array
from xqcvx.problems.requests.request import Request, Values, dense, kinds
from xqcvx.problems.requests.scaling import diagonal_scales
from xqcvx.problems.requests.sizing import Extent
from xqcvx.problems.requests.slight_moves import SlightMoves, inside_domain
from xqcvx.problems.requests.variables import implied_constraints, value_of

_MOVE = 2e-8  # a slight move, as a share of the curve's scale or of a variable's
_ROUNDING = 2e-15  # the same, as a share of a value's distance from zero
_DRAWS = 8


class Verification:
    """The request where its handles have these `values`, and its `variables` these free entries and extents."""

    def __init__(self, request: Request, values: Sequence[Array], variables: Sequence[tuple[Array, Extent]]) -> None:
        self._request, rng = request, np.random.default_rng(0)

        def moved(value: Array, centre: Array, size: Any, length: float) -> Array:
            slight = _MOVE * (np.abs(size) + np.abs(value - centre)) + _ROUNDING * np.abs(value)
            return value + length * slight * rng.standard_normal(value.shape)

        def at(length: float) -> Values:
            given = [
                (h.expression, moved(v, h.shift, h.unit, length)) for h, v in zip(request.handles, values, strict=True)
            ]
            for variable, (entries, extent) in zip(request.variables, variables, strict=True):
                given.append((variable, value_of(variable, moved(entries, extent.centre, extent.size, length))))
            return Values(given, inside_domain)

        self._exact, self._moved = at(0.0), [at(1.0) for _ in range(_DRAWS)]
        self._slightly = SlightMoves(self._exact, self._moved)

    def broken(self) -> int | None:
        """Return the number of the first constraint that does not hold, or None if they all do."""
        for number, rule in enumerate(self._request.written):
            domain = [part for side in rule.args if not side.is_affine() for part in side.domain]
            if not all(map(self._holds, [rule, *domain])):
                return number
        return None

    def variables_are_valid(self) -> bool:
        """Return whether the user's variables meet their attributes, and the penalty is within its domain."""
        implied = [rule for variable in self._request.variables for rule in implied_constraints(variable)]
        return all(map(self._holds, [*implied, *self._request.penalty.domain]))

    def penalty_is_at_most(self, bound: float) -> bool:
        if self._slightly.bound(self._request.penalty, -1) > bound + _ROUNDING * abs(bound):
            return False
        return self._is_at_most_zero(lambda values: values(self._request.penalty) - bound, abs(bound))

    def _holds(self, rule: Any) -> bool:
        size = max(float(np.abs(self._exact(side)).min(initial=np.inf)) for side in rule.args)
        if "psd" in kinds(rule):
            sizes = np.max([np.abs(values(rule.args[0])) for values in self._moved], axis=0)
            return self._is_at_most_zero(
                lambda values: _indefiniteness(values(rule.args[0]) / diagonal_scales(sizes)), 1e3
            )
        if "inequality" in kinds(rule) and not rule.expr.is_affine():
            least, most = self._slightly.bound(rule.args[0], -1), self._slightly.bound(rule.args[1], 1)
            if (least > most + _ROUNDING * np.abs(most)).any():
                return False
        signs = (1, -1) if kinds(rule) & {"equality", "zero"} else (1,)
        return self._is_at_most_zero(lambda values: np.multiply.outer(signs, _excess(rule, values)), size)

    def _is_at_most_zero(self, measure: Callable[[Values], Array], size: float) -> bool:
        with np.errstate(all="ignore"):
            excess = measure(self._exact)
            if (excess <= 0).all():
                return True
            changes = np.abs([measure(values) - excess for values in self._moved])
            allowed = np.where(np.isfinite(changes), changes, 0.0).max(axis=0) + _ROUNDING * size
            return bool((excess <= allowed).all() and np.isfinite(size))


def _indefiniteness(matrix: Array) -> Array:
    if not np.isfinite(matrix).all():
        return np.array(np.nan)
    return -np.linalg.eigvalsh((matrix + np.swapaxes(matrix, -1, -2)) / 2)[..., 0]


def _excess(rule: Any, values: Values) -> Array:
    """Return by how much each entry of a constraint is broken. Those that hold are at most zero."""
    names, sides = kinds(rule), [values(side) for side in rule.args]
    if names & {"inequality", "equality"}:
        return sides[0] - sides[1]
    if "soc" in names:
        return np.linalg.norm(np.atleast_1d(sides[1]), axis=rule.axis if sides[1].ndim > 1 else 0) - sides[0]
    if "expcone" in names:
        x, y, z = sides
        inside = np.maximum(y, 1e-300)
        return np.array([x - inside * (np.log(np.maximum(z, 1e-300)) - np.log(inside)), -y, -z])
    if "powcone3d" in names:
        x, y, z, power = (np.ravel(part) for part in (*sides, dense(rule.alpha.value)))
        return np.array([np.abs(z) - np.maximum(x, 0) ** power * np.maximum(y, 0) ** (1 - power), -x, -y])
    if "powconend" in names:
        (x, z), power = sides, dense(rule.alpha.value)
        return np.append(np.abs(z) - np.prod(np.maximum(x, 0) ** power, axis=rule.axis), -x)
    return -sides[0] if "nonneg" in names else sides[0]
