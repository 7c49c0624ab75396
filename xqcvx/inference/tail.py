"""TailSpline's answers with their errors."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from xqcvx._types import Array
from xqcvx.inference.linearised import Linearised, Target
from xqcvx.inference.quantile import UNDERSMOOTHING
from xqcvx.inference.stages import stage_loadings
from xqcvx.smoothing.sample import Sample
from xqcvx.smoothing.selection import Curve, Rule, fit_curve
from xqcvx.tails.fitting import candidate_tails, fit_tail_model, refit_tail_model
from xqcvx.tails.model import TailModel
from xqcvx.tails.ties import untie

_STEP = 1e-5


@dataclass(frozen=True)
class TailFit:
    """`sample` is the data as given; the model holds them with ties undone."""

    sample: Sample
    model: TailModel
    floor: float
    ceiling: float

    @cached_property
    def loadings(self) -> list[Array]:
        return stage_loadings(self.model)

    @cached_property
    def mirror(self) -> "TailFit":
        """The other tail, about the same median, for levels below one half."""
        median = self.model.median
        flipped = replace(median, solution=replace(median.solution, theta=-median.theta))
        sample = replace(self.sample, response=-self.sample.response).with_rows(self.sample.rows)
        return fit_tail(sample, flipped, "auto", self.model.index_design.size > 1, None)

    def evaluate(self, points: Array, target: Target) -> Array:
        tail = np.broadcast_to(target.tail, len(points))
        lower = tail > 0.5
        values = self._average(self.model.predictors(points), target.kind, np.minimum(tail, 0.5))
        if lower.any():
            values[lower] = -self.mirror.evaluate(points[lower], Target(target.kind, 1 - tail[lower]))
        return values

    def _average(self, predictors: Array, kind: str, tail: Array) -> Array:
        used = self.model.weights > 0
        return self.model.weights[used] @ self.model.members(predictors, kind, tail)[used]

    def linearise(self, points: Array, target: Target) -> Linearised:
        tail = np.broadcast_to(target.tail, len(points))
        upper, lower = self._linearise_upper(points, target.kind, np.minimum(tail, 0.5)), tail > 0.5
        if not lower.any():
            return upper
        other = self.mirror._linearise_upper(points, target.kind, np.minimum(1 - tail, 0.5))
        return Linearised(
            np.where(lower, -other.estimate, upper.estimate),
            upper.bias,
            np.hstack([upper.loadings * ~lower[:, None], other.loadings * lower[:, None]]),
            np.where(lower, -other.curvature, upper.curvature),
        )

    def _linearise_upper(self, points: Array, kind: str, tail: Array) -> Linearised:
        model, count = self.model, len(points)
        rows, predictors = model.sample.design.rows(points), model.predictors(points)
        bases = [rows @ transform for transform, _ in model.stages]

        def at(shifts: Array) -> Array:
            """The answer for several shifts of the predictors at once; NaN in place of infinity."""
            moved = np.hstack(list(predictors + shifts))
            values = self._average(moved, kind, np.tile(tail, len(shifts))).reshape(len(shifts), count)
            return np.where(np.isfinite(values), values, np.nan)

        nudges = _STEP * np.eye(len(predictors))[:, :, None]
        gradient = (at(nudges) - at(-nudges)) / (2 * _STEP)
        loadings = np.hstack([slope[:, None] * basis for slope, basis in zip(gradient, bases, strict=True)])
        loadings = loadings @ np.vstack(self.loadings)
        std_error = np.maximum(np.linalg.norm(loadings, axis=1), 1e-300)

        # Move every curve one standard error in the direction that moves the answer most, up and down.
        direction = loadings / std_error[:, None]
        shift = np.array([np.sum((direction @ own.T) * b, axis=1) for own, b in zip(self.loadings, bases, strict=True)])
        down, centre, up = at(np.array([-shift, 0 * shift, shift]))
        lopsided = np.maximum(np.nan_to_num(up - centre, nan=1e6), 1e-12) / np.maximum(centre - down, 1e-12)
        curvature = np.log(np.clip(np.nan_to_num(lopsided, nan=1.0), 1 / 2, 4)) / np.maximum(std_error, 1e-9)

        members = model.members(predictors, kind, tail)
        disagreement = np.sqrt(model.weights)[:, None] * (np.where(np.isfinite(members), members, centre) - centre)
        estimate = self._average(predictors, kind, tail)
        return Linearised(estimate, np.zeros(count), np.hstack([loadings, disagreement.T]), curvature)

    def resampled(self, counts: Array) -> Self:
        model = refit_tail_model(self.model, self.model.sample.resampled(counts), UNDERSMOOTHING)
        return replace(self, sample=self.sample.resampled(counts), model=model)


def fit_tail(
    sample: Sample, median: Rule | Curve, tails: list[float] | str, smooth_index: bool, n_jobs: int | None
) -> TailFit:
    """`median` is the median curve or the rule to fit it by; `tails` may be "auto", or "middle" for one of those."""
    untied = untie(sample.response, sample.points)
    smooth = replace(sample, response=untied.response).with_rows(sample.rows)
    curve = median if isinstance(median, Curve) else fit_curve(smooth, 0.5, median, n_jobs)
    chosen = candidate_tails(smooth, untied.mass).tolist() if isinstance(tails, str) else tails
    if tails == "middle":
        chosen = [chosen[(len(chosen) - 1) // 2]]
    model = fit_tail_model(smooth, curve, chosen, untied.mass, smooth_index, n_jobs)
    return TailFit(sample, model, untied.floor, untied.ceiling)
