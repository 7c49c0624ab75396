"""TailSpline's model: a median, a spread, a few thresholds, and a Pareto tail above each.

With z = (y - median) / spread, each threshold is a quantile curve of z that leaves a constant only
on evidence. So the tail borrows its shape from the bulk, where the data are.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xqcvx._types import Array
from xqcvx.basis.design import Design
from xqcvx.smoothing.sample import Sample
from xqcvx.smoothing.selection import Curve
from xqcvx.smoothing.shrinkage import Shrunk
from xqcvx.tails.excesses import ParetoTail
from xqcvx.tails.pareto import growth, index_link
from xqcvx.tails.thresholds import Threshold

_BODY_NODES = np.polynomial.legendre.leggauss(24)


@dataclass(frozen=True)
class TailModel:
    """The last len(paretos) thresholds carry a Pareto tail each, and `weights` averages their quantiles.

    Between thresholds the quantiles follow the shape of the pooled z, tabulated in `body` as rows of
    rising -log(tail probability) and z. `mass` is a point mass that never counts as an exceedance.
    """

    sample: Sample
    median: Curve
    spread: Shrunk
    thresholds: tuple[Threshold, ...]
    paretos: tuple[ParetoTail, ...]
    weights: Array
    body: Array
    scale_design: Design
    index_design: Design
    mass: float

    @property
    def n_body(self) -> int:
        return len(self.thresholds) - len(self.paretos)

    @cached_property
    def stages(self) -> list[tuple[Array, Array]]:
        """Each curve's transform and theta: median, log root spread, thresholds, log-scales, indices."""
        scale, index = self.scale_design.transform, self.index_design.transform
        return [
            (self.sample.design.transform, self.median.theta),
            (scale, self.spread.theta),
            *((scale, threshold.curve.theta) for threshold in self.thresholds),
            *((scale, pareto.scale.theta) for pareto in self.paretos),
            *((index, pareto.index.theta) for pareto in self.paretos),
        ]

    @property
    def drifts(self) -> list[Array]:
        """The small-sample bias of each stage's theta."""
        split, earlier = self.scale_design.size, self.stages[: 2 + len(self.thresholds)]
        return [
            *(np.zeros(len(theta)) for _, theta in earlier),
            *(pareto.drift[:split] for pareto in self.paretos),
            *(pareto.drift[split:] for pareto in self.paretos),
        ]

    def predictors(self, points: Array) -> Array:
        """Every curve at the points: stages by points."""
        coefficients = np.column_stack([transform @ theta for transform, theta in self.stages])
        return np.ascontiguousarray((self.sample.design.rows(points) @ coefficients).T)

    def standardised(self) -> Array:
        """z at the training rows."""
        median, log_root = (self.sample.rows @ (transform @ theta) for transform, theta in self.stages[:2])
        return (self.sample.response - median) * np.exp(-2 * log_root)

    def unpack(self, predictors: Array) -> tuple[Array, Array, Array, Array, Array]:
        """The median, the spread, and in units of z the thresholds, the scales and the indices."""
        thresholds, log_scales, indices = np.split(predictors[2:], np.cumsum([len(self.thresholds), len(self.paretos)]))
        ordered = np.maximum.accumulate(np.maximum(thresholds, 0.0), axis=0)
        stretches = [self.thresholds[j].stretch(thresholds[j])[0] for j in range(self.n_body, len(thresholds))]
        levers = np.array([pareto.lever for pareto in self.paretos])[:, None]
        indices = index_link(indices)[0]
        scales = stretches * np.exp(np.minimum(log_scales + levers * indices, 200.0))
        return predictors[0], np.exp(np.minimum(2 * predictors[1], 200.0)), ordered, scales, indices

    def members(self, predictors: Array, kind: str, tail: Array) -> Array:
        """Each Pareto tail's answer, members by points, for tail probabilities of at most one half."""
        median, spread, thresholds, scales, indices = self.unpack(predictors)
        if kind == "index":
            return indices
        own_tails = np.array([threshold.tail for threshold in self.thresholds[self.n_body :]])[:, None]
        distance = np.log(own_tails / tail)
        excess = scales * growth(indices, np.maximum(distance, 0.0))
        z = thresholds[self.n_body :] + excess
        if kind == "shortfall":
            z += np.where(indices < 1, (scales + indices * excess) / np.maximum(1 - indices, 1e-12), np.inf)
        for j in np.flatnonzero((distance < 0).any(axis=1)):
            if kind == "shortfall":
                width = np.maximum(tail - own_tails[j], 0.0)
                nodes = [own_tails[j] + width * (node + 1) / 2 for node in _BODY_NODES[0]]
                between = _BODY_NODES[1] @ [self._body(thresholds, node) for node in nodes] / 2
                z[j] = (own_tails[j] * z[j] + width * between) / (own_tails[j] + width)
            else:
                z[j] = np.where(distance[j] < 0, self._body(thresholds, tail), z[j])
        return median + spread * z

    def _body(self, thresholds: Array, tail: Array) -> Array:
        """Interpolate from the median through the thresholds."""
        knots = -np.log([0.5, *(threshold.tail for threshold in self.thresholds)])
        # The slight tilt keeps the shape strictly rising across a point mass.
        shape = self.body[1] + 1e-9 * self.body[0]
        at_knots, wanted = (
            np.interp(knots, self.body[0], shape),
            np.interp(-np.log(tail), self.body[0], shape),
        )
        passed = np.clip((wanted - at_knots[:-1, None]) / np.diff(at_knots)[:, None], 0.0, 1.0)
        return (np.diff(thresholds, axis=0, prepend=0.0) * passed).sum(axis=0)
