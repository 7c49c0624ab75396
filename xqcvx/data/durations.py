"""A length of time, as a user writes it."""

import datetime
import re
from numbers import Real
from typing import Any

import numpy as np

from xqcvx._messages import Message

_UNITS = {
    "w": 7.0,
    "week": 7.0,
    "d": 1.0,
    "day": 1.0,
    "": 1.0,
    "h": 1 / 24,
    "hour": 1 / 24,
    "min": 1 / 1440,
    "minute": 1 / 1440,
}


def in_days(gap: Any) -> float:
    days = float("nan")
    if isinstance(gap, np.timedelta64):
        days = float(gap / np.timedelta64(1, "D"))
    elif isinstance(gap, datetime.timedelta):
        days = gap / datetime.timedelta(days=1)
    elif isinstance(gap, Real):
        days = float(gap)
    elif isinstance(gap, str) and (parts := re.fullmatch(r"\s*(\d+\.?\d*|\.\d+)\s*([a-z]*)\s*", gap.lower())):
        days = float(parts[1]) * _UNITS.get(
            parts[2][:-1] if len(parts[2]) > 1 and parts[2][-1] == "s" else parts[2], days
        )
    if not 0 <= days < 1e5:
        raise ValueError(
            Message("gap", "--peaks") + f" must be a length of time such as 3d, 12h or 30min, not {gap!r}."
        )
    return days
