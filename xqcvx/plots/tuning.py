"""Figures of the choices behind a fit: lambda, k, and an approximate solver."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from xqcvx.estimators import diagnostics, effects
from xqcvx.estimators.base import SplineEstimator
from xqcvx.estimators.weissman import WeissmanSpline
from xqcvx.plots import style
from xqcvx.plots.axis import find_axis
from xqcvx.plots.curves import draw_along, draw_fit

if TYPE_CHECKING:
    from xqcvx.validation import CrossCheck

_SMALLEST_EXCESS = 1e-12


def plot_smoothing_path(model: SplineEstimator, ax: Axes | None = None) -> Axes:
    """The criterion against lambda for each term, with the choice marked."""
    path, chosen, criterion = model.smoothing_path_, model.lam_, model._main_curve().criterion
    if path.empty:
        raise ValueError("No lambda was searched for, so there is no path; fit with lam='auto', 'gacv' or 'cv'.")
    ax = style.new_axes(ax)
    for j, (term, part) in enumerate(path.groupby("term", sort=False)):
        colour, lam = style.COLOURS[j % len(style.COLOURS)], chosen[term] if isinstance(chosen, dict) else chosen
        name = f"{style.short(term, 40)}: λ = {lam:.3g}"
        ax.plot(part["lam"], part["criterion"], "o-", color=colour, markersize=3, label=name)
        ax.axvline(lam, color=colour, linestyle="--", linewidth=1)
    ax.set_xscale("log")
    name = "negative log marginal likelihood" if criterion == "marginal likelihood" else criterion
    style.label(ax, "smoothing parameter λ", name, "Choice of smoothness (lower is better)")
    style.legend(ax)
    return ax


def plot_index_path(
    model: WeissmanSpline, ax: Axes | None = None, *, max_k: int | None = None, confidence: float = 0.95
) -> Axes:
    """The pooled index against k, with approximate intervals and the model's k marked."""
    path = diagnostics.index_over_k(model, confidence, max_k)
    ax = style.new_axes(ax)
    style.label(ax, "number of levels k", "pooled tail index", "Stability of the tail index")
    values = path[["tail_index", "lower", "upper"]].to_numpy().T
    if np.isnan(values[0]).all():
        style.empty(ax, f"The index is undefined at every k. {model._why_nan()}")
        return ax
    ax.set_ylim(style.view_limits(np.append(values[0], values[1:, len(path) // 4 :]), values, 0.3))
    names = "estimate", f"approximate {style.percent(confidence)} interval"
    notes = style.draw_band(ax, path["k"].to_numpy(), list(values), names=names)
    ax.axvline(model.k_, color=style.ACCENT, linestyle="--", linewidth=1.2, label=f"k = {model.k_}")
    if undefined := path["share_undefined"].max():
        notes.append(f"Up to {undefined:.0%} of x is left out, where the index is undefined.")
    style.legend(ax)
    style.footnote(ax, notes)
    return ax


def plot_cross_check(check: "CrossCheck", *, term: str | int | None = None, figure: Figure | None = None) -> Figure:
    """The exact and the approximate curve over the data, and the excess objective by iteration."""
    model = check._model
    axis, sample = find_axis(model, term), model._fitted.fit.sample
    unit = effects.term_grid(sample, axis.index, 400)
    unit = unit[~axis.unrecorded(unit)]
    rows = sample.design.rows(effects.slice_points(sample, axis.index, unit))
    exact, approximate = rows @ check.exact_coef, rows @ check.coef

    figure, (left, right) = style.panels(figure, 2)
    blank = np.full(len(unit), np.nan)
    draw_fit(model, left, axis, unit, {model._fitted.level: np.array([exact, blank, blank])}, "")
    left.lines[0].set_label("exact")
    # The rows beyond the curve belong to the model's own solver, which may be neither of these.
    for line in left.lines[1:]:
        line.set(color=style.GREY, label="_rows")
    draw_along(left, axis, unit, np.array([approximate, blank, blank]), style.ACCENT, ("approximation", None))
    if not axis.is_discrete:
        left.lines[-1].set_linestyle("--")
    style.legend_above(left, 2)

    excess = check.history["excess_objective"].to_numpy()
    right.semilogy(check.history.index, np.maximum(excess, _SMALLEST_EXCESS), "o-", color=style.ACCENT, markersize=3)
    right.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    title = f"Ends {100 * check.excess_objective:.3g}% above the minimum"
    style.label(right, "iteration", "objective / exact objective \N{MINUS SIGN} 1", title)
    if (excess < _SMALLEST_EXCESS).any():
        style.footnote(right, [f"Values below {_SMALLEST_EXCESS:g} are drawn at that height."])
    return figure
