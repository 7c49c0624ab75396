"""Other sizes for the user's variables, where the compiled request shows that the first guess may be far out."""

from collections.abc import Callable, Sequence

import numpy as np

from xqcvx._types import Array
from xqcvx.problems.requests.conic import Compiled
from xqcvx.problems.requests.sizing import Extent

HARMLESS = 1e3  # a solver does not mind a size that is out by this factor
_MOST_STEPS = 3


def resized(
    first: Compiled, compile_with: Callable[[Sequence[Extent]], Compiled], is_new: Sequence[bool], coarse: bool
) -> Compiled:
    """Return the request with each new variable as large as its finest or its coarsest reach, or else `first`.

    Inside a power, a variable's effect is not in proportion to its size, so the sizes are found by the secant method.
    """
    if not any(is_new):
        return first

    def errors_of(compiled: Compiled) -> Array:
        logs = [np.log(r.coarsest if coarse else r.finest) * new for r, new in zip(compiled.reach, is_new, strict=True)]
        return np.where(np.abs(found := np.concatenate(logs)) > np.log(HARMLESS), found, 0.0)

    def stretched(logs: Array) -> Compiled:
        parts = np.split(np.exp(logs.clip(-100, 100)), np.cumsum([len(slot.size) for slot in first.slots])[:-1])
        return compile_with([Extent(s.centre, s.size * part) for s, part in zip(first.slots, parts, strict=True)])

    errors = errors_of(first)
    compiled, logs, step = first, np.zeros(len(errors)), errors
    for _ in range(_MOST_STEPS):
        if not errors.any():
            return compiled
        compiled, before = stretched(logs := logs + step), errors
        errors = errors_of(compiled)
        slope = np.divide(before - errors, step, out=np.ones(len(step)), where=step != 0)
        step = errors / slope.clip(0.2, 10)
    # An error that no size removes was no sign of a wrong size.
    return stretched(logs) if (logs := logs * (errors == 0)).any() else first
