"""A monotone map that spreads a skewed covariate out, so that its far values cannot own the knots and the penalty."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from xqcvx._types import Array

_FEWEST_ROWS, _FEWEST_VALUES, _MOST_ROWS = 100, 10, 2000
# The misfit to a normal shape, as 1 - correlation^2, is 0.045 for a uniform covariate and 0.18 for an exponential one.
_SKEWED = 0.08
# The range over the interquartile range: 2 for the latitudes of Colorado's stations, 3.5 for the weights of diamonds.
_LEAST_REACH = 3.0  # a covariate with less has no far values
# A positive covariate that spans this ratio takes a plain logarithm, if its misfit times its number of values is under
# the second figure. Over 99% of lognormal samples are. More values than the third figure show their own shape.
_DECADES, _BY_CHANCE, _MOST_BY_CHANCE = 100.0, 6.0, 500
# Few values are warped if their median lies this far from the middle of their range, and their gaps' mean square falls
# by this factor. By judgement: 1, 2, 4 stay as they are, and 1, 6, 48 do not.
_LOPSIDED, _MORE_EVEN = 0.25, 1.4
_OUTLYING_SHARE, _WIDEST_GAP = 0.01, 0.1  # a gap with so few rows past it is closed to this share of the rest


@dataclass(frozen=True)
class Warp:
    """asinh((x - centre) / scale), or x for an infinite scale, then piecewise linear from `breaks` to `units`.

    Far from the centre the first step is a logarithm. The second closes the gaps before outliers, and ends at 0 and 1.
    """

    centre: float
    scale: float
    breaks: Array
    units: Array

    def to_unit(self, values: Array) -> Array:
        """Past the range it goes on straight, so that a curve which continues linearly does so in x."""
        low, high = self._values(self.breaks[[0, -1]])
        inside = np.interp(_compressed(np.clip(values, low, high), self.centre, self.scale), self.breaks, self.units)
        return inside + np.minimum(values - low, 0) * self._slope(0) + np.maximum(values - high, 0) * self._slope(-1)

    def from_unit(self, unit: Array) -> Array:
        inside = self._values(np.interp(unit, self.units, self.breaks))
        return inside + np.minimum(unit, 0) / self._slope(0) + np.maximum(unit - 1, 0) / self._slope(-1)

    def _values(self, compressed: Array) -> Array:
        return self.centre + (compressed if np.isinf(self.scale) else self.scale * np.sinh(compressed))

    def _slope(self, end: int) -> float:
        first = 1.0 if np.isinf(self.scale) else 1 / (self.scale * np.cosh(self.breaks[end]))
        return float(first * np.diff(self.units)[end] / np.diff(self.breaks)[end])


def _compressed(values: Array, centre: float, scale: float) -> Array:
    return values - centre if np.isinf(scale) else np.arcsinh((values - centre) / scale)


def find_warp(values: Array) -> Warp | None:
    """None for a covariate that is spread well enough as it is."""
    ordered = np.sort(values)
    if len(ordered) < _FEWEST_ROWS or np.count_nonzero(np.diff(ordered)) < _FEWEST_VALUES:
        return _evening_warp(np.unique(ordered))
    centre, scale = _best_compression(ordered)
    compressed = _compressed(ordered, centre, scale)
    count = int(_OUTLYING_SHARE * len(ordered))
    widest, gaps = _WIDEST_GAP * (compressed[-1 - count] - compressed[count]), np.diff(compressed)
    gaps[count : len(gaps) - count] = 0.0
    wide = np.flatnonzero(gaps > 3 * widest) if widest > 0 else np.zeros(0, dtype=int)
    if np.isinf(scale) and len(wide) == 0:
        return None
    ends = np.unique(compressed[[0, -1, *wide, *(wide + 1)]])
    units = np.append(0.0, np.cumsum(np.where(np.isin(ends[:-1], compressed[wide]), widest, np.diff(ends))))
    return Warp(centre, scale, ends, units / units[-1])


def _evening_warp(distinct: Array) -> Warp | None:
    """Return a warp that evens out the gaps between a few values, if they crowd towards one end of their range.

    So few values show no shape of a distribution. But a curve that bends among the crowded ones would swing across the
    wide gaps, as between rain of 6, 12 and 24 hours if 5, 10 and 15 minutes are recorded too.
    """
    if len(distinct) < 3 or abs((middle := (np.median(distinct) - distinct[0]) / np.ptp(distinct)) - 0.5) < _LOPSIDED:
        return None

    def unevenness(choice: tuple[float, float]) -> float:
        gaps = np.diff(_compressed(distinct, *choice))
        return float(np.mean(gaps**2) / np.mean(gaps) ** 2)

    end, neighbour = distinct[:2] if middle < 0.5 else distinct[:-3:-1]
    choices = [(float(end), float(scale)) for scale in np.geomspace(abs(neighbour - end) / 2, np.ptp(distinct), 12)]
    best, enough = min(choices, key=unevenness), unevenness((float(end), np.inf)) / _MORE_EVEN
    # A plain logarithm comes first, as durations, areas and doses often act by a power law.
    if (neighbour - end) * end > 0 and unevenness(logarithm := (0.0, abs(float(end)) / 20)) < enough:
        best = logarithm
    return (
        Warp(*best, _compressed(distinct[[0, -1]], *best), np.array([0.0, 1.0])) if unevenness(best) < enough else None
    )


def _best_compression(ordered: Array) -> tuple[float, float]:
    """The centre and scale that bring the covariate, less its outliers, nearest to a normal shape."""
    levels = np.linspace(0.002, 0.998, min(len(ordered), _MOST_ROWS))
    quantiles = ordered[(levels * len(ordered)).astype(int)]
    distinct, position = np.unique(quantiles, return_inverse=True)
    scores = ndtri(np.bincount(position, levels) / np.bincount(position))[position]  # ties share one score

    def misfit(choice: tuple[float, float]) -> float:
        return float(1 - np.corrcoef(_compressed(quantiles, *choice), scores)[0, 1] ** 2)

    unchanged = float(ordered[0]), np.inf
    # Areas, durations and doses often act by a power law. A closer fit to a few values' own shape would bend that.
    logarithm, is_wide = (0.0, float(ordered[0]) / 20), 0 < _DECADES * ordered[0] < ordered[-1]
    is_skewed = is_wide and 2 < len(distinct) <= _MOST_BY_CHANCE and misfit(unchanged) > _SKEWED
    if is_skewed and misfit(logarithm) < min(_BY_CHANCE / len(distinct), misfit(unchanged)):
        return logarithm
    is_compact = np.ptp(quantiles) < _LEAST_REACH * np.ptp(np.quantile(quantiles, [0.25, 0.75]))
    if len(distinct) < 3 or is_compact or misfit(unchanged) < _SKEWED:
        return unchanged
    centres = [ordered[0], np.median(quantiles), ordered[-1], *([0.0] if ordered[0] > 0 else [])]
    choices = []
    for centre in centres:
        distances = np.abs(distinct - centre)
        # No finer than the values next to the centre, or those would become outliers in turn.
        # About a zero below the data, the finest scale gives a plain logarithm.
        finest = np.quantile(distances[distances > 0], 0.01) if centre >= ordered[0] else distinct[0] / 20
        choices += [(float(centre), float(scale)) for scale in np.geomspace(finest, distances.max(), 12)]
    best = min(choices, key=misfit)
    return best if misfit(best) < misfit(unchanged) / 2 else unchanged
