"""From a series in a file to its annual maxima or its peaks."""

from argparse import Namespace
from dataclasses import replace

import pandas as pd

from xqcvx._types import Array
from xqcvx.cli.rows import take, without_missing
from xqcvx.data.annual_maxima import annual_maxima
from xqcvx.data.extremes import Extremes
from xqcvx.data.marks import at_the_same_rate
from xqcvx.data.peaks import independent_peaks, undated_peaks
from xqcvx.exceptions import DataWarning, warn
from xqcvx.files import Table


def extreme_rows(table: Table, args: Namespace, date: str | None) -> tuple[Table, Extremes]:
    """They are found from y alone, so that a gap in another column cannot pass a lesser value off as the maximum."""
    names = table.names
    table = without_missing(table, [names[args.y]])
    placing = [names[column] for column in (date, args.series) if column]
    _warn_of_lost(table, args, placing, "rows with a value")
    table = without_missing(table, placing)
    frame = table.frame
    extremes = _extremes(
        args, frame[names[args.y]], frame[names[date]] if date else None, frame.get(names.get(args.series))
    )
    table = take(
        table, extremes.table["row"].to_numpy(), "not a kept annual extreme" if args.annual_maxima else "not a peak"
    )
    lacking = _warn_of_lost(table, args, list(frame), "extremes")
    if lacking.any():
        extremes = replace(extremes, table=at_the_same_rate(extremes.table, ~lacking))
    return table, extremes


def _warn_of_lost(table: Table, args: Namespace, columns: list[str], what: str) -> Array:
    """Return which rows lack a value of some of these columns, and warn that they are left out."""
    missing = table.frame[columns].isna()
    if (lacking := missing.any(axis=1).to_numpy()).any():
        values = table.frame[table.names[args.y]][lacking]
        worst = values.idxmin() if min(args.quantile) < 0.5 else values.idxmax()
        warn(
            f"{lacking.sum():,} of the {len(lacking):,} {what} lack a value of "
            f"{' or '.join(map(repr, missing.columns[missing.any()]))}, and were left out. The most extreme is "
            f"{values[worst]:g}, on line {table.lines[worst]}. Fill them in, or the levels may be too mild.",
            DataWarning,
        )
    return lacking


def _extremes(args: Namespace, y: pd.Series, dates: pd.Series | None, series: pd.Series | None) -> Extremes:
    minima = min(args.quantile) < 0.5
    if args.annual_maxima:
        rules = {name: value for name in ("year_start", "least_share") if (value := getattr(args, name)) is not None}
        return annual_maxima(y, dates, by=series, minima=minima, **rules)
    if dates is None:
        return undated_peaks(y, args.years, 1 if series is None else series.nunique(), minima)
    options = {"threshold": args.peak_threshold, "by": series, "years": args.years, "minima": minima}
    return independent_peaks(y, dates, gap=args.peaks or 0, **options)
