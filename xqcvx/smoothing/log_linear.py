"""Smooth positive curves: the spread of residuals, and the rate of events."""

from dataclasses import dataclass

import numpy as np

from xqcvx._types import Array
from xqcvx.basis.design import Columns, Design
from xqcvx.smoothing.dependence import design_effect
from xqcvx.smoothing.evidence import shrinkage_prior
from xqcvx.smoothing.sample import Sample
from xqcvx.solvers.newton import minimise

_TYPICAL_LOG_SCALE = 0.3


@dataclass(frozen=True)
class Shrunk:
    """A curve shrunk towards a constant. Its penalty is precision @ theta^2 / 2 in the units of its
    loss, and dividing both by `dispersion` gives a negative log-posterior.
    """

    theta: Array
    precision: Array
    dispersion: float


def fit_log_scale(sample: Sample, design: Design, events: Array, exposure: Array) -> Shrunk:
    """Minimise sum w (events * eta + exposure * exp(-eta)) plus a learnt penalty.

    exp(eta) is the exposure per event; with one event a row it is the mean of the exposure.
    """
    columns, weights = Columns(sample.rows, design.transform), sample.weights
    events, exposure = weights * events, weights * exposure
    prior = shrinkage_prior(design, columns, _TYPICAL_LOG_SCALE)
    precision, theta = prior.precision, np.zeros(design.size)
    theta[0] = np.log(exposure.sum() / events.sum())

    def objective(theta: Array) -> float:
        eta = columns @ theta
        return float(events @ eta + exposure @ np.exp(np.minimum(-eta, 200.0)) + precision @ theta**2 / 2)

    def derivatives(theta: Array) -> tuple[Array, Array]:
        expected = exposure * np.exp(-(columns @ theta))
        gradient = columns.weighted_sum(events - expected) + precision * theta
        return gradient, columns.gram(expected) + np.diag(precision)

    for _ in range(6):
        theta = minimise(objective, derivatives, theta, tolerance=0.5)[0]
        expected = exposure * np.exp(-(columns @ theta))
        scores, information = expected - events, columns.gram(expected)
        dispersion = max(float(scores @ scores / expected.sum()), 1e-6)
        dispersion *= design_effect(columns, scores, sample.groups, information, precision)
        target = information @ theta + columns.weighted_sum(scores)
        change = prior.update(information / dispersion, target / dispersion, len(sample) / 5)
        precision = prior.precision * dispersion
        if change < 0.25:
            break
    return Shrunk(minimise(objective, derivatives, theta, tolerance=1e-3)[0], precision, dispersion)


def root_distances(residuals: Array) -> Array:
    """sqrt|r| scales as the root of the spread, and has a variance even for very heavy tails.

    The floor keeps the spread positive where the response does not vary at all.
    """
    roots = np.sqrt(np.abs(residuals))
    positive = roots[roots > 1e-4]
    typical = float(np.median(positive)) if len(positive) else 1e-4
    return np.clip(roots, 0.1 * typical, 30 * typical)
