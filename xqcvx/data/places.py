"""Many rows at a few scattered places, as from the stations on a map.

Each place has quirks of its own, which its many rows measure well. A surface that took them for signal would pass
through every place, and swing between them.
"""

from collections.abc import Iterator

import numpy as np

from xqcvx._messages import Message, Note
from xqcvx._types import Array
from xqcvx.basis.design import Design
from xqcvx.basis.surface import SurfaceBlock
from xqcvx.data.arrays import distinct_rows
from xqcvx.exceptions import DependenceWarning

_FEWEST_PLACES, _FEWEST_ROWS_EACH = 10, 10
_MOST_PLACES_PER_COEFFICIENT = 4  # with more, the surface must average over them anyway


def find_places(design: Design, points: Array) -> Array | None:
    """The number of each row's place on the first surface whose places are few, and leave most of their grid empty."""
    for j, block in enumerate(design.blocks):
        if not isinstance(block, SurfaceBlock):
            continue
        most = min(_MOST_PLACES_PER_COEFFICIENT * block.size, len(points) // _FEWEST_ROWS_EACH)
        pair = points[:, design.margins_of(j)]
        if len(np.unique(pair[:, 0])) > most:
            continue
        places, position = distinct_rows(pair)
        cells = np.prod([len(np.unique(column)) for column in places.T])
        if _FEWEST_PLACES <= len(places) <= min(most, cells / 4):
            return position
    return None


def splits(groups: Array, places: Array) -> bool:
    """Whether some place has rows in several groups."""
    return len(distinct_rows(np.column_stack([places, groups]))[0]) > places.max() + 1


def place_notes(places: Array, groups: Array | None) -> Iterator[Note]:
    """`groups` are the user's."""
    count = int(places.max()) + 1
    cause = f"A surface's rows lie at only {count} places, so it is smoothed across them as if each were one group"
    if groups is None:
        remedy = Message("Pass the places as groups", "Name the places with --groups")
        yield Note(DependenceWarning, f"{cause}, and the bands count them so too. " + remedy + " to confirm that.")
    elif splits(groups, places):
        yield Note(
            DependenceWarning,
            f"{cause}. Your groups cut across places, so the bands leave out how a place differs from its "
            "neighbours. For a map, use the places as the groups.",
        )
