"""The report's sections on return levels and return periods."""

from argparse import Namespace
from typing import Any

import pandas as pd

from xqcvx._messages import for_command_line
from xqcvx.cli import grids
from xqcvx.cli.grids import Slice
from xqcvx.cli.results import Section, figure_along
from xqcvx.cli.year import Year
from xqcvx.data.calendar import Calendar
from xqcvx.estimators.base import fitted_model
from xqcvx.estimators.extrapolating import ExtrapolatingEstimator
from xqcvx.fitted.results import Band
from xqcvx.plots import style

Model = ExtrapolatingEstimator[Any]
_CLUSTERING = (
    "The period counts single observations: the T-year level is passed by one observation in T years on average. "
    "If exceedances come in runs, such as several days of one storm, separate events pass it less often than that."
)
_MEANINGS = {
    "maxima": "The T-year level is passed by one block's maximum in T years on average.",
    "peaks": "The T-year level is passed by one peak in T years on average.",
}
_EVENTS = (
    "The T-year event is the level that the annual maximum passes once in T years, however many rows one event spans."
)


def _kind(args: Namespace) -> str:
    return "maxima" if args.method == "maxima" else "peaks" if args.takes_extremes else "rows"


def _has_events(args: Namespace, year: Year) -> bool:
    """Whether the rows are one series in time whose events differ from its rows."""
    if args.method == "maxima":
        return year.per_year != 1
    if args.takes_extremes or year.dates is None:
        return bool(args.takes_extremes or args.block)
    return Calendar.of(year.dates).obstacle is None


def _intervals(args: Namespace, has_profile: bool) -> str:
    """If --band asks for another method, the one that was used is named."""
    method = "" if args.band == "plugin" else "profile " if args.band == "profile" and has_profile else "plug-in "
    return f"{style.percent(args.confidence)} {method}intervals"


def _table(band: Band, key: str, keys: list[float]) -> pd.DataFrame:
    return band.to_frame().assign(**{key: keys})[[key, *grids.RESULTS]]


def _level_lines(table: pd.DataFrame) -> list[str]:
    return [f"  {p:>8,.6g} years  {e:.4g}  ({low:.4g} to {high:.4g})" for p, e, low, high in table.to_numpy()]


def _overall_levels(model: Model, periods: list[float], args: Namespace, year: Year, events: bool) -> pd.DataFrame:
    options: dict[str, Any] = {"per_year": year.per_year, "confidence": args.confidence, "events": events}
    if args.band == "profile" and not args.terms:
        return _table(model.return_level(None, periods, method="profile", **options), "period_years", periods)
    return _table(model.overall_return_level(periods, dates=year.dates, **options), "period_years", periods)


def return_sections(model: Model, parts: list[Slice], args: Namespace, year: Year) -> list[Section]:
    periods, name, kind = sorted(set(args.return_period)), fitted_model(model).response.name, _kind(args)
    overall, intervals = _overall_levels(model, periods, args, year, False), _intervals(args, not args.terms)
    meaning = [f"A year has {year.per_year:,.5g} observations. {year.source}", _MEANINGS.get(kind, _CLUSTERING)]
    if kind == "maxima" and year.per_year == 1:
        meaning = ["The T-year level is the T-year event: the annual maximum passes it once in T years on average."]
    heading = f"Return levels of {name}{' over all x' * bool(parts)}, with {intervals}"
    section = Section(
        "Return levels", meaning, table=overall, files={"return_levels.csv": overall}, caption=heading + ":"
    )
    section.printed = [heading, *_level_lines(overall), *meaning]
    section.facts = {"per_year": year.per_year, "return_levels": overall.to_dict("records")}
    if parts:
        options: dict[str, Any] = {"per_year": year.per_year, "confidence": args.confidence}
        options["method"] = "profile" if args.band == "profile" else "plugin"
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
    return [section, *([_event_section(model, years, args, year)] if years and _has_events(args, year) else [])]


def _event_section(model: Model, periods: list[float], args: Namespace, year: Year) -> Section:
    try:
        table = _overall_levels(model, periods, args, year, True)
    except ValueError as error:
        text = ["The levels of events could not be given. " + for_command_line(error)]
        return Section("Events", text, printed=text)
    heading = f"Events of {fitted_model(model).response.name}, with {_intervals(args, not args.terms)}"
    printed, facts = [heading, *_level_lines(table), _EVENTS], {"event_levels": table.to_dict("records")}
    return Section("Events", [_EVENTS], None, table, {"event_levels.csv": table}, printed, facts, heading + ":")


def period_section(model: Model, parts: list[Slice], args: Namespace, year: Year) -> Section:
    values, name = sorted(set(args.period_of)), fitted_model(model).response.name
    options: dict[str, Any] = {
        "per_year": year.per_year,
        "confidence": args.confidence,
        "events": _has_events(args, year),
    }
    table = _table(model.overall_return_period(values, dates=year.dates, **options), "value", values)
    counted = "events" if options["events"] or args.method == "maxima" else "single observations"
    heading = f"Return periods of {name} in years{', over all x' * bool(parts)}, counting {counted}"
    heading += f", with {_intervals(args, False)}"
    lines = [f"  {v:>8,.6g}  {e:,.4g}  ({low:,.4g} to {high:,.4g})" for v, e, low, high in table.to_numpy()]
    text = (
        "The mean time between exceedances of each value. An infinite limit means that the tail may stop short of it."
    )
    section = Section("Return periods", [text], None, table, {"return_periods.csv": table}, [heading, *lines])
    section.facts, section.caption = {"return_periods": table.to_dict("records")}, heading + ":"
    if parts:
        conditional = grids.tabulate(parts, "value", values, lambda X, v: model.return_period(X, v, **options))
        section.figure = figure_along(
            parts, conditional, "return period (years)", "period of {:.10g}", args.confidence, log=True
        )
        section.files["conditional_return_periods.csv"] = conditional.to_frame(parts)
        section.text.append("The figure has the conditional periods, as if every observation of the year had that x.")
    return section
