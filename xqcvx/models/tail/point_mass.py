"""A point mass at the foot of the data, such as dry days."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit

from xqcvx._types import Array
from xqcvx.data.groups import merge_groups
from xqcvx.data.sample import Sample
from xqcvx.models.posed import Amended
from xqcvx.models.tail.resampling import solve_again
from xqcvx.problems.smooth import OccurrenceProblem
from xqcvx.smoothing.log_linear import occurrence_problem
from xqcvx.smoothing.shrinkage import ShrunkCurve
from xqcvx.smoothing.tuning import Method


@dataclass(frozen=True)
class PointMass:
    """y is `value` unless it clears it, which it does with the log-odds `occurrence`, and `share` of the rows did.

    The first `shared_columns` of the loadings stand for the same groups as the continuous part's.
    """

    value: float
    occurrence: ShrunkCurve
    share: float
    shared_columns: int
    saved_loadings: Array | None = None

    @classmethod
    def of(cls, value: float, occurrence: ShrunkCurve, sample: Sample, continuous: Sample) -> "PointMass":
        shared = 0 if continuous.groups is None else int(merge_groups(continuous.groups).max()) + 1
        return cls(value, occurrence, float(np.average(sample.response > value, weights=sample.weights)), shared)

    def chance(self, points: Array) -> Array:
        return np.maximum(expit(self.occurrence.at(self.occurrence.design.rows(points))), 1e-30)

    def problem(self, sample: Sample) -> OccurrenceProblem:
        curve = self.occurrence
        return occurrence_problem(sample, curve.design, sample.response > self.value, curve.precision)

    def refitted(self, sample: Sample, amended: Amended | None, method: Method) -> "PointMass":
        """On other data, undersmoothed."""
        curve = self.occurrence.undersmoothed(method.tuning.undersmoothing)
        theta = solve_again(replace(self, occurrence=curve).problem(sample), curve.theta, amended, method)
        return replace(self, occurrence=replace(curve, theta=theta))
