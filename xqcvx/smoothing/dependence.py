"""How much noisier a fit's scores are when rows come in dependent groups."""

import numpy as np

from xqcvx._types import Array
from xqcvx.basis.design import Columns
from xqcvx.data.groups import merge_groups
from xqcvx.solvers.newton import solve_positive


def group_scores(columns: Columns, scores: Array, groups: Array, edf: float) -> Array:
    """Each group's total score, enlarged for the part of it that a fit with `edf` has absorbed."""
    totals = columns.group_sums(scores, merge_groups(groups))
    totals -= totals.mean(axis=0)
    return totals / np.sqrt(1 - min(edf / len(totals), 0.75))


def design_effect(columns: Columns, scores: Array, groups: Array | None, information: Array, precision: Array) -> float:
    """The variance of group totals over that of independent rows, in the directions that a fit uses."""
    if groups is None:
        return 1.0
    inverse = solve_positive(information + np.diag(precision), np.eye(len(precision)))
    totals = group_scores(columns, scores, groups, float(np.sum(inverse * information)))
    independent = np.sum(inverse * columns.gram(scores**2))
    return max(1.0, float(np.sum((totals @ inverse) * totals) / max(independent, 1e-300)))
