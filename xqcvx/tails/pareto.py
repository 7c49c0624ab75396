"""A generalized Pareto tail whose log-scale and index are curves shrunk towards constants."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from xqcvx._types import Array
from xqcvx.basis.design import Columns, Design
from xqcvx.exceptions import SolverError
from xqcvx.problems.certificate import Certificate
from xqcvx.problems.scale import ScaleProblem, log_ratio, negative_log_density
from xqcvx.smoothing.dependence import design_effect
from xqcvx.smoothing.evidence import Prior, shrinkage_prior
from xqcvx.smoothing.log_linear import Shrunk
from xqcvx.smoothing.sample import Sample
from xqcvx.solvers.newton import minimise, solve_positive, solve_scale

P = dict(im=0.1, isd=0.3, ts=0.2, ti=0.1, ps=1.0, pi=1.0, td=0.2, pd=1.0, pmax=0.3, pmin=1.5, J=5, r=16, ri=8)
_REGULAR_INDEX = -0.4  # Fisher's information is infinite from -1/2 down; below this we use the value here


@dataclass(frozen=True)
class ParetoTail:
    """The index curve is measured from INDEX_CENTRE, before `index_link`."""

    scale: Shrunk
    index: Shrunk
    edf: Array
    certificate: Certificate


def index_link(predictor: Array) -> tuple[Array, Array]:
    """The index and its slope in the predictor. It is linear down to -1/2, then levels off above -1."""
    index = predictor + P["im"]
    slope = np.exp(2.5 * np.clip(index + 0.5, -200, 0.0))
    return np.where(index >= -0.5, index, 0.4 * slope - 0.9), slope


def growth(index: Array, distance: Array) -> Array:
    """The excess, in scales, that is exceeded with probability exp(-distance)."""
    w = np.minimum(index * distance, 300.0)
    return distance * np.divide(np.expm1(w), w, out=np.ones_like(w), where=w != 0)


def distance_of(scaled_excess: Array, index: Array) -> Array:
    """The inverse of `growth`; about 30 / |index| beyond the end of a bounded tail."""
    w = np.maximum(index * scaled_excess, 1e-13 - 1)
    return np.divide(w, index, out=np.array(scaled_excess, dtype=float), where=w != 0) * log_ratio(w)


def fisher_information(index: Array) -> tuple[Array, Array, Array]:
    """Per excess, for (log-scale, log-scale), (log-scale, index) and (index, index)."""
    index = np.maximum(index, _REGULAR_INDEX)
    cross = 1 / ((1 + index) * (1 + 2 * index))
    return 1 / (1 + 2 * index), cross, 2 * cross


def regular_scores(scaled_excess: Array, index: Array) -> tuple[Array, Array]:
    """The scores in log-scale and index, tamed for short tails to match `fisher_information`."""
    regular = np.maximum(index, _REGULAR_INDEX)
    first, _ = _derivatives(growth(regular, distance_of(scaled_excess, index)), regular)
    return -first[0], -first[1]


def fit_pareto(
    excesses: Sample, scale_design: Design, index_design: Design, known: ParetoTail | None = None
) -> ParetoTail:
    """Fit both curves to `excesses.response`, with the penalties of `known` if given."""
    likelihood = _Likelihood(excesses, scale_design, index_design)
    split, theta = scale_design.size, np.zeros(scale_design.size + index_design.size)
    theta[0] = np.log(np.median(excesses.response) / np.log(2))
    if known:
        precision, dispersion = (
            np.append(known.scale.precision, known.index.precision),
            known.scale.dispersion,
        )
    else:
        theta, precision, dispersion = _learn_penalties(likelihood, scale_design, index_design, theta)
    theta, converged = likelihood.maximise(theta, precision, 1e-9)
    if not converged:
        raise SolverError("The tail's index did not converge; try a lower threshold or index='constant'.")

    problem = scale_problem(excesses, scale_design, index_design, theta[split:], precision[:split])
    solution = solve_scale(problem, theta[:split], excesses.solver)
    information = likelihood.information(theta)
    return ParetoTail(
        Shrunk(solution.theta, precision[:split], dispersion),
        Shrunk(theta[split:], precision[split:], dispersion),
        np.diag(solve_positive(information + np.diag(precision), information)).copy(),
        solution.certificate,
    )


def scale_problem(
    excesses: Sample, scale_design: Design, index_design: Design, index_theta: Array, precision: Array
) -> ScaleProblem:
    index = index_link(Columns(excesses.rows, index_design.transform) @ index_theta)[0]
    columns = Columns(excesses.rows, scale_design.transform)
    return ScaleProblem(columns, excesses.response, excesses.weights, index, precision / 2)


class _Likelihood:
    """The log-likelihood in theta = (log-scale's coordinates, index's coordinates)."""

    def __init__(self, excesses: Sample, scale_design: Design, index_design: Design) -> None:
        self.excesses, self.split = excesses, scale_design.size
        self.scale_columns = Columns(excesses.rows, scale_design.transform)
        self.index_columns = Columns(excesses.rows, index_design.transform)

    def curves(self, theta: Array) -> tuple[Array, Array, Array]:
        """The excesses in scales, the index, and its slope in the predictor."""
        scaled = self.excesses.response * np.exp(-(self.scale_columns @ theta[: self.split]))
        return scaled, *index_link(self.index_columns @ theta[self.split :])

    def _blocks(self, entries: tuple[Array, Array, Array], slope: Array) -> Array:
        weights = self.excesses.weights
        cross = self.scale_columns.gram(weights * entries[1] * slope, self.index_columns)
        top = np.hstack([self.scale_columns.gram(weights * entries[0]), cross])
        return np.vstack([top, np.hstack([cross.T, self.index_columns.gram(weights * entries[2] * slope**2)])])

    def information(self, theta: Array) -> Array:
        _, index, slope = self.curves(theta)
        return self._blocks(fisher_information(index), slope)

    def maximise(self, theta: Array, precision: Array, tolerance: float) -> tuple[Array, bool]:
        weights = self.excesses.weights

        def objective(theta: Array) -> float:
            index = index_link(self.index_columns @ theta[self.split :])[0]
            loss = negative_log_density(self.excesses.response, self.scale_columns @ theta[: self.split], index)
            return float(weights @ loss + precision @ theta**2 / 2)

        def derivatives(theta: Array) -> tuple[Array, Array]:
            scaled, index, slope = self.curves(theta)
            first, second = _derivatives(scaled, index)
            gradient = np.append(
                self.scale_columns.weighted_sum(weights * first[0]),
                self.index_columns.weighted_sum(weights * first[1] * slope),
            )
            bending = np.where(slope < 1, 2.5 * first[1] / slope, 0.0)
            hessian = self._blocks((second[0], second[1], second[2] + bending), slope) + np.diag(precision)
            # Scale and index together are not convex; far from the optimum, lean on Fisher's information.
            damping = 0.1
            while linalg.lapack.dpotrf(hessian)[1] and damping < 1e12:
                hessian += damping * (self.information(theta) + np.diag(precision))
                damping *= 4
            return gradient + precision * theta, hessian

        return minimise(objective, derivatives, theta, tolerance)


def _learn_penalties(
    likelihood: _Likelihood, scale_design: Design, index_design: Design, theta: Array
) -> tuple[Array, Array, float]:
    excesses, split = likelihood.excesses, likelihood.split
    of_scale = shrinkage_prior(scale_design, likelihood.scale_columns, P["ts"], P["ps"])
    of_index = shrinkage_prior(index_design, likelihood.index_columns, P["ti"], P["pi"], P["isd"])
    prior = Prior(
        of_scale.components + [replace(part, index=part.index + split) for part in of_index.components],
        np.append(of_scale.fixed, of_index.fixed),
        np.append(of_scale.variances, of_index.variances),
    )
    unequal = float(excesses.weights @ excesses.weights / excesses.weights.sum())
    dispersion = unequal
    for _ in range(8):
        precision = prior.precision * dispersion
        theta = likelihood.maximise(theta, precision, 0.05)[0]
        information = likelihood.information(theta)
        if excesses.groups is not None:
            scores = excesses.weights * regular_scores(*likelihood.curves(theta)[:2])[0]
            dispersion = unequal * design_effect(
                likelihood.scale_columns,
                scores,
                excesses.groups,
                information[:split, :split],
                precision[:split],
            )
        if prior.update(information / dispersion, (information @ theta + precision * theta) / dispersion) < 0.15:
            break
    return theta, prior.precision * dispersion, dispersion


def _derivatives(t: Array, index: Array) -> tuple[tuple[Array, Array], tuple[Array, Array, Array]]:
    """The first and second derivatives of the negative log-density in (log-scale, index)."""
    w = index * t
    u = 1 / (1 + w)
    small = np.abs(w) < 1e-3
    safe = np.where(small, 1.0, w)
    # g = (w / (1 + w) - log(1 + w)) / w^2 and its derivative, by their series where they cancel.
    g = np.where(small, -1 / 2 + w * (2 / 3 - w * (3 / 4 - 4 / 5 * w)), (w * u - np.log1p(w)) / safe**2)
    g_prime = np.where(small, 2 / 3 - w * (3 / 2 - 12 / 5 * w), -(u * u + 2 * g) / safe)
    tu = t * u
    first = 1 - (1 + index) * tu, tu + t * t * g
    return first, ((1 + index) * tu * u, tu * u * (t - 1), t * t * t * g_prime - tu * tu)
