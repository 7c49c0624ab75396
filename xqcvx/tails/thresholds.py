"""Threshold curves of the standardised response, and the excesses over them."""

from dataclasses import dataclass, replace

import numpy as np

from xqcvx._types import Array
from xqcvx.basis.design import Columns, Design
from xqcvx.problems.quantile import QuantileProblem, on_curve_tolerance
from xqcvx.smoothing.density import not_interpolated, pooled_density
from xqcvx.smoothing.dependence import design_effect
from xqcvx.smoothing.sample import Sample
from xqcvx.smoothing.selection import Curve, quantile_scores
from xqcvx.smoothing.shrinkage import Shrinkage, Shrunk
from xqcvx.solvers.exact import solve
from xqcvx.solvers.newton import solve_positive

_HIGHEST_TAIL = 0.3
_FEWEST_EXCESSES = 25
_MOST_THRESHOLDS = 5
_TYPICAL_DEPARTURE = 0.3  # as a share of the threshold's height


@dataclass(frozen=True)
class Threshold:
    """The curve that z exceeds with probability `tail`, and the density of z on it."""

    tail: float
    curve: Shrunk
    density: float
    edf: Array

    def stretch(self, values: Array) -> tuple[Array, Array]:
        """The factor that a threshold at these values lends its tail's scale, and that factor's log-slope.

        It is the threshold's height over its mean height, kept positive.
        """
        mean = self.curve.theta[0]
        height = _height(mean, self.tail, self.density)
        ratio = 1 + (values - mean) / height
        root = np.sqrt(ratio**2 + 0.04)
        return (ratio + root) / 2, 1 / (root * height)


def candidate_tails(sample: Sample, median: Curve, mass: float) -> Array:
    """Exceedance probabilities from the edge of the bulk to where about sqrt(n) rows remain.

    All stay clear of a point mass, whether at a fixed value or on the median curve itself.
    """
    residuals, n = sample.response - sample.columns @ median.theta, sample.effective_size
    on_median = np.count_nonzero(np.abs(residuals) <= on_curve_tolerance(residuals)) > sample.design.size
    clear = beyond(sample, residuals, mass) if on_median else np.ones(len(sample), dtype=bool)
    clear &= sample.response > mass
    if not clear.any():
        raise ValueError("No value of y lies beyond its median curve, so there is no tail to fit; use QuantileSpline.")
    available = np.average(clear, weights=sample.weights)
    highest = min(_HIGHEST_TAIL, 0.6 * float(available))
    lowest = max(1.5 * np.sqrt(n * highest / _HIGHEST_TAIL), _FEWEST_EXCESSES) / n
    count = int(np.clip(1 + np.log(lowest / highest) / np.log(0.65), 1, _MOST_THRESHOLDS))
    return np.geomspace(highest, min(lowest, highest), count)


def threshold_problem(sample: Sample, design: Design, z: Array, tail: float, precision: Array) -> QuantileProblem:
    none = np.zeros((0, design.size))
    return QuantileProblem(sample.rows, z, sample.weights, 1 - tail, design.transform, precision / 2, none, none)


def fit_threshold(sample: Sample, design: Design, z: Array, tail: float) -> Threshold:
    columns, weights, level = Columns(sample.rows, design.transform), sample.weights, 1 - tail
    gram, theta = columns.gram(weights), np.zeros(design.size)
    theta[0] = np.quantile(z, level)
    density = pooled_density(z, weights, level)[0]
    unequal = float(weights @ weights / weights.sum())
    dispersion = unequal * level * tail / density
    prior = Shrinkage((design, _TYPICAL_DEPARTURE * _height(theta[0], tail, density)))
    change = np.inf
    for step in range(5):
        precision = prior.precision * dispersion
        problem = threshold_problem(sample, design, z, tail, precision)
        solution = solve(problem, sample.solver, theta)
        theta, residuals = solution.theta, problem.residuals(solution.theta)
        density = pooled_density(residuals, weights, level, not_interpolated(residuals, design.size))[0]
        hessian = density * gram
        if step == 4 or change < 0.2:
            break
        scores = weights * quantile_scores(residuals, level)
        dispersion = unequal * level * tail / density
        dispersion *= design_effect(columns, scores, sample.groups, hessian, precision)
        change = prior.update(hessian / dispersion, (hessian @ theta + precision * theta) / dispersion)
    edf = np.diag(solve_positive(hessian + np.diag(precision), hessian)).copy()
    return Threshold(tail, Shrunk(theta, precision, dispersion, prior.doubt, solution.certificate), density, edf)


def beyond(sample: Sample, excess: Array, mass: float) -> Array:
    """Which rows count as exceedances: those clearly above the threshold, and not on a point mass."""
    return (excess > on_curve_tolerance(excess)) & (sample.response != mass)


def excesses(sample: Sample, design: Design, z: Array, threshold: Threshold, mass: float) -> Sample:
    """The exceedances, with their excess over the threshold's `stretch` as the response."""
    values = Columns(sample.rows, design.transform) @ threshold.curve.theta
    above = np.flatnonzero(beyond(sample, z - values, mass))
    if len(above) == 0:
        raise ValueError(
            f"No value of y lies beyond its {1 - threshold.tail:.4g} quantile, so there is no tail to fit; "
            "use more rows or a lower threshold, or QuantileSpline."
        )
    taken = sample.take(above)
    return replace(taken, response=(z - values)[above] / threshold.stretch(values[above])[0]).with_rows(taken.rows)


def _height(mean: float, tail: float, density: float) -> float:
    """The threshold's distance from the median, or the local scale of z where that is larger."""
    return max(mean, tail / density)
