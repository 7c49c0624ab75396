"""Smoothness from an approximate marginal likelihood, averaged over rather than maximised.

Near a fit, the log-likelihood is about target'theta - theta' information theta / 2. Reading a penalty
as a normal prior then gives the evidence for every smoothness in closed form. We take the one whose
degrees of freedom equal their posterior mean. Unlike the maximiser, it never collapses to "no
variation at all" on weak evidence, and it moves smoothly with the data.
"""

from dataclasses import dataclass

import numpy as np

from xqcvx._types import Array
from xqcvx.basis.design import Columns, Design
from xqcvx.solvers.newton import solve_positive

_GRID_SIZE = 64


@dataclass(frozen=True)
class Component:
    """Coordinates with prior precision `shape / variance`; the variance is the curve's mean square.

    The prior on the curve's amplitude a is proportional to a^(power - 1) and fades beyond `typical`.
    """

    index: Array
    shape: Array
    typical: float = np.inf
    power: float = 0.5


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
            evidence = _evidence(*_marginal(information, target, self.precision, component), component, most_edf)
            logs = np.log([self.variances[c], evidence.chosen])
            before, after = np.interp(logs, np.log(evidence.variances), evidence.edf)
            change = max(change, abs(after - before) / np.sqrt(1 + after))
            self.variances[c] = evidence.chosen
            self.evidence.append(evidence)
        return change


def shrinkage_prior(
    design: Design, columns: Columns, typical: float, power: float = 1.0, intercept_sd: float = np.inf
) -> Prior:
    """Shrink every term towards a constant: its straight part and its wiggly part separately."""
    mean_squares = np.diag(columns.gram(np.ones(len(columns.rows)))) / len(columns.rows)
    components = []
    for j in range(len(design.blocks)):
        for wiggly in (False, True):
            index = np.flatnonzero((design.owner == j) & ((design.roughness > 0) == wiggly))
            if len(index):
                shape = design.roughness[index] if wiggly else np.ones(len(index))
                amplitude = max(np.sum(mean_squares[index] / shape), 1e-12 / shape.min())
                components.append(Component(index, shape * amplitude, typical, power))
    fixed = np.zeros(design.size)
    fixed[0] = intercept_sd**-2
    return Prior(components, fixed, np.full(len(components), typical**2))


def _marginal(information: Array, target: Array, precision: Array, component: Component) -> tuple[Array, Array]:
    """Integrate out the other coordinates; return the information and target in the prior's eigenbasis."""
    mine = component.index
    others = np.ones(len(target), dtype=bool)
    others[mine] = False
    cross = information[others][:, mine]
    gain = solve_positive(information[others][:, others] + np.diag(precision[others]), cross)
    root = component.shape**-0.5
    own = (information[mine][:, mine] - cross.T @ gain) * np.outer(root, root)
    strengths, rotation = np.linalg.eigh(own)
    floor = 1e-12 * np.sum(information[mine, mine] / component.shape)
    signals = ((target[mine] - target[others] @ gain) * root) @ rotation
    seen = strengths > floor
    return np.where(seen, strengths, max(floor, 1e-200) * 1e-6), signals * seen


def _evidence(strengths: Array, signals: Array, component: Component, most_edf: float) -> Evidence:
    smallest = min(0.003 / strengths.sum(), 0.003 * component.typical**2)
    weakest = strengths[signals != 0].min(initial=strengths.max())
    largest = min(300 / weakest, 1e4 * component.typical**2)
    variances = np.exp(np.linspace(np.log(smallest), np.log(largest), _GRID_SIZE))
    ratios = np.outer(variances, strengths)
    kept = 1 / (1 + ratios)
    edf = (ratios * kept).sum(axis=1)
    log_likelihood = 0.5 * (variances * (kept @ signals**2) - np.log1p(ratios).sum(axis=1))
    log_prior = 0.5 * component.power * np.log(variances) - 2 * np.log1p(variances / (3 * component.typical**2))
    log_posterior = np.where(edf <= max(most_edf, edf[0]), log_likelihood + log_prior, -np.inf)
    posterior = np.exp(log_posterior - log_posterior.max())
    chosen = np.exp(np.interp(np.log(posterior @ edf / posterior.sum()), np.log(edf), np.log(variances)))
    return Evidence(variances, log_likelihood, edf, float(chosen))
