"""What a user asks of a refit, and the values that its expressions take."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from xqcvx._runtime import cached_property
from xqcvx._types import Array

# These hold expressions of their own besides their arguments, so they cannot be copied with other arguments.
_CLOSED = {"perspective", "suppfuncatom"}


class Handle(NamedTuple):
    """An expression that a statement gave to the user. Its value is shift + unit * (matrix @ theta).

    The rows of `matrix` follow the entries of `shift` in C order. For a curve, `points` are the rows that it names.
    """

    expression: Any
    shift: Array
    unit: float
    matrix: sparse.csr_array
    points: Array | None = None

    def at(self, theta: Array) -> Array:
        """Return the value in the user's units."""
        return self.shift + self.unit * (self.matrix @ theta).reshape(self.shift.shape)


@dataclass(frozen=True)
class Request:
    """The constraints as the user has `written` them, the equivalent `constraints` to solve, and the penalty.

    The penalty is in the units of the standardised objective. `offered` has the statement's handles by the `id` of
    their expressions.
    """

    written: Sequence[Any]
    constraints: Sequence[Any]
    penalty: Any
    offered: Mapping[int, Handle]

    @cached_property
    def nodes(self) -> list[Any]:
        """Every part of the expressions once, down to the handles and the user's variables."""
        found: dict[int, Any] = {}
        waiting = [self.penalty, *(side for rule in (*self.constraints, *self.written) for side in rule.args)][::-1]
        while waiting:
            if id(node := waiting.pop()) not in found:
                found[id(node)] = node
                waiting += [] if id(node) in self.offered else parts(node)[::-1]
        return list(found.values())

    @cached_property
    def handles(self) -> list[Handle]:
        """The handles that the expressions use."""
        return [self.offered[id(node)] for node in self.nodes if id(node) in self.offered]

    @cached_property
    def variables(self) -> list[Any]:
        """The user's own variables."""
        return [node for node in self.nodes if "variable" in kinds(node) and id(node) not in self.offered]


def kinds(node: Any) -> set[str]:
    """Return the names of a node's classes in lower case, as their capitals differ between releases of cvxpy."""
    return {kind.__name__.lower() for kind in type(node).__mro__}


def is_closed(node: Any) -> bool:
    return not _CLOSED.isdisjoint(kinds(node))


def parts(node: Any) -> list[Any]:
    """Return the expressions on whose values this one's value depends."""
    return list(node.variables() if is_closed(node) else node.args)


def dense(value: Any) -> Array:
    return np.asarray(value.toarray() if sparse.issparse(value) else value, dtype=float)


class Values:
    """The values of expressions, given those of some of their parts. The variables' own values are not touched.

    An atom such as a logarithm has no value outside its domain. It is then given `repair` of its arguments.
    """

    def __init__(self, given: Iterable[tuple[Any, Array]], repair: Callable[[Array], Array] = np.abs) -> None:
        # Each node is kept beside its value, so that no other node can take over its id.
        self._known = {id(node): (node, value) for node, value in given}
        self._repair = repair

    def __call__(self, node: Any) -> Array:
        return dense(self._of(node))

    def _of(self, node: Any) -> Any:
        if id(node) not in self._known:
            with np.errstate(all="ignore"):
                self._known[id(node)] = node, node.value if node.is_constant() else self.compute(node)
        return self._known[id(node)][1]

    def compute(self, node: Any) -> Array:
        """Return the value of an atom from those of its parts."""
        arguments = [self._of(part) for part in parts(node)]
        if "perspective" in kinds(node):
            # cvxpy's own value takes any scale below 1e-8 for zero.
            scale = max(abs(self(node.args[0]).item()), 1e-100)
            inner = Values([(variable, self(variable) / scale) for variable in node.f.variables()], self._repair)
            return scale * inner(node.f).reshape(node.shape)
        if is_closed(node):
            return _closed_value(node, arguments)
        if not all(sparse.issparse(argument) or np.isfinite(argument).all() for argument in arguments):
            return np.full(node.shape, np.nan)
        if "mulexpression" not in kinds(node) or "multiply" in kinds(node):
            arguments = [dense(argument) for argument in arguments]
        value = dense(node.numeric(arguments))
        if not np.isfinite(value).all() and "affatom" not in kinds(node):
            value = np.where(np.isfinite(value), value, dense(node.numeric([self._repair(a) for a in arguments])))
        return value.reshape(node.shape)


def _closed_value(node: Any, arguments: Sequence[Array]) -> Array:
    held = [(variable, variable.value) for variable in node.variables()]
    try:
        for (variable, _), argument in zip(held, arguments, strict=True):
            variable.save_value(argument)
        return dense(node.value).reshape(node.shape)
    finally:
        for variable, value in held:
            variable.save_value(value)


class Surroundings:
    """The values of expressions at a guess at the solution, and at some random `others` near it."""

    def __init__(self, guess: Values, others: Sequence[Values]) -> None:
        self.guess, self.others = guess, others

    def centre(self, node: Any) -> Array:
        """Return the value at the guess, with zero for any entry that has none."""
        return _finite(self.guess(node))

    def spread(self, node: Any) -> Array:
        """Return how far each entry typically moves."""
        with np.errstate(invalid="ignore"):
            return np.mean([np.abs(_finite(other(node) - self.guess(node))) for other in self.others], axis=0)

    def size(self, node: Any) -> Array:
        """Return how large each entry typically is."""
        return np.maximum(np.abs(self.centre(node)), self.spread(node))


def _finite(values: Array) -> Array:
    return np.where(np.isfinite(values), values, 0.0)


def typical(sizes: Array) -> float:
    """Return the mean of the sizes that are not zero, or one if there are none."""
    sizes = np.asarray(sizes)
    return float(sizes[sizes > 0].mean()) if (sizes > 0).any() else 1.0


def positive(sizes: Array) -> Array:
    """Return the sizes with a typical one in place of each zero."""
    return np.where(sizes > 0, sizes, typical(sizes))
