"""Each term's effect."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from xqcvx._types import Array
from xqcvx.fitted import effects
from xqcvx.fitted.bands import BandOptions
from xqcvx.fitted.model import FittedModel
from xqcvx.models.base import Fit
from xqcvx.plots import style
from xqcvx.plots.axis import TermAxis, held_fixed, margin_axes, partners
from xqcvx.plots.curves import band_name, draw_along
from xqcvx.plots.maps import describe_width, draw_pair


def plot_partial_effects(
    model: FittedModel[Fit],
    *,
    confidence: float = 0.95,
    simultaneous: bool = False,
    method: str = "plugin",
    n_points: int = 100,
    figure: Figure | None = None,
    n_jobs: int | None = None,
) -> Figure:
    """A panel for each term of the model, all on one scale so that their sizes compare."""
    if not model.schema.has_covariates:
        raise ValueError("The model has no covariate, so it has no effects to draw; use plot().")
    tables = effects.partial_effects(model, BandOptions(confidence, simultaneous, method, n_jobs=n_jobs), n_points)
    return draw_effects(model, tables, band_name(confidence, simultaneous), n_points, figure)


def draw_effects(
    model: FittedModel[Fit], tables: Mapping[str, Any], band: str, n_points: int, figure: Figure | None
) -> Figure:
    blocks = model.design.blocks
    results = {j: tables[block.label][list(effects.RESULTS)].to_numpy().T for j, block in enumerate(blocks)}
    shown = [j for j, block in enumerate(blocks) if block.size] or [0]
    curves = {}
    for j in (j for j in shown if len(blocks[j].margins) == 1):
        axis = margin_axes(model)[model.design.margins_of(j)[0]]
        unit = axis.margin.grid(n_points)
        recorded = ~axis.unrecorded(unit)
        curves[j] = axis, unit[recorded], results[j][:, recorded]
    drawn = [values for *_, values in curves.values()] or [np.zeros((3, 1))]
    widths = style.finite(np.zeros(1), *(values[2] - values[1] for values in drawn))
    core = style.finite(np.median(widths) * np.array([-0.5, 0.5]), *(values[0] for values in drawn))
    limits = style.view_limits(core, style.finite(*drawn), 0.6)

    figure, axes = style.panels(figure, len(shown))
    name = f"effect on {model.response.name}"
    for ax, j in zip(axes, shown, strict=True):
        if j in curves:
            ax.set_ylim(limits)
            notes = _draw_effect(model, ax, *curves[j])
            style.label(ax, y=name)
        else:
            notes = draw_pair(model, ax, j, n_points, results[j], name, style.DIVERGING)
            notes.append("It includes each column's own effect. " + describe_width(results[j], band))
        style.label(ax, title=blocks[j].label)
        style.footnote(ax, notes)
    figure.suptitle(f"Effects on the {model.level:.10g} quantile, each with its {band}", fontsize="medium")
    return figure


def _draw_effect(model: FittedModel[Fit], ax: Axes, axis: TermAxis, unit: Array, values: Array) -> list[str]:
    ax.axhline(0.0, color=style.GREY, linewidth=0.8)
    notes = draw_along(ax, axis, unit, values)
    if others := partners(model, axis):
        notes.insert(0, f"At {held_fixed(model, axis)}. Its shape changes with {others}.")
    if not axis.is_discrete:
        seen = model.fit.sample.points[:, axis.index]
        rug = axis.position(np.unique(np.quantile(seen, np.linspace(0, 1, 101), method="nearest")))
        ax.vlines(rug, 0, 0.02, color=style.GREY, linewidth=0.6, transform=ax.get_xaxis_transform())
    axis.decorate(ax)
    return notes
