"""Answers as functions of the tail probability: at given points, or over all the training rows together.

Every interval for a level, a probability or a period is made from one of these, by `bands.TailLimits`.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import expit, logit

from xqcvx._messages import TAIL_SPLINE, K
from xqcvx._types import Array
from xqcvx.exceptions import SparseTailWarning, warn
from xqcvx.fitted.model import FittedModel
from xqcvx.inference import inversion
from xqcvx.inference.linearised import Linearised, Target
from xqcvx.models.base import ExtrapolatingFit

HAIR = 1e-9  # a value on a point mass is not exceeded by it


class TailFunction(ABC):
    """Some numbered answers, in standardised units. `tails` is one probability, or one for each of the `rows`."""

    @abstractmethod
    def values(self, fit: Any, rows: Array, tails: Any) -> Array:
        """Return the answers that this fit, or a refit of it, gives."""

    @abstractmethod
    def expansion(self, rows: Array, tails: Any, method: str, joint: bool) -> Linearised:
        """Return the model's own answers with their errors. Unless `joint`, their correlations are not needed."""

    @abstractmethod
    def probabilities(self, fit: ExtrapolatingFit, values: Array) -> Array:
        """Return the tail probability at which each answer equals its value."""


@dataclass(frozen=True)
class AtPoints(TailFunction):
    """The quantile at each point, or as `kind` says the shortfall beyond it."""

    model: FittedModel[Any]
    points: Array
    kind: str = "quantile"

    def values(self, fit: Any, rows: Array, tails: Any) -> Array:
        return fit.values(self.points[rows], Target(self.kind, tails))

    def expansion(self, rows: Array, tails: Any, method: str, joint: bool) -> Linearised:
        if method == "printed":
            return self.model.fit.printed_expansion(self.points[rows], Target(self.kind, tails), self.model.response)
        return self.model.fit.expansion(self.points[rows], Target(self.kind, tails, joint))

    def probabilities(self, fit: ExtrapolatingFit, values: Array) -> Array:
        return expit(-exceedance_logits(fit, self.points, values, self.model.tail))


@dataclass(frozen=True)
class OverAllRows(TailFunction):
    """The value that is passed with the tail probability on average over some `points`, which have these `shares`.

    Every row is the same answer. Each takes a search, so those that were found are kept.
    """

    model: FittedModel[ExtrapolatingFit]
    points: Array
    shares: Array
    _found: dict[float, tuple[Linearised, Array]] = field(default_factory=dict)

    @classmethod
    def of(cls, model: FittedModel[ExtrapolatingFit], weights: Array) -> "OverAllRows":
        """Let a few thousand points stand for the training rows, which have these weights."""
        points = model.fit.sample.points
        # The choice of points does not depend on the question, so that every question gets the same function.
        tail = min(model.tail, 1 / len(points))
        heights = model.values(points, Target("quantile", np.full(len(points), tail)))
        if np.isnan(heights).any():
            raise ValueError("The overall level needs the tail at every observed x. " + model.fit.cause_of_nan)
        return cls(model, *inversion.averaging_points(points, weights, heights))

    def _at(self, tail: float) -> tuple[Linearised, Array]:
        if tail not in self._found:
            self._found[tail] = inversion.overall_quantile(self.model.fit, self.points, self.shares, tail)
        return self._found[tail]

    def values(self, fit: Any, rows: Array, tails: Any) -> Array:
        each = np.broadcast_to(tails, len(rows))
        return np.clip([inversion.overall_value(fit, self.points, self.shares, tail)[0] for tail in each], *fit.bounds)

    def expansion(self, rows: Array, tails: Any, method: str, joint: bool) -> Linearised:
        parts = [self._at(float(tail))[0].pointwise() for tail in np.broadcast_to(tails, len(rows))]
        return Linearised(*(np.concatenate(arrays) for arrays in zip(*(vars(p).values() for p in parts), strict=True)))

    def probabilities(self, fit: ExtrapolatingFit, values: Array) -> Array:
        at_points = AtPoints(self.model, self.points)
        return np.array([self.shares @ at_points.probabilities(fit, np.full(len(self.points), v)) for v in values])

    def check_reach(self, tail: float) -> None:
        """Warn if much of this level's probability comes from points where the model has no formula for it."""
        fit = self.model.fit
        if (largest := fit.largest_tail(self.model.tail)) < 1:
            conditional = expit(-inversion.overall_value(fit, self.points, self.shares, tail)[1])
            if (outside := self.shares @ (conditional * (conditional > largest)) / tail) > 0.05:
                message = f"{outside:.0%} of this level's exceedances occur where it lies short of the modelled tail."
                warn(message + " Raise " + K + ", or use " + TAIL_SPLINE + ".", SparseTailWarning)


def exceedance_logits(fit: ExtrapolatingFit, points: Array, values: Array, start_tail: float) -> Array:
    """Return -logit of the probability beyond each standardised value."""

    def quantiles(rows: Array, t: Array) -> Array:
        return fit.values(points[rows], Target("quantile", expit(-t)))

    return inversion.crossing(quantiles, values + HAIR, np.full(len(points), -logit(start_tail)))
