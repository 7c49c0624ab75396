"""The curves on one side of the median, and the quantiles that they give.

With z = (y - median) / spread, each threshold is a quantile curve of z that leaves a constant only
on evidence. So the tail borrows its shape from the bulk, where the data are.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from xqcvx._runtime import cached_property
from xqcvx._types import Array
from xqcvx.basis.rows import SparseRows
from xqcvx.data.sample import Sample
from xqcvx.models.tail.excesses import ParetoTail
from xqcvx.models.tail.median_link import MedianLink
from xqcvx.models.tail.pareto import pareto_quantile
from xqcvx.models.tail.thresholds import Threshold
from xqcvx.smoothing.quantile_curve import Curve, QuantileCurve
from xqcvx.smoothing.shrinkage import ShrunkCurve

_STEP = 1e-5
_BODY_NODES = np.polynomial.legendre.leggauss(24)
Predictors = Mapping[str, Array]  # each curve's values, by its name


class Member(NamedTuple):
    """A threshold that carries a Pareto tail, and its number among all the thresholds."""

    number: int
    threshold: Threshold
    pareto: ParetoTail

    @property
    def names(self) -> tuple[str, str, str]:
        """Of its threshold's, scale's and index's curves."""
        return f"threshold {self.number}", f"scale {self.number}", f"index {self.number}"


class Parameters(NamedTuple):
    """At some points. The last three are in units of z, with a row for each threshold, or for each member."""

    median: Array
    spread: Array
    thresholds: Array
    scales: Array
    indices: Array


@dataclass(frozen=True)
class TailCurves:
    """`median` is on the scale of the `link`, and `spread` is the logarithm of the root of the spread, less the
    link's factor. `mass` is a point mass that never counts as an exceedance.

    Between thresholds the quantiles follow the shape of the pooled z, tabulated in `body` as rows of
    rising -log(tail probability) and z.
    """

    median: QuantileCurve
    spread: ShrunkCurve
    thresholds: tuple[Threshold, ...]
    body: Array
    mass: float
    link: MedianLink

    @cached_property
    def members(self) -> list[Member]:
        return [
            Member(j, threshold, threshold.pareto) for j, threshold in enumerate(self.thresholds) if threshold.pareto
        ]

    @cached_property
    def weights(self) -> Array:
        """Of the members, in the average of their answers."""
        return np.array([member.threshold.weight for member in self.members])

    @property
    def convergence_warning(self) -> str | None:
        if all(member.pareto.converged or member.threshold.weight == 0 for member in self.members):
            return None
        return (
            "The tail index did not converge, as can happen at a hard end of the data, and was held constant. "
            "Quantiles near that end may overshoot it."
        )

    @cached_property
    def by_name(self) -> dict[str, Curve]:
        """Every curve, each after those that it depends on."""
        return {
            "median": self.median,
            "spread": self.spread,
            **{f"threshold {j}": threshold.curve for j, threshold in enumerate(self.thresholds)},
            **{f"scale {member.number}": member.pareto.scale for member in self.members},
            **{f"index {member.number}": member.pareto.index for member in self.members},
        }

    @cached_property
    def small_sample_bias(self) -> dict[str, Array]:
        """Of the thetas that have one."""
        biases = {}
        for member in self.members:
            _, scale, index = member.names
            biases[scale], biases[index] = np.split(member.pareto.bias, [len(member.pareto.scale.theta)])
        return biases

    @cached_property
    def _coefficients(self) -> Array:
        return np.column_stack([curve.coefficients for curve in self.by_name.values()])

    def predictors(self, rows: SparseRows | sparse.csr_array) -> dict[str, Array]:
        return dict(zip(self.by_name, np.ascontiguousarray((rows @ self._coefficients).T), strict=True))

    def parameters(self, predictors: Predictors) -> Parameters:
        scales, indices = [], []
        for member in self.members:
            threshold, log_scale, index = (predictors[name] for name in member.names)
            indices.append(member.pareto.link(index)[0])
            log_scale = np.minimum(log_scale + member.pareto.depth * indices[-1], 200.0)
            scales.append(member.threshold.relative_height(threshold)[0] * np.exp(log_scale))
        median, factor = self.link(predictors["median"])
        spread = factor * np.exp(np.minimum(2 * predictors["spread"], 200.0))
        return Parameters(median, spread, self._ordered(predictors), np.array(scales), np.array(indices))

    def _ordered(self, predictors: Predictors) -> Array:
        """Return the thresholds as they are used: none lies below the median, and they do not cross."""
        thresholds = np.array([predictors[f"threshold {j}"] for j in range(len(self.thresholds))])
        for j in (j for j, threshold in enumerate(self.thresholds) if threshold.leads):
            thresholds[:j] = np.minimum(thresholds[:j], thresholds[j])
        return np.maximum.accumulate(np.maximum(thresholds, 0.0), axis=0)

    def answers(self, predictors: Predictors, kind: str, tail: Array) -> Array:
        """Each member's, as members by points, for tail probabilities of at most one half."""
        median, spread, thresholds, scales, indices = self.parameters(predictors)
        return indices if kind == "index" else median + spread * self._heights(thresholds, scales, indices, kind, tail)

    def _heights(self, thresholds: Array, scales: Array, indices: Array, kind: str, tail: Array) -> Array:
        """Each member's answer in units of z. It is linear in the thresholds and the scales."""
        own_tails = np.array([member.threshold.tail for member in self.members])[:, None]
        rarity = np.log(own_tails / tail)
        excess = scales * pareto_quantile(indices, np.maximum(rarity, 0.0))
        z = thresholds[self.members[0].number :] + excess
        if kind == "shortfall":
            z += np.where(indices < 1, (scales + indices * excess) / np.maximum(1 - indices, 1e-12), np.inf)
        for j in np.flatnonzero((rarity < 0).any(axis=1)):
            if kind == "shortfall":
                width = np.maximum(tail - own_tails[j], 0.0)
                nodes = [own_tails[j] + width * (node + 1) / 2 for node in _BODY_NODES[0]]
                between = _BODY_NODES[1] @ [self._body(thresholds, node) for node in nodes] / 2
                z[j] = (own_tails[j] * z[j] + width * between) / (own_tails[j] + width)
            else:
                z[j] = np.where(rarity[j] < 0, self._body(thresholds, tail), z[j])
        return z

    def gradient(self, predictors: Predictors, kind: str, tail: Array) -> dict[str, Array]:
        """Of `average`, in each predictor that it depends on. NaN where the answer is infinite."""
        used = [(j, member) for j, member in enumerate(self.members) if member.threshold.weight > 0]
        slopes = {j: member.pareto.link(predictors[member.names[2]])[1] for j, member in used}
        if kind == "index":
            return {member.names[2]: member.threshold.weight * slopes[j] for j, member in used}
        _, spread, ordered, scales, indices = self.parameters(predictors)

        def heights(thresholds: Array, scales: Array, step: float = 0.0) -> Array:
            z = self._heights(thresholds, scales, indices + step, kind, tail)
            return np.where(np.isfinite(z), z, np.nan)

        lower, excess, higher = (heights(0 * ordered, scales, step) for step in (-_STEP, 0.0, _STEP))
        rows = [j for j, _ in used]
        above_median = spread * (self.weights[rows] @ heights(ordered, scales)[rows])
        gradient = {
            "median": self.link(predictors["median"])[1] + self.link.rate * above_median,
            "spread": 2 * above_median,
        }

        # A threshold that gives way is replaced by another, which then has its effect too.
        units, effects = np.eye(len(ordered))[:, :, None], np.zeros(ordered.shape)
        by_member = np.append(np.zeros(self.members[0].number), self.weights)
        is_in_body = np.max(tail) > self.members[-1].threshold.tail
        for j in range(len(ordered)):
            if is_in_body:
                effects[j] = self.weights[rows] @ heights(units[j] + 0 * ordered, 0 * scales)[rows]
            else:
                effects[j] = by_member[j]
        unclaimed, by_threshold = ordered > 0, []
        for j in range(len(ordered)):
            replaces = unclaimed & (ordered == predictors[f"threshold {j}"])
            by_threshold.append((f"threshold {j}", spread * (effects * replaces).sum(axis=0)))
            unclaimed &= ~replaces
        gradient.update(reversed(by_threshold))

        for j, member in used:
            (threshold, scale, index), share = member.names, member.threshold.weight * spread
            gradient[scale] = share * excess[j]
            by_index = (higher[j] - lower[j]) / (2 * _STEP) + member.pareto.depth * excess[j]
            gradient[index] = share * by_index * slopes[j]
            gradient[threshold] += gradient[scale] * member.threshold.relative_height(predictors[threshold])[1]
        return gradient

    def average(self, predictors: Predictors, kind: str, tail: Array) -> Array:
        used = self.weights > 0
        return self.weights[used] @ self.answers(predictors, kind, tail)[used]

    def standardised(self, sample: Sample) -> Array:
        return standardised(sample, self.median, self.link, self.spread)

    def _body(self, thresholds: Array, tail: Array) -> Array:
        """Interpolate from the median through the thresholds."""
        knots = -np.log([0.5, *(threshold.tail for threshold in self.thresholds)])
        # The slight tilt keeps the pooled quantiles strictly rising across a point mass.
        pooled = self.body[1] + 1e-9 * self.body[0]
        at_knots, wanted = np.interp(knots, self.body[0], pooled), np.interp(-np.log(tail), self.body[0], pooled)
        passed = np.clip((wanted - at_knots[:-1, None]) / np.diff(at_knots)[:, None], 0.0, 1.0)
        return (np.diff(thresholds, axis=0, prepend=0.0) * passed).sum(axis=0)


def standardised(sample: Sample, median: QuantileCurve, link: MedianLink, spread: Curve) -> Array:
    """z at the rows."""
    return link.residuals(sample.response, median.at(sample.rows)) * np.exp(-2 * spread.at(sample.rows))


def tabulate_body(z: Array, weights: Array, smallest_tail: float) -> Array:
    rarities = np.linspace(np.log(2), -np.log(smallest_tail), 60)
    order = np.argsort(z)
    levels = (np.cumsum(weights[order]) - weights[order] / 2) / weights.sum()
    return np.array([rarities, np.interp(-np.expm1(-rarities), levels, z[order])])
