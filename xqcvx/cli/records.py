"""From a series in a file to its annual maxima or its peaks."""

from argparse import Namespace
from dataclasses import replace

import numpy as np
import pandas as pd

from xqcvx.cli.rows import take, without_missing
from xqcvx.data.extremes import Extremes, annual_maxima, independent_peaks
from xqcvx.exceptions import DataWarning, warn
from xqcvx.files import Table


def extreme_rows(table: Table, args: Namespace, date: str | None) -> tuple[Table, Extremes]:
    """They are found from y alone, so that a gap in another column cannot pass a lesser value off as the maximum."""
    names = table.names
    table = without_missing(table, [names[column] for column in (date or args.y, args.series) if column])
    frame, y = table.frame, table.frame[names[args.y]]
    extremes = _extremes(args, y, frame[names[date]] if date else None, frame.get(names.get(args.series)))
    rows = np.cumsum(y.notna().to_numpy())[extremes.table["row"].to_numpy()] - 1
    cause = "not a kept annual extreme" if args.annual_maxima else "not a peak"
    table = take(without_missing(table, [names[args.y]]), rows, cause)
    if (lacking := table.frame.isna().any(axis=1).to_numpy()).any():
        values = table.frame[names[args.y]][lacking]
        worst = values.idxmin() if min(args.quantile) < 0.5 else values.idxmax()
        columns = " or ".join(map(repr, table.frame.columns[table.frame.isna().any()]))
        warn(
            f"{lacking.sum():,} of the {len(lacking):,} extremes lack a value of {columns}, and were left out. The "
            f"most extreme is {values[worst]:g}, on line {table.lines[worst]}. Fill them in, or the levels may be too "
            "mild.",
            DataWarning,
        )
    return table, replace(extremes, table=extremes.table[~lacking])


def _extremes(args: Namespace, y: pd.Series, dates: pd.Series | None, series: pd.Series | None) -> Extremes:
    minima = min(args.quantile) < 0.5
    if args.annual_maxima:
        rules = {name: value for name in ("year_start", "least_share") if (value := getattr(args, name)) is not None}
        return annual_maxima(y, dates, by=series, minima=minima, **rules)
    if args.peaks:
        return independent_peaks(y, dates, gap=args.peaks, threshold=args.peak_threshold, by=series, minima=minima)
    if dates is not None:
        years = args.peak_list if isinstance(args.peak_list, float) else None
        return independent_peaks(y, dates, gap=0, by=series, years=years, minima=minima)
    rate, table = len(y) / args.peak_list, pd.DataFrame({"value": y.to_numpy(), "row": np.arange(len(y))})
    note = f"The file lists {len(y):,} peaks in {args.peak_list:g} years, as given, which makes {rate:.4g} a year."
    return Extremes(table, table[:0], rate, args.peak_list, str(y.name), (note,))
