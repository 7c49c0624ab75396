"""The scale against which a duality gap is judged, when some rows weigh far more than others."""

import numpy as np
from scipy import linalg

from xqcvx._types import Array
from xqcvx.basis.rows import SparseRows

# A gap is judged against at most this many times the least weight.
HEADROOM = 100.0
_WINDOW = 1e-10  # the range of weights that one eigenvalue problem resolves


def least_weight(rows: SparseRows, transform: Array, weights: Array, ridge: Array, lasso: Array) -> float:
    """The total weight, penalties included, that resists the least resisted change in the fitted values.

    It is the minimum over d of (sum_i w_i (z_i'T d)^2 + penalty(d)) / mean_i (z_i'T d)^2, but at most
    the sum of the weights, which it equals if they are equal. A few vast weights do not raise it, and
    tiny ones lower it only if nothing else decides some part of the curve.
    """
    lightest = float(weights.min(where=weights > 0, initial=np.inf))
    unweighted = transform.T @ rows.gram((weights > 0) / len(rows)) @ transform
    lengths = np.abs(lasso).max(axis=1, initial=np.finfo(float).tiny)
    directions = lasso / lengths[:, None]
    cap = float(weights.max())
    while cap > lightest:
        # Capping can only lower the minimum, and brings it within reach of double precision.
        weighted = transform.T @ rows.gram(np.minimum(weights, cap) / cap / len(rows)) @ transform
        weighted += np.diag(np.minimum(ridge / len(rows), cap) / cap)
        weighted += directions.T * (np.minimum(lengths / len(rows), cap) / cap) @ directions
        ratio = _least_ratio(weighted, unweighted)
        if ratio > _WINDOW:
            return float(min(len(rows) * max(cap * ratio, lightest), weights.sum()))
        cap = min(cap * 1e-6, float(weights.max(where=weights < cap, initial=lightest)) * 1e3)
    return float(min(len(rows) * lightest, weights.sum()))


def _least_ratio(weighted: Array, unweighted: Array) -> float:
    """The least d'Wd / d'Ud over directions that move the fitted values, or zero if rounding hides it."""
    sizes, directions = linalg.eigh(unweighted)
    seen = sizes > 1e-13 * sizes[-1]
    basis = directions[:, seen] / np.sqrt(sizes[seen])
    ratios, vectors = linalg.eigh(basis.T @ weighted @ basis)
    rounding = 1e-15 * np.abs(weighted).max() * np.sum((basis @ vectors) ** 2, axis=0)
    return float(np.min(np.where(ratios > rounding, ratios, 0.0)))
