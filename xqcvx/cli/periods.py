"""The report's sections on return levels and return periods."""

from argparse import Namespace
from typing import Any

import pandas as pd

from xqcvx._messages import for_command_line
from xqcvx.cli import grids
from xqcvx.cli.grids import Slice
from xqcvx.cli.results import Section, figure_along
from xqcvx.estimators.base import fitted_model
from xqcvx.estimators.extrapolating import ExtrapolatingEstimator
from xqcvx.fitted.results import Band
from xqcvx.plots import style

Model = ExtrapolatingEstimator[Any]
_MEANINGS = {
    "observations": (
        "The period counts single observations: the T-year level is passed by one observation in T years on average. "
        "If exceedances come in runs, such as several days of one storm, separate events pass it less often than that."
    ),
    "maxima": "The T-year level is passed by one block's {extreme} in T years on average.",
    "peaks": "The T-year level is passed by one {peak} in T years on average.",
}
_ANNUAL = "The T-year level is the T-year event: the annual {extreme} passes it once in T years on average."
_PERIODS = (
    "The mean time between exceedances of each value. An infinite limit means that the tail may stop short of it."
)
_EVENTS = (
    "The T-year event is the level that the annual {extreme} passes once in T years, however many rows one event spans."
)


def _has_events(model: Model, args: Namespace) -> bool:
    """Return whether the rows are peaks, blocks shorter than a year, or one series in time."""
    record = fitted_model(model).record
    if record.kind == "observations":
        is_in_order = bool(args.block) and record.days is None
        return is_in_order or record.per_year is not None
    return record.kind == "peaks" or record.per_year != 1


def _method(args: Namespace, is_overall: bool) -> str:
    """Return the method of some levels' intervals. It is that of --band wherever curve.csv can have the same level."""
    if args.terms and (is_overall or args.method != "maxima"):
        return "plugin"
    return str(args.band)


def _intervals(args: Namespace, method: str) -> str:
    """If --band asks for another method than the default, the one that was used is named."""
    name = "" if args.band == "plugin" else "plug-in " if method == "plugin" else f"{method} "
    return f"{style.percent(args.confidence)} {name}intervals"


def _table(band: Band, key: str, keys: list[float]) -> pd.DataFrame:
    return band.to_frame().assign(**{key: keys})[[key, *grids.RESULTS]]


def _level_lines(table: pd.DataFrame) -> list[str]:
    return [f"  {p:>8,.6g} years  {e:.4g}  ({low:.4g} to {high:.4g})" for p, e, low, high in table.to_numpy()]


def _basis(band: Band) -> str:
    return f"This rests on {for_command_line(band.rests_on or '')}."


def _for_its_tail(words: str, model: Model) -> str:
    extreme, peak = ("minimum", "trough") if fitted_model(model).response.is_mirrored else ("maximum", "peak")
    return words.format(extreme=extreme, peak=peak)


def _overall_levels(model: Model, periods: list[float], args: Namespace, events: bool) -> Band:
    options: dict[str, Any] = {"per_year": args.per_year, "confidence": args.confidence, "events": events}
    if args.terms:
        return model.overall_return_level(periods, **options)
    return model.return_level(None, periods, method=_method(args, True), **options)


def return_sections(model: Model, parts: list[Slice], args: Namespace) -> list[Section]:
    periods, name, record = (
        sorted(set(args.return_period)),
        fitted_model(model).response.name,
        fitted_model(model).record,
    )
    band, intervals = _overall_levels(model, periods, args, False), _intervals(args, _method(args, True))
    overall, per_year = _table(band, "period_years", periods), args.per_year or record.per_year
    words = _ANNUAL if record.kind == "maxima" and per_year == 1 else _MEANINGS[record.kind]
    meaning = [_basis(band), _for_its_tail(words, model)]
    heading = f"Return levels of {name}{' over all x' * bool(parts)}, with {intervals}"
    section = Section(
        "Return levels", meaning, table=overall, files={"return_levels.csv": overall}, caption=heading + ":"
    )
    section.printed = [heading, *_level_lines(overall), *meaning]
    section.facts = {"per_year": per_year, "record": for_command_line(band.rests_on or "")}
    section.facts["return_levels"] = overall.to_dict("records")
    if parts:
        options: dict[str, Any] = {"per_year": args.per_year, "confidence": args.confidence}
        options["method"] = _method(args, False)
        conditional = grids.tabulate(parts, "period_years", periods, lambda X, p: model.return_level(X, p, **options))
        section.text = [
            f"The table has the overall levels, with x varying as it did in the data, and their {intervals}. Under a "
            "trend they describe the record as a whole, not its end. The figure has the conditional levels: what they "
            "would be if every observation of the year had that x.",
            *meaning,
        ]
        section.figure = figure_along(parts, conditional, name, "conditional {:,.6g}-year level", args.confidence)
        section.files["conditional_return_levels.csv"] = conditional.to_frame(parts)
        section.caption = "Overall levels, for the whole record:"
    years = [period for period in periods if period > 1]
    return [section, *([_event_section(model, years, args)] if years and _has_events(model, args) else [])]


def _event_section(model: Model, periods: list[float], args: Namespace) -> Section:
    try:
        band = _overall_levels(model, periods, args, True)
    except ValueError as error:
        text = ["The levels of events could not be given. " + for_command_line(error)]
        return Section("Events", text, printed=text)
    table, text = _table(band, "period_years", periods), [_basis(band), _for_its_tail(_EVENTS, model)]
    heading = f"Events of {fitted_model(model).response.name}, with {_intervals(args, _method(args, True))}"
    printed, facts = [heading, *_level_lines(table), *text], {"event_levels": table.to_dict("records")}
    return Section("Events", text, None, table, {"event_levels.csv": table}, printed, facts, heading + ":")


def period_section(model: Model, parts: list[Slice], args: Namespace) -> Section:
    values, name = sorted(set(args.period_of)), fitted_model(model).response.name
    options: dict[str, Any] = {"per_year": args.per_year, "confidence": args.confidence}
    options["events"], text = _has_events(model, args), [_PERIODS]
    try:
        band = model.overall_return_period(values, **options)
    except ValueError as error:
        # If the events were not the cause, the same error comes again.
        band = model.overall_return_period(values, **(options := options | {"events": False}))
        text.append("The periods of events could not be given. " + for_command_line(error))
    table = _table(band, "value", values)
    counted = "events" if options["events"] or args.method == "maxima" else "single observations"
    heading = f"Return periods of {name} in years{', over all x' * bool(parts)}, counting {counted}"
    heading += f", with {_intervals(args, 'plugin')}"
    lines = [f"  {v:>8,.6g}  {e:,.4g}  ({low:,.4g} to {high:,.4g})" for v, e, low, high in table.to_numpy()]
    text.append(_basis(band))
    section = Section("Return periods", text, None, table, {"return_periods.csv": table}, [heading, *lines, *text[1:]])
    section.facts = {"record": for_command_line(band.rests_on or ""), "return_periods": table.to_dict("records")}
    section.caption = heading + ":"
    if parts:
        conditional = grids.tabulate(parts, "value", values, lambda X, v: model.return_period(X, v, **options))
        section.figure = figure_along(
            parts, conditional, "return period (years)", "period of {:.10g}", args.confidence, log=True
        )
        section.files["conditional_return_periods.csv"] = conditional.to_frame(parts)
        section.text.append("The figure has the conditional periods, as if every observation of the year had that x.")
    return section
