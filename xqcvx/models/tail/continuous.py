"""The distribution of a response without a point mass at its foot: two halves that meet at the median."""

from collections.abc import Callable
from dataclasses import dataclass, replace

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

_STEP = 1e-5
_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(12)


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
    def _factor(self) -> Array:
        return np.vstack([self.loadings[name] for name in self.curves.by_name])

    @cached_property
    def _covariance(self) -> Array:
        return self._factor @ self._factor.T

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
        curves, count = self.curves, len(points)
        rows = curves.median.design.rows(points)
        predictors, matrix = curves.predictors(rows), rows.to_csr()
        designs = {id(curve.design): curve.design for curve in curves.by_name.values()}
        by_design = {key: matrix @ design.transform for key, design in designs.items()}
        bases = {name: by_design[id(curve.design)] for name, curve in curves.by_name.items()}
        unbiased = predictors | {
            name: predictors[name] - bases[name] @ b for name, b in curves.small_sample_bias.items()
        }

        def at(shifts: Array) -> Array:
            """The answer for several shifts of the curves at once; NaN in place of infinity."""
            moved = {name: (values + shifts[:, j]).ravel() for j, (name, values) in enumerate(unbiased.items())}
            values = curves.average(moved, kind, np.tile(tail, len(shifts)))
            return np.where(np.isfinite(values), values, np.nan).reshape(len(shifts), count)

        nudges = _STEP * np.eye(len(predictors))[:, :, None]
        gradient = (at(nudges) - at(-nudges)) / (2 * _STEP)
        slopes = np.hstack([slope[:, None] * basis for slope, basis in zip(gradient, bases.values(), strict=True)])
        if joint:
            loadings = slopes @ self._factor
            covariances = np.nan_to_num(loadings) @ self._factor.T
        else:
            covariances = slopes @ self._covariance
            loadings = np.sqrt(np.maximum(np.sum(covariances * slopes, axis=1, keepdims=True), 0.0))
        std_error = np.maximum(np.linalg.norm(loadings, axis=1), 1e-300)

        # Move every curve one standard error in the direction that moves the answer most, up and down.
        moves = np.nan_to_num(covariances / std_error[:, None]) * np.hstack(list(bases.values()))
        shift = np.add.reduceat(moves, np.cumsum([0, *(basis.shape[1] for basis in bases.values())])[:-1], axis=1).T
        down, centre, up = at(np.array([-shift, 0 * shift, shift]))
        skew = np.maximum(np.nan_to_num(up - centre, nan=1e6), 1e-12) / np.maximum(centre - down, 1e-12)
        skew = np.clip(np.nan_to_num(skew, nan=1.0), *self.how.tuning.band_skew_limits)
        curvature = np.log(skew) / np.maximum(std_error, 1e-9)

        members = curves.answers(unbiased, kind, tail)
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
