"""From the rows of one series to its model and its report."""

from argparse import Namespace
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from xqcvx._messages import for_command_line
from xqcvx._progress import working
from xqcvx.cli import grids, messages, no_covariate, periods, report, results, terms
from xqcvx.cli.data import Data
from xqcvx.cli.results import Section
from xqcvx.cli.year import refuse_unknown_year, rows_a_year
from xqcvx.data.extremes import Extremes
from xqcvx.data.record import Record
from xqcvx.estimators.base import SplineEstimator, fitted_model
from xqcvx.estimators.extrapolating import ExtrapolatingEstimator
from xqcvx.estimators.loading import ESTIMATORS
from xqcvx.exceptions import DataWarning, warn
from xqcvx.files.output import write_csv
from xqcvx.fitted.results import Summary

_METHODS = {"tail": "TailSpline", "weissman": "WeissmanSpline", "quantile": "QuantileSpline", "maxima": "MaximaSpline"}
_USUAL_PERIODS = [10.0, 100.0]
Annotation = Callable[[Any, Figure], Section]
_MOST_LEFT_OUT = 30  # years that the report lists
MODEL_FILE = "model.xqcvx"
_MOST_ROWS = 1000  # at which the range of an answer is found
OUTPUTS = (
    "report.html",
    "fit.png",
    "curve.csv",
    "effects.csv",
    "pair_effects.csv",
    "maps.csv",
    "maps.png",
    "return_levels.csv",
    "conditional_return_levels.csv",
    "event_levels.csv",
    "return_periods.csv",
    "conditional_return_periods.csv",
    "extremes.csv",
    "left_out.csv",
    "exceedance.csv",
    "shortfall.csv",
    MODEL_FILE,
)


@dataclass(frozen=True)
class Analysis:
    """`account` says what became of the rows."""

    model: SplineEstimator[Any]
    summary: Summary
    sections: list[Section]
    account: list[str]

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        return {name: frame for section in self.sections for name, frame in section.files.items()}

    def write(self, folder: Path, args: Namespace, warned: list[str]) -> None:
        (folder / "fit.png").write_bytes(self.sections[0].figure or b"")
        for section in self.sections:
            if "maps.csv" in section.files:
                (folder / "maps.png").write_bytes(section.figure or b"")
        for name, frame in self.tables.items():
            write_csv(frame, folder / name)
        page = report.page(self.model, self.summary, self.sections, self.account, warned, args)
        (folder / "report.html").write_bytes(page.encode(errors="backslashreplace"))
        if args.save is not None:
            self.model.save(args.save or folder / MODEL_FILE)

    def facts(self, args: Namespace, data: Data) -> dict[str, Any]:
        """For the JSON."""
        facts = {name: value for section in self.sections for name, value in section.facts.items()}
        rows = {"rows_read": data.rows_read, "rows_dropped": sum(data.dropped.values()), "dropped": data.dropped}
        asked = {"method": args.method, "quantiles": args.quantile}
        return self.summary.to_dict() | asked | rows | facts | {"notes": list(data.notes)}


@working("report")
def analyse(args: Namespace, data: Data, warned: list[str], annotate: Annotation | None = None) -> Analysis:
    """`annotate` may draw on the figure of the fit, and adds a section."""
    refuse_unknown_year(args, data)
    model = _estimator(args, data).fit(data.covariates, data.y, data.weights, data.groups)
    args = _with_periods(args, fitted_model(model).record)
    summary = model.summary()
    for warning in summary.warnings:
        messages.add(warned, warning)

    parts = grids.slices(fitted_model(model), data.X) if args.terms else []
    sections = _curve_sections(model, parts, args, annotate) if parts else [no_covariate.fit_section(model, args)]
    if isinstance(model, ExtrapolatingEstimator):
        sections += _tail_sections(model, parts, data, args)
    sections += [_extremes_section(data.extremes)] if data.extremes else []
    account = [report.account(len(data.y), data.rows_read, data.dropped), *data.notes]
    return Analysis(model, replace(summary, warnings=()), sections, account)


def _with_periods(args: Namespace, record: Record) -> Namespace:
    """Return the arguments with --per-year checked against the record, and with the usual periods where they fit."""
    per_year, periods = rows_a_year(args, record), args.return_period
    is_record = args.method == "maxima" or args.takes_extremes or not (args.terms or args.method == "quantile")
    if is_record and not args.quantile[0] < 0.5 < args.quantile[-1]:
        if not (periods or per_year or record.per_year) and record.days is not None:
            cause = f"No return level is given, as {for_command_line(record.doubt)}. "
            warn(cause + "Give the rows in a year with --per-year, or --peak-list for a list of events.", DataWarning)
        periods = periods or [years for years in _USUAL_PERIODS if years * (per_year or record.per_year or 0) > 1]
    return Namespace(**vars(args) | {"per_year": per_year, "return_period": periods})


def _estimator(args: Namespace, data: Data) -> SplineEstimator[Any]:
    names = "lam", "penalty", "threshold", "index", "interactions", "transform", "k", "center", "scale"
    settings = {name: getattr(args, name) for name in names}
    settings |= {"terms": data.terms, "n_segments": args.segments, "normalize": args.normalize or None}
    if args.method == "maxima":
        settings |= {"prior": not args.no_prior, "per_year": args.per_year}
    # The most extreme level; the upper one of two that mirror each other.
    level = min(args.quantile, key=lambda q: (float(f"{min(q, 1 - q):.6g}"), -q))
    given = {name: value for name, value in settings.items() if value is not None}
    return ESTIMATORS[_METHODS[args.method]](quantile=level, **given)


def _curve_sections(
    model: SplineEstimator[Any], parts: list[grids.Slice], args: Namespace, annotate: Annotation | None
) -> list[Section]:
    curve, figure = results.curve_figure(model, parts, args)
    added = [annotate(model, figure)] if annotate else []
    sections = [results.curve_section(model, parts, curve, figure, args), *added]
    sections += filter(None, [terms.maps_section(fitted_model(model), args)])
    if len(fitted_model(model).design.margins) > 1:
        sections.append(terms.effects_section(fitted_model(model), args))
    return sections


def _tail_sections(
    model: ExtrapolatingEstimator[Any], parts: list[grids.Slice], data: Data, args: Namespace
) -> list[Section]:
    sections, rows = [], data.X.sample(min(len(data.X), _MOST_ROWS), random_state=0)
    if args.return_period:
        sections += periods.return_sections(model, parts, args)
    if args.period_of:
        sections.append(periods.period_section(model, parts, args))
    if not parts:
        return [*sections, *no_covariate.answer_sections(model, args), results.diagnostics_section(model, args)]
    if args.exceed:
        sections.append(results.exceedance_section(model, parts, rows, args))
    if args.shortfall:
        sections.append(results.shortfall_section(model, parts, rows, args))
    return [*sections, results.diagnostics_section(model, args), results.index_section(model)]


def _extremes_section(extremes: Extremes) -> Section:
    """Without the rows' positions, which are not the file's lines."""
    section = Section("The rows that were fitted", list(extremes.notes))
    section.files["extremes.csv"] = extremes.table.drop(columns="row")
    if len(extremes.left_out):
        section.files["left_out.csv"] = extremes.left_out
        section.table, section.caption = extremes.left_out.astype({"year": str})[:_MOST_LEFT_OUT], "Years left out:"
    return section
