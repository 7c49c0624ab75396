"""Fit a generalized Pareto tail to excesses, with a log-scale and an index that may vary with x."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from xqcvx._types import Array
from xqcvx.basis.design import Columns, Design
from xqcvx.exceptions import SolverError
from xqcvx.problems.smooth import ScaleProblem, negative_log_density
from xqcvx.smoothing.dependence import design_effect
from xqcvx.smoothing.sample import Sample
from xqcvx.smoothing.shrinkage import Shrinkage, Shrunk
from xqcvx.solvers.newton import minimise, solve_positive, solve_smooth
from xqcvx.tails import pareto

_INDEX_SPREAD = 0.17  # the scale of the prior on the mean index
_TYPICAL_LOG_SCALE = 0.25


@dataclass(frozen=True)
class ParetoTail:
    """With the curves a and b, the index is index_link(b) and the log-scale a + lever * index.

    The lever is there because a heavier tail has grown a larger scale by the time that it reaches the
    threshold. `drift` is the small-sample bias of the two thetas, laid end to end like `edf`.
    """

    scale: Shrunk
    index: Shrunk
    lever: float
    edf: Array
    drift: Array


class Likelihood:
    """The log-likelihood of `excesses.response` in theta = (a's coordinates, b's coordinates)."""

    def __init__(self, excesses: Sample, scale_design: Design, index_design: Design, lever: float) -> None:
        self.excesses, self.split, self.lever = excesses, scale_design.size, lever
        self.designs = scale_design, index_design
        self.of_scale = Columns(excesses.rows, scale_design.transform)
        self.of_index = Columns(excesses.rows, index_design.transform)

    def curves(self, theta: Array) -> tuple[Array, Array, Array]:
        """The log-scale, the index, and the index's slope in b."""
        index, slope = pareto.index_link(self.of_index @ theta[self.split :])
        return self.of_scale @ theta[: self.split] + self.lever * index, index, slope

    def scale_problem(self, index_theta: Array, precision: Array) -> ScaleProblem:
        """The convex problem in a, given b."""
        index = pareto.index_link(self.of_index @ index_theta)[0]
        excess = self.excesses.response * np.exp(-self.lever * index)
        return ScaleProblem(self.of_scale, self.excesses.weights, precision / 2, excess, index)

    def _matrix(self, entries: tuple[Array, Array, Array], slope: Array) -> Array:
        """From each row's 2 x 2 matrix in (log-scale, index) to the whole one in theta."""
        weights, lever = self.excesses.weights, self.lever
        mixed = lever * entries[0] + entries[1]
        own = slope**2 * (lever * (mixed + entries[1]) + entries[2])
        cross = self.of_scale.gram(weights * slope * mixed, self.of_index)
        top = np.hstack([self.of_scale.gram(weights * entries[0]), cross])
        return np.vstack([top, np.hstack([cross.T, self.of_index.gram(weights * own)])])

    def information(self, theta: Array) -> Array:
        _, index, slope = self.curves(theta)
        return self._matrix(pareto.fisher_information(index), slope)

    def maximise(self, theta: Array, precision: Array, tolerance: float) -> tuple[Array, bool]:
        excess, weights = self.excesses.response, self.excesses.weights

        def objective(theta: Array) -> float:
            return float(weights @ negative_log_density(excess, *self.curves(theta)[:2]) + precision @ theta**2 / 2)

        def derivatives(theta: Array) -> tuple[Array, Array]:
            log_scale, index, slope = self.curves(theta)
            first, second = pareto.derivatives(excess * np.exp(-log_scale), index)
            by_index = self.lever * first[0] + first[1]
            gradient = np.append(
                self.of_scale.weighted_sum(weights * first[0]),
                self.of_index.weighted_sum(weights * slope * by_index),
            )
            bending = np.where(slope < 1, pareto.LINK_RATE * by_index / slope, 0.0)
            hessian = self._matrix((second[0], second[1], second[2] + bending), slope) + np.diag(precision)
            # Scale and index together are not convex; far from the optimum, lean on Fisher's information.
            damping = 0.1
            while linalg.lapack.dpotrf(hessian)[1] and damping < 1e12:
                hessian += damping * (self.information(theta) + np.diag(precision))
                damping *= 4
            return gradient + precision * theta, hessian

        return minimise(objective, derivatives, theta, tolerance)


def fit_pareto(likelihood: Likelihood, known: ParetoTail | None = None) -> ParetoTail:
    """Maximise the penalised likelihood, with the penalties of `known` or else learnt ones."""
    split, excesses = likelihood.split, likelihood.excesses
    theta = np.zeros(split + likelihood.designs[1].size)
    theta[0] = np.log(np.median(excesses.response) / np.log(2)) - likelihood.lever * pareto.INDEX_CENTRE
    if known:
        precision, doubt = np.append(known.scale.precision, known.index.precision), np.zeros(len(theta))
        dispersion = known.scale.dispersion
    else:
        theta, precision, dispersion, doubt = _learn_penalties(likelihood, theta)
    theta, converged = likelihood.maximise(theta, precision, 1e-9)
    if not converged:
        raise SolverError("The tail's index did not converge; try a lower threshold or index='constant'.")
    solution = solve_smooth(likelihood.scale_problem(theta[split:], precision[:split]), theta[:split], excesses.solver)

    information = likelihood.information(theta)
    inverse = solve_positive(information + np.diag(precision), np.eye(len(theta)))
    edf = np.einsum("ij,ji->i", inverse, information)
    # Maximum likelihood puts the index low by about three times its variance, and by one more for each
    # further degree of freedom, which lets the curves absorb the largest excesses.
    drift = -inverse[split] * dispersion * (1 + edf.sum()) * pareto.index_link(theta[split])[1]
    scale = Shrunk(solution.theta, precision[:split], dispersion, doubt[:split], solution.certificate)
    index = replace(scale, theta=theta[split:], precision=precision[split:], doubt=doubt[split:])
    return ParetoTail(scale, index, likelihood.lever, edf, drift)


def _learn_penalties(likelihood: Likelihood, theta: Array) -> tuple[Array, Array, float, Array]:
    excesses, split, (scale_design, index_design) = likelihood.excesses, likelihood.split, likelihood.designs
    dispersion = unequal = float(excesses.weights @ excesses.weights / excesses.weights.sum())
    stiff = np.full(len(theta), 1e3 * excesses.weights.sum())
    stiff[[0, split]] = 0.0, _INDEX_SPREAD**-2
    theta = likelihood.maximise(theta, stiff, 0.05)[0]
    # A heavy tail's index tends to vary in proportion to its size.
    heaviness = np.clip(pareto.index_link(theta[split])[0], 0.0, 0.45)
    typical = 0.05 + 0.2 * heaviness
    prior = Shrinkage((scale_design, _TYPICAL_LOG_SCALE), (index_design, typical))
    prior.precision[split] = _INDEX_SPREAD**-2
    for _ in range(8):
        precision = prior.precision * dispersion
        theta = likelihood.maximise(theta, precision, 0.05)[0]
        information = likelihood.information(theta)
        if excesses.groups is not None:
            log_scale, index, _ = likelihood.curves(theta)
            scores = excesses.weights * pareto.regular_scores(excesses.response * np.exp(-log_scale), index)[0]
            own = information[:split, :split], precision[:split]
            dispersion = unequal * design_effect(likelihood.of_scale, scores, excesses.groups, *own)
        # The mean index has a Student's t prior with 4 degrees of freedom, which yields to clear evidence.
        prior.precision[split] = 5 / (4 * _INDEX_SPREAD**2 + theta[split] ** 2 + dispersion / excesses.weights.sum())
        if prior.update(information / dispersion, (information @ theta + precision * theta) / dispersion) < 0.15:
            break
    # The data say least about the index, so bands grant it more freedom than the estimate does.
    doubt = prior.doubt * np.append(np.ones(split), np.where(index_design.roughness > 0, 2 + 6 * heaviness, 1.0))
    doubt[split] = (0.25 + 0.6 * heaviness) ** 2
    return theta, prior.precision * dispersion, dispersion, doubt
