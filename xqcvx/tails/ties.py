"""Tied responses. A continuous tail model needs rounding undone and point masses set apart."""

from dataclasses import dataclass

import numpy as np

from xqcvx._types import Array

_LEAST_MASS = 0.02
_STANDS_OUT = 3.0  # a point mass holds this many times more rows than the values next to it


@dataclass(frozen=True)
class Untied:
    """`floor` and `ceiling` are point masses at the ends of the data, and else infinite.
    `mass` is the highest point mass between them, or minus infinity.
    """

    response: Array
    floor: float
    ceiling: float
    mass: float


def untie(response: Array, points: Array) -> Untied:
    """Spread rounded values evenly over their rounding interval, by a fixed rule that ignores row order.

    Rows at a ceiling are spread above it like an exponential tail. That leaves every quantile below
    the ceiling as it was, and those above are cut back to it afterwards.
    """
    values, inverse, counts = np.unique(response, return_inverse=True, return_counts=True)
    if len(values) == len(response):
        return Untied(response, -np.inf, np.inf, -np.inf)
    padded = np.pad(counts, 2)
    neighbours = np.max([padded[:-4], padded[1:-3], padded[3:-1], padded[4:]], axis=0)
    stands_out = counts >= np.maximum(_STANDS_OUT * neighbours, 5)
    is_mass = stands_out & (counts >= _LEAST_MASS * len(response))
    is_capped = bool(stands_out[-1] and counts[-1] >= 3 * counts[-20:-1].max())

    order = np.lexsort((*points.T[::-1], inverse))
    rank = np.empty(len(response))
    rank[order] = np.arange(len(response)) - np.repeat(np.cumsum(counts) - counts, counts)
    # Golden-ratio steps cover the interval evenly within every stretch of x.
    uniform = ((rank + inverse) * 0.6180339887498949 + 0.5) % 1.0

    gaps = np.diff(values)
    nearest = np.minimum(np.append(gaps, np.inf), np.append(np.inf, gaps))
    rounded = (counts > 1) & ~is_mass
    widths = np.zeros(len(values))
    if rounded.any():
        widths[rounded] = np.minimum(nearest, np.median(np.repeat(nearest[rounded], counts[rounded])))[rounded]
    untied = response + widths[inverse] * (uniform - 0.5)
    if is_capped:
        top = inverse == len(values) - 1
        below = np.sort(response[~top])[-max(counts[-1], 10) :]
        scale = (values[-1] - np.median(below)) / np.log1p(0.5 * len(below) / counts[-1])
        untied[top] = values[-1] - scale * np.log1p(-0.999 * uniform[top])
        is_mass[-1] = False
    return Untied(
        untied,
        float(values[0]) if is_mass[0] else -np.inf,
        float(values[-1]) if is_capped else np.inf,
        float(values[1:][is_mass[1:]].max(initial=-np.inf)),
    )
