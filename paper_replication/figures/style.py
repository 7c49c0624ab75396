"""Colours, panels and axes that the figures share."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

# The Okabe-Ito palette, which colour-blind readers can tell apart.
COLOURS = {
    "PSE-I": "#0072B2",
    "PSE-E": "#D55E00",
    "PSE-Ep": "#0072B2",
    "FNS-I": "#CC79A7",
    "FNS-E": "#CC79A7",
    "KSE-I": "#E69F00",
    "KSE-E": "#E69F00",
    "TailSpline": "#009E73",
}
SIZE_COLOURS = {200: "#E69F00", 600: "#CC79A7", 1000: "#0072B2"}
_DASHES = {"centred": "--", "oracle": ":", "CV": "-."}


def panels(title: str, rows: int, columns: int, size: tuple[float, float] = (4.0, 3.1), **sharing: object) -> tuple:
    """A figure and its two-dimensional array of axes; `size` is one panel's, in inches."""
    figure = Figure(figsize=(max(size[0] * columns, 8), size[1] * rows + 0.9), layout="constrained")
    figure.suptitle(title)
    axes = figure.subplots(rows, columns, squeeze=False, **sharing)
    for ax in axes.flat:
        ax.grid(alpha=0.25)
    return figure, axes


def shared_legend(figure: Figure, axes: Sequence[Axes], columns: int = 6) -> None:
    entries = {label: handle for ax in axes for handle, label in zip(*ax.get_legend_handles_labels(), strict=True)}
    figure.legend(entries.values(), entries, loc="outside lower center", ncols=columns, frameon=False)


def method_style(method: str) -> dict[str, object]:
    family, _, variant = method.partition(" ")
    line = {"linestyle": _DASHES[variant], "linewidth": 1.1} if variant else {"marker": "o", "markersize": 3}
    return {"color": COLOURS[family], "label": method, **line}


def level_axis(ax: Axes, levels: Sequence[float]) -> None:
    crowded = (0.7, 0.85, 0.975, 0.995) if len(levels) > 9 else (0.7, 0.85)
    ticks = [level for level in levels if level not in crowded]
    ax.set(xscale="logit", xlabel="level τ")
    ax.set_xticks(ticks, [f"{level:g}" for level in ticks], fontsize=9)
    ax.xaxis.set_minor_locator(NullLocator())


def error_line(ax: Axes, rows: pd.DataFrame, column: str, style: dict[str, object], ceiling: float = np.inf) -> None:
    """An error against the level, shaded one standard error each way. Triangles mark values above `ceiling`."""
    levels, values, errors = (rows[name].to_numpy() for name in ("level", column, f"{column}_se"))
    ax.plot(levels, values, **style)
    if "marker" in style:
        # Shading on the log scale, as an error can be as large as its estimate.
        spread = np.exp(np.minimum(errors / values, 10))
        ax.fill_between(levels, values / spread, values * spread, color=style["color"], alpha=0.15, linewidth=0)
    if (above := values > ceiling).any():
        ax.plot(levels[above], np.full(above.sum(), ceiling), "^", color=style["color"], clip_on=False, zorder=5)
    ax.set_yscale("log")
    level_axis(ax, levels)
