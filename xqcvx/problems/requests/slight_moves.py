"""The most favourable value that an expression can take if the curve and the variables move slightly.

In a sum of absolute values, one entry of vast weight changes the sum by a lot under any move. But once that entry is at
zero it can only raise the sum, so it must not excuse an error in the other entries.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from xqcvx._types import Array
from xqcvx.problems.requests.request import Values, is_closed, kinds

# These are least where their first argument is nearest to zero, entry by entry, provided that they are convex.
_OF_MAGNITUDES = {"abs", "norm1", "norm_inf", "pnorm", "power", "huber", "quad_over_lin"}


def inside_domain(argument: Array) -> Array:
    """Move an argument that is just outside an atom's domain onto its edge. The domain is checked by itself."""
    return np.maximum(argument, 1e-300)


class SlightMoves:
    """Bounds on expressions, given their `exact` values and those after some random slight moves."""

    def __init__(self, exact: Values, moved: Sequence[Values]) -> None:
        self._exact, self._moved = exact, moved
        self._known: dict[tuple[int, int], tuple[Any, Array]] = {}

    def bound(self, node: Any, side: int) -> Array:
        """Return a lower bound on each entry for a `side` of -1, and an upper bound for 1."""
        if (key := (id(node), side)) not in self._known:
            with np.errstate(all="ignore"):
                self._known[key] = node, self._bound(node, side)
        return self._known[key][1]

    def _bound(self, node: Any, side: int) -> Array:
        if not (node.is_affine() or is_closed(node)):
            given = [(part, self._argument(node, j, side)) for j, part in enumerate(node.args) if part.variables()]
            if all(value is not None for _, value in given) and len({id(part) for part, _ in given}) == len(given):
                return Values([(part, np.asarray(value)) for part, value in given], inside_domain).compute(node)
        changes = np.abs([values(node) - self._exact(node) for values in self._moved])
        return self._exact(node) + side * np.where(np.isfinite(changes), changes, 0.0).max(axis=0)

    def _argument(self, node: Any, number: int, side: int) -> Array | None:
        """Return the value of one argument that takes the atom furthest to that side, or None if that is not known."""
        part = node.args[number]
        if number == 0 and side < 0 and kinds(node) & _OF_MAGNITUDES and node.is_convex() and not _is_inverse(node):
            return np.clip(0.0, self.bound(part, -1), self.bound(part, 1))
        if node.is_incr(number) or node.is_decr(number):
            return self.bound(part, side if node.is_incr(number) else -side)
        return None


def _is_inverse(node: Any) -> bool:
    return "power" in kinds(node) and node.p.value < 0
