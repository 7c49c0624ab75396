"""Figures of the choices behind a fit: lambda, and an approximate solver."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from xqcvx._types import Array
from xqcvx.fitted import effects
from xqcvx.fitted.bands import BandOptions
from xqcvx.fitted.model import FittedModel
from xqcvx.models.base import Fit
from xqcvx.plots import style
from xqcvx.plots.axis import find_axis
from xqcvx.plots.curves import draw_along, draw_fit, plot_slice

_SMALLEST_EXCESS = 1e-12


def plot_smoothing_path(model: FittedModel[Fit], ax: Axes | None = None) -> Axes:
    """The criterion against lambda for each term, with the choice marked."""
    path, chosen, criterion = model.smoothing_path(), model.named_lams(), model.fit.main_curve.criterion
    if path.empty and not model.design.in_use.all():
        style.empty(ax := style.new_axes(ax), "No lambda was searched for among the columns that the model kept.")
        return ax
    if path.empty:
        raise ValueError("No lambda was searched for, so there is no path; fit with lam='auto', 'gacv' or 'cv'.")
    ax = style.new_axes(ax)
    for j, (term, part) in enumerate(path.groupby("term", sort=False)):
        colour, lam = style.COLOURS[j % len(style.COLOURS)], chosen[term]
        name = f"{style.short(term, 40)}: λ = {lam:.3g}"
        ax.plot(part["lam"], part["criterion"], "o-", color=colour, markersize=3, label=name)
        ax.axvline(lam, color=colour, linestyle="--", linewidth=1)
    ax.set_xscale("log")
    name = "negative log marginal likelihood" if criterion == "marginal likelihood" else criterion
    style.label(ax, "smoothing parameter λ", name, "Choice of smoothness (lower is better)")
    style.legend(ax)
    return ax


def plot_cross_check(model: FittedModel[Fit], exact_coef: Array, coef: Array, excess: Array) -> Figure:
    """The exact and the approximate curve over the data, and the `excess` objective of each iterate."""
    axis = find_axis(model, None)
    unit = axis.grid(400)
    rows = model.design.rows(effects.slice_points(model, [axis.index], unit))
    exact, approximate = rows @ exact_coef, rows @ coef

    figure, (left, right) = style.panels(None, 2)
    blank = np.full(len(unit), np.nan)
    draw_fit(model, left, axis, unit, {model.level: np.array([exact, blank, blank])}, "")
    left.lines[0].set_label("exact")
    # The rows beyond the curve belong to the model's own solver, which may be neither of these.
    for line in left.lines[1:]:
        line.set(color=style.GREY, label="_rows")
    draw_along(left, axis, unit, np.array([approximate, blank, blank]), style.ACCENT, ("approximation", None))
    if not axis.is_discrete:
        left.lines[-1].set_linestyle("--")
    style.legend_above(left, 2)

    right.semilogy(np.maximum(excess, _SMALLEST_EXCESS), "o-", color=style.ACCENT, markersize=3)
    right.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    title = f"Ends {100 * excess[-1]:.3g}% above the minimum"
    style.label(right, "iteration", "objective / exact objective \N{MINUS SIGN} 1", title)
    if (excess < _SMALLEST_EXCESS).any():
        style.footnote(right, [f"Values below {_SMALLEST_EXCESS:g} are drawn at that height."])
    return figure


def plot_ladder_check(exact: FittedModel[Fit], approximate: FittedModel[Fit], levels: pd.DataFrame) -> Figure:
    """The extrapolation from each ladder, and the excess objective at each of `levels`."""
    axis = find_axis(exact, None)
    unit = axis.grid(200)
    values = approximate.values(effects.slice_points(exact, [axis.index], unit), exact.target())
    figure, (left, right) = style.panels(None, 2)
    plot_slice(exact, left, axis, 200, [exact.level], BandOptions())
    left.lines[0].set_label(f"{exact.level:.10g} quantile, exact ladder")
    for line in left.lines[1:]:
        line.set(color=style.GREY, label="_rows")
    curve = np.array([exact.response.to_user(values), *[np.full(len(unit), np.nan)] * 2])
    draw_along(left, axis, unit, curve, style.ACCENT, ("approximate ladder", None))
    if not axis.is_discrete:
        left.lines[-1].set_linestyle("--")
    style.legend_above(left, 2)

    excess = levels["excess_objective"].to_numpy()
    right.semilogy(levels["level"], np.maximum(excess, _SMALLEST_EXCESS), "o", color=style.ACCENT, markersize=3)
    style.label(right, "level", "objective / exact objective \N{MINUS SIGN} 1", "Excess objective along the ladder")
    if (excess < _SMALLEST_EXCESS).any():
        style.footnote(right, [f"Values below {_SMALLEST_EXCESS:g} are drawn at that height."])
    return figure
