"""The diagnostic panels of the two extrapolating estimators."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from xqcvx._types import Array
from xqcvx.data.checks import check_level
from xqcvx.fitted import diagnostics
from xqcvx.fitted.years import Model
from xqcvx.plots import style
from xqcvx.plots.axis import TermAxis, axes_in_use, find_axis
from xqcvx.plots.return_levels import draw_return_levels


def plot_diagnostics(
    model: Model,
    *,
    confidence: float = 0.95,
    term: str | int | None = None,
    per_year: float | None = None,
    dates: Any = None,
    figure: Figure | None = None,
) -> Figure:
    """A QQ plot, the index's stability, return levels, and exceedance rates along each term or along `term`.

    `per_year` and `dates` are those of `overall_return_level`. Without either, and without a date
    covariate, return periods count observations.
    """
    confidence = check_level(confidence, "confidence")
    along = axes_in_use(model) * model.schema.has_covariates if term is None else [find_axis(model, term)]
    excesses = diagnostics.excesses(model)
    levels = diagnostics.return_levels(model, confidence, per_year, dates)
    figure, (qq, stability, returns, *rates) = style.panels(figure, 3 + len(along))
    if model.fit.blocks_a_year:
        _qq(qq, diagnostics.excesses(model, whole=True), confidence)
        _density(stability, model.fit.residuals())
    else:
        _qq(qq, excesses, confidence)
        plot_index_path(model, stability, confidence=confidence)
    draw_return_levels(returns, levels, model.response.name, confidence)
    style.label(returns, title="Return levels" + ", over all x" * model.schema.has_covariates)
    for ax, axis in zip(rates, along, strict=True):
        _rates(ax, excesses, axis, confidence)
    return figure


def _qq(ax: Axes, excesses: diagnostics.Excesses, confidence: float) -> None:
    is_whole = excesses.tail > 0.999
    title = "Every block against the model" if is_whole else f"Excesses beyond the {excesses.level:.4g} curve"
    style.label(ax, "exponential quantile", "standardised " + ("value" if is_whole else "excess"), title)
    table = diagnostics.qq(excesses, confidence)
    if table.empty:
        style.empty(ax, "No row lies beyond the curve where it is defined.")
        return
    expected, observed = table["expected"].to_numpy(), table["observed"].to_numpy()
    top = 1.04 * max(table["upper"].max(), min(observed.max(), 2 * expected.max()))
    name = f"{style.percent(confidence)} pointwise envelope"
    ax.fill_between(expected, table["lower"], table["upper"], color=style.BLUE, alpha=0.22, linewidth=0, label=name)
    ax.plot([0, expected.max()], [0, expected.max()], color=style.BLUE, linewidth=1.2, label="perfect fit")
    off = observed > top
    ax.plot(
        expected[~off],
        observed[~off],
        "o",
        color=style.INK,
        markersize=2.5,
        label=f"{len(table):,} {'blocks' if is_whole else 'excesses'}",
    )
    notes = [excesses.dependence]
    if off.any():
        ax.plot(expected[off], np.full(off.sum(), top), "^", color=style.ACCENT, **style.UNCLIPPED)
        notes.append(f"Above the axes: {off.sum():,}.")
    if excesses.left_out:
        notes.append(f"Left out: {excesses.left_out:,} rows where the curve is undefined or on a point mass.")
    ax.set(xlim=(0, None), ylim=(0, top))
    style.legend(ax, loc="upper left")
    style.footnote(ax, notes)


def _density(ax: Axes, residuals: Array) -> None:
    style.label(ax, "residual on the Gumbel scale", "density", "Residuals")
    grid = np.linspace(min(residuals.min(), -2.0), max(residuals.max(), 5.0), 200)
    bins = int(np.clip(np.sqrt(len(residuals)) * 1.3, 6, 40))
    ax.hist(residuals, bins, density=True, color=style.GREY, alpha=0.45, edgecolor="white", label="observed")
    ax.plot(grid, np.exp(-grid - np.exp(-grid)), color=style.BLUE, linewidth=1.9, label="standard Gumbel")
    style.legend(ax)


def plot_index_path(
    model: Model, ax: Axes | None = None, *, max_k: int | None = None, confidence: float = 0.95
) -> Axes:
    """The index from more and more rows, with approximate intervals: against k, or for each threshold."""
    table, ax = diagnostics.index_stability(model, confidence, max_k), style.new_axes(ax)
    if "k" in table:
        _over_k(ax, table, confidence, model.fit.cause_of_nan)
    else:
        _over_thresholds(ax, table, confidence)
    return ax


def _over_k(ax: Axes, path: pd.DataFrame, confidence: float, cause_of_nan: str) -> None:
    style.label(ax, "number of levels k", "pooled tail index", "Stability of the tail index")
    values = path[["tail_index", "lower", "upper"]].to_numpy().T
    if np.isnan(values[0]).all():
        style.empty(ax, f"The index is undefined at every k. {cause_of_nan}")
        return
    ax.set_ylim(style.view_limits(np.append(values[0], values[1:, len(path) // 4 :]), values, 0.3))
    names = "estimate", f"approximate {style.percent(confidence)} interval"
    notes = style.draw_band(ax, path["k"].to_numpy(), list(values), names=names)
    for k in path["k"][path["is_chosen"]]:
        ax.axvline(k, color=style.ACCENT, linestyle="--", linewidth=1.2, label=f"k = {k}")
    if undefined := path["share_undefined"].max():
        notes.append(f"Up to {undefined:.0%} of x is left out, where the index is undefined.")
    style.legend(ax)
    style.footnote(ax, notes)


def _over_thresholds(ax: Axes, table: pd.DataFrame, confidence: float) -> None:
    x, values = np.arange(len(table)), table[["tail_index", "lower", "upper"]].to_numpy().T
    low, high = style.view_limits(np.append(values, 0.0), values)
    ax.set_ylim(low, high + 0.15 * (high - low))
    ax.axhline(0.0, color=style.GREY, linewidth=0.8)
    mean = table["weight"] @ table["tail_index"]
    ax.axhline(mean, color=style.ACCENT, linestyle="--", linewidth=1.2, label=f"weighted mean, {mean:.2f}")
    names = None, f"approximate {style.percent(confidence)} interval"
    style.draw_band(ax, x, list(values), discrete=True, names=names)
    ax.set_xticks(x, [f"{row.level:.4g}\n{row.weight:.0%}" for row in table.itertuples()])
    ax.set_xlim(-0.6, len(table) - 0.4)
    style.label(ax, "threshold level, and its weight in the fit", "mean tail index", "Stability of the tail index")
    style.legend(ax, 2, "upper center")


def _rates(ax: Axes, excesses: diagnostics.Excesses, axis: TermAxis, confidence: float) -> None:
    table = diagnostics.rates(excesses, axis.index, confidence)
    style.label(ax, y="share of rows beyond the curve", title=f"Exceedances of the {excesses.level:.4g} curve")
    if table.empty:
        style.empty(ax, "The curve is undefined at every row.")
        return
    x, rate = axis.position(table["middle"].to_numpy()), table["rate"].to_numpy()
    name = f"{style.percent(confidence)} binomial limits"
    ax.vlines(x, table["lower"], table["upper"], color=style.BLUE, alpha=0.25, linewidth=9, label=name)
    ax.axhline(excesses.tail, color=style.BLUE, linewidth=1.2, label="expected")
    outside = ((table["rate"] < table["lower"]) | (table["rate"] > table["upper"])).to_numpy()
    ax.plot(x[~outside], rate[~outside], "o", color=style.INK, markersize=5, label="observed", **style.UNCLIPPED)
    if outside.any():
        ax.plot(x[outside], rate[outside], "D", color=style.ACCENT, markersize=5, label="outside", **style.UNCLIPPED)
    ax.set_ylim(0, 1.35 * max(rate.max(), table["upper"].max()))
    ax.yaxis.set_major_formatter(PercentFormatter(1.0))
    axis.decorate(ax)
    style.legend(ax, 2, "upper center")
    style.footnote(ax, [excesses.dependence])
