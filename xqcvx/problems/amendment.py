"""A user's own constraints and penalty, in conic form. As plain arrays they can be saved, copied and solved again."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from xqcvx._runtime import GLOBAL_STATE, cached_property
from xqcvx._types import Array

BINDING = 1e-6  # a constraint with less slack than this, in units of the standardised curve, binds
MODELS_OWN = -2  # the owner of a row that the model has added, such as the order of its levels
_FLAT = ("zero", "nonnegative")
_INTERIOR = {"zero": [0.0], "nonnegative": [1.0], "exponential": [-1.0, 1.0, 1.0], "power": [1.0, 1.0, 0.0]}


class Cone(NamedTuple):
    """The next `size` rows lie in a cone of this kind, in Clarabel's layout.

    The kinds are "zero", "nonnegative", "second order", "semidefinite", and for any number of triples
    "exponential" and "power", which has a power for each.
    """

    kind: str
    size: int
    powers: tuple[float, ...] = ()


class Restated(NamedTuple):
    """In cvxpy, with a constraint for each cone. `x` is theta and then the further variables."""

    penalty: Any
    constraints: list[Any]
    x: Any


class Slot(NamedTuple):
    """The free entries of one of the user's variables are centre + size * x[start:], as far as they go.

    The variable carries the `mark` too, which is how a later refit knows it again.
    """

    mark: str
    start: int
    centre: Array
    size: Array

    def entries(self, x: Array) -> Array:
        return self.centre + self.size * x[self.start : self.start + len(self.size)]


class Named(NamedTuple):
    """The `points` at which the user named the curve, and the `effects` of its values there on the rows.

    `effects` has a column for each point and level. The rows are those of the curve with `corrections` added to its
    values, which make up for any small difference between the curve and what the model predicts.
    """

    points: Array
    effects: sparse.csr_array
    corrections: Array


@dataclass(frozen=True)
class Amendment:
    """Add constant + cost @ x + x' quadratic x / 2 to an objective, and keep offsets - matrix @ x in the `cones`.

    x is theta, of which there are `size` coordinates, and then any further variables. `owner` has, for each row, the
    number of the user's constraint that it expresses, -1 if it only defines a further variable, or `MODELS_OWN`.
    """

    size: int
    matrix: sparse.csr_array
    offsets: Array
    cones: tuple[Cone, ...]
    owner: Array
    n_constraints: int
    quadratic: sparse.csr_array
    cost: Array
    constant: float
    slots: tuple[Slot, ...] = ()
    named: Named | None = None

    @classmethod
    def empty(cls, size: int) -> "Amendment":
        """Return the amendment that adds nothing to a problem with so many coordinates."""
        none, zeros = sparse.csr_array((0, size)), sparse.csr_array((size, size))
        return cls(size, none, np.zeros(0), (), np.zeros(0, dtype=np.int64), 0, zeros, np.zeros(size), 0.0)

    @property
    def width(self) -> int:
        """The length of x."""
        return len(self.cost)

    @property
    def has_penalty(self) -> bool:
        return bool(self.quadratic.nnz or self.cost.any() or self.constant)

    @property
    def is_affine(self) -> bool:
        is_flat = all(cone.kind in _FLAT for cone in self.cones)
        return is_flat and self.width == self.size and not self.has_penalty

    def penalty(self, x: Array) -> float:
        return float(self.constant + self.cost @ x + x @ (self.quadratic @ x) / 2)

    def _spans(self) -> Iterator[tuple[Cone, slice]]:
        end = 0
        for cone in self.cones:
            yield cone, slice(end, end := end + cone.size)

    @cached_property
    def _is_equality(self) -> Array:
        return self.is_kind("zero")

    @cached_property
    def inequalities(self) -> tuple[sparse.csr_array, Array]:
        """If it `is_affine`: C and d such that C @ theta >= d. The other side of each equality comes last."""
        twice = np.flatnonzero(self._is_equality)
        rows = sparse.csr_array(sparse.vstack([-self.matrix, self.matrix[twice]]))
        return rows, np.concatenate([-self.offsets, self.offsets[twice]])

    def multipliers(self, restated: Restated) -> Array:
        """Of the `inequalities`, once a solver has been at a problem that holds `restated`."""
        found = np.concatenate([np.zeros(0), *(np.ravel(rule.dual_value) for rule in restated.constraints)])
        found = np.where(self._is_equality, -found, found)
        return np.maximum(np.concatenate([found, -found[self._is_equality]]), 0.0)

    def slack(self, x: Array) -> Array:
        """For each row, how far inside its cone it lies, relative to its bound; negative outside."""
        values, slack = self.offsets - self.matrix @ x, np.zeros(len(self.offsets))
        for cone, rows in self._spans():
            sizes = np.abs(self.offsets[rows])
            slack[rows] = _depth(cone, values[rows]) / (
                1 + (sizes if cone.kind in _FLAT else np.abs(values[rows]).max())
            )
        return slack

    def binding(self, x: Array) -> tuple[int, ...]:
        return tuple(np.unique(self.owner[(self.slack(x) < BINDING) & (self.owner >= 0)]).tolist())

    def is_kind(self, *kinds: str) -> Array:
        """Return for each row whether its cone is of one of these kinds."""
        return np.repeat([cone.kind in kinds for cone in self.cones], [cone.size for cone in self.cones]).astype(bool)

    def interior(self) -> Array:
        """Return a point inside the cones, or zero for an equality. Adding it to the offsets relaxes the others."""
        point = np.zeros(len(self.offsets))
        for cone, rows in self._spans():
            if cone.kind == "semidefinite":
                point[rows] = np.equal(*np.tril_indices(int(np.sqrt(2 * cone.size))))
            elif cone.kind == "second order":
                point[rows.start] = 1.0
            else:
                point[rows] = np.resize(_INTERIOR[cone.kind], cone.size)
        return point

    def relaxed(self, room: float) -> "Amendment":
        """Return the amendment with this much more room in the user's constraints, on both sides of an equality."""
        is_split = self._is_equality & (self.owner >= 0)
        kept, split = np.flatnonzero(~is_split), np.flatnonzero(is_split)
        rows, signs = np.concatenate([kept, split, split]), np.repeat([1.0, -1.0], [len(is_split), len(split)])
        change = sparse.csr_array((signs, (np.arange(len(rows)), rows)), shape=(len(rows), len(is_split)))
        return replace(
            self,
            matrix=change @ self.matrix,
            offsets=change @ self.offsets + room * (self.interior() * (self.owner >= 0) + is_split)[rows],
            cones=(*self.with_rows(~is_split).cones, *[Cone("nonnegative", 2 * len(split))] * (len(split) > 0)),
            owner=self.owner[rows],
            named=self.named and self.named._replace(effects=change @ self.named.effects),
        )

    def only(self, numbers: list[int]) -> "Amendment":
        """Return the amendment with these of the user's constraints alone."""
        return self.with_rows((self.owner < 0) | np.isin(self.owner, numbers))

    def with_rows(self, keep: Array) -> "Amendment":
        """Return the amendment with the marked rows alone, for a solver. The rows of one cone must go together."""
        cones = []
        for cone, rows in self._spans():
            if count := int(keep[rows].sum()):
                cones.append(Cone(cone.kind, count, tuple(np.array(cone.powers)[keep[rows][::3][: len(cone.powers)]])))
        matrix, offsets = self.matrix[np.flatnonzero(keep)], self.offsets[keep]
        return replace(self, matrix=matrix, offsets=offsets, cones=tuple(cones), owner=self.owner[keep], named=None)

    def with_own(self, kind: str, matrix: Any, offsets: Array) -> "Amendment":
        """Return the amendment with more rows, of the kind "zero" or "nonnegative", that are none of the user's."""
        if len(offsets) == 0:
            return self
        rows, cones = _widened(matrix, len(offsets), self.width), (Cone(kind, len(offsets)),)
        more = replace(
            self.empty(self.width), matrix=rows, offsets=offsets, cones=cones, owner=np.full(len(offsets), MODELS_OWN)
        )
        return self.joined(more)

    def joined(self, later: "Amendment") -> "Amendment":
        """Return both as one, with the later one's constraints numbered on. Its x must begin with this one's."""
        width, counts = later.width, (len(self.offsets), len(later.offsets))
        parts = [
            part.named or Named(np.zeros(0), sparse.csr_array((n, 0)), np.zeros(0))
            for part, n in zip((self, later), counts, strict=True)
        ]
        named = None
        if points := [part.points for part in parts if len(part.points)]:
            effects = sparse.csr_array(sparse.block_diag([part.effects for part in parts]))
            named = Named(np.concatenate(points), effects, np.concatenate([part.corrections for part in parts]))
        return Amendment(
            self.size,
            sparse.csr_array(sparse.vstack([_widened(self.matrix, counts[0], width), later.matrix])),
            np.concatenate([self.offsets, later.offsets]),
            self.cones + later.cones,
            np.concatenate([self.owner, later.owner + self.n_constraints * (later.owner >= 0)]),
            self.n_constraints + later.n_constraints,
            sparse.csr_array(_widened(self.quadratic, width, width) + later.quadratic),
            np.pad(self.cost, (0, width - self.width)) + later.cost,
            self.constant + later.constant,
            self.slots + later.slots,
            named,
        )

    def is_linked(self, slot: Slot) -> bool:
        """Return whether a chain of rows or cones leads from a variable to theta."""
        rows = np.arange(len(self.offsets))
        of_cones = sparse.csr_array((np.ones(len(rows)), (cone_numbers(self.cones), rows)), shape=(len(rows),) * 2)
        columns = of_cones @ abs(self.matrix)
        parts = connected_components(sparse.csr_matrix(columns.T @ columns + abs(self.quadratic)), directed=False)[1]
        return bool(np.isin(parts[slot.start : slot.start + len(slot.size)], parts[: self.size]).any())

    def with_slot(self, old: Slot, new: Slot) -> "Amendment":
        """Return the same amendment, with a variable that is not linked measured by another centre and size."""
        columns, shift, factors = slice(old.start, old.start + len(old.size)), np.zeros(self.width), np.ones(self.width)
        shift[columns], factors[columns] = (new.centre - old.centre) / old.size, new.size / old.size
        stretch = sparse.diags_array(factors)
        matrix, is_mine = sparse.csr_array(self.matrix @ stretch), abs(self.matrix[:, columns]).sum(axis=1) > 0
        rows = 1 / np.where(is_mine & self.is_kind(*_FLAT), abs(matrix).sum(axis=1), 1.0)
        return replace(
            self,
            matrix=sparse.csr_array(sparse.diags_array(rows) @ matrix),
            offsets=rows * (self.offsets - self.matrix @ shift),
            quadratic=sparse.csr_array(stretch @ self.quadratic @ stretch),
            cost=factors * (self.cost + self.quadratic @ shift),
            constant=self.penalty(shift),
            slots=tuple(new if slot.mark == old.mark else slot for slot in self.slots),
        )

    def corrected(self, corrections: Array) -> "Amendment":
        """Return the amendment for the curve with these corrections added at the `named` points, and no others."""
        assert self.named is not None
        offsets = self.offsets - self.named.effects @ (corrections - self.named.corrections)
        return replace(self, offsets=offsets, named=self.named._replace(corrections=corrections))

    def to_cvxpy(self, theta: Any) -> Restated:
        with GLOBAL_STATE:
            import cvxpy as cp

        further = self.width - self.size
        x = cp.hstack([theta, cp.Variable(further, name="further")]) if further else theta
        penalty = self.constant + self.cost @ x
        if self.quadratic.nnz:
            used = np.flatnonzero(self.quadratic.diagonal())
            penalty += cp.quad_form(x[used], cp.psd_wrap(self.quadratic[used][:, used])) / 2
        rules = [_in_cone(cone, self.offsets[rows] - self.matrix[rows] @ x) for cone, rows in self._spans()]
        return Restated(penalty, rules, x)


def cone_numbers(cones: Sequence[Cone]) -> Array:
    """Return for each row the number of its cone, where each equality or inequality is a cone by itself."""
    widths = {"zero": 1, "nonnegative": 1, "exponential": 3, "power": 3}
    by_cone = [[width := widths.get(cone.kind, cone.size)] * (cone.size // width) for cone in cones]
    counts = np.concatenate([[], *by_cone]).astype(int)
    return np.repeat(np.arange(len(counts)), counts)


def _widened(matrix: Any, height: int, width: int) -> sparse.csr_array:
    """Return the matrix with zeros added below it and to its right."""
    entries = sparse.coo_array(matrix)
    return sparse.csr_array((entries.data, (entries.row, entries.col)), shape=(height, width))


def _unpacking(size: int) -> Array:
    """From a packed triangle, whose off-diagonal entries carry a factor of root 2, to the flattened matrix."""
    side = int(np.sqrt(2 * size))
    row, column = np.tril_indices(side)
    matrix = np.zeros((side, side, size))
    matrix[row, column, np.arange(size)] = matrix[column, row, np.arange(size)] = np.where(row == column, 1, 0.5**0.5)
    return matrix.reshape(side * side, size)


def _in_cone(cone: Cone, values: Any) -> Any:
    import cvxpy as cp

    if cone.kind in _FLAT:
        return values == 0 if cone.kind == "zero" else values >= 0
    if cone.kind == "second order":
        return cp.SOC(values[0], values[1:])
    if cone.kind == "semidefinite":
        return cp.reshape(_unpacking(cone.size) @ values, (int(np.sqrt(2 * cone.size)),) * 2, order="C") >> 0
    if len(cone.powers) == 1:  # cvxpy 1.6 takes a lone power only with scalars
        return cp.PowCone3D(values[0], values[1], values[2], cone.powers[0])
    triples = values[0::3], values[1::3], values[2::3]
    return cp.ExpCone(*triples) if cone.kind == "exponential" else cp.PowCone3D(*triples, np.array(cone.powers))


def _depth(cone: Cone, values: Array) -> Array:
    if cone.kind in _FLAT:
        return -np.abs(values) if cone.kind == "zero" else values
    if cone.kind == "second order":
        return values[0] - np.linalg.norm(values[1:])
    if cone.kind == "semidefinite":
        return np.linalg.eigvalsh((_unpacking(cone.size) @ values).reshape(int(np.sqrt(2 * cone.size)), -1))[0]
    first, second, third = values.reshape(-1, 3).T
    if cone.kind == "exponential":
        positive = np.maximum(second, 1e-12)
        depth = np.minimum(third - positive * np.exp(np.minimum(first / positive, 100)), second)
    else:
        powers = np.array(cone.powers)
        mean = np.abs(first) ** powers * np.abs(second) ** (1 - powers)
        depth = np.minimum.reduce([mean - np.abs(third), first, second])
    return np.repeat(depth, 3)
