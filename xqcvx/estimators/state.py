"""What a fit leaves behind, and how new rows are placed in it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from xqcvx._types import Array
from xqcvx.estimators.assembly import Units
from xqcvx.estimators.covariates import Schema, unseen_level
from xqcvx.estimators.support import unseen_combinations
from xqcvx.exceptions import ExtrapolationWarning, warn


@dataclass(frozen=True)
class State:
    """It is replaced whole, so a failed refit changes nothing. `days` holds the rows' dates, if a covariate is one."""

    schema: Schema
    units: Units
    level: float
    fit: Any
    days: Array | None
    warnings: tuple[str, ...]

    def points(self, X: Any, owner: str) -> Array:
        """The rows of X as points of the design, with one warning if any lie where the data do not."""
        sample, encoded = self.fit.sample, self.schema.encode(X, owner)
        columns, troubles = [], {}
        for j, (block, covariate) in enumerate(zip(sample.design.blocks, self.schema.covariates, strict=True)):
            values, name = encoded[j], covariate.name
            if block.levels is not None and len(unseen := values[~np.isin(values, block.levels)]):
                raise unseen_level(name, covariate.decode(unseen)[0], list(covariate.decode(block.levels)))
            columns.append(block.to_unit(values))
            if block.is_bounded and (count := np.count_nonzero(np.abs(columns[-1] - 0.5) > 0.5 + 1e-12)):
                low, high = covariate.decode(block.from_unit(np.array([0.0, 1.0])))
                ends = f"{low:.6g} to {high:.6g}" if covariate.kind == "number" else f"{low!s:.10} to {high!s:.10}"
                troubles[name, "range"] = (
                    f"{count:,} value(s) of {name!r} lie outside {ends}, the range of the fit. The curve continues "
                    "linearly there, which no data support."
                )
            if count := np.count_nonzero(block.unrecorded(columns[-1], sample.points[:, j])):
                troubles[name, "cycle"] = (
                    f"{count:,} value(s) of {name!r} fall in a part of the cycle with no data; the curve is a "
                    "guess there."
                )
        points = np.column_stack(columns)
        for pair in unseen_combinations(sample, points):
            first, second = (self.schema.covariates[j].name for j in pair)
            troubles[first, second] = (
                f"Some rows combine values of {first!r} and {second!r} that never occur together in the data; "
                "the curve is a guess there."
            )
        if troubles:
            warn(" ".join(troubles.values()), ExtrapolationWarning)
        return points
