"""The look that all figures share. Text is never parsed as mathematics, as it may hold the user's names."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import Formatter, FuncFormatter, LogLocator, NullFormatter

from xqcvx._types import Array

# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
BLUE, ACCENT, GREY, INK = COLOURS[0], "#D55E00", "#858585", "#333333"
SEQUENTIAL, DIVERGING, SHADES = "viridis", "RdBu_r", "Greys"
TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}
UNCLIPPED: dict[str, Any] = {"clip_on": False, "in_layout": False}
_REACH = 1.0  # how far the axes follow outliers, in heights of what matters


def new_axes(ax: Axes | None) -> Axes:
    return panels(None, 1)[1][0] if ax is None else ax


def panels(figure: Figure | None, count: int) -> tuple[Figure, list[Axes]]:
    """`count` Axes in two columns, on a figure resized to hold them."""
    if figure is None:
        from matplotlib import pyplot

        figure = pyplot.figure()
    columns, rows = min(count, 2), (count + 1) // 2
    figure.set_size_inches((7.5, 4.8) if count == 1 else (11.0, 0.3 + 3.9 * rows))
    figure.set_layout_engine("constrained", h_pad=0.08, w_pad=0.08)
    return figure, [figure.add_subplot(rows, columns, j + 1) for j in range(count)]


def short(name: object, limit: int = 60) -> str:
    text = " ".join("".join(c if c.isprintable() else " " for c in str(name)).split())
    return text if len(text) <= limit else text[: limit - 1] + "…"


def percent(confidence: float) -> str:
    return f"{100 * confidence:.10g}%"


def label(ax: Axes, x: str | None = None, y: str | None = None, title: str | None = None) -> None:
    if x is not None:
        ax.set_xlabel(short(x), **TEXT)
    if y is not None:
        ax.set_ylabel(textwrap.fill(short(y, 70), 38), **TEXT)
    if title is not None:
        ax.set_title(short(title, 80), loc="left", fontsize="medium", fontweight="bold", **TEXT)
    ax.spines[["top", "right"]].set_visible(False)
    if not ax.child_axes:  # a map, which has a colour bar, needs no grid
        ax.grid(axis="y", color="0.92", linewidth=0.7)
    ax.set_axisbelow(True)


def legend(ax: Axes, columns: int = 1, loc: Any = "best") -> None:
    box = ax.legend(loc=loc, ncols=columns, fontsize="small", framealpha=0.85, edgecolor="none")
    for text in box.get_texts():
        text.set(**TEXT)


def legend_above(ax: Axes, columns: int) -> None:
    """Any place inside the axes may hold the very extremes that the figure is about."""
    if ax.get_title() or ax.get_title("left"):
        (low, high), lines = ax.get_ylim(), -(-len(ax.get_legend_handles_labels()[0]) // columns)
        ax.set_ylim(low, high + 0.08 * lines * (high - low))
        legend(ax, columns, "upper left")
        return
    legend(ax, columns, (0.0, 1.01))
    if ax.get_yscale() == "linear":
        # The legend would hide a common factor such as 1e-9, so each tick carries its own.
        ax.yaxis.set_major_formatter(lambda value, _: Formatter.fix_minus(f"{value:,.13g}"))


def footnote(ax: Axes, notes: Sequence[str]) -> None:
    """Small print below the axis label."""
    if notes:
        inches = ax.get_position().width * ax.figure.bbox.width / ax.figure.dpi
        text = textwrap.fill(" ".join(notes), max(int(18 * inches), 30))
        place: dict[str, Any] = {
            "xycoords": ("axes fraction", ax.xaxis.label),
            "textcoords": "offset points",
            "va": "top",
        }
        ax.annotate(text, (0, 0), (0, -4), fontsize=8, color="0.35", **place, **TEXT)


def empty(ax: Axes, reason: str) -> None:
    """Say why a panel has nothing to show."""
    ax.text(0.5, 0.5, textwrap.fill(reason, 55), ha="center", va="center", color=INK, transform=ax.transAxes, **TEXT)
    ax.set(xticks=[], yticks=[])


def log_x(ax: Axes) -> None:
    """A logarithmic x axis with plain numbers."""
    ax.set_xscale("log")
    low, high = sorted(ax.get_xlim())
    ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high / low < 200 else (1,)))
    ax.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.6g}"))
    ax.xaxis.set_minor_formatter(NullFormatter())


def finite(*arrays: Array) -> Array:
    values = np.concatenate([np.ravel(array) for array in arrays])
    return values[np.isfinite(values)]


def view_limits(core: Array, rest: Array, reach: float = _REACH) -> tuple[float, float]:
    """Limits that hold all of `core`, and as much of `rest` as would not squash it."""
    core, rest = finite(core), finite(core, rest)
    if len(rest) == 0:
        return 0.0, 1.0
    low, high = (core.min(), core.max()) if len(core) else np.quantile(rest, [0.1, 0.9])
    room = reach * ((high - low) or np.ptp(rest))
    low = rest.min() if rest.min() >= low - 1.3 * room else low - room
    high = rest.max() if rest.max() <= high + 1.3 * room else high + room
    margin = 0.04 * (high - low) or 0.05 * abs(high) or 1.0
    return float(low - margin), float(high + margin)


def draw_band(
    ax: Axes,
    x: Array,
    values: Sequence[Array],
    *,
    discrete: bool = False,
    colour: str = BLUE,
    names: tuple[str | None, str | None] = (None, None),
) -> list[str]:
    """Draw (estimate, lower, upper) inside y limits that are already set. Returns notes on what is not shown."""
    low, high = ax.get_ylim()
    estimate, lower, upper = values
    notes = []
    if (estimate < low).any() or (estimate > high).any():
        notes.append("The curve runs off the axes.")
    elif (lower < low).any() or (upper > high).any():
        notes.append("The band runs off the axes.")
    # Infinite limits would not be drawn at all.
    floor = low / 10 if ax.get_yscale() == "log" else low - 5 * (high - low)
    estimate, lower, upper = (np.clip(array, floor, high + 5 * (high - low)) for array in values)
    if discrete:
        ax.plot(x, estimate, "o", color=colour, markeredgecolor="white", markersize=7, label=names[0], zorder=4)
        ax.vlines(x, lower, upper, color=colour, linewidth=4, alpha=0.5, label=names[1] or "", zorder=3)
    else:
        ax.plot(x, estimate, color=colour, linewidth=1.9 if len(x) < 500 else 0.8, label=names[0], zorder=4)
        ax.fill_between(x, lower, upper, color=colour, alpha=0.22, linewidth=0, label=names[1], zorder=3)
    return notes
