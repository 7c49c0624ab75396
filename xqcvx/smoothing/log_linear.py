"""Smooth positive curves, with learnt penalties: the spread of residuals, and the chance of an event."""

from dataclasses import replace

import numpy as np
from scipy.special import logit

from xqcvx._types import Array
from xqcvx.basis.design import Design
from xqcvx.data.sample import Sample
from xqcvx.problems.smooth import OccurrenceProblem, ScaleProblem, SmoothProblem
from xqcvx.smoothing.dependence import design_effect
from xqcvx.smoothing.learning import Quadratic, learn_penalty
from xqcvx.smoothing.shrinkage import ShrinkagePrior, ShrunkCurve
from xqcvx.smoothing.tuning import Method, SmoothingTuning
from xqcvx.solvers.newton import minimise, solve_smooth

_LEAST_DISPERSION = 0.02  # a response that hardly varies must not switch the penalty off


def root_distances(residuals: Array, tuning: SmoothingTuning) -> Array:
    """sqrt|r| scales as the root of the spread, and has a variance even for very heavy tails."""
    roots = np.sqrt(np.abs(residuals))
    positive = roots[roots > 1e-4]
    typical = float(np.median(positive)) if len(positive) else 1e-4
    least, most = tuning.root_distance_limits
    return np.clip(roots, least * typical, most * typical)


def spread_problem(
    sample: Sample, design: Design, residuals: Array, precision: Array, tuning: SmoothingTuning
) -> ScaleProblem:
    distances = root_distances(residuals, tuning)
    return ScaleProblem(sample.columns_of(design), sample.weights, precision / 2, distances, np.zeros(len(sample)))


def occurrence_problem(sample: Sample, design: Design, events: Array, precision: Array) -> OccurrenceProblem:
    return OccurrenceProblem(sample.columns_of(design), sample.weights, precision / 2, events * 1.0)


def fit_spread(sample: Sample, design: Design, residuals: Array, method: Method) -> ShrunkCurve:
    """The logarithm of the mean of `root_distances`; the spread is the square of that mean."""
    problem = spread_problem(sample, design, residuals, np.zeros(design.size), method.tuning)
    start = np.log(np.average(problem.excess, weights=sample.weights))
    return _fit(sample, design, problem, start, method.tuning.typical_log_root_spread, method)


def fit_occurrence(sample: Sample, design: Design, events: Array, method: Method) -> ShrunkCurve:
    """The log-odds of an event that some rows have and others lack."""
    problem = occurrence_problem(sample, design, events, np.zeros(design.size))
    start = logit(np.average(events, weights=sample.weights))
    return _fit(sample, design, problem, start, method.tuning.typical_log_odds, method)


def _fit(
    sample: Sample, design: Design, problem: SmoothProblem, intercept: float, typical: float, method: Method
) -> ShrunkCurve:
    columns, weights = problem.columns, sample.weights
    # With few places, start as if each were one row, or the first fit would hide how far they scatter.
    prior = ShrinkagePrior([(design, typical)], method.tuning, len(sample) / (sample.n_places or len(sample)))
    theta = np.zeros(design.size)
    theta[0] = intercept

    def fit() -> Quadratic:
        nonlocal theta
        penalised = replace(problem, ridge=prior.penalty / 2)
        theta = minimise(penalised.objective, penalised.derivatives, theta, tolerance=0.5)[0]
        first, second = problem.slopes(columns @ theta)
        scores, information = -weights * first, columns.gram(weights * second)
        dispersion = max(float(scores @ scores / (weights @ second)), _LEAST_DISPERSION)
        dispersion *= design_effect(columns, scores, sample.clusters, information, prior.penalty)
        return Quadratic(information, information @ theta + columns.weighted_sum(scores), dispersion)

    learn_penalty(prior, fit, rounds=6, tolerance=0.25)
    solution = solve_smooth(replace(problem, ridge=prior.penalty / 2), theta, method.solver)
    return ShrunkCurve(
        design, solution.theta, solution.certificate, prior.penalty, prior.dispersion, prior.band_variance
    )
