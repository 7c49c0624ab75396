"""Figures of fitted models. They change no matplotlib setting.

Each function draws on the Axes or Figure that it is given, and else on a new pyplot figure.
"""

from xqcvx.plots.curves import plot_fit
from xqcvx.plots.diagnostics import plot_diagnostics, plot_index_path
from xqcvx.plots.effects import plot_partial_effects
from xqcvx.plots.tuning import plot_cross_check, plot_ladder_check, plot_smoothing_path

__all__ = [
    "plot_cross_check",
    "plot_diagnostics",
    "plot_fit",
    "plot_index_path",
    "plot_ladder_check",
    "plot_partial_effects",
    "plot_smoothing_path",
]
