"""Keep confidence limits from falling as the level rises.

Far out in a tail the error can grow faster than the estimate, so that the plug-in lower limit turns down, and near the
end of a bounded tail the upper one can. But a rarer quantile is never below a milder one. So the limits are compared
along a ladder of tail probabilities, and each is held at the highest that a milder level reached.
"""

from collections.abc import Callable

import numpy as np

from xqcvx._types import Array

_STEP = 2.0  # each rung of the ladder is so many times rarer than the last


class RisingLimits:
    """The limits of `count` answers at tail probabilities from `mildest` on, worked out as far as they are needed.

    `plain_limits(rows, tail)` gives the lower and the upper limits of some answers, as the two rows of an array.
    """

    def __init__(self, plain_limits: Callable[[Array, float], Array], count: int, mildest: float) -> None:
        self._plain_limits, self._count, self._mildest = plain_limits, count, mildest
        self._rungs: list[tuple[Array, Array]] = []  # each rung's limits, and which answers have them yet

    def held(self, own: Array, rows: Array, tails: Array) -> Array:
        """Return the limits `own`, of these rows at these tail probabilities, kept between those of the two rungs.

        The rarer rung is a ceiling, because a peak between two rungs is one that no rarer level would know of.
        """
        rarer = np.ceil(np.log(self._mildest / tails) / np.log(_STEP)).astype(int)
        floor, held = np.full(own.shape, -np.inf), own.copy()
        for rung in range(rarer.max(initial=0) + 1):
            climbing = np.flatnonzero((rarer >= max(rung, 1)) & ~np.isnan(own).all(axis=0))
            limits, is_last = self._at(rung, rows[climbing]), rarer[climbing] == rung
            last = climbing[is_last]
            # A rung with undefined limits is neither a floor nor a ceiling.
            held[:, last] = np.maximum(np.fmin(own[:, last], limits[:, is_last]), floor[:, last])
            floor[:, climbing] = np.fmax(floor[:, climbing], limits)
        return np.where(np.isnan(own), np.nan, held)

    def _at(self, rung: int, rows: Array) -> Array:
        if rung == len(self._rungs):
            self._rungs.append((np.empty((2, self._count)), np.zeros(self._count, dtype=bool)))
        limits, is_known = self._rungs[rung]
        if len(new := rows[~is_known[rows]]):
            limits[:, new], is_known[new] = self._plain_limits(new, self._mildest / _STEP**rung), True
        return limits[:, rows]
