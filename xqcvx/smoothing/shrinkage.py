"""Curves that leave a constant only on evidence, averaged over how far and how roughly they may.

Each term's departure has a normal prior with an unknown amplitude and one of three spectra: straight, very
smooth, or as rough as the term's own penalty allows. The marginal likelihood weighs every combination, and each
coordinate is then shrunk by its posterior mean amount. The result is one diagonal penalty, so the curve is still
the minimiser of one convex problem.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from xqcvx._types import Array
from xqcvx.basis.design import Design
from xqcvx.smoothing.learning import Quadratic, diagonalise, log_evidence, marginalise
from xqcvx.smoothing.quantile_curve import Curve
from xqcvx.smoothing.tuning import SmoothingTuning

_AMPLITUDES = np.geomspace(0.01, 30.0, 36)  # the grid that is averaged over, in units of the typical amplitude


@dataclass(frozen=True)
class ShrunkCurve(Curve):
    """A curve with the penalty precision @ theta^2 / 2, in the units of its loss.

    Dividing both by `dispersion` gives a negative log-posterior. `prior_variance` is that of the true theta under
    a prior that leans less towards a constant; bands take the smoothing bias from it.
    """

    precision: Array
    dispersion: float
    prior_variance: Array

    def undersmoothed(self, factor: float) -> "ShrunkCurve":
        """With every penalty but the intercept's times `factor`."""
        return replace(self, precision=np.append(self.precision[0], self.precision[1:] * factor))

    @property
    def smoothing_bias(self) -> Array:
        """The standard deviation of the penalty's gradient at the true theta."""
        return self.precision * np.sqrt(self.prior_variance)


class _Term(NamedTuple):
    coordinates: Array
    spectra: Array  # rows of prior variances, each giving the term its share of the typical mean square


class ShrinkagePrior:
    """The learnt prior on the coordinates of one or more curves, laid end to end. Intercepts are free."""

    def __init__(self, curves: list[tuple[Design, float]], tuning: SmoothingTuning, dispersion: float = 1.0) -> None:
        """Each curve comes with the typical size of its departure from a constant, which its terms share."""
        self.dispersion = dispersion
        self._log_priors = [_log_prior(*shape) for shape in (tuning.amplitude_prior, tuning.band_amplitude_prior)]
        self._terms: list[_Term] = []
        start = 0
        for design, typical in curves:
            for j, _, index in design.components:
                # Sized over the whole range, not over the rows, or a rare level or region could run wild.
                mean_squares = np.mean(design.transform[design.span(j)][:, index] ** 2, axis=0)
                spectra = _spectra(design.roughness[index], mean_squares)
                self._terms.append(_Term(start + index, typical**2 / len(design.components) * spectra))
            start += design.size
        self.precision, self.band_variance = np.zeros(start), np.zeros(start)
        for term in self._terms:
            self.band_variance[term.coordinates] = term.spectra[-1]
            self.precision[term.coordinates] = 1 / term.spectra[-1]

    @property
    def penalty(self) -> Array:
        """The precision in the units of the loss."""
        return self.precision * self.dispersion

    def update(self, likelihood: Quadratic) -> float:
        """One sweep over the terms."""
        self.dispersion, change = likelihood.dispersion, 0.0
        information, target = likelihood.information / self.dispersion, likelihood.target / self.dispersion
        for index, spectra in self._terms:
            own, signal = marginalise(information, target, self.precision, index)
            evidence = np.array([log_evidence(*diagonalise(own, signal, row), _AMPLITUDES**2) for row in spectra])
            strength = np.maximum(np.diag(own), 1e-9 / spectra[-1])
            before = np.sum(strength / (strength + self.precision[index]))
            ratios = _AMPLITUDES[:, None] ** 2 * (spectra * strength)[:, None, :]
            for_estimate, for_band = (_averaged(ratios, evidence + log_prior) for log_prior in self._log_priors)
            self.precision[index], self.band_variance[index] = strength / for_estimate, for_band / strength
            after = np.sum(strength / (strength + self.precision[index]))
            change = max(change, abs(after - before) / np.sqrt(1 + after))
        return change


def _log_prior(power: float, scale: float) -> Array:
    """On the grid of amplitudes. It fades like Student's t."""
    return power * np.log(_AMPLITUDES) - 2 * np.log1p((_AMPLITUDES / scale) ** 2 / 3)


def _spectra(roughness: Array, mean_squares: Array) -> Array:
    penalised = roughness > 0
    if not penalised.any():
        return np.ones((1, len(roughness))) / mean_squares.sum()
    relative = np.where(penalised, roughness[penalised][0] / np.where(penalised, roughness, 1.0), 0.0)
    straight = ~penalised * mean_squares[penalised][0] / mean_squares
    spectra = [straight + relative**2, straight / 2 + relative]
    if not penalised.all():
        spectra.insert(0, straight + 1e-6 * relative)
    return np.array([spectrum / (spectrum @ mean_squares) for spectrum in spectra])


def _averaged(ratios: Array, log_posterior: Array) -> Array:
    """The ratio of prior to sampling variance that shrinks each coordinate by its posterior mean amount."""
    posterior = np.exp(log_posterior - log_posterior.max())
    return np.tensordot(posterior, ratios / (1 + ratios)) / np.tensordot(posterior, 1 / (1 + ratios))
