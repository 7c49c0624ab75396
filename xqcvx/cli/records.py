"""From a series in a file to its annual maxima or its peaks."""

from argparse import Namespace

import numpy as np
import pandas as pd

from xqcvx.data.extremes import Extremes, annual_maxima, independent_peaks


def take_extremes(args: Namespace, y: pd.Series, dates: pd.Series | None, series: pd.Series | None) -> Extremes:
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
