"""The distribution of a response without a point mass at its foot: two halves that meet at the median."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from xqcvx._runtime import cached_property
from xqcvx._types import Array
from xqcvx.data.sample import Sample
from xqcvx.exceptions import ApproximationWarning, warn
from xqcvx.inference.linearised import Linearised, Target
from xqcvx.models.base import rows_needed
from xqcvx.models.posed import Amended
from xqcvx.models.tail.curves import TailCurves
from xqcvx.models.tail.errors import curve_loadings
from xqcvx.models.tail.fit import TailMethod, fit_below
from xqcvx.models.tail.resampling import moved, refitted
from xqcvx.smoothing.quantile_curve import QuantileCurve

_IN_CACHE = 500  # points
_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(12)


class CurveErrors(NamedTuple):
    """The loadings and the covariance of some curves' thetas, end to end, and where each curve's stand."""

    factor: Array
    covariance: Array
    spans: list[slice]

    def covariances(self, bases: dict[str, Array], gradient: dict[str, Array]) -> dict[str, Array]:
        """At each point, of each curve's value with an answer that has this gradient in them."""
        used, slopes = [bases[name] for name in gradient], np.array(list(gradient.values()))
        found = np.empty(slopes.shape)
        for start in range(0, slopes.shape[1], _IN_CACHE):
            rows = slice(start, start + _IN_CACHE)
            pairs = np.empty((len(used), *slopes[:, rows].shape))
            for j, k in combinations_with_replacement(range(len(used)), 2):
                product = used[j][rows] @ self.covariance[self.spans[j], self.spans[k]]
                pairs[j, k] = pairs[k, j] = np.vecdot(product, used[k][rows])
            found[:, rows] = np.einsum("jkn,kn->jn", pairs, slopes[:, rows])
        return dict(zip(gradient, found, strict=True))


@dataclass(frozen=True)
class Half:
    """The curves above the median, and their errors. `saved_loadings` come from a file."""

    curves: TailCurves
    how: TailMethod
    training: Sample | None
    saved_loadings: dict[str, Array] | None = None

    @property
    def sample(self) -> Sample:
        if self.training is None:
            raise rows_needed("This")
        return self.training

    @cached_property
    def loadings(self) -> dict[str, Array]:
        return self.saved_loadings or curve_loadings(self.curves, self.sample, self.how.rule.method, self.how.tuning)

    @cached_property
    def _errors(self) -> dict[tuple[str, ...], CurveErrors]:
        return {}

    def _errors_of(self, names: tuple[str, ...]) -> CurveErrors:
        if names not in self._errors:
            factor = np.vstack([self.loadings[name] for name in names])
            ends = np.cumsum([0, *(len(self.loadings[name]) for name in names)])
            self._errors[names] = CurveErrors(factor, factor @ factor.T, list(map(slice, ends, ends[1:])))
        return self._errors[names]

    def resampled(
        self, sample: Sample, median: QuantileCurve, spread: Amended | None, rng: np.random.Generator
    ) -> "Half":
        """About another median, and moved by the errors of the index that no resample can show."""
        curves, (of_bias, of_prior) = (
            refitted(self.curves, sample, median, spread, self.how.rule.method),
            self.how.tuning.bootstrap_shift,
        )
        if not (of_bias or of_prior):
            return Half(curves, self.how, sample)
        # The loadings end with the index's smoothing bias, and its error beyond the data.
        noise = of_prior * rng.standard_normal(len(curves.members[0].pareto.index.theta) + 1)
        moves = {
            name: self.loadings[name][:, -len(noise) :] @ noise - of_bias * bias
            for name, bias in self.curves.small_sample_bias.items()
        }
        return Half(moved(curves, moves), self.how, sample)

    def evaluate(self, points: Array, kind: str, tail: Array) -> Array:
        return self.curves.average(self.curves.predictors(self.curves.median.design.rows(points)), kind, tail)

    def linearise(self, points: Array, kind: str, tail: Array, joint: bool = True) -> Linearised:
        curves = self.curves
        matrix = curves.median.design.rows(points).to_csr()
        predictors = curves.predictors(matrix)
        designs = {id(curve.design): curve.design for curve in curves.by_name.values()}
        by_design = {key: matrix @ design.transform for key, design in designs.items()}
        bases = {name: by_design[id(curve.design)] for name, curve in curves.by_name.items()}
        unbiased = predictors | {
            name: predictors[name] - bases[name] @ b for name, b in curves.small_sample_bias.items()
        }

        gradient = curves.gradient(unbiased, kind, tail)
        errors = self._errors_of(tuple(gradient))
        shares = errors.covariances(bases, gradient)
        if joint:
            loadings = np.hstack([slope[:, None] * bases[name] for name, slope in gradient.items()]) @ errors.factor
        else:
            loadings = np.sqrt(np.maximum(sum(gradient[name] * shares[name] for name in gradient), 0.0))[:, None]
        std_error = np.maximum(np.linalg.norm(loadings, axis=1), 1e-300)

        # Move every curve one standard error in the direction that moves the answer most, down and up.
        shifts = np.nan_to_num(np.array(list(shares.values())) / std_error)
        moved = [
            {name: unbiased[name] + shift for name, shift in zip(shares, side * shifts, strict=True)}
            for side in (-1, 1)
        ]
        members, used = curves.answers(unbiased, kind, tail), curves.weights > 0
        down, up = (curves.average(unbiased | curves_moved, kind, tail) for curves_moved in moved)
        found = np.array([down, curves.weights[used] @ members[used], up])
        down, centre, up = np.where(np.isfinite(found), found, np.nan)
        skew = np.maximum(np.nan_to_num(up - centre, nan=1e6), 1e-12) / np.maximum(centre - down, 1e-12)
        skew = np.clip(np.nan_to_num(skew, nan=1.0), *self.how.tuning.band_skew_limits)
        curvature = np.log(skew) / np.maximum(std_error, 1e-9)

        disagreement = np.sqrt(curves.weights)[:, None] * (np.where(np.isfinite(members), members, centre) - centre)
        estimate = curves.average(predictors, kind, tail)
        return Linearised(estimate, estimate - centre, np.hstack([loadings, disagreement.T]), curvature)


@dataclass(frozen=True)
class Continuous:
    """`lower` models -y. Unless it comes from a file, it is fitted when a level below one half is first asked for.

    It takes the upper half's spread if a user has amended that. A bootstrap refit has its own way to `make_lower`.
    """

    upper: Half
    saved_lower: Half | None = None
    amended_spread: Amended | None = None
    make_lower: Callable[[], Half] | None = None

    def resampled(self, sample: Sample, median: QuantileCurve, rng: np.random.Generator) -> "Continuous":
        def lower() -> Half:
            mirrored = sample.with_response(-sample.response), replace(median, theta=-median.theta)
            return self.lower.resampled(*mirrored, self.amended_spread, rng)

        upper = self.upper.resampled(sample, median, self.amended_spread, rng)
        return Continuous(upper, None, self.amended_spread, lower if any(upper.how.tuning.bootstrap_shift) else None)

    @cached_property
    def lower(self) -> Half:
        if self.saved_lower:
            return self.saved_lower
        if self.make_lower:
            return self.make_lower()
        upper = self.upper
        sample = upper.sample.with_response(-upper.sample.response)
        curves = fit_below(sample, upper.curves, upper.how, self.amended_spread is not None)
        if curves.convergence_warning:
            warn(f"On the other side of the median: {curves.convergence_warning}", ApproximationWarning)
        return Half(curves, upper.how, sample)

    def evaluate(self, points: Array, target: Target) -> Array:
        tail = np.broadcast_to(target.tail, len(points))
        values = self.upper.evaluate(points, target.kind, np.minimum(tail, 0.5))
        if (below := tail > 0.5).any():
            points, tail = points[below], tail[below]
            if target.kind == "shortfall":
                nodes = (0.5 - (tail - 0.5) * (node + 1) / 2 for node in _NODES)
                between = -_NODE_WEIGHTS @ [self.lower.evaluate(points, "quantile", p) for p in nodes] / 2
                values[below] = (0.5 * values[below] + (tail - 0.5) * between) / tail
            else:
                values[below] = -self.lower.evaluate(points, "quantile", np.maximum(1 - tail, 1e-18))
        return values

    def linearise(self, points: Array, target: Target) -> Linearised:
        tail = np.broadcast_to(target.tail, len(points))
        upper, below = self.upper.linearise(points, target.kind, np.minimum(tail, 0.5), target.joint), tail > 0.5
        if not below.any():
            return upper
        if target.kind == "shortfall":  # the upper half holds nearly all of the error
            return replace(upper, estimate=self.evaluate(points, target))
        lower = self.lower.linearise(points, target.kind, np.clip(1 - tail, 1e-18, 0.5), target.joint)
        return Linearised(
            np.where(below, -lower.estimate, upper.estimate),
            np.where(below, -lower.bias, upper.bias),
            np.hstack([upper.loadings * ~below[:, None], lower.loadings * below[:, None]]),
            np.where(below, -lower.curvature, upper.curvature),
        )
