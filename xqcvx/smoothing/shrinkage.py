"""Curves that leave a constant only on evidence, averaged over how far and how roughly they may.

Each term's departure has a normal prior with an unknown amplitude and one of three textures:
straight, very smooth, or as rough as the term's own penalty allows. The marginal likelihood weighs
every combination, and each coordinate is then shrunk by its posterior mean amount. The result is one
diagonal penalty, so the curve is still the minimiser of one convex problem.
"""

from dataclasses import dataclass, replace

import numpy as np

from xqcvx._types import Array
from xqcvx.basis.design import Design
from xqcvx.problems.certificate import Certificate
from xqcvx.smoothing.evidence import marginalise, spectrum

_AMPLITUDES = np.geomspace(0.01, 30.0, 36)  # in units of the typical one
# Log priors on that grid, each fading like Student's t. Estimates use the first, and bands the second.
_SPARING_PRIOR = 0.5 * np.log(_AMPLITUDES) - 2 * np.log1p(_AMPLITUDES**2 / 3)
_BROAD_PRIOR = np.log(_AMPLITUDES) - 2 * np.log1p((_AMPLITUDES / 1.5) ** 2 / 3)


@dataclass(frozen=True)
class Shrunk:
    """A curve with the penalty precision @ theta^2 / 2, in the units of its loss.

    Dividing both by `dispersion` gives a negative log-posterior. `doubt` is the variance that the
    true theta may still have, under a prior that leans less towards a constant; bands use it.
    """

    theta: Array
    precision: Array
    dispersion: float
    doubt: Array
    certificate: Certificate

    def loosened(self, factor: float) -> "Shrunk":
        """With every penalty but the intercept's times `factor`."""
        return replace(self, precision=np.append(self.precision[0], self.precision[1:] * factor))


@dataclass(frozen=True)
class _Term:
    index: Array
    textures: Array  # rows of prior variances, each giving the term its share of the typical mean square


class Shrinkage:
    """The learnt prior on the coordinates of one or more curves, laid end to end. Intercepts are free."""

    def __init__(self, *curves: tuple[Design, float]) -> None:
        """Each curve comes with the typical size of its departure from a constant, which its terms share."""
        self._terms: list[_Term] = []
        start = 0
        for design, typical in curves:
            owners = np.unique(design.owner[1:])
            for j in owners:
                index = np.flatnonzero(design.owner == j)
                # Sized over the whole range, not over the rows, or a rare level or region could run wild.
                mean_squares = np.mean(design.transform[design.span(j)][:, index] ** 2, axis=0)
                textures = _textures(design.roughness[index], mean_squares)
                self._terms.append(_Term(start + index, typical**2 / len(owners) * textures))
            start += design.size
        self.precision, self.doubt = np.zeros(start), np.zeros(start)
        for term in self._terms:
            self.doubt[term.index] = term.textures[-1]
            self.precision[term.index] = 1 / term.textures[-1]

    def update(self, information: Array, target: Array) -> float:
        """One sweep over the terms. Returns the largest change in degrees of freedom, over their root."""
        change = 0.0
        for term in self._terms:
            own, signal = marginalise(information, target, self.precision, term.index)
            log_likelihood = np.array([_log_likelihood(own, signal, texture) for texture in term.textures])
            strength = np.maximum(np.diag(own), 1e-9 / term.textures[-1])
            before = np.sum(strength / (strength + self.precision[term.index]))
            ratios = _AMPLITUDES[:, None] ** 2 * (term.textures * strength)[:, None, :]
            self.precision[term.index] = strength / _averaged(ratios, log_likelihood + _SPARING_PRIOR)
            self.doubt[term.index] = _averaged(ratios, log_likelihood + _BROAD_PRIOR) / strength
            after = np.sum(strength / (strength + self.precision[term.index]))
            change = max(change, abs(after - before) / np.sqrt(1 + after))
        return change


def _textures(roughness: Array, mean_squares: Array) -> Array:
    wiggly = roughness > 0
    if not wiggly.any():
        return np.ones((1, len(roughness))) / mean_squares.sum()
    relative = np.where(wiggly, roughness[wiggly][0] / np.where(wiggly, roughness, 1.0), 0.0)
    straight = ~wiggly * mean_squares[wiggly][0] / mean_squares
    textures = [straight + relative**2, straight / 2 + relative]
    if not wiggly.all():
        textures.insert(0, straight + 1e-6 * relative)
    return np.array([texture / (texture @ mean_squares) for texture in textures])


def _log_likelihood(information: Array, signal: Array, texture: Array) -> Array:
    strengths, signals = spectrum(information, signal, texture)
    ratios = np.outer(_AMPLITUDES**2, strengths)
    return 0.5 * (_AMPLITUDES**2 * ((1 / (1 + ratios)) @ signals**2) - np.log1p(ratios).sum(axis=1))


def _averaged(ratios: Array, log_posterior: Array) -> Array:
    """The ratio of prior to sampling variance that shrinks each coordinate by its posterior mean amount."""
    posterior = np.exp(log_posterior - log_posterior.max())
    return np.tensordot(posterior, ratios / (1 + ratios)) / np.tensordot(posterior, 1 / (1 + ratios))
