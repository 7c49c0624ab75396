"""Fit a generalized Pareto tail to excesses, with a log-scale and an index that may vary with x."""

from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import linalg

from xqcvx._types import Array
from xqcvx.basis.design import Design
from xqcvx.data.sample import Sample
from xqcvx.exceptions import SolverError
from xqcvx.models.tail import pareto
from xqcvx.models.tail.pareto import IndexLink
from xqcvx.models.tail.tuning import TailTuning
from xqcvx.problems.certificate import Solution
from xqcvx.problems.smooth import ScaleProblem, negative_log_density
from xqcvx.smoothing.dependence import design_effect
from xqcvx.smoothing.learning import Quadratic, learn_penalty
from xqcvx.smoothing.shrinkage import ShrinkagePrior, ShrunkCurve
from xqcvx.smoothing.tuning import Method
from xqcvx.solvers.newton import minimise, solve_positive, solve_smooth

_LEAST_LOG_SCALE = -100.0  # below this the derivatives overflow
_PLAIN_STEPS, _RESTARTS = 20, 2


@dataclass(frozen=True)
class ParetoTail:
    """With the curves a = `scale` and b = `index`, the index is link(b) and the log-scale a + depth * link(b).

    `depth` is log(0.5 / the threshold's tail probability): a heavier tail has grown a larger scale by the time that
    it gets there from the median. `edf` and the small-sample `bias` run over both thetas, end to end.
    If the index has not `converged`, it is held at a constant, and only the scale is fitted.
    """

    scale: ShrunkCurve
    index: ShrunkCurve
    link: IndexLink
    depth: float
    edf: Array
    bias: Array
    converged: bool = True

    @property
    def n_excesses(self) -> int:
        return self.scale.certificate.n_above

    def likelihood(self, excesses: Sample) -> "Likelihood":
        return Likelihood(excesses, self.scale.design, self.index.design, self.link, self.depth)


class Likelihood:
    """The log-likelihood of `excesses.response` in theta = (a's coordinates, b's coordinates)."""

    def __init__(self, excesses: Sample, of_scale: Design, of_index: Design, link: IndexLink, depth: float) -> None:
        self.excesses, self.link, self.depth = excesses, link, depth
        self.scale_design, self.index_design, self.split = of_scale, of_index, of_scale.size
        self.of_scale, self.of_index = excesses.columns_of(of_scale), excesses.columns_of(of_index)

    def start(self) -> Array:
        """Constant curves, at which the likelihood is finite."""
        theta = np.zeros(self.split + self.index_design.size)
        index = max(self.link.centre, 0.0)
        theta[0] = np.log(np.median(self.excesses.response) / np.log(2)) - self.depth * index
        theta[self.split] = index - self.link.centre
        return theta

    def curves(self, theta: Array) -> tuple[Array, Array, Array]:
        """The log-scale, the index, and the index's slope in b."""
        index, slope = self.link(self.of_index @ theta[self.split :])
        return self.of_scale @ theta[: self.split] + self.depth * index, index, slope

    def scale_problem(self, index_theta: Array, precision: Array) -> ScaleProblem:
        """The convex problem in a, given b."""
        index = self.link(self.of_index @ index_theta)[0]
        excess = self.excesses.response * np.exp(-self.depth * index)
        return ScaleProblem(self.of_scale, self.excesses.weights, precision / 2, excess, index)

    def _matrix(self, entries: tuple[Array, Array, Array], slope: Array) -> Array:
        """From each row's 2 x 2 matrix in (log-scale, index) to the whole one in theta."""
        weights, depth = self.excesses.weights, self.depth
        mixed = depth * entries[0] + entries[1]
        own = slope**2 * (depth * (mixed + entries[1]) + entries[2])
        cross = self.of_scale.gram(weights * slope * mixed, self.of_index)
        top = np.hstack([self.of_scale.gram(weights * entries[0]), cross])
        return np.vstack([top, np.hstack([cross.T, self.of_index.gram(weights * own)])])

    def information(self, theta: Array) -> Array:
        _, index, slope = self.curves(theta)
        return self._matrix(pareto.fisher_information(index), slope)

    def maximise(self, theta: Array, precision: Array, tolerance: float) -> tuple[Array, bool]:
        excess, weights = self.excesses.response, self.excesses.weights

        def objective(theta: Array) -> float:
            log_scale, index, _ = self.curves(theta)
            if log_scale.min() < _LEAST_LOG_SCALE:
                return np.inf
            return float(weights @ negative_log_density(excess, log_scale, index) + precision @ theta**2 / 2)

        def derivatives(theta: Array, by_row: bool = False) -> tuple[Array, Array]:
            log_scale, index, slope = self.curves(theta)
            first, second = pareto.derivatives(excess * np.exp(-log_scale), index)
            by_index = self.depth * first[0] + first[1]
            gradient = np.append(
                self.of_scale.weighted_sum(weights * first[0]),
                self.of_index.weighted_sum(weights * slope * by_index),
            )
            bending = np.where(slope < 1, self.link.rate * by_index / slope, 0.0)
            entries = second[0], second[1], second[2] + bending
            hessian = self._matrix(entries, slope) + np.diag(precision)
            if by_row and linalg.lapack.dpotrf(hessian)[1]:
                convex = (
                    entries[0],
                    entries[1],
                    np.maximum(entries[2], entries[1] ** 2 / np.maximum(entries[0], 1e-300)),
                )
                return gradient + precision * theta, self._matrix(convex, slope) + np.diag(precision)
            # Scale and index together are not convex; far from the optimum, lean on Fisher's information.
            damping = 0.1
            while linalg.lapack.dpotrf(hessian)[1] and damping < 1e12:
                hessian += damping * (self.information(theta) + np.diag(precision))
                damping *= 4
            return gradient + precision * theta, hessian

        theta, converged = minimise(objective, derivatives, theta, tolerance, _PLAIN_STEPS)
        if converged:
            return theta, True
        # One row at the end of a bounded tail makes that damping stall them all, so make each row convex instead.
        most = _PLAIN_STEPS if tolerance > 1e-3 else 10 * _PLAIN_STEPS
        return minimise(objective, partial(derivatives, by_row=True), theta, max(tolerance, 1e-6), most)


def fit_pareto(likelihood: Likelihood, method: Method, tuning: TailTuning) -> ParetoTail:
    """Learn the penalties of the scale and the index, and maximise the likelihood under them."""
    excesses, split, spread = likelihood.excesses, likelihood.split, tuning.index_spread
    unequal = float(excesses.weights @ excesses.weights / excesses.weights.sum())
    stiff = np.full(split + likelihood.index_design.size, 1e3 * excesses.weights.sum())
    stiff[[0, split]] = 0.0, spread**-2
    theta = likelihood.maximise(likelihood.start(), stiff, 0.05)[0]
    heaviness = float(np.clip(likelihood.link(theta[split])[0], 0.0, tuning.heaviest))
    curves = [
        (likelihood.scale_design, tuning.typical_log_scale),
        (likelihood.index_design, float(np.dot([1.0, heaviness], tuning.typical_index_departure))),
    ]
    prior = ShrinkagePrior(curves, method.tuning, unequal)
    prior.precision[split] = spread**-2

    def fit() -> Quadratic:
        nonlocal theta
        precision, dispersion = prior.penalty, unequal
        theta = likelihood.maximise(theta, precision, 0.05)[0]
        information = likelihood.information(theta)
        if excesses.groups is not None:
            log_scale, index, _ = likelihood.curves(theta)
            scores = excesses.weights * pareto.regular_scores(excesses.response * np.exp(-log_scale), index)[0]
            own = information[:split, :split], precision[:split]
            dispersion *= design_effect(likelihood.of_scale, scores, excesses.groups, *own)
        # The normal prior that matches Student's t here, which yields to clear evidence.
        squared, df = theta[split] ** 2 + dispersion / excesses.weights.sum(), tuning.index_prior_df
        prior.precision[split] = (df + 1) / (df * spread**2 + squared)
        return Quadratic(information, information @ theta + precision * theta, dispersion)

    learn_penalty(prior, fit, rounds=8, tolerance=0.15)
    factor, mean_spread = tuning.band_index_prior(
        heaviness, len(likelihood.index_design.components), excesses.effective_size
    )
    widening = np.where(likelihood.index_design.roughness > 0, factor, 1.0)
    variance = prior.band_variance * np.append(np.ones(split), widening)
    variance[split] = mean_spread**2
    return _maximised(
        likelihood, theta, prior.penalty, prior.dispersion, variance, method.solver, tuning.band_index_drift
    )


def refit_pareto(old: ParetoTail, excesses: Sample, method: Method) -> ParetoTail:
    """On other excesses, undersmoothed."""
    likelihood, factor = old.likelihood(excesses), method.tuning.undersmoothing
    precision = np.concatenate([curve.undersmoothed(factor).precision for curve in (old.scale, old.index)])
    return _maximised(
        likelihood, likelihood.start(), precision, old.scale.dispersion, 0 * precision, method.solver, 0.0
    )


def _stationary_point(
    likelihood: Likelihood, theta: Array, precision: Array, solver: str
) -> tuple[Array, Solution] | None:
    """A local maximum, and the certified scale at its index."""
    split = likelihood.split
    for _ in range(_RESTARTS):
        theta, converged = likelihood.maximise(theta, precision, 1e-9)
        if converged:
            with suppress(SolverError):  # reported by the caller, unless a restart succeeds
                problem = likelihood.scale_problem(theta[split:], precision[:split])
                return theta, solve_smooth(problem, theta[:split], solver)
        # Newton's steps jam against the end of a bounded tail. A larger scale moves that end clear of the rows.
        theta = theta + 0.1 * (np.arange(len(theta)) == 0)
    return None


def _with_fixed_index(likelihood: Likelihood, theta: Array, precision: Array, solver: str) -> tuple[Array, Solution]:
    """What remains is convex, and well behaved for an index that is not far below zero."""
    split, fixed = likelihood.split, likelihood.start()
    fixed[split] = np.clip(theta[split], pareto.REGULAR_INDEX - likelihood.link.centre, 1.0)
    problem = likelihood.scale_problem(fixed[split:], precision[:split])
    fixed[0] = np.log(problem.excess.max())
    solution = solve_smooth(problem, fixed[:split], solver)
    return np.append(solution.theta, fixed[split:]), solution


def _maximised(
    likelihood: Likelihood,
    theta: Array,
    precision: Array,
    dispersion: float,
    variance: Array,
    solver: str,
    drift: float,
) -> ParetoTail:
    split, found = likelihood.split, _stationary_point(likelihood, theta, precision, solver)
    theta, solution = found or _with_fixed_index(likelihood, theta, precision, solver)
    information = likelihood.information(theta)
    inverse = solve_positive(information + np.diag(precision), np.eye(len(theta)))
    edf = np.einsum("ij,ji->i", inverse, information)
    # Maximum likelihood puts the index low by about three times its variance, and by one more for each
    # further degree of freedom, which lets the curves absorb the largest excesses.
    bias = -inverse[split] * dispersion * (1 + edf.sum()) * likelihood.link(theta[split])[1]
    # The drift, in standard errors of the mean index, moves the other coordinates as that error would.
    bias -= drift * inverse[split] * np.sqrt(dispersion / inverse[split, split])
    scale, index = (
        ShrunkCurve(design, own, solution.certificate, precision[part], dispersion, variance[part])
        for design, own, part in (
            (likelihood.scale_design, solution.theta, slice(split)),
            (likelihood.index_design, theta[split:], slice(split, None)),
        )
    )
    return ParetoTail(scale, index, likelihood.link, likelihood.depth, edf, bias, found is not None)
