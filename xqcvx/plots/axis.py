"""A term's covariate as an axis: numbers, dates, seasons or factor levels."""

import calendar
from dataclasses import dataclass

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.ticker import Formatter, MaxNLocator

from xqcvx._types import Array
from xqcvx.basis.cyclic import named_period
from xqcvx.basis.margins import Cycle, Interval, Levels, Margin, SplineMargin, in_gaps
from xqcvx.basis.warp import Warp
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
    def warp(self) -> Warp | None:
        return self.margin.warp if isinstance(self.margin, Interval) else None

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

    def decorate(self, ax: Axes, vertical: bool = False) -> None:
        """Label the x axis, or else the y axis, of a plot along this margin."""
        style.label(ax, **{"y" if vertical else "x": self.name})
        axis, set_limits = (ax.yaxis, ax.set_ylim) if vertical else (ax.xaxis, ax.set_xlim)
        if self.is_discrete:
            ticks = np.arange(0, self.margin.size, -(-self.margin.size // _MOST_TICKS))
            names = [self.describe(float(tick)) for tick in ticks]
            crowded = len(names) * (max(map(len, names)) + 1) > 50
            axis.set_ticks(ticks, names, rotation=45 * crowded, ha="right" if crowded else "center", **style.TEXT)
            set_limits(-0.6, self.margin.size - 0.4)
            return
        if self._season == "year":
            axis.set_ticks(_MONTH_STARTS, [""] * 13)
            axis.set_ticks(_MONTH_STARTS[:-1] + 15, calendar.month_abbr[1:], minor=True)
            axis.set_tick_params(which="minor", length=0, pad=6)
        elif self._season == "week":
            axis.set_ticks(range(8), [calendar.day_abbr[(3 + day) % 7] for day in range(8)])  # 1970 began on a Thursday
        elif self._season == "day":
            axis.set_ticks(range(0, 25, 3))
        elif self.covariate.kind == "date" and not self.is_cyclic:
            locator = dates.AutoDateLocator(maxticks=8)
            axis.set_major_locator(locator)
            axis.set_major_formatter(dates.ConciseDateFormatter(locator))
        elif self.warp:
            # The axis is spread as the model spreads the covariate.
            (ax.set_yscale if vertical else ax.set_xscale)(
                "function", functions=(self.warp.to_unit, self.warp.from_unit)
            )
            axis.set_ticks(_round_ticks(self.warp))
            axis.set_major_formatter(lambda value, _: Formatter.fix_minus(f"{value:,.10g}"))
        elif not vertical and len(f"{self.margin.from_unit(np.zeros(1))[0]:.0f}") > 3:
            axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))  # long labels
        wraps = self.unrecorded(np.zeros(1))[0]
        ends = np.array([self.gaps[0, 1], self.gaps[-1, 0]] if wraps else [0.0, 1.0])
        set_limits(*self.position(ends + 0.015 * np.ptp(ends) * np.array([-1, 1])))


def _round_ticks(warp: Warp) -> list[float]:
    """The roundest value in each of several even stretches of a warped axis."""
    ticks = []
    for low, high in warp.from_unit(np.clip(np.linspace(0, 1, 7)[:, None] + [-0.045, 0.045], 0, 1)):
        top = int(np.ceil(np.log10(max(abs(low), abs(high), 1e-300))))
        steps = (factor * 10.0**power for power in range(top, top - 16, -1) for factor in (1, 0.5, 0.2))
        ticks.append(next((tick for step in steps if (tick := np.ceil(low / step) * step) <= high), low) + 0.0)
    return ticks


def margin_axes(model: FittedModel[Fit]) -> list[TermAxis]:
    parts = zip(
        model.design.margin_labels, model.design.margins, model.schema.covariates, model.support.gaps, strict=True
    )
    return [TermAxis(j, *part) for j, part in enumerate(parts)]


def term_axes(model: FittedModel[Fit]) -> list[TermAxis]:
    """One for each term of one column, and for each further column that pairs bring in."""
    return [axis for axis, leader in zip(margin_axes(model), model.leaders, strict=True) if axis.index == leader]


def axes_in_use(model: FittedModel[Fit]) -> list[TermAxis]:
    """Less the columns that were left out, unless all were."""
    axes = term_axes(model)
    return [axis for axis in axes if model.design.in_use[axis.index]] or axes[:1]


def pair_axes(model: FittedModel[Fit], term: int) -> tuple[TermAxis, TermAxis]:
    first, second = (margin_axes(model)[j] for j in model.design.margins_of(term))
    return first, second


def find_term(model: FittedModel[Fit], term: str | int | None) -> int | None:
    """The term with this label or position; by default the first in use. None for anything else."""
    for j, block in enumerate(model.design.blocks):
        if term in (block.label, j) or (term is None and block.size):
            return j
    return None


def find_axis(model: FittedModel[Fit], term: str | int | None) -> TermAxis:
    """Of the column with this name, or the first of the term with this label or position."""
    if (found := find_term(model, term)) is not None:
        return margin_axes(model)[model.leaders[model.design.margins_of(found)[0]]]
    for axis in term_axes(model):
        if term in (None, axis.covariate.name):
            return axis
    known = ", ".join(repr(block.label) for block in model.design.blocks)
    raise ValueError(f"term must be a column's name, a term's position or one of {known}, not {term!r}.")


def partners(model: FittedModel[Fit], axis: TermAxis) -> str:
    """The names of the covariates that share a term of two columns with this one, if any."""
    leaders, axes, names = model.leaders, margin_axes(model), []
    for margins in map(model.design.margins_of, range(len(model.design.blocks))):
        if leaders[axis.index] in (leaders[j] for j in margins):
            names += [axes[j].name for j in margins if leaders[j] != leaders[axis.index]]
    return " and ".join(dict.fromkeys(names))


def held_fixed(model: FittedModel[Fit], *varying: TermAxis) -> str:
    """The values at which a slice along these axes holds the others, if there are any."""
    moving = {model.leaders[axis.index] for axis in varying}
    others = [axis for axis in term_axes(model) if axis.index not in moving and model.design.in_use[axis.index]]
    listed = ", ".join(f"{other.name} = {other.describe(model.support.typical[other.index])}" for other in others[:6])
    return listed + (", …" if len(others) > 6 else "")
