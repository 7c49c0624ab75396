"""A quantile curve's lambdas from an approximate marginal likelihood, averaged over rather than maximised.

Reading a penalty as a normal prior gives the evidence for every smoothness in closed form. We take the one
whose degrees of freedom equal their posterior mean. Unlike the maximiser, it never collapses to "no variation
at all" on weak evidence, and it moves smoothly with the data.
"""

import numpy as np
from scipy.special import softmax

from xqcvx._types import Array
from xqcvx.basis.design import Design
from xqcvx.data.sample import Sample
from xqcvx.smoothing.density import density_at_curve
from xqcvx.smoothing.dependence import design_effect
from xqcvx.smoothing.grids import lam_for_edf
from xqcvx.smoothing.learning import Quadratic, diagonalise, learn_penalty, log_evidence, marginalise
from xqcvx.smoothing.quantile_curve import Path, QuantileCurve, quantile_scores, solve_curve
from xqcvx.smoothing.tuning import Method
from xqcvx.solvers.newton import solve_positive

_GRID_SIZE = 64
_TILT_STEP, _TILT_SPREAD = (
    1.5,
    2.5,
)  # in half the log ratio of a surface's lambdas: one round's step, and the prior's sd


class RoughnessPrior:
    """The penalties as a prior. Each of `free` is one penalty, or a surface's two, whose lambdas are learnt."""

    def __init__(self, design: Design, lams: Array, free: list[list[int]], most_edf: float, power: float) -> None:
        self.design, self.lams, self.free, self.most_edf, self.power = design, lams.copy(), free, most_edf, power
        self.paths: list[Path] = []

    def update(self, likelihood: Quadratic) -> float:
        """One sweep over the penalties, so the cost is linear in their number."""
        design, dispersion = self.design, likelihood.dispersion
        information, target = likelihood.information / dispersion, likelihood.target / dispersion
        self.paths, change = [], 0.0
        for penalties in self.free:
            mine = np.flatnonzero(design.penalties[penalties].any(axis=0))
            own = marginalise(information, target, 2 * design.ridge(self.lams) / dispersion, mine)
            roughness, lam = design.penalties[penalties][:, mine], np.exp(np.log(self.lams[penalties]).mean())
            shares = self._balance(own, roughness, self.lams[penalties] / lam) if len(penalties) > 1 else np.ones(1)
            variances, evidence, edf, chosen = self._weigh(*diagonalise(*own, 1 / (shares @ roughness)))
            before, after = np.interp(np.log([dispersion / (2 * lam), chosen]), np.log(variances), edf)
            change = max(change, abs(after - before) / np.sqrt(1 + after))
            self.lams[penalties] = shares * dispersion / (2 * chosen)
            for penalty, share in zip(penalties, shares, strict=True):
                self.paths.append(Path(penalty, share * dispersion / (2 * variances), evidence.max() - evidence, edf))
        return change

    def _balance(self, own: tuple[Array, Array], roughness: Array, shares: Array) -> Array:
        """Two lambdas over their geometric mean, at the posterior mean of their log ratio."""
        tilts, evidence = np.log(shares[0]) + np.linspace(-_TILT_STEP, _TILT_STEP, 3), []
        for tilt in tilts:
            variances, log_likelihood, _, chosen = self._weigh(
                *diagonalise(*own, 1 / (np.exp([tilt, -tilt]) @ roughness))
            )
            evidence.append(np.interp(np.log(chosen), np.log(variances), log_likelihood))
        grid = np.linspace(2 * tilts[0] - tilts[1], 2 * tilts[-1] - tilts[1], 41)
        log_posterior = np.polyval(np.polyfit(tilts, evidence, 2), grid) - (grid / _TILT_SPREAD) ** 2 / 2
        return np.exp(np.array([1, -1]) * (softmax(log_posterior) @ grid))

    def _weigh(self, strengths: Array, signals: Array) -> tuple[Array, Array, Array, float]:
        """A grid of prior variances, the log evidence and degrees of freedom of each, and the variance chosen."""
        weakest = strengths[signals != 0].min(initial=strengths.max())
        variances = np.geomspace(0.003 / strengths.sum(), 300 / weakest, _GRID_SIZE)
        ratios = np.outer(variances, strengths)
        edf, evidence = (ratios / (1 + ratios)).sum(axis=1), log_evidence(strengths, signals, variances)
        log_posterior = np.where(edf <= max(self.most_edf, edf[0]), evidence + self.power * np.log(variances), -np.inf)
        posterior = np.exp(log_posterior - log_posterior.max())
        chosen = np.exp(np.interp(np.log(posterior @ edf / posterior.sum()), np.log(edf), np.log(variances)))
        return variances, evidence, edf, float(chosen)


def fit_by_evidence(sample: Sample, level: float, lams: Array, free: Array, method: Method) -> QuantileCurve:
    design, columns, weights = sample.design, sample.columns, sample.weights
    # Start rough: a fit that is too smooth hides the very detail that would justify less smoothing.
    first_edf = min(2 + np.sqrt(len(sample) * level * (1 - level)), len(sample) / (5 * len(free)))
    most_edf = len(sample) / (3 * len(free))
    if sample.n_places:
        # But a fit through every place would hide how far the places scatter.
        first_edf, most_edf = min(first_edf, 2 + sample.n_places / 10), min(most_edf, sample.n_places / 2)
    learnt = [penalties for _, penalties, _ in design.components if np.isin(penalties, free).any()]
    for penalties in learnt:
        lams[penalties] = lam_for_edf(sample, level, penalties, method.tuning, first_edf * len(penalties))
    prior = RoughnessPrior(design, lams, learnt, most_edf, method.tuning.variance_prior_power)
    variance, theta = level * (1 - level) * columns.gram(weights**2), None

    def fit() -> Quadratic:
        nonlocal theta
        theta = solve_curve(sample, level, prior.lams, method.solver, theta).theta
        residuals, penalty = sample.response - columns @ theta, 2 * design.ridge(prior.lams)
        hessian = columns.gram(weights * density_at_curve(sample, residuals, level, method, rough=True))
        # The check loss over this dispersion behaves like a negative log-likelihood.
        inverse = solve_positive(hessian + np.diag(penalty), np.eye(design.size))
        dispersion = np.sum(inverse * variance) / np.sum(inverse * hessian)
        scores = weights * quantile_scores(residuals, level)
        dispersion *= design_effect(columns, scores, sample.clusters, hessian, penalty)
        return Quadratic(hessian, hessian @ theta + penalty * theta, dispersion)

    learn_penalty(prior, fit, rounds=6, tolerance=0.2)
    curve = solve_curve(sample, level, prior.lams, method.solver, theta)
    return curve.chosen_by("marginal likelihood", prior.paths)
