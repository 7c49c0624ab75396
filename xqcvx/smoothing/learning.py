"""The one loop that learns a penalty: fit, approximate the likelihood by a quadratic, update the prior, repeat."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from xqcvx._types import Array
from xqcvx.solvers.newton import solve_positive


class Quadratic(NamedTuple):
    """Near a fit, the log-likelihood is about (target'theta - theta' information theta / 2) / dispersion."""

    information: Array
    target: Array
    dispersion: float


class Prior(Protocol):
    def update(self, likelihood: Quadratic) -> float:
        """Learn from the likelihood. Returns the largest change in a term's degrees of freedom, over their root."""
        ...


def learn_penalty(prior: Prior, fit: Callable[[], Quadratic], rounds: int, tolerance: float) -> None:
    """`fit` solves under the prior as it then stands. The caller makes the final fit, which is certified."""
    for _ in range(rounds):
        if prior.update(fit()) < tolerance:
            return


def marginalise(information: Array, target: Array, precision: Array, mine: Array) -> tuple[Array, Array]:
    """The information and target of some coordinates, once the others are integrated out."""
    others = np.ones(len(target), dtype=bool)
    others[mine] = False
    cross = information[others][:, mine]
    gain = solve_positive(information[others][:, others] + np.diag(precision[others]), cross)
    own = information[mine][:, mine]
    # The slight ridge stands above the rounding error of the subtraction.
    return own - cross.T @ gain + np.diag(1e-12 * np.abs(np.diag(own))), target[mine] - target[others] @ gain


def diagonalise(information: Array, target: Array, variances: Array) -> tuple[Array, Array]:
    """Both in the basis where the prior is standard normal and the information diagonal."""
    root = np.sqrt(variances)
    strengths, rotation = np.linalg.eigh(information * np.outer(root, root))
    floor = max(1e-12 * strengths[-1], 1e-200)
    seen = strengths > floor
    return np.where(seen, strengths, 1e-6 * floor), (target * root) @ rotation * seen


def log_evidence(strengths: Array, signals: Array, variances: Array) -> Array:
    """The log marginal likelihood of a diagonalised quadratic, for each multiple of the prior's variance."""
    ratios = np.outer(variances, strengths)
    return 0.5 * (variances * ((1 / (1 + ratios)) @ signals**2) - np.log1p(ratios).sum(axis=1))


def coordinate_edf(information: Array, precision: Array) -> Array:
    """Each coordinate's effective degrees of freedom."""
    return np.diag(solve_positive(information + np.diag(precision), information)).copy()
