"""Terms of two columns: a map for a surface, and a curve for each level."""

import re
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from scipy.interpolate import RegularGridInterpolator

from xqcvx._types import Array
from xqcvx.data.arrays import distinct_rows
from xqcvx.fitted import effects
from xqcvx.fitted.model import FittedModel
from xqcvx.models.base import Fit
from xqcvx.plots import style
from xqcvx.plots.axis import TermAxis, pair_axes

_MOST_SITES, _MOST_NAMED_LEVELS = 400, 10
_PIXELS = 300
_BEYOND_HULL = 0.03  # of each covariate's range
_LONGITUDE, _LATITUDE = re.compile(r"lon(g|gitude)?|lng", re.I), re.compile(r"lat(itude)?", re.I)


def draw_pair(
    model: FittedModel[Fit], ax: Axes, term: int, n_points: int, values: Array, name: str, colours: str
) -> list[str]:
    """`values` holds an estimate, and perhaps its limits, on the term's grid. Returns notes for the reader."""
    first, second = pair_axes(model, term)
    grid = effects.term_grid(model, term, n_points)
    grid = grid.reshape(-1, len(np.unique(grid[:, 1])), 2)
    values = values.reshape(len(values), *grid.shape[:2])
    if second.is_discrete:
        return _draw_levels(model, ax, first, second, grid[:, 0, 0], values, name)
    return _draw_map(model, ax, first, second, grid, values[0], name, colours)


def _draw_map(
    model: FittedModel[Fit], ax: Axes, x: TermAxis, y: TermAxis, grid: Array, values: Array, name: str, colours: str
) -> list[str]:
    # A finer grid keeps the edge of the blank part straight.
    coarse = grid[:, 0, 0], grid[0, :, 1]
    grid = np.stack(np.meshgrid(*[np.linspace(0, 1, _PIXELS)] * 2, indexing="ij"), axis=-1)
    values = RegularGridInterpolator(coarse, np.where(np.isfinite(values), values, np.nan))(grid)
    blank = effects.unsupported(model, (x.index, y.index), grid.reshape(-1, 2), _BEYOND_HULL).reshape(values.shape)
    shown = np.ma.masked_invalid(np.where(blank, np.nan, values))
    if not shown.count():
        style.empty(ax, "The result is undefined wherever there are data.")
        return []
    low, high = np.quantile(shown.compressed(), [0.002, 0.9 if colours == style.SHADES else 0.998])
    if colours == style.DIVERGING:
        high = max(-low, high)
        low = -high
    levels = MaxNLocator(10, steps=[1, 2, 2.5, 5, 10]).tick_values(
        low, high if high > low else low + 1e-9 * (1 + abs(low))
    )
    beyond = shown.min() < levels[0], shown.max() > levels[-1]
    extend = ("neither", "max", "min", "both")[2 * beyond[0] + beyond[1]]
    places = x.position(grid[..., 0]), y.position(grid[..., 1])
    filled = ax.contourf(*places, shown, levels, cmap=colours, extend=extend)
    ax.contour(*places, shown, levels, colors="white", linewidths=0.4, alpha=0.6, linestyles="solid")
    ax.figure.colorbar(filled, cax=ax.inset_axes((1.03, 0.0, 0.04, 1.0))).set_label(style.short(name), **style.TEXT)
    notes = ["Blank where there are no data."] if blank.any() else []
    notes += ["Blank where the result is undefined."] if np.isnan(values[~blank]).any() else []
    if model.fit.training is not None:
        sites = distinct_rows(model.fit.sample.points[:, [x.index, y.index]])[0]
        if len(sites) <= _MOST_SITES:
            marks: dict[str, Any] = {
                "markersize": 3.5,
                "markerfacecolor": "white",
                "markeredgecolor": style.INK,
                "markeredgewidth": 0.7,
            }
            ax.plot(x.position(sites[:, 0]), y.position(sites[:, 1]), "o", **marks, **style.UNCLIPPED)
            notes.append(f"Dots mark the {len(sites)} places with data.")
    x.decorate(ax)
    y.decorate(ax, vertical=True)
    ax.set(xlim=(places[0].min(), places[0].max()), ylim=(places[1].min(), places[1].max()))
    if (
        _LONGITUDE.fullmatch(x.covariate.name)
        and _LATITUDE.fullmatch(y.covariate.name)
        and np.abs(places[1]).max() < 85
    ):
        ax.set_aspect(1 / np.cos(np.radians(places[1].mean())))
    return notes


def _draw_levels(
    model: FittedModel[Fit], ax: Axes, x: TermAxis, by: TermAxis, unit: Array, values: Array, name: str
) -> list[str]:
    """Each level's curve runs as far as its rows do."""
    count = by.margin.size
    blank = np.repeat(x.unrecorded(unit)[:, None], count, axis=1)
    if model.fit.training is not None and not x.is_cyclic:
        points = model.fit.sample.points
        for level in range(count):
            seen, step = points[points[:, by.index] == level, x.index], unit[1] - unit[0]
            blank[:, level] |= (unit < seen.min() - step) | (unit > seen.max() + step)
    values = np.where(blank, np.nan, values)
    ax.set_ylim(style.view_limits(values[0], values, 0.3))
    has_bands = count <= len(style.COLOURS)
    for level in range(count):
        colour = style.COLOURS[level % len(style.COLOURS)] if count <= _MOST_NAMED_LEVELS else style.BLUE
        dashes = "--" if len(style.COLOURS) <= level < count <= _MOST_NAMED_LEVELS else "-"
        label = f"{by.name} = {by.describe(level)}"
        ax.plot(x.position(unit), values[0, :, level], dashes, color=colour, linewidth=1.6, label=label)
        if has_bands:
            ax.fill_between(x.position(unit), *values[1:, :, level], color=colour, alpha=0.13, linewidth=0)
    x.decorate(ax)
    style.label(ax, y=name)
    if count > _MOST_NAMED_LEVELS:
        return [f"One curve for each of the {count} levels of {by.name}; their bands are not drawn."]
    style.legend(ax, 1 + (count > 4))
    return [] if has_bands else ["The bands are not drawn."]


def describe_width(values: Array, band: str) -> str:
    widths = style.finite(values[2] - values[1])
    return f"The {band} is typically {np.median(widths):.3g} wide." if len(widths) else ""
