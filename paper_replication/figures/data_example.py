"""Figures 10 to 12."""

from matplotlib.figure import Figure

from paper_replication.beijing import PRINTED_INDEX
from paper_replication.design import Result
from paper_replication.figures.style import COLOURS, panels, shared_legend

_CREDIT = "Data: Song Xi Chen; Liang et al. (2015); UCI Machine Learning Repository"


def _by_year(title: str, years: dict[int, Result], xlabel: str, ylabel: str) -> tuple:
    side = 2 if len(years) > 1 else 1
    figure, axes = panels(f"{title}\n{_CREDIT}", side, side, (5.2, 3), sharex=True, sharey=True)
    for ax, year in zip(axes.flat, years, strict=True):
        ax.set(title=str(year), xlabel=xlabel, ylabel=ylabel)
        ax.label_outer()
    return figure, axes.ravel()


def curves(years: dict[int, Result]) -> Figure:
    figure, axes = _by_year("Beijing: the 0.999 quantile of PM2.5", years, "temperature (°C)", "PM2.5 (µg/m³)")
    for ax, fit in zip(axes, years.values(), strict=True):
        ax.plot(fit["x"], fit["y"], ".", color="0.7", markersize=2)
        for method in ("PSE-E", "PSE-Ep"):
            ax.plot(fit["grid"], fit[method], color=COLOURS[method], label=method)
    shared_legend(figure, axes)
    return figure


def index_paths(years: dict[int, Result]) -> Figure:
    figure, axes = _by_year("Beijing: the pooled index by k", years, "k", "index")
    for ax, (year, fit) in zip(axes, years.items(), strict=True):
        ax.plot(fit["path k"], fit["path"], color=COLOURS["PSE-Ep"], label="pooled index")
        ax.axvline(fit["k"], color="0.3", linestyle=":", label="k of the stated levels, 0.978 to 0.995")
        ax.axhline(PRINTED_INDEX[year], color="k", linestyle="--", linewidth=1, label="the paper's value")
    shared_legend(figure, axes)
    return figure


def local_indices(years: dict[int, Result]) -> Figure:
    figure, axes = _by_year("Beijing: the local index", years, "temperature (°C)", "index")
    for ax, (year, fit) in zip(axes, years.items(), strict=True):
        ax.plot(fit["grid"], fit["local index"], color=COLOURS["PSE-E"], label="local index")
        ax.axhline(fit["index"], color=COLOURS["PSE-Ep"], label="pooled index")
        ax.axhline(PRINTED_INDEX[year], color="k", linestyle="--", linewidth=1, label="the paper's pooled value")
    shared_legend(figure, axes)
    return figure
