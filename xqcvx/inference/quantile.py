"""A fitted quantile curve with its error."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from xqcvx._types import Array
from xqcvx.inference.curves import CurveErrors, plug_in_errors
from xqcvx.inference.linearised import Linearised, Target
from xqcvx.smoothing.density import density_at_curve
from xqcvx.smoothing.sample import Sample
from xqcvx.smoothing.selection import Curve, Rule, fit_curve

# The bootstrap cannot see smoothing bias, so its refits use this fraction of lambda.
UNDERSMOOTHING = 0.25


@dataclass(frozen=True)
class QuantileFit:
    sample: Sample
    rule: Rule
    curve: Curve

    @cached_property
    def _other_levels(self) -> dict[float, "QuantileFit"]:
        return {}

    def at(self, level: float) -> "QuantileFit":
        """The fit that the same rule gives at another level."""
        if abs(level - self.curve.level) < 1e-14:
            return self
        if level not in self._other_levels:
            self._other_levels[level] = replace(self, curve=fit_curve(self.sample, level, self.rule))
        return self._other_levels[level]

    @cached_property
    def density(self) -> Array:
        residuals = self.sample.response - self.sample.columns @ self.curve.theta
        return density_at_curve(self.sample, residuals, self.curve.level)

    @cached_property
    def errors(self) -> CurveErrors:
        return plug_in_errors(self.sample, [self.curve], [self.density])

    def term_edf(self) -> Array:
        """Each block's effective degrees of freedom; under the l1 penalty, its kinks count one each."""
        sample, design = self.sample, self.sample.design
        edf = design.by_block(self.errors.edf[0])
        for j, rows in sample.l1_rows.items():
            kinks = np.abs(rows @ self.curve.theta) > 1e-7 * np.abs(rows).max(axis=1)
            edf[j] = kinks.sum() + np.sum((design.owner == j) & (design.roughness == 0))
        return edf

    def evaluate(self, points: Array, target: Target) -> Array:
        design = self.sample.design
        return design.rows(points) @ (design.transform @ self.at(1 - target.tail).curve.theta)

    def linearise(self, points: Array, target: Target) -> Linearised:
        fit, design = self.at(1 - target.tail), self.sample.design
        basis = design.rows(points) @ design.transform
        bias, loadings = fit.errors.propagate(basis[None])
        return Linearised(self.evaluate(points, target), bias, loadings, np.zeros(len(points)))

    def resampled(self, counts: Array) -> Self:
        sample, level, lams = (
            self.sample.resampled(counts),
            self.curve.level,
            self.curve.lams * UNDERSMOOTHING,
        )
        return replace(self, sample=sample, curve=Curve(level, lams, sample.solve(level, lams, self.curve.theta)))
