"""The joint error of quantile curves fitted at several levels to the same rows (Theorems 1 and 2)."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xqcvx._types import Array
from xqcvx.data.sample import Sample
from xqcvx.inference.linearised import covariance_root
from xqcvx.smoothing.dependence import group_scores
from xqcvx.smoothing.quantile_curve import QuantileCurve, quantile_scores
from xqcvx.solvers.newton import solve_positive


@dataclass(frozen=True)
class CurveErrors:
    """At level j, theta_j - truth = bias[j] + response[j] @ (sum over l of mixing[j, l] W_l).

    The W_l are independent standard normal vectors. `mixing` makes the levels' scores covary.
    """

    bias: Array
    response: Array
    mixing: Array
    edf: Array

    def propagate(self, sensitivity: Array) -> tuple[Array, Array]:
        """The bias and loadings of quantities whose derivative in theta_j is sensitivity[j]."""
        by_level = sensitivity @ self.response
        loadings = np.tensordot(by_level, self.mixing, axes=(0, 0)).reshape(sensitivity.shape[1], -1)
        return np.einsum("jmq,jq->m", sensitivity, self.bias), loadings


class ScoreNoise(NamedTuple):
    """For each curve a root of its scores' covariance, and a root of the correlation between the curves' scores."""

    roots: list[Array]
    mixing: Array


def score_mixing(levels: Array) -> Array:
    """A root of the scores' covariance across levels, min(tau_i, tau_j) - tau_i tau_j."""
    return covariance_root(np.minimum.outer(levels, levels) - np.outer(levels, levels))


def plug_in_errors(
    sample: Sample, curves: list[QuantileCurve], densities: Iterable[Array], known: ScoreNoise | None = None
) -> CurveErrors:
    """Each curve's shrinkage bias, and the sampling error of the curve with that bias removed.

    With H = Z' diag(f) Z + 2 lambda P and A = H^-1 2 lambda P, the bias is -Ab. Estimating it from
    the fit multiplies the error by I + A and leaves a bias of -AAb. That remainder is counted as
    noise, of the size that it has when the penalty is read as a prior on b.
    """
    columns, weights, size = sample.columns, sample.weights, sample.design.size
    root = covariance_root(columns.gram(weights**2))
    biases, responses, edfs = [], [], []
    for j, (curve, density) in enumerate(zip(curves, densities, strict=True)):
        hessian, penalty = columns.gram(weights * density), 2 * sample.design.ridge(curve.lams)
        # A direction that neither data nor penalty holds must get a vast variance, not none.
        faint = 1e-11 * hessian[0, 0] * (penalty < 1e-11 * hessian[0, 0])
        inverse = solve_positive(hessian + np.diag(penalty + faint), np.eye(size))
        shrinkage = inverse * penalty
        edfs.append(np.einsum("ij,ji->i", inverse, hessian))
        noise = known.roots[j] if known else root
        if sample.groups is not None and not known:
            scores = weights * quantile_scores(curve.residuals(sample), curve.level)
            noise = group_scores(columns, scores, sample.groups, edfs[-1].sum()).T
        dispersion = np.sum((inverse @ noise) * noise) / edfs[-1].sum()
        unseen = shrinkage @ inverse * np.sqrt(penalty) + inverse * np.sqrt(faint)
        biases.append(-shrinkage @ curve.theta)
        responses.append(np.hstack([(inverse + shrinkage @ inverse) @ noise, np.sqrt(dispersion) * unseen]))
    levels = np.array([curve.level for curve in curves])
    mixing = score_mixing(levels) if sample.groups is None else np.ones((len(curves), 1))
    return CurveErrors(np.array(biases), np.array(responses), known.mixing if known else mixing, np.array(edfs))
