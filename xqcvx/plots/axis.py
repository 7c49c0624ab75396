"""A term's covariate as an x axis: numbers, dates, seasons or factor levels."""

import calendar
from dataclasses import dataclass

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes

from xqcvx._types import Array
from xqcvx.basis.cyclic import named_period
from xqcvx.basis.margins import Cycle, Levels, Margin, SplineMargin, in_gaps
from xqcvx.data.schema import Covariate
from xqcvx.fitted.model import FittedModel
from xqcvx.models.base import Fit
from xqcvx.plots import style

_MOST_TICKS = 30
_MONTH_STARTS = np.cumsum([0, 31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])


@dataclass(frozen=True)
class TermAxis:
    """One margin of the term `label`; `index` is its column of the points, and `gaps` its unrecorded stretches."""

    index: int
    label: str
    margin: Margin
    covariate: Covariate
    gaps: Array

    @property
    def is_discrete(self) -> bool:
        return isinstance(self.margin, Levels)

    @property
    def is_cyclic(self) -> bool:
        return isinstance(self.margin, Cycle)

    @property
    def span(self) -> float:
        """The range or the period, in the covariate's units."""
        return self.margin.span if isinstance(self.margin, SplineMargin) else 1.0

    @property
    def _season(self) -> str | None:
        """The named cycle of a date column."""
        return named_period(self.margin) or "cycle" if self.is_cyclic and self.covariate.kind == "date" else None

    @property
    def name(self) -> str:
        words = {"year": "time of year", "week": "day of the week", "day": "hour of the day", "cycle": "days in cycle"}
        return style.short(self.covariate.name, 38) + (f" ({words[self._season]})" if self._season else "")

    def position(self, unit: Array) -> Array:
        """Where places along the term are drawn."""
        if self.is_discrete:
            return unit
        values = self.margin.from_unit(unit)
        if self.covariate.kind == "date" and not self.is_cyclic:
            return values + dates.date2num(np.datetime64("1970-01-01"))
        return 24 * values if self._season == "day" else values

    def unrecorded(self, unit: Array) -> Array:
        return in_gaps(unit, self.gaps)

    def grid(self, n_points: int) -> Array:
        """Places along the margin, less any in a long stretch without data."""
        unit = self.margin.grid(n_points)
        return unit[~self.unrecorded(unit)]

    def describe(self, unit: float) -> str:
        """One place along the term, in words."""
        if self._season == "year":
            return f"{(np.datetime64('1970-01-01') + int(unit * 365)).item():%d %b}".lstrip("0")
        if self._season == "week":
            return calendar.day_abbr[(3 + int(7 * unit)) % 7]
        if self._season:
            return f"{self.position(np.array(unit)):.3g}"
        value = self.covariate.decode(self.margin.from_unit(np.array([unit])))[0]
        if self.covariate.kind == "number":
            return f"{value:.6g}"
        if self.covariate.kind == "date":
            return str(value)[: 10 if self.span > 60 else 16].replace("T", " ").removesuffix(" 00:00")
        return style.short(value, 24)

    def decorate(self, ax: Axes) -> None:
        style.label(ax, x=self.name)
        if self.is_discrete:
            ticks = np.arange(0, self.margin.size, -(-self.margin.size // _MOST_TICKS))
            names = [self.describe(float(tick)) for tick in ticks]
            crowded = len(names) * (max(map(len, names)) + 1) > 50
            ax.set_xticks(ticks, names, rotation=45 * crowded, ha="right" if crowded else "center", **style.TEXT)
            ax.set_xlim(-0.6, self.margin.size - 0.4)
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
            wraps = self.unrecorded(np.zeros(1))[0]
            ends = np.array([self.gaps[0, 1], self.gaps[-1, 0]] if wraps else [0.0, 1.0])
            ax.set_xlim(*self.position(ends + 0.015 * np.ptp(ends) * np.array([-1, 1])))


def term_axes(model: FittedModel[Fit]) -> list[TermAxis]:
    parts = zip(
        model.design.margin_labels, model.design.margins, model.schema.covariates, model.support.gaps, strict=True
    )
    return [TermAxis(j, *part) for j, part in enumerate(parts)]


def find_axis(model: FittedModel[Fit], term: str | int | None) -> TermAxis:
    """The term with this label, column name or position; by default the first."""
    axes, labels = term_axes(model), [block.label for block in model.design.blocks]
    for axis in axes:
        if term is None or term in (axis.label, axis.covariate.name, labels.index(axis.label)):
            return axis
    known = ", ".join(map(repr, labels))
    raise ValueError(f"term must be a column's name, a term's position or one of {known}, not {term!r}.")


def held_fixed(model: FittedModel[Fit], axis: TermAxis) -> str:
    """The values at which a slice along `axis` holds the other terms."""
    others = [other for other in term_axes(model) if other.index != axis.index]
    listed = ", ".join(f"{other.name} = {other.describe(model.support.typical[other.index])}" for other in others[:6])
    return listed + (", …" if len(others) > 6 else "")
