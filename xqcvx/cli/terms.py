"""The report's sections on terms: their effects, and maps of those that have two columns."""

from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from xqcvx._types import Array
from xqcvx.basis.linear import Linear
from xqcvx.cli.results import Section, png
from xqcvx.fitted import effects
from xqcvx.fitted.bands import BandOptions
from xqcvx.fitted.effects import RESULTS
from xqcvx.fitted.model import FittedModel
from xqcvx.plots import style
from xqcvx.plots.axis import TermAxis, held_fixed, margin_axes, pair_axes, partners
from xqcvx.plots.curves import band_name
from xqcvx.plots.effects import draw_effects
from xqcvx.plots.maps import draw_pair


def _options(args: Namespace) -> BandOptions:
    """A profile covers no difference between two rows, and would take too long for a map."""
    return BandOptions(args.confidence, args.simultaneous, "plugin" if args.band == "profile" else args.band)


def effects_section(model: FittedModel[Any], args: Namespace) -> Section:
    tables = effects.partial_effects(model, _options(args), 100)
    frames: dict[str, list[pd.DataFrame]] = {}
    for j, block in enumerate(model.design.blocks):
        frame = _table(model, j, 100, tables[block.label][list(RESULTS)].to_numpy().T)
        frames.setdefault("effects.csv" if len(block.margins) == 1 else "pair_effects.csv", []).append(frame)
    text = (
        "How the quantile moves with each term while the others stay at typical values, measured from its average "
        "over the rows. Ticks along the bottom mark the percentiles of the data."
    )
    figure = draw_effects(model, tables, band_name(args.confidence, args.simultaneous), 100, Figure())
    trends = []
    for j, block in enumerate(model.design.blocks):
        if isinstance(block.term, Linear):
            axis = margin_axes(model)[model.design.margins_of(j)[0]]
            varies = partners(model, axis) or (model.fit.zero_of_product is not None and held_fixed(model, axis))
            where = f" That is at {held_fixed(model, axis)}, and differs elsewhere." if varies else ""
            trends.append(_trend(block.label, tables[block.label], args) + where)
    files = {name: pd.concat(parts) for name, parts in frames.items()}
    return Section("Effect of each term", [text, *trends], png(figure), files=files, printed=trends)


def maps_section(model: FittedModel[Any], args: Namespace) -> Section | None:
    terms = [j for j, block in enumerate(model.design.blocks) if len(block.margins) == 2]
    if not terms:
        return None
    options, band = (
        _options(args),
        band_name(args.confidence, args.simultaneous),
    )
    is_map = [not pair_axes(model, j)[1].is_discrete for j in terms]
    figure, axes = style.panels(Figure(), len(terms) + sum(is_map))
    name, frames, panels = f"{model.level:.10g} quantile of {model.response.name}", [], iter(axes)
    for j, has_width in sorted(zip(terms, is_map, strict=True), key=lambda pair: not pair[1]):
        values, held = (
            effects.term_band(model, j, 100, model.target(), options),
            held_fixed(model, *pair_axes(model, j)),
        )
        frames.append(_table(model, j, 100, values))
        drawings = [(values, name, style.SEQUENTIAL), (values[2:] - values[1:2], f"width of its {band}", style.SHADES)]
        for drawn, title, colours in drawings[: 1 + has_width]:
            ax = next(panels)
            notes = draw_pair(model, ax, j, 100, drawn, title, colours)
            style.label(ax, title=model.design.blocks[j].label)
            style.footnote(ax, [f"At {held}."] * bool(held) + notes)
    text = "The quantile over each pair of covariates that interact, with any others at typical values."
    return Section("Maps", [text], png(figure, 150), files={"maps.csv": pd.concat(frames)})


def _table(model: FittedModel[Any], term: int, n_points: int, values: Array) -> pd.DataFrame:
    """A term's grid and the results on it, less the places in a part of a cycle with no data."""
    grid, axes = (
        effects.term_grid(model, term, n_points),
        [margin_axes(model)[j] for j in model.design.margins_of(term)],
    )
    places = {name: _values(axis, unit) for name, axis, unit in zip(("value", "value_2"), axes, grid.T, strict=False)}
    table = pd.DataFrame({"term": axes[0].label} | places | dict(zip(RESULTS, values, strict=True)))
    return table[~np.any([axis.unrecorded(unit) for axis, unit in zip(axes, grid.T, strict=True)], axis=0)]


def _values(axis: TermAxis, unit: Array) -> pd.Series:
    values = axis.span * unit if axis.is_cyclic else axis.covariate.decode(axis.margin.from_unit(unit))
    return pd.Series(values).astype(object)


def _trend(label: str, table: pd.DataFrame, args: Namespace) -> str:
    """A straight effect's mean slope. Both its ends lie on one line through zero, so their limits subtract."""
    first, last = table.iloc[0], table.iloc[-1]
    span, unit = last.iloc[0] - first.iloc[0], "unit"
    if isinstance(span, pd.Timedelta):
        span, unit = span / pd.Timedelta(days=3652.425), "decade"
    slope, low, high = (
        (last[a] - first[b]) / span for a, b in (("estimate", "estimate"), ("lower", "upper"), ("upper", "lower"))
    )
    return (
        f"Along {label} the quantile changes by {slope:.3g} per {unit} "
        f"({style.percent(args.confidence)} interval {low:.3g} to {high:.3g})."
    )
