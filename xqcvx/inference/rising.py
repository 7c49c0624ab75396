"""Keep a lower confidence limit from falling as the level rises.

Far out in a tail the error can grow faster than the estimate, so that the plug-in lower limit turns down. But a rarer
quantile is never below a milder one, so the milder one's lower limit holds for it too.
"""

from collections.abc import Callable

import numpy as np

from xqcvx._types import Array

# The tail probabilities at which limits are compared, from the mildest to the rarest.
_LADDER = 0.8 * 0.5 ** np.arange(55)


def rising_lower_limits(lower_at: Callable[[Array, Array], Array], own: Array, tails: Array) -> Array:
    """Return limits that never fall with the level, if the plain ones rise to one peak and fall beyond it.

    `own` are the plain limits at the `tails`, and `lower_at(rows, tails)` gives some rows' plain limits at others.
    """
    rung = np.searchsorted(-_LADDER, -tails * (1 - 1e-12))  # the first that is as rare as the row's own tail
    rows = np.flatnonzero((rung > 0) & (rung < len(_LADDER)) & ~np.isnan(own))
    lower, rung = own.copy(), rung[rows]
    if len(rows) == 0:
        return lower
    # Between two rungs the limit may peak. It stays under the next rung's, which is all that rarer levels will see.
    lower[rows] = np.fmin(own[rows], lower_at(rows, _LADDER[rung]))
    while len(rows):
        rung = rung - 1
        milder = lower_at(rows, _LADDER[rung])
        is_higher = milder > lower[rows]
        lower[rows[is_higher]] = milder[is_higher]
        rows, rung = rows[is_higher & (rung > 0)], rung[is_higher & (rung > 0)]
    return lower
