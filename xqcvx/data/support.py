"""Where the training rows lie, in a few numbers, and whether new rows lie there too."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy.spatial import ConvexHull, QhullError

from xqcvx._types import Array
from xqcvx.basis.design import Design
from xqcvx.basis.margins import in_gaps
from xqcvx.data.sample import Sample
from xqcvx.data.schema import Schema

_MARGIN = 0.1  # of each covariate's range
_FEWEST_ROWS = 200  # with fewer, the hull is too ragged to judge by
_MOST_FACES = 128
_CHUNK = 4096


@dataclass(frozen=True)
class Support:
    """`typical` is the point of medians and commonest levels, and `gaps` holds each margin's unrecorded stretches.

    `hulls` holds, for pairs of margins with a range, the faces of the rows' convex hull as rows (a, b, c), with
    a u + b v + c <= 0 inside.
    """

    n_rows: int
    effective_size: float
    n_groups: int | None
    lowest_response: float
    typical: Array
    gaps: tuple[Array, ...]
    hulls: dict[tuple[int, int], Array]

    @classmethod
    def of(cls, sample: Sample, schema: Schema) -> "Support":
        margins, points = sample.design.margins, sample.points
        axes = schema.axes(margins)
        bounded = [j for j, margin in enumerate(margins) if margin.is_bounded and sample.design.in_use[j]]
        # A column that serves several terms is judged once.
        bounded = [j for j in bounded if not any(k < j and axes[k] == axes[j] for k in bounded)]
        return cls(
            len(sample),
            sample.effective_size,
            sample.n_groups,
            float(sample.response.min()),
            np.array([margin.typical(unit, sample.weights) for margin, unit in zip(margins, points.T, strict=True)]),
            tuple(margin.gaps(unit) for margin, unit in zip(margins, points.T, strict=True)),
            {pair: _faces(points[:, pair]) for pair in combinations(bounded, 2) if len(sample) >= _FEWEST_ROWS},
        )

    def departures(self, points: Array, design: Design, schema: Schema) -> Iterator[str]:
        """A sentence for each way in which some of the points lie where the data do not."""
        for j in np.flatnonzero(design.in_use):
            margin, covariate, unit, gaps = design.margins[j], schema.covariates[j], points[:, j], self.gaps[j]
            if margin.is_bounded and (count := np.count_nonzero(np.abs(unit - 0.5) > 0.5 + 1e-12)):
                low, high = covariate.decode(margin.from_unit(np.array([0.0, 1.0])))
                ends = f"{low:.6g} to {high:.6g}" if covariate.kind == "number" else f"{low!s:.10} to {high!s:.10}"
                yield (
                    f"{count:,} value(s) of {covariate.name!r} lie outside {ends}, the range of the fit. The curve "
                    "continues linearly there, which no data support."
                )
            if count := np.count_nonzero(in_gaps(unit, gaps)):
                yield (
                    f"{count:,} value(s) of {covariate.name!r} fall in a part of the cycle with no data; the curve "
                    "is a guess there."
                )
        inside = design.clamp(points)
        for pair in self.hulls:
            if self.outside_hull(pair, inside[:, pair]).any():
                first, second = (schema.covariates[j].name for j in pair)
                yield (
                    f"Some rows combine values of {first!r} and {second!r} that never occur together in the data; "
                    "the curve is a guess there."
                )

    def outside_hull(self, pair: tuple[int, int], places: Array, margin: float = _MARGIN) -> Array:
        faces, chunks = self.hulls[pair], np.array_split(places, len(places) // _CHUNK + 1)
        return np.concatenate([(chunk @ faces[:, :2].T + faces[:, 2] > margin).any(axis=1) for chunk in chunks])


def _faces(places: Array) -> Array:
    try:
        hull = ConvexHull(places)
    except QhullError:
        return np.zeros((0, 3))  # the two terms share a column, or are collinear, which the fit has reported
    faces = hull.equations
    if len(faces) <= _MOST_FACES:
        return faces
    # A sine and a cosine put every row on the hull. The longest face in each direction is enough.
    lengths = np.linalg.norm(np.diff(places[hull.simplices], axis=1)[:, 0], axis=1)
    faces = faces[np.argsort(-lengths)]
    directions = np.floor(np.arctan2(faces[:, 1], faces[:, 0]) / (2 * np.pi) * _MOST_FACES)
    return faces[np.unique(directions, return_index=True)[1]]
