"""The quantile problem that a sample poses at any level, and its certified curve."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from xqcvx._types import Array
from xqcvx.basis.design import Design
from xqcvx.basis.rows import SparseRows
from xqcvx.data.sample import Sample
from xqcvx.problems.certificate import Certificate, Solution
from xqcvx.problems.quantile import QuantileProblem, on_curve_tolerance
from xqcvx.solvers.exact import solve, solve_ladder

_FAINT = 1e-6  # a ridge this small moves the objective too little for a solver to see


@dataclass(frozen=True)
class Curve:
    """A function of the covariates, and the certificate of the problem that it minimises."""

    design: Design
    theta: Array
    certificate: Certificate

    @property
    def coefficients(self) -> Array:
        return self.design.transform @ self.theta

    def at(self, rows: SparseRows) -> Array:
        return rows @ self.coefficients


@dataclass(frozen=True)
class Path:
    """A criterion along one penalty's lambda, with the others held at their chosen values."""

    penalty: int
    lams: Array
    criterion: Array
    df: Array


@dataclass(frozen=True)
class QuantileCurve(Curve):
    level: float
    lams: Array
    criterion: str = "fixed"
    paths: tuple[Path, ...] = ()

    def chosen_by(self, criterion: str, paths: Iterable[Path]) -> "QuantileCurve":
        return replace(self, criterion=criterion, paths=tuple(paths))

    def describe_smoothing(self) -> str:
        at_end = any(self.lams[path.penalty] <= path.lams.min() for path in self.paths)
        return self.criterion + ", which chose the roughest curve that it was offered" * at_end

    def residuals(self, sample: Sample) -> Array:
        return sample.response - self.at(sample.rows)


def quantile_scores(residuals: Array, level: float) -> Array:
    """The slope of the check loss, taken as zero on the curve itself."""
    return np.where(np.abs(residuals) <= on_curve_tolerance(residuals), 0.0, level - (residuals < 0))


def quantile_problem(sample: Sample, level: float, lams: Array) -> QuantileProblem:
    design = sample.design
    lasso = [lams[j] * rows for j, rows in design.l1_rows.items() if lams[j] > 0]
    return QuantileProblem(
        sample.rows,
        sample.response,
        sample.weights,
        level,
        design.transform,
        design.ridge(lams),
        np.vstack([np.zeros((0, design.size)), *lasso]),
        design.shape_constraints,
    )


def solve_curve(sample: Sample, level: float, lams: Array, solver: str, start: Array | None = None) -> QuantileCurve:
    return _curve(sample, level, lams, solve(quantile_problem(sample, level, lams), solver, start))


def solve_curves(
    sample: Sample, levels: list[float], lams: list[Array], solver: str, n_jobs: int | None
) -> tuple[QuantileCurve, ...]:
    """At falling levels, each with its own lambdas."""
    problems = [quantile_problem(sample, level, lam) for level, lam in zip(levels, lams, strict=True)]
    solutions = solve_ladder(problems[::-1], solver, n_jobs)[::-1]
    return tuple(_curve(sample, *rung) for rung in zip(levels, lams, solutions, strict=True))


def undersmoothed(curve: QuantileCurve, sample: Sample, factor: float, solver: str) -> QuantileCurve:
    """The same level on other data, with each lambda times `factor`."""
    return solve_curve(sample, curve.level, curve.lams * factor, solver, curve.theta)


def _curve(sample: Sample, level: float, lams: Array, solution: Solution) -> QuantileCurve:
    theta = _smoothest_minimiser(sample, solution, lams)
    return QuantileCurve(sample.design, theta, solution.certificate, level, lams)


def _smoothest_minimiser(sample: Sample, solution: Solution, lams: Array) -> Array:
    """Where there are no data, a zero or faint lambda leaves the curve loose: bridge such gaps smoothly."""
    design = sample.design
    stiffness = lams @ design.penalties
    loose = np.isin(design.owner, design.owner[(design.roughness > 0) & (stiffness < _FAINT)])
    if not loose.any() or len(design.shape_constraints):
        return solution.theta
    free = loose | (design.roughness == 0)
    sizes, directions = np.linalg.eigh(sample.gram[np.ix_(free, free)])
    unseen = directions[:, sizes < 1e-13 * sizes[-1]]
    if unseen.size == 0:
        return solution.theta
    root, theta = np.sqrt(design.roughness[free]), solution.theta.copy()
    theta[free] -= unseen @ np.linalg.lstsq(root[:, None] * unseen, root * theta[free])[0]
    problem = quantile_problem(sample, 0.5, lams)
    unmoved = np.abs(sample.columns @ (theta - solution.theta)).max() < 1e-11
    no_worse = problem.penalty(theta) <= problem.penalty(solution.theta) + 1e-13 * solution.certificate.objective
    return theta if unmoved and no_worse else solution.theta
