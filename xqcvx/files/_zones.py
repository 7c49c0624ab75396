"""Dates as local clock times, with the offsets from UTC that make them instants."""

from __future__ import annotations

from dataclasses import dataclass
from datetime import timezone, tzinfo

import numpy as np
import pandas as pd


@dataclass(frozen=True)
class Times:
    """`offsets` is None for dates without a zone. `zone` is set where the file names one for the whole column."""

    local: np.ndarray
    offsets: np.ndarray | None = None
    zone: tzinfo | None = None

    def take(self, rows: np.ndarray) -> Times:
        return Times(self.local[rows], None if self.offsets is None else self.offsets[rows], self.zone)

    def spread(self, present: np.ndarray) -> Times:
        """Put the values at the true places of `present`, and NaT at the others."""
        local = np.full(len(present), "NaT", dtype="datetime64[us]")
        local[present] = self.local
        if self.offsets is None:
            return Times(local)
        offsets = np.zeros(len(present), dtype="timedelta64[us]")
        offsets[present] = self.offsets
        return Times(local, offsets, self.zone)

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
