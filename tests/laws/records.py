"""Random records in time whose true length and rate are known, and other ways to write the same record."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import signal

# The time step as pandas writes it, and the most years that keep a case quick.
STEPS = {"D": 16, "B": 16, "6h": 6, "h": 3, "7D": 40, "MS": 60}
HARMLESS_GAPS = "none", "scattered", "outages", "whole years"
DOUBTFUL_GAPS = "half by chance", "low values"


@dataclass(frozen=True)
class Station:
    """`y` has the rows that were kept, and `full` every row of the station's years."""

    y: pd.Series
    full: pd.Series
    n_years: int
    gaps: str

    @property
    def per_year(self):
        return len(self.full) / self.n_years

    @property
    def years(self):
        """Rows that were left out for being low were observed all the same."""
        return self.n_years if self.gaps == "low values" else len(self.y) / self.per_year


def draw_stations(rng, count=1, steps=tuple(STEPS), gaps=HARMLESS_GAPS + DOUBTFUL_GAPS):
    """They share a time step, a season and a kind of gap. Each has its own years, and is read at its own hour."""
    step, kind = rng.choice(steps), rng.choice(gaps)
    months = (rng.integers(12) + np.arange(rng.choice([12, 12, 4, 7]))) % 12 + 1
    zone = rng.choice([None, None, "Europe/Berlin", "Australia/Sydney", "UTC"])
    stations = []
    for number in range(count):
        n_years, first = rng.integers(max(STEPS[step] * 3 // 4, 3), STEPS[step] + 1), rng.integers(1975, 1980)
        dates = pd.date_range(str(first), str(first + n_years), freq=step, inclusive="left", tz=zone)
        dates = dates[dates.month.isin(months)] + pd.Timedelta(hours=(7 + number) * (step in ("D", "B", "7D")))
        memory = rng.choice([0.0, 0.8, 0.97]) if step in ("D", "6h", "h") else 0.0
        full = pd.Series(np.exp(2 + 0.5 * _persistent(rng, len(dates), memory)), dates, name="y")
        stations.append(Station(full[_kept(rng, full, kind)], full, n_years, kind))
    return stations


def _persistent(rng, n, memory):
    return signal.lfilter([np.sqrt(1 - memory**2)], [1, -memory], rng.normal(size=n))


def _kept(rng, full, kind):
    n, years = len(full), full.index.year
    if kind == "outages":
        kept = np.ones(n, dtype=bool)
        for start in rng.integers(n, size=3):
            kept[start : start + int(n * rng.uniform(0.01, 0.04))] = False
        return kept
    if kind == "whole years":
        return years != rng.integers(years.min() + 1, years.max())
    if kind == "low values":
        return full > full.quantile(rng.uniform(0.45, 0.9))
    return rng.random(n) >= {"none": 0.0, "scattered": rng.uniform(0.01, 0.08), "half by chance": 0.5}[kind]


def with_blanks(y):
    """A blank row at midday wherever a day, in any season, has no row; and for short steps at every step."""
    local = y.index.tz_localize(None)
    days = pd.date_range(local.min().normalize() - pd.Timedelta(days=400), local.max(), freq="D")
    blank = days[~days.isin(local.normalize())] + pd.Timedelta(hours=12)
    return pd.concat([y, pd.Series(np.nan, blank.tz_localize(y.index.tz))]).rename(y.name)


INDEXES = {
    "local": lambda index: index.tz_localize(None),
    "seconds": lambda index: index.as_unit("s"),
    "periods": lambda index: index.tz_localize(None).to_period("h"),
    "objects": lambda index: pd.Index(index.to_pydatetime(), dtype=object),
    "text": lambda index: pd.Index(index.astype(str)),
    "arrow": lambda index: pd.Index(index.tz_localize(None), dtype="timestamp[us][pyarrow]"),
    "categories": lambda index: pd.CategoricalIndex(index),
    "intervals": lambda index: pd.IntervalIndex.from_arrays(index, index + pd.Timedelta("1h")),
    "two levels": lambda index: pd.MultiIndex.from_arrays([["a"] * len(index), index]),
}


def rewritten(rng, y):
    """The same rows in another order, under another kind of index."""
    shuffled = y.iloc[rng.permutation(len(y))]
    return shuffled.set_axis(INDEXES[rng.choice(list(INDEXES))](shuffled.index))
