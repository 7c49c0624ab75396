"""Smooth positive curves, with learnt penalties: the spread of residuals, and the chance of an event."""

from dataclasses import replace

import numpy as np
from scipy.special import logit

from xqcvx._types import Array
from xqcvx.basis.design import Columns, Design
from xqcvx.problems.smooth import OccurrenceProblem, ScaleProblem, SmoothProblem
from xqcvx.smoothing.dependence import design_effect
from xqcvx.smoothing.sample import Sample
from xqcvx.smoothing.shrinkage import Shrinkage, Shrunk
from xqcvx.solvers.newton import minimise, solve_smooth

_TYPICAL_LOG_ROOT_SPREAD = 0.2
_TYPICAL_LOG_ODDS = 0.5


def root_distances(residuals: Array) -> Array:
    """sqrt|r| scales as the root of the spread, and has a variance even for very heavy tails.

    The floor keeps the spread positive where the response does not vary at all.
    """
    roots = np.sqrt(np.abs(residuals))
    positive = roots[roots > 1e-4]
    typical = float(np.median(positive)) if len(positive) else 1e-4
    return np.clip(roots, 0.1 * typical, 30 * typical)


def spread_problem(sample: Sample, design: Design, residuals: Array, precision: Array) -> ScaleProblem:
    columns = Columns(sample.rows, design.transform)
    return ScaleProblem(columns, sample.weights, precision / 2, root_distances(residuals), np.zeros(len(sample)))


def occurrence_problem(sample: Sample, design: Design, events: Array, precision: Array) -> OccurrenceProblem:
    return OccurrenceProblem(Columns(sample.rows, design.transform), sample.weights, precision / 2, events * 1.0)


def fit_spread(sample: Sample, design: Design, residuals: Array) -> Shrunk:
    """The logarithm of the mean of `root_distances`; the spread is the square of that mean."""
    problem = spread_problem(sample, design, residuals, np.zeros(design.size))
    start = np.log(np.average(problem.excess, weights=sample.weights))
    return _learn(sample, design, problem, start, _TYPICAL_LOG_ROOT_SPREAD)


def fit_occurrence(sample: Sample, design: Design, events: Array) -> Shrunk:
    """The log-odds of an event that some rows have and others lack."""
    problem = occurrence_problem(sample, design, events, np.zeros(design.size))
    return _learn(sample, design, problem, logit(np.average(events, weights=sample.weights)), _TYPICAL_LOG_ODDS)


def _learn(sample: Sample, design: Design, problem: SmoothProblem, intercept: float, typical: float) -> Shrunk:
    columns, weights = problem.columns, sample.weights
    prior = Shrinkage((design, typical))
    precision, theta = prior.precision.copy(), np.zeros(design.size)
    theta[0] = intercept
    for _ in range(6):
        problem = replace(problem, ridge=precision / 2)
        theta = minimise(problem.objective, problem.derivatives, theta, tolerance=0.5)[0]
        first, second = problem.slopes(columns @ theta)
        scores, information = -weights * first, columns.gram(weights * second)
        dispersion = max(float(scores @ scores / (weights @ second)), 0.02)
        dispersion *= design_effect(columns, scores, sample.groups, information, precision)
        target = information @ theta + columns.weighted_sum(scores)
        change = prior.update(information / dispersion, target / dispersion)
        precision = prior.precision * dispersion
        if change < 0.25:
            break
    solution = solve_smooth(replace(problem, ridge=precision / 2), theta, sample.solver)
    return Shrunk(solution.theta, precision, dispersion, prior.doubt, solution.certificate)
