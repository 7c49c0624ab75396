"""The number of rows in a year, as the command line passes it to each question about periods."""

from argparse import Namespace

import numpy as np

from xqcvx.cli.data import Data
from xqcvx.data.calendar import PER_YEAR_TOLERANCE
from xqcvx.data.dates import local_days
from xqcvx.data.record import Record
from xqcvx.exceptions import DataWarning, collected_warnings, warn


def refuse_unknown_year(args: Namespace, data: Data) -> None:
    """Raise before the fit, which may be long, if a period in years is asked for and the dates cannot give it."""
    is_plain = args.method != "maxima" and not args.takes_extremes
    if is_plain and args.per_year is None and (args.return_period or args.period_of):
        with collected_warnings():
            Record.of_observations(None if data.dates is None else local_days(data.dates), np.asarray(data.y)).settled()


def rows_a_year(args: Namespace, record: Record) -> float | None:
    """Return --per-year, or None where the model's record has the number, or a year of it cannot hold that many."""
    if args.per_year is None or record.kind != "observations":
        return None
    if record.per_year is not None and args.per_year > (1 + PER_YEAR_TOLERANCE) * record.per_year:
        warn(
            f"--per-year {args.per_year:g} is more than a year of this record can hold: its dates show "
            f"{record.per_year:.5g} observations a year, leaving out any season that is never recorded. "
            f"{record.per_year:.5g} was used.",
            DataWarning,
        )
        return None
    return float(args.per_year)
