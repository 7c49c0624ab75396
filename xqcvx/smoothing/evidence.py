"""Smoothness from an approximate marginal likelihood, averaged over rather than maximised.

Near a fit, the log-likelihood is about target'theta - theta' information theta / 2. Reading a penalty
as a normal prior then gives the evidence for every smoothness in closed form. We take the one whose
degrees of freedom equal their posterior mean. Unlike the maximiser, it never collapses to "no
variation at all" on weak evidence, and it moves smoothly with the data.
"""

from dataclasses import dataclass

import numpy as np

from xqcvx._types import Array
from xqcvx.solvers.newton import solve_positive

_GRID_SIZE = 64


@dataclass(frozen=True)
class Component:
    """Coordinates with prior precision `shape / variance`."""

    index: Array
    shape: Array


@dataclass(frozen=True)
class Evidence:
    variances: Array
    log_likelihood: Array
    edf: Array
    chosen: float


class Prior:
    """Independent normal priors on theta: fixed precisions, plus components whose variance is learnt."""

    def __init__(self, components: list[Component], fixed: Array, variances: Array) -> None:
        self.components, self.fixed, self.variances = components, fixed, np.array(variances, dtype=float)
        self.evidence: list[Evidence] = []

    @property
    def precision(self) -> Array:
        precision = self.fixed.copy()
        for component, variance in zip(self.components, self.variances, strict=True):
            precision[component.index] += component.shape / variance
        return precision

    def update(self, information: Array, target: Array, most_edf: float = np.inf) -> float:
        """One sweep over the components, so the cost is linear in their number.

        Returns the largest change in any component's degrees of freedom, relative to their square root.
        """
        self.evidence, change = [], 0.0
        for c, component in enumerate(self.components):
            own = marginalise(information, target, self.precision, component.index)
            evidence = _evidence(*spectrum(*own, 1 / component.shape), most_edf)
            logs = np.log([self.variances[c], evidence.chosen])
            before, after = np.interp(logs, np.log(evidence.variances), evidence.edf)
            change = max(change, abs(after - before) / np.sqrt(1 + after))
            self.variances[c] = evidence.chosen
            self.evidence.append(evidence)
        return change


def marginalise(information: Array, target: Array, precision: Array, mine: Array) -> tuple[Array, Array]:
    """The information and target of some coordinates, once the others are integrated out."""
    others = np.ones(len(target), dtype=bool)
    others[mine] = False
    cross = information[others][:, mine]
    gain = solve_positive(information[others][:, others] + np.diag(precision[others]), cross)
    own = information[mine][:, mine]
    # The slight ridge stands above the rounding error of the subtraction.
    return own - cross.T @ gain + np.diag(1e-12 * np.abs(np.diag(own))), target[mine] - target[others] @ gain


def spectrum(information: Array, target: Array, variances: Array) -> tuple[Array, Array]:
    """Both in the basis where the prior is standard normal and the information diagonal."""
    root = np.sqrt(variances)
    strengths, rotation = np.linalg.eigh(information * np.outer(root, root))
    floor = max(1e-12 * strengths[-1], 1e-200)
    seen = strengths > floor
    return np.where(seen, strengths, 1e-6 * floor), (target * root) @ rotation * seen


def _evidence(strengths: Array, signals: Array, most_edf: float) -> Evidence:
    weakest = strengths[signals != 0].min(initial=strengths.max())
    variances = np.geomspace(0.003 / strengths.sum(), 300 / weakest, _GRID_SIZE)
    ratios = np.outer(variances, strengths)
    kept = 1 / (1 + ratios)
    edf = (ratios * kept).sum(axis=1)
    log_likelihood = 0.5 * (variances * (kept @ signals**2) - np.log1p(ratios).sum(axis=1))
    # A prior between flat in the curve's amplitude and flat in its logarithm.
    log_posterior = np.where(edf <= max(most_edf, edf[0]), log_likelihood + np.log(variances) / 4, -np.inf)
    posterior = np.exp(log_posterior - log_posterior.max())
    chosen = np.exp(np.interp(np.log(posterior @ edf / posterior.sum()), np.log(edf), np.log(variances)))
    return Evidence(variances, log_likelihood, edf, float(chosen))
