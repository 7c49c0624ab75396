"""Quantile curves on a ladder of levels, and Weissman's extrapolation from them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from xqcvx._runtime import parallel_map
from xqcvx._types import Array
from xqcvx.smoothing.sample import Sample, representative
from xqcvx.smoothing.selection import Curve, Rule, fit_curve
from xqcvx.solvers.exact import solve_ladder
from xqcvx.tails import hill

_MOST_POOLED_POINTS = 20_000
# Theorem 2's lambda varies as (1 - tau)^(gamma + 1 / (2m + 1)); this is that power for a typical gamma.
_LAM_POWER = 0.5


@dataclass(frozen=True)
class Ladder:
    """`rungs` run from the highest level tau_1 down to tau_k; `base` is the curve at tau_I.

    Heights are measured from the `centre` curve if there is one, and else from `origin`, the
    standardised position of y = 0.
    """

    sample: Sample
    rungs: tuple[Curve, ...]
    base: Curve
    centre: Curve | None
    origin: float
    normalise: bool
    rearrange: bool

    @cached_property
    def tails(self) -> Array:
        return 1 - np.array([rung.level for rung in self.rungs])

    @cached_property
    def _coefficients(self) -> Array:
        return self.sample.design.transform @ np.array([rung.theta for rung in self.rungs]).T

    @property
    def base_is_lowest_rung(self) -> bool:
        return self.base.level == self.rungs[-1].level

    def heights(self, points: Array) -> tuple[Array, Array, Array]:
        """The centre, the rungs above it (points by levels), and the base above it."""
        design = self.sample.design
        rows = design.rows(points)
        centre = np.full(len(points), self.origin)
        if self.centre:
            centre = rows @ (design.transform @ self.centre.theta)
        rungs = rows @ self._coefficients - centre[:, None]
        if self.rearrange:
            rungs = np.sort(rungs, axis=1)[:, ::-1]
        if self.base_is_lowest_rung:
            return centre, rungs, rungs[:, -1]
        return centre, rungs, rows @ (design.transform @ self.base.theta) - centre

    def hill_index(self, rungs: Array) -> Array:
        index = hill.positive_log(rungs) @ hill.hill_weights(len(self.rungs))
        return index / hill.pareto_factor(self.tails) if self.normalise else index

    @cached_property
    def pooling(self) -> tuple[Array, Array]:
        return representative(self.sample.points, self.sample.weights, _MOST_POOLED_POINTS)

    @cached_property
    def pooled(self) -> tuple[float, float]:
        """The mean of the local index where it is defined, and the share of x where it is not."""
        points, weights = self.pooling
        chunks = np.array_split(points, len(points) // 1000 + 1)
        index, undefined = _pool(np.concatenate([self.hill_index(self.heights(c)[1]) for c in chunks]), weights)
        return float(index), float(undefined)

    def index_path(self) -> tuple[Array, Array, Array]:
        """For k = 2, 3, ...: the pooled index as printed, normalised, and the share of x left out."""
        points, weights = self.pooling
        logs = hill.positive_log(self.heights(points)[1])
        index, undefined = _pool(hill.running_index(logs), weights)
        return index, index / hill.running_index(-np.log(self.tails)[None])[0], undefined


def fit_rungs(sample: Sample, tails: Array, rule: Rule, anchor: Curve, n_jobs: int | None) -> tuple[Curve, ...]:
    """Curves at the levels 1 - tails, given the one that `rule` chose at the foot of the ladder.

    GACV and cross-validation choose afresh at every level, as the paper does. A handful of
    exceedances cannot choose a lambda well, so "auto" carries the anchor's upwards.
    """
    levels = (1 - tails).tolist()
    if rule.name != "auto" and anchor.criterion != "fixed":
        return tuple(parallel_map(lambda level: fit_curve(sample, level, rule), levels, n_jobs, "ladder"))
    return solve_rungs(sample, levels, [carried_lams(rule, anchor, level) for level in levels], n_jobs)


def carried_lams(rule: Rule, anchor: Curve, level: float) -> Array:
    factor = ((1 - level) / (1 - anchor.level)) ** _LAM_POWER
    return anchor.lams * np.where(np.isnan(rule.lams), factor, 1.0)


def solve_rungs(sample: Sample, levels: list[float], lams: list[Array], n_jobs: int | None) -> tuple[Curve, ...]:
    problems = [sample.problem(level, lam) for level, lam in zip(levels, lams, strict=True)]
    solutions = solve_ladder(problems[::-1], sample.solver, n_jobs)[::-1]
    return tuple(
        Curve(level, lam, sample.smoothest_minimiser(solution, lam))
        for level, lam, solution in zip(levels, lams, solutions, strict=True)
    )


def refit_ladder(ladder: Ladder, sample: Sample, lam_factor: float) -> Ladder:
    """The same levels on other data, with each lambda times `lam_factor`."""

    def refit(curve: Curve) -> Curve:
        lams = curve.lams * lam_factor
        return Curve(curve.level, lams, sample.solve(curve.level, lams, curve.theta))

    levels, lams = [rung.level for rung in ladder.rungs], [rung.lams * lam_factor for rung in ladder.rungs]
    rungs = solve_rungs(sample, levels, lams, None)
    base = rungs[-1] if ladder.base_is_lowest_rung else refit(ladder.base)
    centre = refit(ladder.centre) if ladder.centre else None
    return replace(ladder, sample=sample, rungs=rungs, base=base, centre=centre)


def _pool(local: Array, weights: Array) -> tuple[Array, Array]:
    defined = weights @ ~np.isnan(local)
    mean = np.where(defined > 0, weights @ np.nan_to_num(local) / np.maximum(defined, 1e-300), np.nan)
    return mean, weights @ np.isnan(local) / weights.sum()
