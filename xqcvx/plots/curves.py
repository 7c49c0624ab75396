"""The fitted curves over the data."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from xqcvx._sequences import golden
from xqcvx._types import Array
from xqcvx.data.checks import check_count, check_levels
from xqcvx.fitted import bands, effects
from xqcvx.fitted.bands import BandOptions
from xqcvx.fitted.model import FittedModel, uncrossed
from xqcvx.models.base import Fit
from xqcvx.plots import style
from xqcvx.plots.axis import TermAxis, axes_in_use, find_axis, find_term, held_fixed, pair_axes, partners
from xqcvx.plots.maps import describe_width, draw_pair
from xqcvx.plots.return_levels import plot_return_levels

_DRAWN_IN_FULL = 50_000
_CELLS, _ROWS_IN_CELL = 300, 4

_RESCALED = "Dots are not measured values: each is this curve times the row's ratio to its own quantile."
_ADJUSTED = "Dots are not measured values: each is this curve plus the row's distance from its own quantile."


def plot_fit(
    model: FittedModel[Fit],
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
    n_jobs: int | None = None,
) -> Axes:
    """The data, and the curve with its band at the model's level or at each of `quantiles`.

    With several terms the curve is a slice: `term` (a label, a column or a position) varies and the others
    stay at typical values. Each row is then drawn at its own distance from the curve.
    """
    options = BandOptions(confidence, simultaneous, method, n_boot, random_state, n_jobs)
    n_points = check_count(n_points, "n_points", 2)
    levels = [model.level] if quantiles is None else sorted(set(check_levels(quantiles)))
    if not model.schema.has_covariates:
        return plot_return_levels(model, ax, options, levels)
    axis = find_axis(model, term)
    if (pair := find_term(model, term)) is not None and len(model.design.margins_of(pair)) == 2:
        return _plot_pair(model, ax, pair, n_points, levels, options)
    return plot_slice(model, ax, axis, n_points, levels, options, data)


def plot_slice(
    model: FittedModel[Fit],
    ax: Axes | None,
    axis: TermAxis,
    n_points: int,
    levels: Sequence[float],
    options: BandOptions,
    data: bool = True,
) -> Axes:
    unit = axis.grid(n_points)
    points = effects.slice_points(model, [axis.index], unit)
    found = [bands.band(model, points, model.target(level), options) for level in levels]
    curves = dict(zip(levels, uncrossed(np.array([[b.estimate, b.lower, b.upper] for b in found])), strict=True))
    ax = style.new_axes(ax)
    draw_fit(model, ax, axis, unit, curves, band_name(options.confidence, options.simultaneous), data, found[0].method)
    return ax


def _plot_pair(
    model: FittedModel[Fit], ax: Axes | None, term: int, n_points: int, levels: list[float], options: BandOptions
) -> Axes:
    if len(levels) > 1:
        raise ValueError("A term of two columns is drawn at one level; pass one in quantiles, or a column as term.")
    values, ax = effects.term_band(model, term, n_points, model.target(levels[0]), options), style.new_axes(ax)
    name = f"{levels[0]:.10g} quantile of {model.response.name}"
    notes = draw_pair(model, ax, term, n_points, values, name, style.SEQUENTIAL)
    held, width = (
        held_fixed(model, *pair_axes(model, term)),
        describe_width(values, band_name(options.confidence, options.simultaneous)),
    )
    limited = [constraint_note(model, options.method)] if model.fit.n_constraints else []
    style.footnote(ax, [f"At {held}."] * bool(held) + notes + [width] + limited)
    return ax


def band_name(confidence: float, simultaneous: bool) -> str:
    return f"{style.percent(confidence)} {'simultaneous' if simultaneous else 'pointwise'} band"


def constraint_note(model: FittedModel[Fit], method: str) -> str:
    allows, binding = bands.about_constraints(model.fit, method)
    listed = ", ".join(f"constraint {number}" for number in binding) or "none"
    return f"The band {'allows' if allows else 'does not allow'} for the constraints. Binding: {listed}."


def draw_fit(
    model: FittedModel[Fit],
    ax: Axes,
    axis: TermAxis,
    unit: Array,
    curves: Mapping[float, Array],
    band: str,
    data: bool = True,
    method: str = "plugin",
) -> None:
    """`curves` holds the estimate and both limits at the places `unit`, for each level. `method` made the band."""
    is_slice, data = bool(held_fixed(model, axis)), data and model.fit.training is not None
    outermost = min(curves, key=lambda level: min(level, 1 - level))
    y, beyond = _rows(model, axis, outermost) if data else (np.zeros(0), np.zeros(0, dtype=bool))
    in_view = y
    if is_slice and data:
        # A shift can carry the bulk of the rows far past anything observed, which is of no interest.
        seen = model.response.to_user(model.fit.sample.response)
        in_view = np.maximum(y, seen.min()) if outermost >= 0.5 else np.minimum(y, seen.max())
    ax.set_ylim(_limits(style.finite(in_view), np.array(list(curves.values()))))

    notes = []
    if is_slice:
        notes.append(f"At {held_fixed(model, axis)}.")
        notes += [f"Its shape changes with {others}."] if (others := partners(model, axis)) else []
        notes += [_ADJUSTED if model.fit.zero_of_product is None else _RESCALED] * data
    if model.fit.n_constraints and band:
        notes.append(constraint_note(model, method))
    if not model.design.in_use[axis.index]:
        notes.append(f"The model left {axis.name} out.")
    for j, (level, values) in enumerate(sorted(curves.items(), reverse=True)):
        names = f"{level:.10g} quantile", band if j == len(curves) - 1 else None
        notes += draw_along(ax, axis, unit, values, style.COLOURS[j % len(style.COLOURS)], names, j, len(curves))
    if data:
        side = "above" if outermost >= 0.5 else "below"
        notes += _draw_rows(
            ax, axis, model.fit.sample.points[:, axis.index], y, beyond, f"{side} the {outermost:.10g} curve", is_slice
        )
    axis.decorate(ax)
    style.label(ax, y=model.response.name)
    if not is_slice or axis.index == axes_in_use(model)[0].index or len(ax.figure.axes) == 1:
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


def _rows(model: FittedModel[Fit], axis: TermAxis, level: float) -> tuple[Array, Array]:
    """Where to draw each row, and whether it lies beyond the curve."""
    sample, response, target = model.fit.sample, model.response, model.target(level)
    distinct, position = np.unique(sample.points[:, axis.index], return_inverse=True)
    on_slice = model.values(effects.slice_points(model, [axis.index], distinct), target)[position]
    if not held_fixed(model, axis):
        y, residuals = sample.response, sample.response - on_slice
    else:
        residuals = sample.response - model.values(sample.points, target)
        y = on_slice + residuals
        if (zero := model.fit.zero_of_product) is not None:
            own = sample.response - residuals - zero
            y = on_slice + residuals * np.divide(on_slice - zero, own, out=np.ones(len(y)), where=np.abs(own) > 1e-9)
    outwards = np.sign(response.scale) * (1 if level >= 0.5 else -1)
    return response.to_user(y), outwards * residuals > 1e-6


def _draw_rows(ax: Axes, axis: TermAxis, unit: Array, y: Array, beyond: Array, where: str, shifted: bool) -> list[str]:
    (low, high), n = ax.get_ylim(), len(y)
    x = axis.position(unit)
    if axis.is_discrete:
        x = x + 0.6 * (golden(np.arange(n)) - 0.5)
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
