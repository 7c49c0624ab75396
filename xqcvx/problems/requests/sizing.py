"""A guess at where each of the user's variables will lie, from what it is compared with.

In `curve <= top`, the variable is as large as the curve and moves as much. A solver is accurate only if it is told so.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from xqcvx._types import Array
from xqcvx.problems.requests.request import Request, Surroundings, Values, is_closed, kinds, typical
from xqcvx.problems.requests.scaling import FAR_FROM_ZERO
from xqcvx.problems.requests.variables import free_entries, value_of

_DRAWS = 5
_MOST_APART = 16  # the entries of a larger variable share one size
_VAST = 1e100  # a step beside which any constant is lost, so that only its own effect is left
# The kinds of evidence of a size, from best to worst.
_MOVING_TERM, _CONSTANT_TERM, _NEIGHBOUR, _PENALTY = range(4)


class Extent(NamedTuple):
    """A variable's free entries are about `centre`, give or take `size`. A size of zero is not yet known."""

    centre: Array
    size: Array


def surroundings(request: Request, thetas: Sequence[Array], extents: Sequence[Extent]) -> Surroundings:
    """Return the values of the request at the first theta, and at the others with the variables moved at random."""
    rng = np.random.default_rng(0)

    def at(theta: Array, move: float) -> Values:
        # The curve also moves a little at each row apart, so that rounding error is never taken for a size.
        given = [
            (h.expression, h.at(theta) + move * 1e-6 * h.unit * rng.normal(size=h.shift.shape)) for h in request.handles
        ]
        for variable, (centre, size) in zip(request.variables, extents, strict=True):
            given.append((variable, value_of(variable, centre + move * size * rng.normal(size=len(size)))))
        return Values(given)

    return Surroundings(at(thetas[0], 0.0), [at(theta, 1.0) for theta in thetas[1:]])


def thetas_near(theta: Array, sizes: Array) -> list[Array]:
    """Return theta, and then some others that differ from it by about these sizes."""
    return [theta, *(theta + sizes * np.random.default_rng(1).normal(size=(_DRAWS, len(theta))))]


def guess_extents(
    request: Request, thetas: Sequence[Array], known: Sequence[Extent | None], centred: bool
) -> list[Extent]:
    """Return an extent for each variable. Those that are `known` stay, and the others are `centred` or lie at zero."""
    counts = [free_entries(variable).shape[1] for variable in request.variables]
    extents = [extent or Extent(np.zeros(n), np.zeros(n)) for extent, n in zip(known, counts, strict=True)]
    effects = [effect for place in _places(request) for effect in _effects(request, place, extents)]
    while effects := [e for e in effects if not extents[e.number].size[e.entries].all()]:
        # Variables that are found in one round are the evidence for others in the next.
        if centred:
            _centre_one_by_one(request, thetas, effects, extents)
        near = surroundings(request, thetas, extents)
        found = [(*evidence, effect) for effect in effects if (evidence := _evidence(effect, near))]
        if not found:
            break
        best = min(rank for rank, _, _ in found)
        for rank, size, effect in sorted(found, key=lambda item: -item[1]):
            if rank == best:
                extents[effect.number].size[effect.entries] = size
        effects = [e for e in effects if not (e.is_shift_only and extents[e.number].size.any())]
    return [Extent(centre, np.where(size > 0, size, typical(size))) for centre, size in extents]


class _Place(NamedTuple):
    """A sum in which variables may stand, and the other arguments of the atom or constraint that it belongs to."""

    expression: Any
    owner: Any
    neighbours: Sequence[Any]


class _Effect(NamedTuple):
    """How a sum changes if some `entries` of the variable of this `number` all rise by one, and if they vary."""

    place: _Place
    number: int
    entries: Array
    shift: Array
    slope: Array
    is_shift_only: bool


def _places(request: Request) -> Iterator[_Place]:
    if not request.variables:
        return
    for rule in request.constraints:
        sides = [rule.expr] if kinds(rule) & {"inequality", "equality"} else rule.args
        yield from (_Place(side, rule, sides) for side in sides)
    for node in request.nodes:
        if node.args and "affatom" not in kinds(node) and not is_closed(node):
            yield from (_Place(argument, node, node.args) for argument in node.args)
    yield _Place(request.penalty, None, ())


class _AffinePart(Values):
    """The values of expressions in which other variables, and atoms that are not affine, count as zero."""

    def compute(self, node: Any) -> Array:
        return super().compute(node) if "affatom" in kinds(node) else np.zeros(node.shape)


def _effects(request: Request, place: _Place, extents: Sequence[Extent]) -> Iterator[_Effect]:
    present, rng = {variable.id for variable in place.expression.variables()}, np.random.default_rng(2)
    for number, (variable, extent) in enumerate(zip(request.variables, extents, strict=True)):
        if variable.id not in present or extent.size.all():
            continue
        count = len(extent.size)
        groups = [np.ones(count, dtype=bool), *(np.eye(count, dtype=bool) if 1 < count <= _MOST_APART else ())]
        for entries in groups:
            shift, slope = (
                _AffinePart([(variable, value_of(variable, _VAST * step))])(place.expression) / _VAST
                for step in (entries, entries * rng.choice([-1, 1], count) * rng.uniform(0.7, 1.3, count))
            )
            if (slope := np.abs(slope) * (np.abs(slope) > _VAST**-0.5)).any():
                yield _Effect(place, number, entries, shift, slope, len(groups) > 1 and bool(entries.all()))


def _centre_one_by_one(
    request: Request, thetas: Sequence[Array], effects: Sequence[_Effect], extents: Sequence[Extent]
) -> None:
    """Move each variable that can cancel a large offset in a sum, as `top` does in `curve <= top`."""

    def is_likely_zero(effect: _Effect) -> tuple[bool, int]:
        variable = request.variables[effect.number]
        return variable.is_nonneg() or variable.is_nonpos(), variable.size

    near = surroundings(request, thetas, extents)
    for effect in sorted(effects, key=is_likely_zero):
        centre, size = extents[effect.number]
        used, expression = np.abs(effect.shift) > _VAST**-0.5, effect.place.expression
        if effect.place.owner is None or not used.any() or (centre + size)[effect.entries].any():
            continue
        offsets, shift, spread = near.centre(expression)[used], effect.shift[used], near.spread(expression)[used].max()
        move = -(shift @ offsets) / (shift @ shift)
        if spread > 0 and np.abs(offsets).max() > FAR_FROM_ZERO * max(
            spread, np.abs(offsets + move * shift).max() / 10
        ):
            centre[effect.entries] = move
            near = surroundings(request, thetas, extents)


def _evidence(effect: _Effect, near: Surroundings) -> tuple[int, float] | None:
    """Return the best kind of evidence that this sum gives, and the size that it points to."""
    (expression, owner, neighbours), used = effect.place, effect.slope > 0
    if effect.is_shift_only:
        return None
    if owner is None:
        return _PENALTY, 1 / float(effect.slope.max())
    sizes = near.size(expression)
    beside = np.full(sizes.shape, max(float(near.size(side).max()) for side in neighbours))
    if "psd" in kinds(owner) and sizes.ndim == 2 and (diagonal := sizes.diagonal()).any():
        # An entry on the diagonal must make up for the squares of the others in its row.
        needed = (sizes[:, diagonal > 0] ** 2 / diagonal[diagonal > 0]).max(axis=1)
        beside = np.sqrt(np.outer(needed, needed))
    for rank, terms in ((_MOVING_TERM, near.spread(expression)), (_CONSTANT_TERM, sizes), (_NEIGHBOUR, beside)):
        if terms[used].any():
            return rank, float(terms[used].sum() / effect.slope[used & (terms > 0)].sum())
    return None
