"""A score test of whether the tail index is the same at every x."""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from xqcvx.basis.design import Columns
from xqcvx.smoothing.dependence import merge_groups
from xqcvx.tails.fitting import member_likelihood
from xqcvx.tails.model import TailModel
from xqcvx.tails.pareto import fisher_information, regular_scores

_WIGGLES = 2  # with the straight part, three degrees of freedom a smooth term


@dataclass(frozen=True)
class IndexTest:
    """A small `p_value` is evidence that the index varies with x. `statistic` has `df` degrees of freedom."""

    statistic: float
    df: int
    p_value: float
    n_excesses: int


def constant_index_test(model: TailModel) -> IndexTest:
    """`model` has one threshold and a constant index.

    Each excess's score for the index is stripped of its part that a change of scale could explain,
    so errors in the scale curve do not matter to first order. The test asks whether it trends with x.
    """
    design = model.sample.design.smoothest(_WIGGLES)
    likelihood, pareto = member_likelihood(model, model.standardised(), 0), model.paretos[0]
    tail = likelihood.excesses
    log_scale, index, _ = likelihood.curves(np.append(pareto.scale.theta, pareto.index.theta))
    by_scale, by_index = regular_scores(tail.response * np.exp(-log_scale), index)
    information = fisher_information(index)
    scores = by_index - information[1] / information[0] * by_scale
    scores -= np.average(scores, weights=tail.weights)

    trends = Columns(tail.rows, design.transform[:, 1:]).dense()
    trends = (trends - np.average(trends, axis=0, weights=tail.weights)) * tail.weights[:, None]
    directions, sizes, _ = np.linalg.svd(trends, full_matrices=False)
    directions = directions[:, sizes > 1e-6 * sizes.max(initial=0.0)]
    df, units = (
        directions.shape[1],
        len(tail) if tail.groups is None else len(np.unique(merge_groups(tail.groups))),
    )
    if df == 0 or units < 2 * df + 5:
        raise ValueError(
            f"The test needs at least {2 * df + 5} independent excesses (or groups with one) spread over x, "
            f"and there are {units}; use more data or fewer terms."
        )
    total = scores @ directions
    if tail.groups is None:
        statistic = float(total @ total / np.mean(scores**2))
    else:
        by_group = np.zeros((int(tail.groups.max()) + 1, df))
        np.add.at(by_group, tail.groups, directions * scores[:, None])
        statistic = float(total @ np.linalg.lstsq(by_group.T @ by_group, total)[0])
    return IndexTest(statistic, df, float(stats.chi2.sf(statistic, df)), len(tail))
