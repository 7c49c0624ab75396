"""Parts of the range of x in which y never varies, as under a stuck sensor. No smooth curve can follow their edges."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from xqcvx._runtime import GLOBAL_STATE
from xqcvx._types import Array
from xqcvx.data.sample import Sample, thinning
from xqcvx.data.ties import point_masses

_FEWEST_ROWS, _LEAST_SHARE = 30, 0.01
_MOST_VALUES, _MOST_BOXES = 5, 24
_PILOT_ROWS = 5000
_NEIGHBOURS, _ABRUPT = 30, 0.2  # an edge is abrupt if this share of the rows next to it have another value
_LOG_CHANCE = np.log(1e-12)  # of so many equal values by luck; low, as the box was searched for


@dataclass(frozen=True)
class ConstantRegion:
    """In the box of points above `lower` and up to `upper`, all `n_rows` rows have the response `value`."""

    value: float
    lower: Array
    upper: Array
    n_rows: int

    def holds(self, points: Array) -> Array:
        return np.all((points > self.lower) & (points <= self.upper), axis=1)


def constants_at(regions: tuple[ConstantRegion, ...], points: Array) -> Array:
    """The value at each point, or NaN where y varies."""
    values = np.full(len(points), np.nan)
    for region in regions:
        values[region.holds(points)] = region.value
    return values


def varying_rows(regions: tuple[ConstantRegion, ...], sample: Sample) -> Sample:
    """Their groups keep their numbers."""
    return sample.take(np.flatnonzero(np.isnan(constants_at(regions, sample.points))), False) if regions else sample


def find_constant_regions(sample: Sample) -> tuple[ConstantRegion, ...]:
    values, counts = np.unique(sample.response, return_counts=True)
    common = [j for j in np.argsort(-counts)[:_MOST_VALUES] if counts[j] >= _fewest(len(sample))]
    if not common:
        return ()
    # A mass at either end of the data has a smooth model of its chance, which suits any edge that is not abrupt.
    is_inner_mass = point_masses(counts) & (values > values[0]) & (values < values[-1])
    pilot = thinning(len(sample), _PILOT_ROWS)
    regions: list[ConstantRegion] = []
    for j in common:
        for rows in (pilot, np.arange(len(sample)))[: 1 + (len(sample) > _PILOT_ROWS)]:
            if not (found := _regions(sample.points[rows], sample.response[rows], values[j], is_inner_mass[j])):
                break
        regions += found
    rest = varying_rows(tuple(regions), sample).response
    return tuple(regions) if len(rest) >= _FEWEST_ROWS and np.ptp(rest) > 0 else ()


def _fewest(n_rows: int) -> int:
    return max(_FEWEST_ROWS, int(_LEAST_SHARE * n_rows))


def _regions(points: Array, response: Array, value: float, any_edge: bool) -> list[ConstantRegion]:
    differs = response != value
    boxes = tuple(box for box in _pure_boxes(points, differs, value) if box.n_rows >= _fewest(len(points)))
    outside = np.isnan(constants_at(boxes, points))
    # In a record of long spells, a run is as likely as the rate at which spells end makes it.
    after_equal = differs[outside][1:][~differs[outside][:-1]]
    rate = min(differs[outside].mean(), (after_equal.sum() + 1) / (len(after_equal) + 1)) if boxes else 0.0
    regions = []
    for box in boxes:
        edge = 1.0 if any_edge else min(_edge_rates(box, points[outside], differs[outside]), default=0.0)
        if edge >= _ABRUPT and box.n_rows * np.log1p(-min(edge, rate, 0.99)) < _LOG_CHANCE:
            regions.append(box)
    return regions


def _pure_boxes(points: Array, differs: Array, value: float) -> Iterator[ConstantRegion]:
    """The leaves of a classification tree in which no row differs."""
    # The tree works in single precision, which ranks survive.
    distinct, ranks = zip(*(np.unique(column, return_inverse=True) for column in points.T), strict=True)
    with GLOBAL_STATE:
        from sklearn.tree import DecisionTreeClassifier  # slow to import, and seldom needed

    classifier = DecisionTreeClassifier(criterion="entropy", max_leaf_nodes=_MOST_BOXES, random_state=0)
    tree = classifier.fit(np.column_stack(ranks), differs).tree_
    pending = [(0, np.full(points.shape[1], -np.inf), np.full(points.shape[1], np.inf))]
    while pending:
        node, lower, upper = pending.pop()
        if (j := tree.feature[node]) >= 0:
            rank, along = int(tree.threshold[node]), np.arange(len(lower)) == j
            edge = distinct[j][rank : rank + 2].mean()
            pending.append((tree.children_left[node], lower, np.where(along, edge, upper)))
            pending.append((tree.children_right[node], np.where(along, edge, lower), upper))
        elif tree.impurity[node] < 1e-12 and not classifier.classes_[tree.value[node].argmax()]:
            yield ConstantRegion(float(value), lower, upper, int(tree.n_node_samples[node]))


def _edge_rates(box: ConstantRegion, points: Array, differs: Array) -> Iterator[float]:
    """For each side of the box, the share of the nearest rows beyond it that have another value."""
    below, above = box.lower - points, points - box.upper
    alone = ((below >= 0) | (above > 0)).sum(axis=1) == 1
    for distances, is_beyond in (*((d, d >= 0) for d in below.T), *((d, d > 0) for d in above.T)):
        if len(beyond := np.flatnonzero(alone & is_beyond)):
            reach = np.sort(distances[beyond])[:_NEIGHBOURS][-1]
            yield float(differs[beyond][distances[beyond] <= reach].mean())
