"""Figures that the paper lacks."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator
from scipy import stats

from paper_replication import theory
from paper_replication.design import LEVELS, MODELS
from paper_replication.figures.style import SIZE_COLOURS, error_line, level_axis, panels, shared_legend
from paper_replication.results import Results
from paper_replication.tables import select, standardised_errors

_FORMS = {
    "printed": ("printed formulas", "#D55E00"),
    "tail bias": ("corrected, and the formula's error on true quantiles removed", "#009E73"),
    "corrected": ("corrected formulas", "#0072B2"),
}
_RULES = {"theorem": ("λ of the proof", "#0072B2"), "gacv": ("GACV", "#D55E00"), "auto": ('lam="auto"', "#009E73")}


def _ratio_line(ax: Axes, rows: pd.DataFrame, colour: str, label: str) -> None:
    ax.plot(rows["level"], rows["mise_ratio"], "o-", color=colour, markersize=3, label=label)
    ax.fill_between(rows["level"], rows["low"], rows["high"], color=colour, alpha=0.15, linewidth=0)
    ax.axhline(1, color="k", linewidth=1)
    level_axis(ax, rows["level"])


def irls(distances: pd.DataFrame, variants: pd.DataFrame) -> Figure:
    figure, axes = panels("Appendix A's IRLS against the exact minimiser, at the same λ", 2, 3, (4.3, 3.1))
    for (excess, distance, ratio), model in zip(axes, MODELS, strict=True):
        for n, rows in select(distances, model=model).groupby("n"):
            style = {"color": SIZE_COLOURS[n], "marker": "o", "markersize": 3, "label": f"n = {n}"}
            error_line(excess, rows, "median_excess_objective", style)
            distance.plot(rows["level"], rows["median_max_distance"], **style)
            _ratio_line(ratio, select(variants, model=model, n=n, variant="PSE-I IRLS"), SIZE_COLOURS[n], f"n = {n}")
        excess.set(title=f"({model}) Excess objective, median")
        excess.yaxis.set_major_formatter(lambda value, _: f"{100 * value:g}%")
        distance.set(title=f"({model}) Largest distance between curves, median", yscale="log")
        level_axis(distance, LEVELS)
        ratio.set(title=f"({model}) MISE, IRLS / exact, with 95% interval", ylim=(0, None))
    shared_legend(figure, axes.flat)
    return figure


def penalties(table: pd.DataFrame) -> Figure:
    title = f"PSE-I with the l1 and the l2 penalty, n = {table['n'].iloc[0]}, with 95% intervals"
    figure, axes = panels(title, 1, 2, (4.6, 3.2), sharey=True)
    for ax, model in zip(axes.flat, MODELS, strict=True):
        for rule, label, colour in (("gacv", "λ by GACV", "#D55E00"), ("cv", "λ by cross-validation", "#0072B2")):
            _ratio_line(ax, select(table, model=model, rule=rule), colour, label)
        ax.set(title=f"Model ({model})")
    axes[0, 0].set(ylabel="MISE with l1 / MISE with l2")
    shared_legend(figure, axes.flat)
    return figure


def rates(table: pd.DataFrame) -> Figure:
    figure, axes = panels("Model (a): PSE-I's rate of convergence, with one standard error", 1, 1, (8, 4))
    ax = axes[0, 0]
    for rule, (label, colour) in _RULES.items():
        rows = select(table, rule=rule)
        label += f": slope {rows['slope'].iloc[0]:.2f} ± {rows['slope_se'].iloc[0]:.2f}"
        ax.errorbar(rows["rows_beyond"], rows["relative_mise"], rows["relative_mise_se"], color=colour, label=label)
    rows = select(table, rule="theorem")
    beyond = rows["rows_beyond"].to_numpy()
    reference = rows["relative_mise"].iloc[0] * (beyond / beyond[0]) ** theory.THEOREM_2_SLOPE
    ax.plot(beyond, reference, "k--", linewidth=1, label=f"Theorem 2: slope {theory.THEOREM_2_SLOPE}")
    ax.set(xscale="log", yscale="log", xlabel="n (1 - τ)", ylabel="relative MISE")
    ax.set_xticks(beyond, [f"{xi:.0f}\nn = {n}" for xi, n in zip(beyond, rows["n"], strict=True)])
    ax.xaxis.set_minor_locator(NullLocator())
    ax.legend()
    return figure


def normality(results: Results) -> Figure:
    n = max(size for _, size in results.cells("normality"))
    title = f"Standardised errors at x = {theory.POINTS[-1]}, n = {n}: N(0, 1) would follow the diagonal"
    figure, axes = panels(title, 2, len(theory.STATISTICS), (2.7, 2.9), sharex=True)
    for row, design, label in zip(axes, theory.DESIGNS, ("model (a)", "model (a) less f(x)"), strict=True):
        for ax, (statistic, theorem) in zip(row, theory.STATISTICS.items(), strict=True):
            for form, (name, colour) in _FORMS.items():
                z = standardised_errors(results, (design, n), statistic, form)[:, -1]
                expected, ordered = stats.probplot(z[~np.isnan(z)], fit=False)
                ax.plot(expected, ordered, ".", color=colour, markersize=4, label=name)
            ax.plot([-3, 3], [-3, 3], "k", linewidth=1)
            ax.set(title=f"{theorem}: {statistic}")
        row[0].set(ylabel=label)
    for ax in axes[-1]:
        ax.set(xlabel="normal quantile")
    shared_legend(figure, axes.flat)
    return figure
