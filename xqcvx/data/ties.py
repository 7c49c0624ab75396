"""Tied responses. A continuous tail model needs rounding undone and point masses set apart."""

from dataclasses import dataclass

import numpy as np

from xqcvx._sequences import golden
from xqcvx._types import Array

_LEAST_MASS = 0.02
_STANDS_OUT = 3.0  # a point mass holds this many times more rows than the values next to it
_CLEARLY_MISSING = 12  # rows that the next value up should have had


@dataclass(frozen=True)
class Ties:
    """`floor` and `ceiling` are point masses at the ends of the data, and else infinite.
    `mass` is the highest point mass between them, or minus infinity.
    """

    response: Array
    floor: float
    ceiling: float
    mass: float

    @property
    def cleared(self) -> Array:
        return self.response > self.floor


@dataclass(frozen=True)
class Rounding:
    """The distinct values of a response that is mostly tied, and the usual step between them."""

    values: Array
    step: float

    @classmethod
    def of(cls, response: Array) -> "Rounding | None":
        distinct, counts = np.unique(response, return_counts=True)
        if len(distinct) < 2 or counts[counts > 1].sum() < counts.sum() / 2:
            return None
        return cls(distinct, float(np.median(np.repeat(np.diff(distinct), np.minimum(counts[1:], counts[:-1])))))

    def cell_tops(self, values: Array, floor: float, ceiling: float) -> Array:
        """The unrounded y that must be passed for a recorded y to pass each value."""
        below = self.values[np.maximum(np.searchsorted(self.values, values + 1e-9) - 1, 0)]
        tops = below + self.step * (np.floor((values - below) / self.step + 1e-6) + 0.5)
        tops = np.where((values < self.values[0] - 1e-9) & np.isfinite(floor), floor, tops)
        return np.where((values < floor) | (values >= ceiling), values, tops)


def _stands_out(counts: Array) -> Array:
    padded = np.pad(counts, 2)
    neighbours = np.max([padded[:-4], padded[1:-3], padded[3:-1], padded[4:]], axis=0)
    return counts >= np.maximum(_STANDS_OUT * neighbours, 5)


def point_masses(counts: Array) -> Array:
    """Which of the distinct values, in order and with these counts, are more than rounding."""
    return _stands_out(counts) & (counts >= _LEAST_MASS * counts.sum())


def _is_capped(counts: Array) -> bool:
    """Whether rows pile up on the highest value, or rounded values end there too abruptly for chance."""
    if len(counts) < 2:
        return False
    piled = point_masses(counts)[-1] or (_stands_out(counts)[-1] and counts[-1] >= _STANDS_OUT * counts[-20:-1].max())
    expected_next = counts[-1] * min(counts[-1] / counts[-2], 1.0)
    return bool(piled or (len(counts) > 2 and expected_next >= _CLEARLY_MISSING))


def untie(response: Array, points: Array) -> Ties:
    """Spread rounded values evenly over their rounding interval, by a fixed rule that ignores row order.

    Rows at a ceiling are spread above it like an exponential tail. That leaves every quantile below
    the ceiling as it was, and those above are cut back to it afterwards.
    """
    values, counts = np.unique(response, return_counts=True)
    if len(values) == len(response):
        return Ties(response, -np.inf, np.inf, -np.inf)
    inverse = np.searchsorted(values, response)
    is_mass, is_capped = point_masses(counts), _is_capped(counts)

    order = np.lexsort((*points.T[::-1], inverse))
    rank = np.empty(len(response))
    rank[order] = np.arange(len(response)) - np.repeat(np.cumsum(counts) - counts, counts)
    # Golden-ratio steps cover the interval evenly within every stretch of x.
    uniform = golden(rank + inverse, 0.5)

    gaps = np.diff(values)
    nearest = np.minimum(np.append(gaps, np.inf), np.append(np.inf, gaps))
    rounded = (counts > 1) & ~is_mass
    widths = np.zeros(len(values))
    if rounded.any():
        widths[rounded] = np.minimum(nearest, np.median(np.repeat(nearest[rounded], counts[rounded])))[rounded]
    untied = response + widths[inverse] * (uniform - 0.5)
    if is_capped:
        top = inverse == len(values) - 1
        below = np.repeat(values[:-1], counts[:-1])[-max(counts[-1], 10) :]
        scale = (values[-1] - np.median(below)) / np.log1p(0.5 * len(below) / counts[-1])
        untied[top] = values[-1] - scale * np.log1p(-0.999 * uniform[top])
        is_mass[-1] = False
    return Ties(
        untied,
        float(values[0]) if is_mass[0] else -np.inf,
        float(values[-1]) if is_capped else np.inf,
        float(values[1:][is_mass[1:]].max(initial=-np.inf)),
    )
