"""Threshold curves of z = (y - median) / spread, and the excesses over them."""

from dataclasses import dataclass

import numpy as np

from xqcvx._types import Array
from xqcvx.basis.design import Columns, Design
from xqcvx.data.sample import Sample
from xqcvx.models.tail.excesses import ParetoTail
from xqcvx.models.tail.median_link import MedianLink
from xqcvx.models.tail.tuning import TailTuning
from xqcvx.problems.quantile import QuantileProblem, on_curve_tolerance
from xqcvx.smoothing.density import not_interpolated, pooled_density
from xqcvx.smoothing.dependence import design_effect
from xqcvx.smoothing.learning import Quadratic, coordinate_edf, learn_penalty
from xqcvx.smoothing.quantile_curve import QuantileCurve, quantile_scores
from xqcvx.smoothing.shrinkage import ShrinkagePrior, ShrunkCurve
from xqcvx.smoothing.tuning import Method
from xqcvx.solvers.exact import solve


@dataclass(frozen=True)
class Threshold:
    """The curve that z exceeds with probability `tail`, the density of z on it, and each coordinate's edf.

    One without a `pareto` tail only shapes the quantiles between the median and the others. Where thresholds
    cross, the higher one gives way. But one that `leads` must meet a user's constraints, so those below it give way.
    """

    tail: float
    curve: ShrunkCurve
    density: float
    edf: Array
    softness: float
    pareto: ParetoTail | None = None
    weight: float = 0.0
    leads: bool = False

    def relative_height(self, values: Array) -> tuple[Array, Array]:
        """The threshold's height over its mean height, kept positive, and the slope of that ratio's logarithm.

        The scale of its tail is proportional to it.
        """
        mean = self.curve.theta[0]
        height = _height(mean, self.tail, self.density)
        ratio = 1 + (values - mean) / height
        root = np.sqrt(ratio**2 + self.softness)
        return (ratio + root) / 2, 1 / (root * height)


def _height(mean: float, tail: float, density: float) -> float:
    """The threshold's distance from the median, or the local scale of z where that is larger."""
    return max(mean, tail / density)


def candidate_tails(
    sample: Sample, median: QuantileCurve, link: MedianLink, mass: float, tuning: TailTuning
) -> list[float]:
    """Exceedance probabilities from the edge of the bulk to where about sqrt(n) rows remain.

    All stay clear of a point mass, whether at a fixed value or on the median curve itself. There are none if
    no row does.
    """
    residuals, n = link.residuals(sample.response, median.at(sample.rows)), sample.effective_size
    on_median = np.count_nonzero(np.abs(residuals) <= on_curve_tolerance(residuals)) > sample.design.size
    clear = beyond(sample, residuals, mass) if on_median else np.ones(len(sample), dtype=bool)
    clear &= sample.response > mass
    if not clear.any():
        return []
    first = min(tuning.first_tail, 2 * tuning.first_tail * float(np.average(clear, weights=sample.weights)))
    last = max(tuning.excesses_per_root * np.sqrt(n * first / tuning.first_tail), tuning.fewest_excesses) / n
    count = int(np.clip(1 + np.log(last / first) / np.log(tuning.threshold_step), 1, tuning.most_thresholds))
    return np.geomspace(first, min(last, first), count).tolist()


def body_tails(first_tail: float, tuning: TailTuning) -> list[float]:
    """Those of the curves between the median and the first threshold."""
    steps = min(int(np.ceil(np.log(first_tail / 0.5) / np.log(tuning.body_step))), 5)
    return np.geomspace(0.5, first_tail, steps + 1)[1:-1].tolist()


def threshold_problem(sample: Sample, design: Design, z: Array, tail: float, precision: Array) -> QuantileProblem:
    none, columns = np.zeros((0, design.size)), sample.columns_of(design)
    if design.size > 1.5 * sample.rows.values.shape[1]:  # the solver's own loops gain less from a dense matrix
        columns = Columns(sample.rows, design.transform)
    return QuantileProblem(columns.rows, z, sample.weights, 1 - tail, columns.transform, precision / 2, none, none)


def fit_threshold(
    sample: Sample, design: Design, z: Array, tail: float, method: Method, tuning: TailTuning
) -> Threshold:
    columns, weights, level = sample.columns_of(design), sample.weights, 1 - tail
    gram, theta = columns.gram(weights), np.zeros(design.size)
    theta[0] = np.quantile(z, level)
    density = pooled_density(z, weights, level, method.tuning)[0]
    variance = float(weights @ weights / weights.sum()) * level * tail
    typical = tuning.typical_threshold_departure * _height(theta[0], tail, density)
    prior = ShrinkagePrior([(design, typical)], method.tuning, variance / density)

    def solved() -> tuple[ShrunkCurve, Array, float]:
        """The curve under the prior as it stands, its residuals, and the density on it."""
        nonlocal theta
        problem = threshold_problem(sample, design, z, tail, prior.penalty)
        solution = solve(problem, method.solver, theta)
        theta, residuals = solution.theta, problem.residuals(solution.theta)
        curve = ShrunkCurve(design, theta, solution.certificate, prior.penalty, prior.dispersion, prior.band_variance)
        free = not_interpolated(residuals, design.size)
        return curve, residuals, pooled_density(residuals, weights, level, method.tuning, free)[0]

    def fit() -> Quadratic:
        curve, residuals, density = solved()
        hessian, scores = density * gram, weights * quantile_scores(residuals, level)
        dispersion = variance / density * design_effect(columns, scores, sample.clusters, hessian, curve.precision)
        return Quadratic(hessian, hessian @ curve.theta + curve.precision * curve.theta, dispersion)

    learn_penalty(prior, fit, rounds=4, tolerance=0.2)
    curve, _, density = solved()
    return Threshold(tail, curve, density, coordinate_edf(density * gram, curve.precision), tuning.height_softness)


def beyond(sample: Sample, excess: Array, mass: float) -> Array:
    """Which rows count as exceedances: those clearly above the threshold, and not on a point mass."""
    return (excess > on_curve_tolerance(excess)) & (sample.response != mass)


def excesses(sample: Sample, z: Array, threshold: Threshold, mass: float) -> Sample:
    """The exceedances, with their excess over the threshold's `relative_height` as the response.

    If there are none, the nearest row stands in with an excess of almost nothing: the tail ends at the threshold.
    """
    values = threshold.curve.at(sample.rows)
    above = np.flatnonzero(beyond(sample, z - values, mass))
    if len(above) == 0:
        return sample.take(np.argmax(z - values, keepdims=True)).with_response(np.array([1e-6]))
    return sample.take(above).with_response((z - values)[above] / threshold.relative_height(values[above])[0])
