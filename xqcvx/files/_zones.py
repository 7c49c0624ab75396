"""Dates as local clock times, with the offsets from UTC that make them instants."""

from __future__ import annotations

from dataclasses import dataclass
from datetime import timezone, tzinfo

import numpy as np
import pandas as pd


@dataclass(frozen=True)
class Times:
    """`offsets` is None for dates without a zone. `zone` is set where the file names one for the whole column.

    `assumed`, unless it is None, is true for each date whose month or day the file gave as zero, for unknown.
    """

    local: np.ndarray
    offsets: np.ndarray | None = None
    zone: tzinfo | None = None
    assumed: np.ndarray | None = None

    def take(self, rows: np.ndarray) -> Times:
        offsets, assumed = (None if values is None else values[rows] for values in (self.offsets, self.assumed))
        return Times(self.local[rows], offsets, self.zone, assumed)

    def spread(self, present: np.ndarray) -> Times:
        """Put the values at the true places of `present`, and NaT at the others."""

        def placed(values: np.ndarray, blank: np.generic) -> np.ndarray:
            full = np.full(len(present), blank)
            full[present] = values
            return full

        offsets = None if self.offsets is None else placed(self.offsets, np.timedelta64(0, "us"))
        assumed = None if self.assumed is None else placed(self.assumed, np.False_)
        return Times(placed(self.local, np.datetime64("NaT", "us")), offsets, self.zone, assumed)

    def aware(self, name: str) -> pd.Series:
        assert self.offsets is not None
        present = ~np.isnat(self.local)
        distinct = np.unique(self.offsets[present])
        if self.zone is not None or len(distinct) == 1:
            instants = pd.Series(self.local - self.offsets, name=name).dt.tz_localize("UTC")
            return instants.dt.tz_convert(self.zone or timezone(distinct[0].item()))
        values = np.full(len(present), pd.NaT, dtype=object)
        for offset in distinct:
            rows = present & (self.offsets == offset)
            values[rows] = pd.DatetimeIndex(self.local[rows]).tz_localize(timezone(offset.item())).to_pydatetime()
        return pd.Series(values, dtype=object, name=name)
