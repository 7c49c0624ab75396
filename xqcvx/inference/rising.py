"""Keep confidence limits from falling as the level rises.

Far out in a tail the error can grow faster than the estimate, so that the plug-in lower limit turns down, and near the
end of a bounded tail the upper one can. But a rarer quantile is never below a milder one. So the limits are compared
along a ladder of tail probabilities, and each is held at the highest that a milder level reached.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from xqcvx._types import Array

_STEP = 2.0  # each rung of the ladder is so many times rarer than the last
_MOST_TOGETHER = 10_000  # with more answers, one call for them all saves no time


class RisingLimits:
    """The limits of `count` answers at tail probabilities from `mildest` on, worked out as far as they are needed.

    `plain_limits(rows, tails)` gives the lower and the upper limits of some answers, as the two rows of an array. It is
    asked for one tail probability at a time, unless it can take several `together`, one for each row. That is quicker.
    """

    def __init__(
        self, plain_limits: Callable[[Array, Any], Array], count: int, mildest: float, together: bool = False
    ) -> None:
        self._plain_limits, self._count, self._mildest, self._together = plain_limits, count, mildest, together
        self._rungs: list[tuple[Array, Array]] = []  # each rung's limits, and which answers have them yet

    def held(self, own: Array, rows: Array, tails: Array) -> Array:
        """Return the limits `own`, of these rows at these tail probabilities, kept between those of the two rungs.

        The rarer rung is a ceiling, because a peak between two rungs is one that no rarer level would know of.
        """
        rarer = np.ceil(np.log(self._mildest / tails) / np.log(_STEP)).astype(int)
        rarer[np.isnan(own).all(axis=0)] = 0
        climbers = [np.flatnonzero(rarer >= max(rung, 1)) for rung in range(rarer.max(initial=0) + 1)]
        self._work_out([rows[climbing] for climbing in climbers])
        floor, held = np.full(own.shape, -np.inf), own.copy()
        for rung, climbing in enumerate(climbers):
            limits, is_last = self._rungs[rung][0][:, rows[climbing]], rarer[climbing] == rung
            last = climbing[is_last]
            # A rung with undefined limits is neither a floor nor a ceiling.
            held[:, last] = np.maximum(np.fmin(own[:, last], limits[:, is_last]), floor[:, last])
            floor[:, climbing] = np.fmax(floor[:, climbing], limits)
        return np.where(np.isnan(own), np.nan, held)

    def _work_out(self, needed: list[Array]) -> None:
        """Find the limits of the rows that are needed on each rung, unless they are known."""
        while len(self._rungs) < len(needed):
            self._rungs.append((np.empty((2, self._count)), np.zeros(self._count, dtype=bool)))
        new = {rung: left for rung, rows in enumerate(needed) if len(left := rows[~self._rungs[rung][1][rows]])}
        tails, counts = [self._mildest / _STEP**rung for rung in new], [len(rows) for rows in new.values()]
        if self._together and 0 < sum(counts) <= _MOST_TOGETHER:
            joined = self._plain_limits(np.concatenate(list(new.values())), np.repeat(tails, counts))
            found = np.split(joined, np.cumsum(counts)[:-1], axis=1)
        else:
            found = list(map(self._plain_limits, new.values(), tails))
        for (rung, rows), part in zip(new.items(), found, strict=True):
            limits, is_known = self._rungs[rung]
            limits[:, rows], is_known[rows] = part, True
