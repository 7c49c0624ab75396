"""A term's covariate as an x axis: numbers, dates, seasons or factor levels."""

import calendar
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes

from xqcvx._types import Array
from xqcvx.basis.blocks import Block
from xqcvx.basis.terms import PERIOD_DAYS
from xqcvx.estimators import effects
from xqcvx.estimators.covariates import Covariate
from xqcvx.plots import style

if TYPE_CHECKING:
    from xqcvx.estimators.base import SplineEstimator

_MOST_TICKS = 30
_MONTH_STARTS = np.cumsum([0, 31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])


@dataclass(frozen=True)
class TermAxis:
    """`unit` holds the training rows' places along the term, in the units of `Block.to_unit`."""

    index: int
    block: Block
    covariate: Covariate
    unit: Array

    @property
    def is_discrete(self) -> bool:
        return self.block.levels is not None

    @property
    def is_cyclic(self) -> bool:
        return self.block.term.kind == "cyclic"

    @property
    def _season(self) -> str | None:
        """The named cycle of a date column."""
        if not (self.is_cyclic and self.covariate.kind == "date"):
            return None
        return next((name for name, days in PERIOD_DAYS.items() if abs(self.block.span / days - 1) < 1e-4), "cycle")

    @property
    def name(self) -> str:
        words = {"year": "time of year", "week": "day of the week", "day": "hour of the day", "cycle": "days in cycle"}
        return style.short(self.covariate.name, 38) + (f" ({words[self._season]})" if self._season else "")

    def position(self, unit: Array) -> Array:
        """Where places along the term are drawn."""
        if self.is_discrete:
            return unit
        values = self.block.origin + self.block.span * unit
        if self.covariate.kind == "date" and not self.is_cyclic:
            return values + dates.date2num(np.datetime64("1970-01-01"))
        return 24 * values if self._season == "day" else values

    def unrecorded(self, unit: Array) -> Array:
        return self.block.unrecorded(unit, self.unit)

    def describe(self, unit: float) -> str:
        """One place along the term, in words."""
        if self._season == "year":
            return f"{(np.datetime64('1970-01-01') + int(unit * 365)).item():%d %b}".lstrip("0")
        if self._season == "week":
            return calendar.day_abbr[(3 + int(7 * unit)) % 7]
        if self._season:
            return f"{self.position(np.array(unit)):.3g}"
        value = self.covariate.decode(self.block.from_unit(np.array([unit])))[0]
        if self.covariate.kind == "number":
            return f"{value:.6g}"
        if self.covariate.kind == "date":
            return str(value)[: 10 if self.block.span > 60 else 16].replace("T", " ").removesuffix(" 00:00")
        return style.short(value, 24)

    def decorate(self, ax: Axes) -> None:
        style.label(ax, x=self.name)
        if self.is_discrete:
            ticks = np.arange(0, self.block.size, -(-self.block.size // _MOST_TICKS))
            names = [self.describe(float(tick)) for tick in ticks]
            crowded = len(names) * (max(map(len, names)) + 1) > 50
            ax.set_xticks(ticks, names, rotation=45 * crowded, ha="right" if crowded else "center", **style.TEXT)
            ax.set_xlim(-0.6, self.block.size - 0.4)
        elif self._season == "year":
            ax.set_xticks(_MONTH_STARTS, [""] * 13)
            ax.set_xticks(_MONTH_STARTS[:-1] + 15, calendar.month_abbr[1:], minor=True)
            ax.tick_params(axis="x", which="minor", length=0, pad=6)
        elif self._season == "week":
            ax.set_xticks(range(8), [calendar.day_abbr[(3 + day) % 7] for day in range(8)])  # 1970 began on a Thursday
        elif self._season == "day":
            ax.set_xticks(range(0, 25, 3))
        elif self.covariate.kind == "date" and not self.is_cyclic:
            locator = dates.AutoDateLocator(maxticks=8)
            ax.xaxis.set_major_locator(locator)
            ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
        if not self.is_discrete:
            seen = np.array([self.unit.min(), self.unit.max()])
            ends = seen if self.unrecorded(np.zeros(1))[0] else np.array([0.0, 1.0])
            ax.set_xlim(*self.position(ends + 0.015 * np.ptp(ends) * np.array([-1, 1])))


def term_axes(model: "SplineEstimator") -> list[TermAxis]:
    state = model._fitted
    sample = state.fit.sample
    parts = zip(sample.design.blocks, state.schema.covariates, sample.points.T, strict=True)
    return [TermAxis(j, *part) for j, part in enumerate(parts)]


def find_axis(model: "SplineEstimator", term: str | int | None) -> TermAxis:
    """The term with this label, column name or position; by default the first."""
    axes = term_axes(model)
    for axis in axes:
        if term is None or term in (axis.block.label, axis.covariate.name, axis.index):
            return axis
    known = ", ".join(repr(axis.block.label) for axis in axes)
    raise ValueError(f"term must be a column's name, a term's position or one of {known}, not {term!r}.")


def held_fixed(model: "SplineEstimator", axis: TermAxis) -> str:
    """The values at which a slice along `axis` holds the other terms."""
    typical = effects.typical_point(model._fitted.fit.sample)
    others = [other for other in term_axes(model) if other.index != axis.index]
    listed = ", ".join(f"{other.name} = {other.describe(typical[other.index])}" for other in others[:6])
    return listed + (", …" if len(others) > 6 else "")
