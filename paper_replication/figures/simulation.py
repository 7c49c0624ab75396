"""Figures 1 to 9. Those of one data set show the first replication."""

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from paper_replication.design import EXTREME, GRID, INTERMEDIATE, LEVELS, SIZES, sample, truth
from paper_replication.figures.style import COLOURS, SIZE_COLOURS, error_line, method_style, panels, shared_legend
from paper_replication.results import Results
from paper_replication.tables import select
from paper_replication.theory import GAMMA

_SHOWN_LEVELS = (0.8, 0.85, 0.9, 0.95, 0.99, 0.995)
_MEASURES = {"mise": "MISE", "median_ise": "median ISE"}
_CEILING = 1e3
_NOTE = "Shading is one Monte Carlo standard error"


def _scatter(ax: Axes, model: str, n: int) -> None:
    """The sample, on axes that a wild point or curve cannot stretch."""
    x, y = sample(model, n, 0)
    top = 1.6 if model == "a" else 3.2
    ax.plot(x, y, ".", color="0.7", markersize=2.5)
    hidden = np.count_nonzero((y > top) | (y < -1))
    ax.set(xlim=(0, 1), ylim=(-1, top), xlabel="x", title=f"n = {n}" + f" ({hidden} off the scale)" * bool(hidden))


def direct_curves(results: Results, model: str) -> Figure:
    figure, axes = panels(f"Model ({model}): true quantiles, and PSE-I on one data set", 2, 2, (5.2, 3), sharey=True)
    shown, colours = np.isin(LEVELS, _SHOWN_LEVELS), colormaps["viridis"](np.linspace(0, 0.88, len(_SHOWN_LEVELS)))
    for ax, n in zip(axes.flat[1:], SIZES, strict=True):
        _scatter(ax, model, n)
    sets = [truth(model), *(results.curves("PSE-I", model, n)[0] for n in SIZES)]
    for ax, curves in zip(axes.flat, sets, strict=True):
        for level, curve, colour in zip(_SHOWN_LEVELS, curves[shown], colours, strict=True):
            ax.plot(GRID, curve, color=colour, linewidth=1.2, label=f"τ = {level}")
    axes[0, 0].set(title="True quantiles", xlim=(0, 1), xlabel="x", ylabel="y")
    axes[1, 0].set(ylabel="y")
    shared_legend(figure, axes.flat)
    return figure


def direct_errors(mise: pd.DataFrame, model: str) -> Figure:
    figure, axes = panels(f"Model ({model}): MISE of the direct estimators\n{_NOTE}", 2, 2, (5.2, 3.3), sharey=True)
    table = select(mise[mise["level"].isin(LEVELS[INTERMEDIATE])], model=model)
    for ax, n in zip(axes.flat, SIZES, strict=False):
        for method in ("PSE-I", "FNS-I", "KSE-I", "TailSpline", "FNS-I oracle", "KSE-I oracle"):
            error_line(ax, select(table, n=n, method=method), "mise", method_style(method))
        ax.set(title=f"n = {n}")
    for n, dashes in zip(SIZES, (":", "--", "-"), strict=True):
        for method in ("PSE-I", "TailSpline"):
            style = {"color": COLOURS[method], "linestyle": dashes, "label": f"n = {n}" if method == "PSE-I" else None}
            error_line(axes[1, 1], select(table, n=n, method=method), "mise", style)
    axes[1, 1].set(title="PSE-I and TailSpline by n")
    axes[1, 1].legend()
    for ax in axes[:, 0]:
        ax.set(ylabel="MISE")
    shared_legend(figure, axes.flat[:1])
    return figure


def pooled_index(results: Results, paths: pd.DataFrame) -> Figure:
    figure, axes = panels("Model (a): the pooled index", 2, 2, (5.2, 3))
    versions = {"as printed": ("", "#0072B2"), "median-centred": (" centred", "#E69F00")}
    for ax, n in zip(axes.flat, SIZES, strict=False):
        path = select(paths, n=n)
        for label, (suffix, colour) in versions.items():
            ax.plot(path["k"], path["index" + suffix.replace(" ", "_")], color=colour, label=label)
        ax.axvline(path["papers_k"].iloc[0], color="0.3", linestyle=":", label="k = [7.5 n^(1/3)]")
        ax.set(title=f"One data set, n = {n}", xlabel="k")
    box = axes[1, 1]
    for shift, (suffix, colour) in zip((-0.18, 0.18), versions.values(), strict=True):
        draws = [results.cells("pse-e")["a", n][f"index{suffix}"][:, 0] for n in SIZES]
        looks = {"boxprops": {"facecolor": colour}, "medianprops": {"color": "k"}, "flierprops": {"markersize": 2}}
        box.boxplot(draws, positions=np.arange(len(SIZES)) + shift, widths=0.3, patch_artist=True, **looks)
    box.set_xticks(range(len(SIZES)), [f"n = {n}" for n in SIZES])
    box.set(title=f"{len(draws[0])} replications, k = [7.5 n^(1/3)]")
    for ax in axes.flat:
        ax.axhline(GAMMA, color="k", linestyle="--", linewidth=1, label="true index")
        ax.set(ylabel="index")
    shared_legend(figure, axes.flat)
    return figure


def _limit_errors(axes: np.ndarray, table: pd.DataFrame, column: str) -> None:
    axes[0].set(ylabel=_MEASURES[column], ylim=(table[column].min() / 1.5, min(table[column].max() * 1.5, _CEILING)))


def extrapolations(results: Results, mise: pd.DataFrame, model: str) -> Figure:
    title = f"Model ({model}): the 0.995 quantile of one data set, with gaps where undefined, and the errors"
    figure, axes = panels(f"{title}\n{_NOTE}; ▲ is off the scale", 3, 3, sharey="row")
    shown = LEVELS[EXTREME].tolist().index(0.995)
    methods = ["PSE-E", "PSE-Ep", "FNS-E", "KSE-E", "TailSpline"]
    methods += ["PSE-E centred", "PSE-Ep centred", "FNS-E CV", "FNS-E oracle", "KSE-E oracle"]
    table = select(mise[mise["level"].isin(LEVELS[EXTREME]) & mise["method"].isin(methods)], model=model)
    for column, n in zip(axes.T, SIZES, strict=True):
        _scatter(column[0], model, n)
        column[0].plot(GRID, truth(model)[EXTREME][shown], "k", label="true quantile")
        for method in methods[:2]:
            column[0].plot(GRID, results.curves(method, model, n)[0, shown], color=COLOURS[method], linewidth=1.2)
        for ax, measure in zip(column[1:], _MEASURES, strict=True):
            for method in methods:
                error_line(ax, select(table, n=n, method=method), measure, method_style(method), _CEILING)
    axes[0, 0].set(ylabel="y")
    for row, measure in zip(axes[1:], _MEASURES, strict=True):
        _limit_errors(row, table, measure)
    shared_legend(figure, axes.flat)
    return figure


def errors_by_size(mise: pd.DataFrame, model: str) -> Figure:
    figure, axes = panels(f"Model ({model}): errors by sample size\n{_NOTE}", 2, 3)
    table = select(mise[mise["level"].isin(LEVELS[EXTREME])], model=model)
    for row, measure in zip(axes, _MEASURES, strict=True):
        for ax, method in zip(row, ("PSE-E", "PSE-Ep", "TailSpline"), strict=True):
            for n in SIZES:
                style = {"color": SIZE_COLOURS[n], "marker": "o", "markersize": 3, "label": f"n = {n}"}
                error_line(ax, select(table, n=n, method=method), measure, style)
            ax.set(title=method, ylabel=_MEASURES[measure])
        row[1].sharey(row[2])
        row[2].autoscale(axis="y")
    shared_legend(figure, axes.flat)
    return figure
