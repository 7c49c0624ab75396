"""Levels against their return periods, over the record's own."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from xqcvx.fitted import bands, diagnostics
from xqcvx.fitted.bands import BandOptions
from xqcvx.fitted.model import FittedModel
from xqcvx.models.base import ExtrapolatingFit
from xqcvx.plots import style

_MOST_DRAWN = 5000


def draw_return_levels(
    ax: Axes,
    levels: diagnostics.ReturnLevels,
    name: str,
    confidence: float,
    kind: str = "pointwise",
    whole_band: bool = False,
) -> None:
    style.label(ax, f"return period ({'observations' if levels.per_year is None else 'years'})", name)
    if levels.failure:
        style.empty(ax, f"Not available. {levels.failure}")
        return
    values = levels.fitted[["estimate", "lower", "upper"]].to_numpy().T
    # The band shows whole as far as the record is long, and a little further.
    within = levels.fitted["period"].to_numpy() <= 4 * levels.observed["period"].max()
    core = np.concatenate([values[0], levels.observed["level"], values[1:, within].ravel() if whole_band else []])
    ax.set_ylim(style.view_limits(core, values, 0.5))
    names = "model", f"{style.percent(confidence)} {kind} band"
    notes = style.draw_band(ax, levels.fitted["period"].to_numpy(), list(values), names=names)
    size = 2.5 if len(levels.observed) > 150 else 3.5
    ax.plot(*levels.observed.to_numpy().T, "o", color=style.INK, markersize=size, label="observed", zorder=5)
    if levels.rests_on:
        notes.append(levels.rests_on.split(" of record")[0] + " of record.")
    style.log_x(ax)
    style.legend(ax, loc="upper left" if values[0, -1] >= values[0, 0] else "upper right")
    style.footnote(ax, [*notes, "The band is for the curve; the rarest observations scatter more widely."])


def plot_return_levels(
    model: FittedModel[Any], ax: Axes | None, options: BandOptions, quantiles: Sequence[float], **year: Any
) -> Axes:
    """The main figure of a model with no covariate. `year` goes to `diagnostics.return_levels`."""
    ax = style.new_axes(ax)
    if isinstance(model.fit, ExtrapolatingFit) and model.fit.training is not None:
        levels = diagnostics.return_levels(model, options.confidence, method=options.method, **year)
        kind = "profile-likelihood" if options.method == "profile" else "pointwise"
        draw_return_levels(ax, levels, model.response.name, options.confidence, kind, whole_band=True)
        return ax

    # There is no curve to draw, or no record: the levels asked for, each with its interval.
    found = [bands.band(model, model.points(None), model.target(level), options) for level in quantiles]
    values, is_upper = (
        np.array([[band.estimate[0], band.lower[0], band.upper[0]] for band in found]).T,
        model.level >= 0.5,
    )
    observed = np.zeros(0)
    if (sample := model.fit.training) is not None:
        y = model.response.to_user(sample.response)
        order = np.argsort(-y if is_upper else y)[:_MOST_DRAWN]
        observed, shares = (
            y[order],
            (np.cumsum(sample.weights[order]) - sample.weights[order] / 2) / sample.weights.sum(),
        )
        ax.plot(1 / shares, observed, "o", color=style.INK, markersize=2.5, label="observed")
    ax.set_ylim(style.view_limits(np.append(values, observed), values))
    names = "fitted quantile", f"{style.percent(options.confidence)} interval"
    periods = 1 / np.array([1 - q if is_upper else q for q in quantiles])
    style.draw_band(ax, periods, list(values), discrete=True, names=names)
    ax.hlines(values[1:].ravel(), np.tile(periods, 2) / 1.12, np.tile(periods, 2) * 1.12, style.BLUE, zorder=3)
    style.label(ax, "return period (observations)", model.response.name)
    style.log_x(ax)
    style.legend(ax)
    return ax
