"""The Hill index and Weissman's extrapolation with their errors (Theorems 3 and 4)."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from xqcvx._types import Array
from xqcvx.inference.curves import CurveErrors, plug_in_errors
from xqcvx.inference.linearised import Linearised, Target, covariance_root
from xqcvx.inference.quantile import UNDERSMOOTHING, QuantileFit
from xqcvx.smoothing.density import density_at_curve
from xqcvx.smoothing.sample import Sample
from xqcvx.smoothing.selection import Curve, Rule
from xqcvx.tails import hill
from xqcvx.tails.ladder import Ladder, refit_ladder


@dataclass(frozen=True)
class WeissmanFit:
    """`anchor` is the curve at which `rule` chose lambda.

    Tail probabilities above `direct_above` are fitted directly, not extrapolated.
    """

    ladder: Ladder
    rule: Rule
    anchor: Curve
    pooled: bool
    direct_above: float

    @property
    def sample(self) -> Sample:
        return self.ladder.sample

    @cached_property
    def direct(self) -> QuantileFit:
        return QuantileFit(self.sample, self.rule, self.ladder.rungs[-1])

    def is_direct(self, target: Target) -> bool:
        return target.kind == "quantile" and np.ndim(target.tail) == 0 and target.tail > self.direct_above

    def evaluate(self, points: Array, target: Target) -> Array:
        if self.is_direct(target):
            return self.direct.evaluate(points, target)
        centre, rungs, base = self.ladder.heights(points)
        index = self._index(rungs)
        return index if target.kind == "index" else centre + self._reach(base, index, target)

    def _index(self, rungs: Array) -> Array:
        return np.full(len(rungs), self.ladder.pooled[0]) if self.pooled else self.ladder.hill_index(rungs)

    def _distance(self, target: Target) -> Array:
        return np.log((1 - self.ladder.base.level) / target.tail)

    def _reach(self, base: Array, index: Array, target: Target) -> Array:
        """The height of the target above the centre."""
        reach = np.exp(np.minimum(hill.positive_log(base) + index * self._distance(target), 600.0))
        if target.kind == "shortfall":
            return reach * np.where(index >= 1, np.inf, 1 / np.maximum(1 - index, 1e-300))
        return reach

    @cached_property
    def _curves(self) -> list[Curve]:
        """The rungs, then the base, then the centre if there is one."""
        ladder = self.ladder
        return [*ladder.rungs, ladder.base, *([ladder.centre] if ladder.centre else [])]

    @cached_property
    def errors(self) -> CurveErrors:
        """The density is measured at the lowest rung, and follows the Pareto tail from there."""
        ladder, sample = self.ladder, self.sample
        index = np.clip(np.nan_to_num(ladder.pooled[0]) / self._pareto_factor, 0.0, 1.0)
        foot = self.direct.density

        def density(curve: Curve) -> Array:
            if curve.level < ladder.rungs[-1].level:
                return density_at_curve(sample, sample.response - sample.columns @ curve.theta, curve.level)
            return foot * ((1 - curve.level) / ladder.tails[-1]) ** (1 + index)

        return plug_in_errors(sample, self._curves, map(density, self._curves))

    @property
    def _pareto_factor(self) -> float:
        """The share of the true index that the estimator returns on an exact Pareto tail."""
        return 1.0 if self.ladder.normalise else hill.pareto_factor(self.ladder.tails)

    def _index_derivatives(self, points: Array, rungs: Array) -> Array:
        """The normalised local index's derivative in each curve's value: curves by points."""
        k = len(self.ladder.rungs)
        derivatives = np.zeros((len(self._curves), len(rungs)))
        weights = hill.hill_weights(k) / hill.pareto_factor(self.ladder.tails)
        slopes = np.exp(-hill.positive_log(rungs))
        if self.pooled:
            # A height within its own error of zero has a huge slope but a modest effect on a mean of
            # logarithms. Left in, a few such x would swamp the pooled variance.
            error = self.direct.linearise(points, Target("quantile", self.ladder.tails[-1])).std_error
            slopes = np.minimum(slopes, 1 / np.maximum(error[:, None], 1e-300))
        derivatives[:k] = (weights * slopes).T
        if self.ladder.centre:
            derivatives[-1] = -derivatives[:k].sum(axis=0)
        return derivatives

    @cached_property
    def _pooled_errors(self) -> tuple[Array, Array]:
        """The bias and loadings of the pooled index, the base's theta and the centre's, stacked."""
        ladder, design = self.ladder, self.sample.design
        points, weights = ladder.pooling
        derivatives = self._index_derivatives(points, ladder.heights(points)[1])
        defined = ~np.isnan(derivatives).any(axis=0)
        shares = weights[defined] / max(weights[defined].sum(), 1e-300)
        mean = (design.rows(points[defined]).to_csr().T @ (derivatives[:, defined] * shares).T).T

        k, size, extra = len(ladder.rungs), design.size, len(self._curves) - len(ladder.rungs)
        sensitivity = np.zeros((len(self._curves), 1 + extra * size, size))
        sensitivity[:, 0] = mean @ design.transform
        for j in range(extra):
            sensitivity[k + j, 1 + j * size : 1 + (j + 1) * size] = np.eye(size)
        bias, loadings = self.errors.propagate(sensitivity)
        return bias, covariance_root(loadings @ loadings.T)

    def _propagate(self, points: Array, rungs: Array, by_index: Array, by_curve: list[Array]) -> tuple[Array, Array]:
        """The error of a quantity with these derivatives in the index, the base and the centre."""
        basis = self.sample.design.rows(points) @ self.sample.design.transform
        by_curve = by_curve[: len(self._curves) - len(self.ladder.rungs)]
        if self.pooled:
            gradient = np.hstack([by_index[:, None], *(weight[:, None] * basis for weight in by_curve)])
            bias, loadings = self._pooled_errors
            return gradient @ bias, gradient @ loadings
        derivatives = self._index_derivatives(points, rungs) * by_index
        derivatives[len(self.ladder.rungs) :] += by_curve
        return self.errors.propagate(derivatives[:, :, None] * basis)

    def linearise(self, points: Array, target: Target) -> Linearised:
        """The bias has two parts: shrinkage, and the printed Hill estimator's shortfall on a Pareto tail."""
        if self.is_direct(target):
            return self.direct.linearise(points, target)
        centre, rungs, base = self.ladder.heights(points)
        index, zeros = self._index(rungs), np.zeros(len(points))
        normalised = index / self._pareto_factor
        if target.kind == "index":
            bias, loadings = self._propagate(points, rungs, zeros + 1, [zeros, zeros])
            return Linearised(index, bias + index - normalised, loadings, zeros)

        reach, aimed = self._reach(base, index, target), self._reach(base, normalised, target)
        aimed[np.isinf(aimed)] = np.nan
        by_index = zeros + self._distance(target)
        if target.kind == "shortfall":
            by_index += 1 / np.maximum(1 - normalised, 1e-12)
        by_base = np.exp(-hill.positive_log(base))
        # In logarithms, where the estimate is nearly normal.
        bias, loadings = self._propagate(points, rungs, by_index, [by_base, 1 / aimed - by_base])
        debiased = aimed * np.exp(-np.clip(bias, -3, 3))
        return Linearised(centre + reach, reach - debiased, loadings * debiased[:, None], 1 / debiased)

    def resampled(self, counts: Array) -> Self:
        return replace(self, ladder=refit_ladder(self.ladder, self.sample.resampled(counts), UNDERSMOOTHING))
