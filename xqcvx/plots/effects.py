"""Each term's effect."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from xqcvx.fitted import effects
from xqcvx.fitted.bands import BandOptions
from xqcvx.fitted.model import FittedModel
from xqcvx.models.base import Fit
from xqcvx.plots import style
from xqcvx.plots.axis import term_axes
from xqcvx.plots.curves import band_name, draw_along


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
    tables = effects.partial_effects(model, BandOptions(confidence, simultaneous, method, n_jobs=n_jobs), n_points)
    return draw_effects(model, tables, band_name(confidence, simultaneous), figure)


def draw_effects(model: FittedModel[Fit], tables: Mapping[str, Any], band: str, figure: Figure | None) -> Figure:
    curves = []
    for axis in term_axes(model):
        values = tables[axis.label][["estimate", "lower", "upper"]].to_numpy().T
        unit = axis.margin.grid(values.shape[1])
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
            seen = model.fit.sample.points[:, axis.index]
            rug = axis.position(np.unique(np.quantile(seen, np.linspace(0, 1, 101), method="nearest")))
            ax.vlines(rug, 0, 0.02, color=style.GREY, linewidth=0.6, transform=ax.get_xaxis_transform())
        axis.decorate(ax)
        style.label(ax, y=f"effect on {model.response.name}", title=axis.label)
        style.footnote(ax, notes)
    figure.suptitle(f"Effects on the {model.level:.10g} quantile, each with its {band}", fontsize="medium")
    return figure
