"""A score test of whether the tail index is the same at every x."""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from xqcvx._types import Array
from xqcvx.basis.design import Columns
from xqcvx.data.groups import merge_groups
from xqcvx.data.sample import Sample

_DIMENSION = 2  # with the straight part, three degrees of freedom a smooth term


@dataclass(frozen=True)
class IndexTest:
    """The result of `test_constant_index`.

    Attributes
    ----------
    statistic : float
        The score statistic.
    df : int
        Its degrees of freedom.
    p_value : float
        A small value is evidence that the index varies with x.
    n_excesses : int
        The rows beyond the threshold, or the maxima, on which the test rests.

    Examples
    --------
    >>> import numpy as np
    >>> from xqcvx import TailSpline
    >>> x, u = np.random.default_rng(0).random((2, 2000))
    >>> test = TailSpline(0.99).fit(x, (1 + x) * u**-0.3).test_constant_index()
    >>> print(test.df, test.p_value < 0.01)
    3 False
    """

    statistic: float
    df: int
    p_value: float
    n_excesses: int


def trend_test(scores: Array, sample: Sample, what: str) -> IndexTest:
    """Whether the scores of the index, at rows that are called `what`, trend with x."""
    scores, design = scores - np.average(scores, weights=sample.weights), sample.design.smoothest(_DIMENSION)
    trends = Columns(sample.rows, design.transform[:, 1:]).dense()
    trends = (trends - np.average(trends, axis=0, weights=sample.weights)) * sample.weights[:, None]
    directions, sizes, _ = np.linalg.svd(trends, full_matrices=False)
    directions = directions[:, sizes > 1e-6 * sizes.max(initial=0.0)]
    df, units = (
        directions.shape[1],
        len(sample) if sample.groups is None else len(np.unique(merge_groups(sample.groups))),
    )
    if df == 0 or units < 2 * df + 5:
        raise ValueError(
            f"The test needs at least {2 * df + 5} independent {what} (or groups with one) spread over x, "
            f"and there are {units}; use more data or fewer terms."
        )
    total = scores @ directions
    if sample.groups is None:
        statistic = float(total @ total / np.mean(scores**2))
    else:
        by_group = np.zeros((int(sample.groups.max()) + 1, df))
        np.add.at(by_group, sample.groups, directions * scores[:, None])
        statistic = float(total @ np.linalg.lstsq(by_group.T @ by_group, total)[0])
    return IndexTest(statistic, df, float(stats.chi2.sf(statistic, df)), len(sample))
