"""The fitted curves over the data, and each term's effect."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from xqcvx._types import Array
from xqcvx.estimators import effects
from xqcvx.estimators.assembly import check_count
from xqcvx.estimators.base import BandOptions, SplineEstimator
from xqcvx.plots import style
from xqcvx.plots.axis import TermAxis, find_axis, held_fixed, term_axes

_DRAWN_IN_FULL = 50_000
_CELLS, _ROWS_IN_CELL = 300, 4

_ADJUSTED = " Dots are not measured values: each is this curve plus the row's distance from its own quantile."


def plot_fit(
    model: SplineEstimator,
    ax: Axes | None = None,
    *,
    term: str | int | None = None,
    confidence: float = 0.95,
    simultaneous: bool = False,
    method: str = "plugin",
    quantiles: Sequence[float] | None = None,
    data: bool = True,
    n_points: int = 200,
    n_boot: int = 200,
    random_state: Any = 0,
) -> Axes:
    """The data, and the curve with its band at the model's level or at each of `quantiles`.

    With several terms the curve is a slice: `term` (a label, a column or a position) varies and the others
    stay at typical values. Each row is then drawn at its own distance from the curve.
    """
    axis = find_axis(model, term)
    sample, options = model._fitted.fit.sample, BandOptions(confidence, simultaneous, method, n_boot, random_state)
    unit = effects.term_grid(sample, axis.index, check_count(n_points, "n_points", 2))
    unit = unit[~axis.unrecorded(unit)]
    points = effects.slice_points(sample, axis.index, unit)
    levels = [model._fitted.level] if quantiles is None else sorted(set(model._levels(quantiles)))
    bands = [model._band(points, model._target(level), options) for level in levels]
    curves = dict(zip(levels, uncrossed(np.array([[b.estimate, b.lower, b.upper] for b in bands])), strict=True))
    ax = style.new_axes(ax)
    draw_fit(model, ax, axis, unit, curves, band_name(confidence, simultaneous), data)
    return ax


def band_name(confidence: float, simultaneous: bool) -> str:
    return f"{style.percent(confidence)} {'simultaneous' if simultaneous else 'pointwise'} band"


def uncrossed(values: Array) -> Array:
    """Sort along the first axis, which holds rising levels, and leave each NaN in its place."""
    result = np.moveaxis(values, 0, -1).copy()
    ordered = np.sort(result, axis=-1)
    result[~np.isnan(result)] = ordered[~np.isnan(ordered)]
    return np.moveaxis(result, -1, 0)


def draw_fit(
    model: SplineEstimator,
    ax: Axes,
    axis: TermAxis,
    unit: Array,
    curves: Mapping[float, Array],
    band: str,
    data: bool = True,
) -> None:
    """`curves` holds the estimate and both limits at the places `unit`, for each level."""
    state = model._fitted
    is_slice = state.fit.sample.points.shape[1] > 1
    outermost = min(curves, key=lambda level: min(level, 1 - level))
    y, beyond = _rows(model, axis, outermost) if data else (np.zeros(0), np.zeros(0, dtype=bool))
    in_view = y
    if is_slice:
        # A shift can carry the bulk of the rows far past anything observed, which is of no interest.
        seen = state.units.to_user(state.fit.sample.response)
        in_view = np.maximum(y, seen.min()) if outermost >= 0.5 else np.minimum(y, seen.max())
    ax.set_ylim(_limits(style.finite(in_view), np.array(list(curves.values()))))

    notes = []
    if is_slice:
        notes.append(f"At {held_fixed(model, axis)}." + _ADJUSTED * data)
    for j, (level, values) in enumerate(sorted(curves.items(), reverse=True)):
        names = f"{level:.10g} quantile", band if j == len(curves) - 1 else None
        notes += draw_along(ax, axis, unit, values, style.COLOURS[j % len(style.COLOURS)], names, j, len(curves))
    if data:
        side = "above" if outermost >= 0.5 else "below"
        notes += _draw_rows(ax, axis, y, beyond, f"{side} the {outermost:.10g} curve", is_slice)
    axis.decorate(ax)
    style.label(ax, y=state.units.name)
    if not is_slice or axis.index == 0 or len(ax.figure.axes) == 1:
        style.legend_above(ax, 2 if is_slice or len(curves) > 1 else 4)
    style.footnote(ax, list(dict.fromkeys(notes)))


def _limits(y: Array, curves: Array) -> tuple[float, float]:
    """Room for the curves and the bulk of the rows, then for outliers and bands that are not too far out."""

    def middle(values: Array, trim: float) -> Array:
        values = style.finite(values)
        return np.quantile(values, [trim, 1 - trim]) if len(values) else values

    core, reach = np.append(middle(curves[:, 0], 0.03), middle(y, 0.03)), 1.0 if len(y) else 3.0
    low, high = style.view_limits(core, np.append(y, curves), reach)
    if (curves < low).any() or (curves > high).any():
        # The band will not fit anyway, so its widest stretch gets no room.
        rest = style.finite(y, curves[:, 0], *(middle(limit, 0.1) for limit in curves.reshape(-1, curves.shape[2])))
        return style.view_limits(core, rest, reach)
    return low, high


def draw_along(
    ax: Axes,
    axis: TermAxis,
    unit: Array,
    values: Array,
    colour: str = style.BLUE,
    names: tuple[str | None, str | None] = (None, None),
    place: int = 0,
    count: int = 1,
) -> list[str]:
    """One of `count` curves along a term, broken where it is undefined or the cycle has no data."""
    order = np.argsort(unit)
    unit, values = unit[order], np.asarray(values)[:, order]
    undefined = np.isnan(values[0]).mean()
    notes = [f"The curve is undefined on {undefined:.0%} of this axis."] if undefined else []
    breaks = np.flatnonzero(axis.unrecorded((unit[1:] + unit[:-1]) / 2)) + 1
    x, values = np.insert(axis.position(unit), breaks, np.nan), np.insert(values, breaks, np.nan, axis=1)
    if axis.is_discrete:
        x = x + 0.5 * (place - (count - 1) / 2) / count
    return notes + style.draw_band(ax, x, list(values), discrete=axis.is_discrete, colour=colour, names=names)


def _rows(model: SplineEstimator, axis: TermAxis, level: float) -> tuple[Array, Array]:
    """Where to draw each row, and whether it lies beyond the curve."""
    sample, units, target = model._fitted.fit.sample, model._fitted.units, model._target(level)
    distinct, position = np.unique(axis.unit, return_inverse=True)
    on_slice = model._values(effects.slice_points(sample, axis.index, distinct), target)[position]
    if sample.points.shape[1] == 1:
        y, residuals = sample.response, sample.response - on_slice
    else:
        residuals = sample.response - model._values(sample.points, target)
        y = on_slice + residuals
    outwards = np.sign(units.scale) * (1 if level >= 0.5 else -1)
    return units.to_user(y), outwards * residuals > 1e-6


def _draw_rows(ax: Axes, axis: TermAxis, y: Array, beyond: Array, where: str, shifted: bool) -> list[str]:
    (low, high), n = ax.get_ylim(), len(y)
    x = axis.position(axis.unit)
    if axis.is_discrete:
        x = x + 0.6 * (np.arange(n) * 0.6180339887498949 % 1 - 0.5)
    drawn = (y >= low) & (y <= high)
    notes = []
    if n > _DRAWN_IN_FULL:
        drawn[drawn] = _thinned(x[drawn], y[drawn])
        notes.append("Crowded areas are thinned.")
    size, alpha = np.interp(np.log10(n), [2, 3, 4.5], [4.5, 3.2, 1.8]), np.interp(np.log10(n), [2, 4.5], [0.7, 0.3])
    dots: dict[str, Any] = {"linestyle": "", "marker": "o", "markeredgewidth": 0, "rasterized": n > 5000}
    ax.plot(x[drawn & ~beyond], y[drawn & ~beyond], color=style.GREY, markersize=size, alpha=alpha, zorder=1, **dots)
    larger = max(float(size), 3.5 if beyond.sum() < 500 else 0.0)
    ax.plot(x[drawn & beyond], y[drawn & beyond], color=style.ACCENT, markersize=larger, alpha=0.8, zorder=3.5, **dots)
    ax.plot([], [], color=style.GREY, markersize=4, label=f"{n:,} rows" + ", adjusted" * shifted, **dots)
    ax.plot([], [], color=style.ACCENT, markersize=4, label=f"{beyond.sum():,} {where}", **dots)

    for off, edge, marker, side in ((y > high, high, "^", "above"), (y < low, low, "v", "below")):
        if not off.any():
            continue
        for rows, colour in ((off & beyond, style.ACCENT), (off & ~beyond & (not shifted), style.GREY)):
            if rows.any():
                ax.plot(x[rows], np.full(rows.sum(), edge), marker, color=colour, markersize=5, **style.UNCLIPPED)
        furthest = "" if shifted else f" (to {y[off].max() if side == 'above' else y[off].min():.4g})"
        notes.append(f"{off.sum():,} {'row lies' if off.sum() == 1 else 'rows lie'} {side} the axes{furthest}.")
    if missing := np.count_nonzero(np.isnan(y)):
        notes.append(f"{missing:,} rows with no fitted value are not drawn.")
    return notes


def _thinned(x: Array, y: Array) -> Array:
    """Keep a few rows in each small cell of the picture, so that no outlier is lost."""
    column, row = (((v - v.min()) / (np.ptp(v) or 1.0) * (_CELLS - 1)).astype(int) for v in (x, y))
    cells = column * _CELLS + row
    order = np.argsort(cells, kind="stable")
    keep = np.empty(len(x), dtype=bool)
    keep[order] = np.arange(len(x)) - np.searchsorted(cells[order], cells[order]) < _ROWS_IN_CELL
    return keep


def plot_partial_effects(
    model: SplineEstimator,
    *,
    confidence: float = 0.95,
    simultaneous: bool = False,
    method: str = "plugin",
    n_points: int = 100,
    figure: Figure | None = None,
) -> Figure:
    """A panel for each term of `model.partial_effects`, all on one scale so that their sizes compare."""
    tables = model.partial_effects(confidence, simultaneous=simultaneous, method=method, n_points=n_points)
    return draw_effects(model, tables, band_name(confidence, simultaneous), figure)


def draw_effects(model: SplineEstimator, tables: Mapping[str, Any], band: str, figure: Figure | None) -> Figure:
    state, curves = model._fitted, []
    for axis in term_axes(model):
        values = tables[axis.block.label][["estimate", "lower", "upper"]].to_numpy().T
        unit = effects.term_grid(state.fit.sample, axis.index, values.shape[1])
        recorded = ~axis.unrecorded(unit)
        curves.append((axis, unit[recorded], values[:, recorded]))
    widths = style.finite(np.zeros(1), *(values[2] - values[1] for *_, values in curves))
    core = style.finite(np.median(widths) * np.array([-0.5, 0.5]), *(values[0] for *_, values in curves))
    limits = style.view_limits(core, style.finite(*(values for *_, values in curves)), 0.6)

    figure, axes = style.panels(figure, len(curves))
    for ax, (axis, unit, values) in zip(axes, curves, strict=True):
        ax.set_ylim(limits)
        ax.axhline(0.0, color=style.GREY, linewidth=0.8)
        notes = draw_along(ax, axis, unit, values)
        if not axis.is_discrete:
            rug = axis.position(np.unique(np.quantile(axis.unit, np.linspace(0, 1, 101), method="nearest")))
            ax.vlines(rug, 0, 0.02, color=style.GREY, linewidth=0.6, transform=ax.get_xaxis_transform())
        axis.decorate(ax)
        style.label(ax, y=f"effect on {state.units.name}", title=axis.block.label)
        style.footnote(ax, notes)
    figure.suptitle(f"Effects on the {state.level:.10g} quantile, each with its {band}", fontsize="medium")
    return figure
