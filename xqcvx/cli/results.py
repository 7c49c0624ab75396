"""Everything that a run reports: tables, figures and sentences."""

import io
from argparse import Namespace
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from xqcvx._messages import for_command_line
from xqcvx._types import Array
from xqcvx.cli import grids
from xqcvx.cli.grids import Answer, Slice
from xqcvx.estimators.base import SplineEstimator, fitted_model
from xqcvx.estimators.extrapolating import ExtrapolatingEstimator
from xqcvx.fitted.bands import BandOptions
from xqcvx.fitted.model import uncrossed
from xqcvx.plots import style
from xqcvx.plots.axis import axes_in_use
from xqcvx.plots.curves import band_name, draw_along, draw_fit, plot_slice


@dataclass
class Section:
    """One part of the report. `printed` and `facts` are what it adds to the terminal and to the JSON."""

    title: str
    text: list[str]
    figure: bytes | None = None
    table: pd.DataFrame | None = None
    files: dict[str, pd.DataFrame] = field(default_factory=dict)
    printed: list[str] = field(default_factory=list)
    facts: dict[str, Any] = field(default_factory=dict)
    caption: str = ""


def png(figure: Figure, dpi: int = 130) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=dpi)
    return buffer.getvalue()


def curve_figure(model: SplineEstimator[Any], parts: list[Slice], args: Namespace) -> tuple[Answer, Figure]:
    options = {"confidence": args.confidence, "simultaneous": args.simultaneous, "method": args.band}
    answer = grids.tabulate(parts, "quantile", args.quantile, lambda X, q: model.band(X, quantile=q, **options))
    answer = replace(answer, values=[uncrossed(values) for values in answer.values])
    # A covariate with several terms moves them all, so its table is no term's slice.
    known = {part.axis.index: (part, values) for part, values in zip(parts, answer.values, strict=True)}
    if not all(part.is_term for part in parts):
        known = {}
    along = axes_in_use(fitted_model(model))
    figure, axes = style.panels(Figure(), len(along))
    for ax, axis in zip(axes, along, strict=True):
        if known:
            part, values = known[axis.index]
            name = band_name(args.confidence, args.simultaneous)
            draw_fit(fitted_model(model), ax, axis, part.unit, dict(zip(answer.keys, values, strict=True)), name)
        else:
            plot_slice(fitted_model(model), ax, axis, 200, answer.keys, BandOptions(**options))
    return answer, figure


def curve_section(
    model: SplineEstimator[Any], parts: list[Slice], answer: Answer, figure: Figure, args: Namespace
) -> Section:
    level = fitted_model(model).level
    text = [
        f"At each x, a share of {min(level, 1 - level):.10g} of the values of {fitted_model(model).response.name} is "
        f"estimated to lie {'above' if level >= 0.5 else 'below'} the {level:.10g} curve. The "
        f"{band_name(args.confidence, args.simultaneous)} is the uncertainty of the curve "
        f"{'along its whole length' if args.simultaneous else 'at each x on its own'}, not a range for new values."
    ]
    if len(figure.axes) > 1:
        text.append(
            "Each panel varies one term and holds the others at the values named below it. Where covariates move "
            "together, parts of a panel describe combinations that never occur."
        )
    if not all(part.is_term for part in parts):
        text.append("In curve.csv a column with several terms moves them all at once, so it differs from the panels.")
    frame = answer.to_frame(parts, len(answer.keys) > 1, ["predictive"] * args.predictive)
    if args.predictive:
        levels = [fitted_model(model).predict_quantiles(part.X, answer.keys, predictive=True) for part in parts]
        frame["predictive"] = np.concatenate([values.T.ravel() for values in levels])
        text.append(
            "The predictive level allows for the error of the estimate, so new observations pass it at the stated "
            "rate. Use it to set a limit."
        )
    section = Section("The fit", text, png(figure, 200 if len(figure.axes) == 1 else 150), files={"curve.csv": frame})
    if len(parts) == 1 and parts[0].is_term:
        rows = len(parts[0].X)
        shown = np.linspace(0, rows - 1, rows if parts[0].axis.is_discrete and rows <= 30 else 7).round().astype(int)
        section.table = frame[np.isin(np.arange(len(frame)) % rows, shown)]
    return section


def exceedance_section(
    model: ExtrapolatingEstimator[Any], parts: list[Slice], rows: pd.DataFrame, args: Namespace
) -> Section:
    answer = grids.tabulate(
        parts, "value", args.exceed, lambda X, v: model.exceedance_probability(X, v, args.confidence)
    )
    name, side = fitted_model(model).response.name, "above" if fitted_model(model).level >= 0.5 else "below"
    text = f"The probability that one observation of {name} lies {side} the value, given x."
    if any((values[:, 0] == 0).any() for values in answer.values):
        text += " Zero means beyond the fitted end of a bounded tail: too small to estimate, not impossible."
    figure = figure_along(parts, answer, "probability", side + " {:.10g}", args.confidence, log=True)
    section = Section("Probability of exceeding", [text], figure, files={"exceedance.csv": answer.to_frame(parts)})
    spans = _spans(answer, lambda value: model.exceedance_probability(rows, value).estimate)
    section.printed = [f"Probability of {name} {side} {value:.10g}: {span}" for value, span in spans]
    return section


def shortfall_section(
    model: ExtrapolatingEstimator[Any], parts: list[Slice], rows: pd.DataFrame, args: Namespace
) -> Section:
    answer = grids.tabulate(
        parts, "quantile", args.quantile, lambda X, q: model.expected_shortfall(X, args.confidence, quantile=q)
    )
    name = fitted_model(model).response.name
    text = f"The mean of {name} beyond the quantile, given x. It is infinite where the tail index is 1 or more."
    figure = figure_along(parts, answer, name, "mean beyond the {:.10g} quantile", args.confidence)
    section = Section("Expected shortfall", [text], figure, files={"shortfall.csv": answer.to_frame(parts)})
    spans = _spans(answer, lambda level: model.expected_shortfall(rows, quantile=level).estimate)
    section.printed = [f"Mean of {name} beyond the {level:.10g} quantile: {span}" for level, span in spans]
    return section


def _spans(answer: Answer, at_rows: Callable[[float], Array]) -> Iterator[tuple[float, str]]:
    """Each key's range: along the curve, or over the rows where slices could miss the combinations that matter."""
    is_curve = len(answer.values) == 1
    for key, curve in zip(answer.keys, answer.values[0][:, 0], strict=True):
        estimates = curve if is_curve else at_rows(key)
        known = estimates[~np.isnan(estimates)]
        if len(known) == 0:
            yield key, "undefined"
            continue
        over_rows = f", and {known.mean():.4g} on average, at {len(known):,} of the rows"
        yield (
            key,
            f"{known.min():.4g} to {known.max():.4g}" + (" along the curves in the report" if is_curve else over_rows),
        )


def figure_along(parts: list[Slice], answer: Answer, y: str, name: str, confidence: float, log: bool = False) -> bytes:
    drawn = [(part, values) for part, values in zip(parts, answer.values, strict=True) if part.is_drawn]
    figure, axes = style.panels(Figure(), len(drawn))
    for ax, (part, values) in zip(axes, drawn, strict=True):
        notes = ["The other covariates are at typical values."] if len(drawn) > 1 else []
        shown = slice(None) if part.last_cycle is None else part.last_cycle
        unit, values = part.unit[shown], values[:, :, shown]
        if log:
            with np.errstate(divide="ignore"):
                logs = np.log10(np.where(values > 1e-9, values, 0.0))
            low, high = style.view_limits(_with_typical_limits(logs), logs) if np.isfinite(logs).any() else (-9.0, 0.0)
            ax.set(yscale="log", ylim=(10**low, 10 ** (min(high, 0.05) if y == "probability" else high)))
        else:
            ax.set_ylim(style.view_limits(_with_typical_limits(values), values))
        for j, (key, triple) in enumerate(zip(answer.keys[::-1], values[::-1], strict=True)):
            names = name.format(key), band_name(confidence, False) if j == len(values) - 1 else None
            colour = style.COLOURS[j % len(style.COLOURS)]
            notes += draw_along(ax, part.axis, unit, triple, colour, names, j, len(values))
        part.axis.decorate(ax)
        if part.last_cycle is not None and not part.axis.is_cyclic and len(unit) > 1:
            ax.set_xlim(*part.axis.position(unit[[0, -1]]))
            notes.append("Shown for the last cycle; the CSV file covers the whole record.")
        style.label(ax, y=y)
        style.footnote(ax, list(dict.fromkeys(notes)))
    style.legend_above(axes[0], 2 if len(drawn) > 1 else 3)
    return png(figure)


def diagnostics_section(model: ExtrapolatingEstimator[Any], args: Namespace) -> Section:
    text = (
        "If the tail model is right, the excesses follow the line of the QQ plot, the index is level within its "
        "intervals, the observed return levels follow the curve, and the share of exceedances stays within its "
        "limits along x. A few points fall outside pointwise limits by chance."
    )
    if args.method == "maxima":
        text = text.replace("excesses", "blocks").replace(
            "the index is level within its intervals", "the residuals follow the Gumbel curve"
        )
    figure = model.plot_diagnostics(confidence=args.confidence, per_year=args.per_year, figure=Figure())
    return Section("Diagnostics", [text], png(figure))


def index_section(model: ExtrapolatingEstimator[Any]) -> Section:
    title = "Is the tail index constant?"
    try:
        test = model.test_constant_index()
    except ValueError as error:
        return Section(title, ["It could not be tested. " + for_command_line(error)], facts={"index_test": None})
    if test.df == 0:
        return Section(
            title, ["Every column was left out, so there is no trend to test."], facts={"index_test": vars(test)}
        )
    verdict = "evidence that it varies with x" if test.p_value < 0.05 else "no clear evidence that it varies with x"
    p_value = "p < 0.0001" if test.p_value < 1e-4 else f"p = {test.p_value:.2g}"
    text = [
        f"There is {verdict}: {p_value}, from a score statistic of {test.statistic:.3g} on {test.df} degrees of "
        f"freedom and {test.n_excesses:,} {'maxima' if fitted_model(model).fit.blocks_a_year else 'excesses'}.",
        "This model uses one index for all x."
        if model.get_params()["index"] in ("pooled", "constant")
        else "This model lets the index vary, so nothing needs changing.",
    ]
    printed = f"Test of a constant tail index: {p_value}, {verdict}"
    if fitted_model(model).support.n_groups is None:
        text.append("The test assumes independent rows; with dependent ones its p-value is too small.")
        printed += " (if the rows are independent)"
    return Section(title, text, printed=[printed], facts={"index_test": vars(test)})


def _with_typical_limits(values: Array) -> Array:
    """The estimates and each band's median limits, so that a nearly flat curve still shows its band's edges."""
    medians = np.median(values[:, 1:], axis=-1)
    return np.concatenate([values[:, 0].ravel(), medians.ravel()])
