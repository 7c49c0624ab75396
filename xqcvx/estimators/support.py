"""Whether new rows combine their covariates in ways that the training rows do."""

from collections.abc import Iterator
from itertools import combinations

from scipy.spatial import ConvexHull, QhullError

from xqcvx._types import Array
from xqcvx.smoothing.sample import Sample

_MARGIN = 0.1  # of each covariate's range
_FEWEST_ROWS = 200  # with fewer, the hull is too ragged to judge by


def unseen_combinations(sample: Sample, points: Array) -> Iterator[tuple[int, int]]:
    """The pairs of terms in which some point lies well outside the convex hull of the training rows."""
    bounded = [j for j, block in enumerate(sample.design.blocks) if block.is_bounded]
    inside = sample.design.clamp(points)
    for pair in combinations(bounded if len(sample) >= _FEWEST_ROWS else [], 2):
        try:
            faces = ConvexHull(sample.points[:, pair]).equations
        except QhullError:
            continue  # the two terms share a column, or are collinear, which the fit has reported
        if (inside[:, pair] @ faces[:, :2].T + faces[:, 2]).max() > _MARGIN:
            yield pair
