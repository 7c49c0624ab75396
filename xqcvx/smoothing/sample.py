"""The standardised training data, and the quantile problem that it poses at any level."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from xqcvx._types import Array
from xqcvx.basis.design import Columns, Design
from xqcvx.basis.rows import SparseRows
from xqcvx.problems.certificate import Solution
from xqcvx.problems.quantile import QuantileProblem
from xqcvx.solvers.exact import solve

_FAINT = 1e-6  # a ridge this small moves the objective too little for a solver to see


@dataclass(frozen=True)
class Sample:
    """A response of order one, positive weights of mean about one, and group numbers from zero.

    Throughout, `lams` holds one standardised lambda for each block of the design.
    """

    design: Design
    points: Array
    response: Array
    weights: Array
    groups: Array | None
    solver: str

    def __len__(self) -> int:
        return len(self.response)

    @cached_property
    def rows(self) -> SparseRows:
        return self.design.rows(self.points)

    @property
    def columns(self) -> Columns:
        return Columns(self.rows, self.design.transform)

    @cached_property
    def effective_size(self) -> float:
        """The number of equally weighted rows that carry as much information (Kish)."""
        return float(self.weights.sum() ** 2 / (self.weights @ self.weights))

    @cached_property
    def is_l1(self) -> Array:
        return np.array([block.is_spline and block.term.penalty == "l1" for block in self.design.blocks])

    @cached_property
    def l1_rows(self) -> dict[int, Array]:
        design = self.design
        return {
            j: design.in_theta(j, design.blocks[j].penalty_rows(), annihilated=True)
            for j in np.flatnonzero(self.is_l1).tolist()
        }

    @cached_property
    def constraints(self) -> Array:
        return self.design.shape_constraints()

    def with_rows(self, rows: SparseRows) -> "Sample":
        """Hand over rows that are already evaluated."""
        self.__dict__["rows"] = rows
        return self

    def take(self, index: Array) -> "Sample":
        groups = None if self.groups is None else np.unique(self.groups[index], return_inverse=True)[1]
        arrays = self.points[index], self.response[index], self.weights[index]
        return Sample(self.design, *arrays, groups, self.solver).with_rows(self.rows.take(index))

    def resampled(self, counts: Array) -> "Sample":
        """The sample with each row repeated `counts` times."""
        repeated = replace(self, weights=self.weights * counts).with_rows(self.rows)
        return repeated.take(np.flatnonzero(counts))

    def ridge(self, lams: Array) -> Array:
        return self.design.roughness * np.where(self.is_l1, 0.0, lams)[self.design.owner]

    def problem(self, level: float, lams: Array) -> QuantileProblem:
        lasso = [lams[j] * rows for j, rows in self.l1_rows.items() if lams[j] > 0]
        return QuantileProblem(
            self.rows,
            self.response,
            self.weights,
            level,
            self.design.transform,
            self.ridge(lams),
            np.vstack([np.zeros((0, self.design.size)), *lasso]),
            self.constraints,
        )

    def solve(self, level: float, lams: Array, start: Array | None = None) -> Solution:
        return self.smoothest_minimiser(solve(self.problem(level, lams), self.solver, start), lams)

    def smoothest_minimiser(self, solution: Solution, lams: Array) -> Solution:
        """Where there are no data, a zero or faint lambda leaves the curve loose: bridge such gaps smoothly."""
        design = self.design
        stiffness = lams[design.owner] * design.roughness
        loose = np.isin(design.owner, design.owner[(design.roughness > 0) & (stiffness < _FAINT)])
        if not loose.any() or len(self.constraints):
            return solution
        free = loose | (design.roughness == 0)
        sizes, directions = np.linalg.eigh(self._gram[np.ix_(free, free)])
        unseen = directions[:, sizes < 1e-13 * sizes[-1]]
        if unseen.size == 0:
            return solution
        root, theta = np.sqrt(design.roughness[free]), solution.theta.copy()
        theta[free] -= unseen @ np.linalg.lstsq(root[:, None] * unseen, root * theta[free])[0]
        problem, certificate = self.problem(0.5, lams), solution.certificate
        unmoved = np.abs(self.columns @ (theta - solution.theta)).max() < 1e-11
        no_worse = problem.penalty(theta) <= problem.penalty(solution.theta) + 1e-13 * certificate.objective
        return replace(solution, theta=theta) if unmoved and no_worse else solution

    @cached_property
    def _gram(self) -> Array:
        return self.columns.gram(self.weights)


def representative(points: Array, weights: Array, most: int) -> tuple[Array, Array]:
    """The distinct points and their shares of the weight, thinned evenly to `most` if there are more."""
    if points.shape[1] == 1:  # far faster than comparing rows
        distinct, position = np.unique(points[:, 0], return_inverse=True)
    else:
        distinct, position = np.unique(points, axis=0, return_inverse=True)
    distinct, shares = distinct.reshape(len(distinct), -1), np.bincount(position, weights) / weights.sum()
    if len(distinct) <= most:
        return distinct, shares
    # One point from each equal slice, at golden-ratio offsets so that no period in the order can alias.
    marks = (np.arange(most) + (np.arange(most) * 0.6180339887498949 + 0.5) % 1) / most
    return distinct[np.searchsorted(np.cumsum(shares)[:-1], marks)], np.full(most, 1 / most)
