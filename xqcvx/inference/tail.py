"""The answers of a median, spread and Pareto tails, with their errors."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from xqcvx._types import Array
from xqcvx.inference.linearised import Linearised, Target
from xqcvx.inference.quantile import UNDERSMOOTHING
from xqcvx.inference.stages import stage_loadings
from xqcvx.smoothing.sample import Sample
from xqcvx.tails.fitting import fit_tail_model, refit_tail_model
from xqcvx.tails.model import TailModel
from xqcvx.tails.thresholds import candidate_tails

_STEP = 1e-5
_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(12)


@dataclass(frozen=True)
class ContinuousFit:
    """The whole conditional distribution of a response without a point mass at its foot."""

    model: TailModel

    @property
    def sample(self) -> Sample:
        return self.model.sample

    @cached_property
    def _loadings(self) -> list[Array]:
        return stage_loadings(self.model)

    @cached_property
    def mirror(self) -> "ContinuousFit":
        """The other tail, about the same median. It is fitted when a level below one half is first asked for."""
        model = self.model
        median = replace(model.median, solution=replace(model.median.solution, theta=-model.median.theta))
        sample = replace(self.sample, response=-self.sample.response).with_rows(self.sample.rows)
        tails = candidate_tails(sample, median, -np.inf).tolist()
        return ContinuousFit(fit_tail_model(sample, median, tails, -model.mass, model.index_design.size > 1, None))

    def evaluate(self, points: Array, target: Target) -> Array:
        tail = np.broadcast_to(target.tail, len(points))
        values = self._average(self.model.predictors(points), target.kind, np.minimum(tail, 0.5))
        if (lower := tail > 0.5).any():
            points, tail = points[lower], tail[lower]
            if target.kind == "shortfall":
                nodes = (0.5 - (tail - 0.5) * (node + 1) / 2 for node in _NODES)
                between = -_NODE_WEIGHTS @ [self.mirror.evaluate(points, Target("quantile", p)) for p in nodes] / 2
                values[lower] = (0.5 * values[lower] + (tail - 0.5) * between) / tail
            else:
                values[lower] = -self.mirror.evaluate(points, Target("quantile", np.maximum(1 - tail, 1e-18)))
        return values

    def _average(self, predictors: Array, kind: str, tail: Array) -> Array:
        used = self.model.weights > 0
        return self.model.weights[used] @ self.model.members(predictors, kind, tail)[used]

    def linearise(self, points: Array, target: Target) -> Linearised:
        tail = np.broadcast_to(target.tail, len(points))
        upper, lower = self._linearise_upper(points, target.kind, np.minimum(tail, 0.5)), tail > 0.5
        if not lower.any():
            return upper
        if target.kind == "shortfall":  # the upper half holds nearly all of the error
            return replace(upper, estimate=self.evaluate(points, target))
        other = self.mirror._linearise_upper(points, target.kind, np.clip(1 - tail, 1e-18, 0.5))
        return Linearised(
            np.where(lower, -other.estimate, upper.estimate),
            np.where(lower, -other.bias, upper.bias),
            np.hstack([upper.loadings * ~lower[:, None], other.loadings * lower[:, None]]),
            np.where(lower, -other.curvature, upper.curvature),
        )

    def _linearise_upper(self, points: Array, kind: str, tail: Array) -> Linearised:
        model, count = self.model, len(points)
        rows, predictors = model.sample.design.rows(points).to_csr(), model.predictors(points)
        bases = [rows @ transform for transform, _ in model.stages]
        unbiased = predictors - np.array([basis @ drift for basis, drift in zip(bases, model.drifts, strict=True)])

        def at(shifts: Array) -> Array:
            """The answer for several shifts of the curves at once; NaN in place of infinity."""
            values = self._average(np.hstack(list(unbiased + shifts)), kind, np.tile(tail, len(shifts)))
            return np.where(np.isfinite(values), values, np.nan).reshape(len(shifts), count)

        nudges = _STEP * np.eye(len(predictors))[:, :, None]
        gradient = (at(nudges) - at(-nudges)) / (2 * _STEP)
        loadings = np.hstack([slope[:, None] * basis for slope, basis in zip(gradient, bases, strict=True)])
        loadings = loadings @ np.vstack(self._loadings)
        std_error = np.maximum(np.linalg.norm(loadings, axis=1), 1e-300)

        # Move every curve one standard error in the direction that moves the answer most, up and down.
        direction = np.nan_to_num(loadings / std_error[:, None])
        shift = np.array(
            [np.sum((direction @ own.T) * b, axis=1) for own, b in zip(self._loadings, bases, strict=True)]
        )
        down, centre, up = at(np.array([-shift, 0 * shift, shift]))
        lopsided = np.maximum(np.nan_to_num(up - centre, nan=1e6), 1e-12) / np.maximum(centre - down, 1e-12)
        curvature = np.log(np.clip(np.nan_to_num(lopsided, nan=1.0), 1 / 2, 4)) / np.maximum(std_error, 1e-9)

        members = model.members(unbiased, kind, tail)
        disagreement = np.sqrt(model.weights)[:, None] * (np.where(np.isfinite(members), members, centre) - centre)
        estimate = self._average(predictors, kind, tail)
        return Linearised(estimate, estimate - centre, np.hstack([loadings, disagreement.T]), curvature)

    def resampled(self, counts: Array) -> Self:
        return replace(self, model=refit_tail_model(self.model, self.sample.resampled(counts), UNDERSMOOTHING))
