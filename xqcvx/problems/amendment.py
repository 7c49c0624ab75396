"""A user's own constraints and penalty, in conic form. As plain arrays they can be saved, copied and solved again."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from xqcvx._runtime import GLOBAL_STATE, cached_property
from xqcvx._types import Array

BINDING = 1e-6  # a constraint with less slack than this, in units of the standardised curve, binds
_FLAT = ("zero", "nonnegative")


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


@dataclass(frozen=True)
class Amendment:
    """Add constant + cost @ x + x' quadratic x / 2 to an objective, and keep offsets - matrix @ x in the `cones`.

    x is theta, of which there are `size` coordinates, and then any further variables. `owner` has, for each row, the
    number of the user's constraint that it expresses, or -1 if it only defines a further variable.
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

    @property
    def has_penalty(self) -> bool:
        return bool(self.quadratic.nnz or self.cost.any() or self.constant)

    @property
    def is_affine(self) -> bool:
        is_flat = all(cone.kind in _FLAT for cone in self.cones)
        return is_flat and self.matrix.shape[1] == self.size and not self.has_penalty

    def penalty(self, x: Array) -> float:
        return float(self.constant + self.cost @ x + x @ (self.quadratic @ x) / 2)

    def _spans(self) -> Iterator[tuple[Cone, slice]]:
        end = 0
        for cone in self.cones:
            yield cone, slice(end, end := end + cone.size)

    @cached_property
    def _is_equality(self) -> Array:
        return np.repeat([cone.kind == "zero" for cone in self.cones], [cone.size for cone in self.cones]).astype(bool)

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

    def only(self, numbers: list[int]) -> "Amendment":
        """With these of the user's constraints alone."""
        keep, cones = np.isin(self.owner, [-1, *numbers]), []
        for cone, rows in self._spans():
            if count := int(keep[rows].sum()):
                cones.append(Cone(cone.kind, count, tuple(np.array(cone.powers)[keep[rows][::3][: len(cone.powers)]])))
        index = np.flatnonzero(keep)
        return replace(
            self, matrix=self.matrix[index], offsets=self.offsets[keep], cones=tuple(cones), owner=self.owner[keep]
        )

    def joined(self, later: "Amendment") -> "Amendment":
        """Both, with the later one's constraints numbered on from this one's."""
        size, (mine, theirs) = self.size, (len(part.cost) for part in (self, later))
        places = np.arange(mine), np.concatenate([np.arange(size), np.arange(mine, mine + theirs - size)])
        first, second = (sparse.eye_array(mine + theirs - size, format="csr")[index] for index in places)
        return Amendment(
            size,
            sparse.csr_array(sparse.vstack([self.matrix @ first, later.matrix @ second])),
            np.concatenate([self.offsets, later.offsets]),
            self.cones + later.cones,
            np.concatenate([self.owner, np.where(later.owner < 0, -1, later.owner + self.n_constraints)]),
            self.n_constraints + later.n_constraints,
            sparse.csr_array(first.T @ self.quadratic @ first + second.T @ later.quadratic @ second),
            self.cost @ first + later.cost @ second,
            self.constant + later.constant,
        )

    def to_cvxpy(self, theta: Any) -> Restated:
        with GLOBAL_STATE:
            import cvxpy as cp

        further = len(self.cost) - self.size
        x = cp.hstack([theta, cp.Variable(further, name="further")]) if further else theta
        penalty = self.constant + self.cost @ x
        if self.quadratic.nnz:
            used = np.flatnonzero(self.quadratic.diagonal())
            penalty += cp.quad_form(x[used], cp.psd_wrap(self.quadratic[used][:, used])) / 2
        rules = [_in_cone(cone, self.offsets[rows] - self.matrix[rows] @ x) for cone, rows in self._spans()]
        return Restated(penalty, rules, x)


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
