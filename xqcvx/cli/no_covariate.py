"""The report's sections for a model with no covariate, whose answers are numbers and not curves."""

from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from xqcvx.cli import grids
from xqcvx.cli.results import Section, png
from xqcvx.estimators.base import SplineEstimator, fitted_model
from xqcvx.estimators.extrapolating import ExtrapolatingEstimator
from xqcvx.fitted.bands import BandOptions
from xqcvx.fitted.model import uncrossed
from xqcvx.fitted.results import Band
from xqcvx.plots import style
from xqcvx.plots.return_levels import plot_return_levels


def _section(title: str, text: str, file: str, key: str, keys: list[float], bands: list[Band], line: str) -> Section:
    values = grids.triples(bands)[:, :, 0]
    table = pd.DataFrame(uncrossed(values) if key == "quantile" else values, columns=list(grids.RESULTS))
    table.insert(0, key, keys)
    interval = f"{style.percent(bands[0].confidence)} interval"
    printed = [
        f"{line.replace('{}', f'{k:.10g}', 1)}: {e:.4g} ({interval} {low:.4g} to {high:.4g})"
        for k, e, low, high in table.to_numpy()
    ]
    return Section(title, [text], table=table, files={file: table}, printed=printed)


def fit_section(model: SplineEstimator[Any], args: Namespace) -> Section:
    fitted, figure = fitted_model(model), Figure()
    bands = [model.band(None, args.confidence, method=args.band, quantile=level) for level in args.quantile]
    text = (
        f"The figure shows each level of {fitted.response.name} against the mean time between exceedances of it, and "
        f"the table the quantiles. Their {style.percent(args.confidence)} limits are the uncertainty of the level, not "
        "a range for new values."
    )
    section = _section("The fit", text, "curve.csv", "quantile", args.quantile, bands, "The {} quantile")
    if args.predictive:
        levels = fitted.predict_quantiles(None, args.quantile, predictive=True)[0]
        section.files["curve.csv"]["predictive"] = levels
    options = BandOptions(args.confidence, method="profile" if args.band == "profile" else "plugin")
    longest = float(np.max(args.return_period or [0]))
    ax = style.panels(figure, 1)[1][0]
    plot_return_levels(fitted, ax, options, args.quantile, per_year=args.per_year, longest=longest)
    section.figure, section.facts = png(figure, 200), {"levels": section.files["curve.csv"].to_dict("records")}
    return section


def answer_sections(model: ExtrapolatingEstimator[Any], args: Namespace) -> list[Section]:
    sections, side = [], "above" if fitted_model(model).level >= 0.5 else "below"
    if args.exceed:
        values = sorted(set(args.exceed))
        bands = [model.exceedance_probability(None, value, args.confidence) for value in values]
        text, line = f"The probability that one observation lies {side} the value.", f"Probability {side} {{}}"
        sections.append(_section("Probability of exceeding", text, "exceedance.csv", "value", values, bands, line))
    if args.shortfall:
        bands = [model.expected_shortfall(None, args.confidence, quantile=level) for level in args.quantile]
        text, line = (
            "The mean beyond the quantile. It is infinite if the tail index is 1 or more.",
            "Mean beyond the {} quantile",
        )
        sections.append(_section("Expected shortfall", text, "shortfall.csv", "quantile", args.quantile, bands, line))
    return sections
