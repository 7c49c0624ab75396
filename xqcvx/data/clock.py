"""Dates as days since 1970 on the clock of the place where they were recorded."""

import datetime
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from xqcvx._types import Array
from xqcvx.exceptions import DataWarning, warn

DAY = np.timedelta64(1, "D")
EPOCH = np.datetime64("1970-01-01", "us")
_SECOND = np.timedelta64(1, "s")
_SUMMER_TIME = 3600


class Times(NamedTuple):
    """Clock times as written, with their offsets in seconds east of UTC and their zone's name, if they have them."""

    local: Array
    offsets: Array | None = None
    zone: str | None = None


def zoned_times(index: pd.DatetimeIndex) -> Times:
    local = index.tz_localize(None).to_numpy("datetime64[us]")
    offsets = (local - index.tz_convert(None).to_numpy("datetime64[us]")) // _SECOND
    return Times(local, offsets, _zone_name(index.tz))


def object_times(values: Array, what: str) -> Times:
    """From Python's or pandas's dates, each of which may have its own zone."""
    zones = [getattr(value, "tzinfo", None) for value in values]
    if not any(zones):
        return Times(pd.to_datetime(values).to_numpy("datetime64[us]"))
    if not all(zones):
        raise ValueError(what + " mixes times with and without a time zone; give one to all or to none.")
    offsets = np.array([value.utcoffset() // datetime.timedelta(seconds=1) for value in values])
    utc = pd.to_datetime(values, utc=True).tz_convert(None).to_numpy("datetime64[us]")
    names = set(map(_zone_name, zones))
    return Times(utc + offsets * _SECOND, offsets, names.pop() if len(names) == 1 else None)


def _zone_name(zone: Any) -> str | None:
    return "UTC" if zone is datetime.UTC else getattr(zone, "key", None) or getattr(zone, "zone", None)


@dataclass(frozen=True)
class Clock:
    """The time zone of the training rows: its name if it has one, and the offsets that they had, in rising order.

    A `steady` clock keeps standard time all year, so that it measures elapsed time.
    """

    zone: str | None = None
    offsets: tuple[int, ...] = ()
    steady: bool = False

    @classmethod
    def of(cls, times: Times) -> "Clock":
        return cls() if times.offsets is None else cls(times.zone, tuple(np.unique(times.offsets).tolist()))

    def days(self, times: Times, what: str) -> Array:
        """Times without a zone are taken as local."""
        return (self._read(times, what) - EPOCH) / DAY

    def dates(self, days: Array) -> Array:
        """Local times, without a zone."""
        times = EPOCH + np.round(days * 86_400e3).astype("timedelta64[ms]")
        return self._in_zone(times - self.offsets[0] * _SECOND) if self.steady and self.zone else times

    def _in_zone(self, utc: Array) -> Array:
        return zoned_times(pd.DatetimeIndex(utc, tz="UTC").tz_convert(self.zone)).local

    def _read(self, times: Times, what: str) -> Array:
        if times.offsets is None and self.steady and self.zone:
            winter = np.zeros(len(times.local), dtype=bool)
            index = pd.DatetimeIndex(times.local).tz_localize(self.zone, ambiguous=winter, nonexistent="shift_forward")
            times = zoned_times(index)
        if times.offsets is None:
            return times.local
        if not self.offsets:
            if times.offsets.any():
                warn(
                    what + " has a time zone, but had none when the model was fitted. Its clock times were used as "
                    "written; convert them first if the model's were in another zone.",
                    DataWarning,
                )
            return times.local
        utc = times.local - times.offsets * _SECOND
        standard = utc + self.offsets[0] * _SECOND
        if self.steady or self.zone:
            return standard if self.steady else self._in_zone(utc)
        # Offsets alone do not tell when summer time applies.
        foreign = ~np.isin(times.offsets, self.offsets)
        if foreign.any() and (len(self.offsets) > 1 or (np.abs(times.offsets - self.offsets[0]) == _SUMMER_TIME).any()):
            warn(
                what + f" has {foreign.sum():,} time(s) with an offset that the fit never saw. They were moved to "
                f"{datetime.timezone(datetime.timedelta(seconds=self.offsets[0]))}, which is an hour off if summer "
                "time applies. Give local times without an offset to be sure.",
                DataWarning,
            )
        return np.where(foreign, standard, times.local)
