"""TailSpline's fit: a continuous part, and before it the chance of clearing a point mass such as a dry day."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.special import expit

from xqcvx._types import Array
from xqcvx.basis.design import Columns
from xqcvx.inference.linearised import Linearised, Target, covariance_root
from xqcvx.inference.quantile import UNDERSMOOTHING
from xqcvx.inference.tail import ContinuousFit
from xqcvx.problems.smooth import OccurrenceProblem
from xqcvx.smoothing.dependence import group_scores, merge_groups
from xqcvx.smoothing.log_linear import fit_occurrence, occurrence_problem
from xqcvx.smoothing.sample import Sample
from xqcvx.smoothing.selection import Rule, fit_curve
from xqcvx.smoothing.shrinkage import Shrunk
from xqcvx.solvers.newton import solve_positive, solve_smooth
from xqcvx.tails.fitting import fit_tail_model
from xqcvx.tails.model import TailModel
from xqcvx.tails.thresholds import beyond, candidate_tails
from xqcvx.tails.ties import untie

LEAST_ROWS = 10
_LOG_STEP = 0.05
_SHARES = (np.arange(40) + 0.5) / 40


@dataclass(frozen=True)
class TailFit:
    """`sample` is the data as given. `part` models the rows above `floor`, with their ties undone.

    With a finite floor, `occurrence` is the log-odds of lying above it, and a tail probability p
    becomes p / chance within the continuous part.
    """

    sample: Sample
    part: ContinuousFit
    occurrence: Shrunk | None
    floor: float
    ceiling: float

    @property
    def model(self) -> TailModel:
        return self.part.model

    @cached_property
    def cleared(self) -> Array:
        return self.sample.response > self.floor

    @property
    def threshold_tails(self) -> Array:
        """The share of all rows beyond each threshold that has a Pareto tail."""
        tails = np.array([threshold.tail for threshold in self.model.thresholds[self.model.n_body :]])
        return tails * np.average(self.cleared, weights=self.sample.weights)

    def exceedances(self, member: int) -> Array:
        """Which rows of the sample exceed a member's threshold."""
        model, marks = self.model, np.zeros(len(self.sample), dtype=bool)
        transform, theta = model.stages[2 + model.n_body + member]
        excess = model.standardised() - model.sample.rows @ (transform @ theta)
        marks[self.cleared] = beyond(model.sample, excess, model.mass)
        return marks

    def occurrence_problem(self, curve: Shrunk) -> OccurrenceProblem:
        return occurrence_problem(self.sample, self.model.scale_design, self.cleared, curve.precision)

    def _chance(self, points: Array, curve: Shrunk) -> Array:
        design = self.model.scale_design
        return np.maximum(expit(design.rows(points) @ (design.transform @ curve.theta)), 1e-30)

    def _conditional(self, points: Array, kind: str, share: Array) -> Array:
        """The answer when `share` of the continuous part lies beyond it. A share above one gives a
        quantile that falls on below the floor, so that a band can tell how far inside the mass it is.
        """
        inside = share < 1
        values = self.part.evaluate(
            points, Target(kind, np.where(inside | (kind == "shortfall"), share, 0.5).clip(max=1))
        )
        height = np.maximum(values - self.floor, 0.0)
        return self.floor + height * np.where(inside, 1.0, 1 / share if kind == "shortfall" else -np.log2(share))

    def cell_tops(self, values: Array) -> Array:
        """The unrounded y that must be passed for a recorded y to pass each value."""
        distinct, counts = np.unique(self.sample.response[self.cleared], return_counts=True)
        if len(distinct) < 2 or counts[counts > 1].sum() < counts.sum() / 2:
            return values
        step = float(np.median(np.repeat(np.diff(distinct), np.minimum(counts[1:], counts[:-1]))))
        below = distinct[np.maximum(np.searchsorted(distinct, values + 1e-9) - 1, 0)]
        tops = below + step * (np.floor((values - below) / step + 1e-6) + 0.5)
        tops = np.where(
            (values < distinct[0] - 1e-9) & (values >= self.floor) & np.isfinite(self.floor), self.floor, tops
        )
        return np.where((values < self.floor) | (values >= self.ceiling), values, tops)

    def log_odds(self, points: Array) -> Linearised:
        """Of clearing the floor."""
        assert self.occurrence is not None
        design, zeros = self.model.scale_design, np.zeros(len(points))
        basis = design.rows(points) @ design.transform
        return Linearised(basis @ self.occurrence.theta, zeros, basis @ self._occurrence_loadings, zeros)

    def _is_capped_mean(self, target: Target) -> bool:
        return target.kind == "shortfall" and np.isfinite(self.ceiling)

    def _capped_mean(self, points: Array, tail: Array) -> Linearised:
        """Under a ceiling the shortfall is the mean of quantiles that stop there, which has no closed form."""
        parts = [self.linearise(points, Target("quantile", tail * share)) for share in _SHARES]
        free = [(part.estimate < self.ceiling) / len(parts) for part in parts]
        width = min(part.loadings.shape[1] for part in parts)
        return Linearised(
            self.evaluate(points, Target("shortfall", tail)),
            np.sum([weight * part.bias for weight, part in zip(free, parts, strict=True)], axis=0),
            np.sum([w[:, None] * part.loadings[:, :width] for w, part in zip(free, parts, strict=True)], axis=0),
            np.zeros(len(points)),
        )

    def evaluate(self, points: Array, target: Target) -> Array:
        if self._is_capped_mean(target):
            quantiles = [self.evaluate(points, Target("quantile", target.tail * share)) for share in _SHARES]
            return np.minimum(quantiles, self.ceiling).mean(axis=0)
        if self.occurrence is None or target.kind == "index":
            return self.part.evaluate(points, target)
        share = target.tail / self._chance(points, self.occurrence)
        return np.maximum(self._conditional(points, target.kind, share), self.floor)

    def linearise(self, points: Array, target: Target) -> Linearised:
        if self._is_capped_mean(target):
            return self._capped_mean(points, target.tail)
        if self.occurrence is None or target.kind == "index":
            return self.part.linearise(points, target)
        chance, design = self._chance(points, self.occurrence), self.model.scale_design
        share = target.tail / chance
        part = self.part.linearise(points, Target(target.kind, np.where(share < 1, share, 0.5)))
        lower, estimate, higher = (
            self._conditional(points, target.kind, share * np.exp(step)) for step in (_LOG_STEP, 0.0, -_LOG_STEP)
        )
        with np.errstate(invalid="ignore"):
            slope = (higher - lower) / (2 * _LOG_STEP) * (1 - chance)
        own = slope[:, None] * self.log_odds(points).loadings
        reach = np.where(share < 1, 1.0, 1 / share if target.kind == "shortfall" else 0.0)
        loadings = part.loadings * reach[:, None]
        if self.sample.groups is not None:
            # Both begin with one column a group, and a wet spell can move both.
            shared = min(own.shape[1] - design.size, self._part_groups)
            own[:, :shared] += loadings[:, :shared]
            loadings = loadings[:, shared:]
        return Linearised(estimate, part.bias * reach, np.hstack([own, loadings]), part.curvature * (share < 1))

    @property
    def _part_groups(self) -> int:
        assert self.model.sample.groups is not None
        return int(merge_groups(self.model.sample.groups).max()) + 1

    @cached_property
    def _occurrence_loadings(self) -> Array:
        curve, sample = self.occurrence, self.sample
        assert curve is not None
        problem = self.occurrence_problem(curve)
        columns: Columns = problem.columns
        first, second = problem.slopes(columns @ curve.theta)
        information = columns.gram(sample.weights * second)
        inverse = solve_positive(information + np.diag(curve.precision), np.eye(len(information)))
        if sample.groups is None:
            noise = covariance_root(columns.gram(sample.weights**2 * second))
        else:
            noise = group_scores(columns, -sample.weights * first, sample.groups, np.sum(inverse * information)).T
        return inverse @ np.hstack([noise, np.diag(curve.precision * np.sqrt(curve.doubt))])

    def resampled(self, counts: Array) -> Self:
        fit = replace(self, sample=self.sample.resampled(counts), part=self.part.resampled(counts[self.cleared]))
        if self.occurrence is None:
            return fit
        curve = self.occurrence.loosened(UNDERSMOOTHING)
        theta = solve_smooth(fit.occurrence_problem(curve), curve.theta, self.sample.solver).theta
        return replace(fit, occurrence=replace(curve, theta=theta))


def fit_tail(sample: Sample, rule: Rule, tails: list[float] | str, smooth_index: bool, n_jobs: int | None) -> TailFit:
    """`rule` smooths the median. `tails` are shares of all rows, or "auto", or "single" for the second of those."""
    untied = untie(sample.response, sample.points)
    cleared = sample.response > untied.floor
    if cleared.sum() < LEAST_ROWS:
        raise ValueError(
            f"y has only {cleared.sum()} rows{'' if cleared.all() else ' beyond its point mass'}, and a tail needs "
            f"at least {LEAST_ROWS}; add data."
        )
    part = replace(sample, response=untied.response).with_rows(sample.rows)
    if not cleared.all():
        taken = part.take(np.flatnonzero(cleared))
        # Groups keep their numbers, so that the two parts' errors can be matched.
        part = replace(taken, groups=None if sample.groups is None else sample.groups[cleared]).with_rows(taken.rows)
    median = fit_curve(part, 0.5, rule, n_jobs)
    if isinstance(tails, str):
        chosen = candidate_tails(part, median, untied.mass).tolist()
        chosen = chosen[:2][-1:] if tails == "single" else chosen
    else:
        share = np.average(cleared, weights=sample.weights)
        chosen = [tail / share for tail in tails]
        if chosen[0] >= 0.5:
            raise ValueError(
                f"threshold must leave under {share / 2:.3g} of the rows beyond it, as only {share:.3g} of them "
                "clear the point mass of y; raise it."
            )
    model = fit_tail_model(part, median, chosen, untied.mass, smooth_index, n_jobs)
    occurrence = None if cleared.all() else fit_occurrence(sample, model.scale_design, cleared)
    return TailFit(sample, ContinuousFit(model), occurrence, untied.floor, untied.ceiling)
