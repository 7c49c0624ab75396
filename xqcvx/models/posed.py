"""A fit's convex problem as a user may amend it, and the way back from its solution to a fit."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from xqcvx._messages import Note
from xqcvx._types import Array
from xqcvx.basis.design import Design
from xqcvx.data.arrays import distinct_rows
from xqcvx.data.sample import Sample
from xqcvx.problems.amendment import Amendment
from xqcvx.problems.quantile import QuantileProblem
from xqcvx.problems.smooth import SmoothProblem
from xqcvx.smoothing.quantile_curve import QuantileCurve, quantile_problem
from xqcvx.solvers.amended import solve_amended
from xqcvx.solvers.projection import FEASIBILITY


class Amended(NamedTuple):
    """What a refit added to a problem, the numbers of the constraints that bind, and the solution if it is known."""

    amendment: Amendment
    binding: tuple[int, ...]
    x: Array | None = None

    @classmethod
    def at(cls, amendment: Amendment, x: Array) -> "Amended":
        return cls(amendment, amendment.binding(x), x)

    def broken_by(self, differences: Array) -> int | None:
        """Return the number of a constraint that may fail if the curve moves by so much at the named points.

        It reads the cones and holds their further variables, so it serves when the user's expressions are gone.
        """
        assert self.x is not None
        slack = self.amendment.corrected(np.ravel(differences)).slack(self.x)
        allowed = np.minimum(self.amendment.slack(self.x), 0.0) - FEASIBILITY
        owners = self.amendment.owner[~(slack >= allowed)]
        return int(owners.max()) if len(owners) else None


Solve = Callable[[Amendment, int | None], tuple[Any, Amended]]


class Reading(NamedTuple):
    """What a spline eta stands for: with v = shift + factor * eta, a `kind` of quantity.

    A "value" is y = v. A "log value" is a y that lies exp(v) from zero, on the side of the factor's sign. A "log
    distance" is a difference of exp(v) in y, and "plain" is v in no unit. `varying` gives the shift and the factor at
    some points, if they depend on other curves.
    """

    kind: str = "value"
    shift: float = 0.0
    factor: float = 1.0
    varying: Callable[[Array], tuple[Array, Array]] | None = None

    def at(self, points: Array) -> tuple[Array, Array]:
        """Return the shift and the factor at each point."""
        ones = np.ones(len(points))
        return self.varying(points) if self.varying else (self.shift * ones, self.factor * ones)


@dataclass(frozen=True)
class Posed:
    """The `thetas` of the `problems`, end to end, begin with those of `n_columns` curves; None means one, as a vector.

    `solve` gives the fit under an amendment, with so many threads, and what it holds of that amendment. `predicted`
    gives a fit's own answers for the curve at some points, as the `reading`'s v, once for each way to ask for them.

    A model may reorder curves that cross, and its answers are then not the curves. If so, `order` gives the matrix C
    for which C @ theta >= 0 keeps them in order at some points, and `solve_in_order` is the `solve` to use with it.
    If it imposes a shape on its answers, `shaped` gives C and d for which C @ theta >= d gives the curve that shape.

    `notes` are what a fit of this kind warns of, and `level` is the new model's, if it differs. `elsewhere` is what
    refits added to the model's other problems, by name.
    """

    design: Design
    problems: Sequence[QuantileProblem | SmoothProblem]
    thetas: Sequence[Array]
    n_columns: int | None
    amended: Amended | None
    solve: Solve
    predicted: Callable[[Any, Array], list[Array]]
    notes: Callable[[Any], Iterable[Note]]
    reading: Reading = Reading()  # noqa: RUF009  (it is immutable)
    level: float | None = None
    order: Callable[[Array], sparse.csr_array] | None = None
    solve_in_order: Solve | None = None
    shaped: Callable[[Array], tuple[Array, Array]] | None = None
    elsewhere: Mapping[str, Amended] = field(default_factory=dict)

    def stated(self, theta: Array, points: Array) -> Array:
        """Return the `reading`'s v at the points, with a column for each curve."""
        (shift, factor), count = self.reading.at(points), self.n_columns or 1
        thetas = theta[: count * self.design.size].reshape(count, -1).T
        return shift[:, None] + factor[:, None] * (self.design.rows(points) @ (self.design.transform @ thetas))


def rising_order(design: Design, points: Array, count: int) -> sparse.csr_array:
    """Return the matrix that takes the thetas of so many curves to the rise from each to the next, at the points."""
    basis = design.rows(distinct_rows(points)[0]) @ design.transform
    return sparse.csr_array(sparse.kron(sparse.csr_array(np.diff(np.eye(count), axis=0)), basis))


def amended_curves(
    sample: Sample, curves: Sequence[QuantileCurve], amendment: Amendment, solver: str, n_jobs: int | None = None
) -> tuple[list[QuantileCurve], Amended]:
    """The curves at their own levels and lambdas, under an amendment in all their thetas."""
    problems = [quantile_problem(sample, curve.level, curve.lams) for curve in curves]
    solutions, x = solve_amended(problems, amendment, solver, [curve.theta for curve in curves], n_jobs)
    found = [replace(c, theta=s.theta, certificate=s.certificate) for c, s in zip(curves, solutions, strict=True)]
    return found, Amended.at(amendment, x)
