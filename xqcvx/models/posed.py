"""A fit's convex problem as a user may amend it, and the way back from its solution to a fit."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from xqcvx._messages import Note
from xqcvx._types import Array
from xqcvx.basis.design import Design
from xqcvx.data.sample import Sample
from xqcvx.problems.amendment import Amendment
from xqcvx.problems.quantile import QuantileProblem
from xqcvx.problems.smooth import SmoothProblem
from xqcvx.smoothing.quantile_curve import QuantileCurve, quantile_problem
from xqcvx.solvers.amended import solve_amended


class Amended(NamedTuple):
    """What a refit added to a problem, and the numbers of the constraints that bind. A file does not keep `x`."""

    amendment: Amendment
    binding: tuple[int, ...]
    x: Array | None = None

    @classmethod
    def at(cls, amendment: Amendment, x: Array) -> "Amended":
        return cls(amendment, amendment.binding(x), x)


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


@dataclass(frozen=True)
class Posed:
    """The `thetas` of the `problems`, end to end, begin with those of `n_columns` curves; None means one, as a vector.

    `solve` gives the fit under an amendment, with so many threads. `notes` are what a fit of this kind warns of, and
    `level` is the new model's, if it differs.
    """

    design: Design
    problems: Sequence[QuantileProblem | SmoothProblem]
    thetas: Sequence[Array]
    n_columns: int | None
    amended: Amended | None
    solve: Callable[[Amendment, int | None], Any]
    notes: Callable[[Any], Iterable[Note]]
    reading: Reading = Reading()  # noqa: RUF009  (it is immutable)
    level: float | None = None


def amended_curves(
    sample: Sample, curves: Sequence[QuantileCurve], amendment: Amendment, solver: str, n_jobs: int | None = None
) -> tuple[list[QuantileCurve], Amended]:
    """The curves at their own levels and lambdas, under an amendment in all their thetas."""
    problems = [quantile_problem(sample, curve.level, curve.lams) for curve in curves]
    solutions, x = solve_amended(problems, amendment, solver, [curve.theta for curve in curves], n_jobs)
    found = [replace(c, theta=s.theta, certificate=s.certificate) for c, s in zip(curves, solutions, strict=True)]
    return found, Amended.at(amendment, x)
