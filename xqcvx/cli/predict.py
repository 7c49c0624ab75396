"""`xqcvx predict`."""

from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd

from xqcvx._progress import working
from xqcvx._streams import tell
from xqcvx.basis.cyclic import named_period
from xqcvx.cli import grids, messages
from xqcvx.cli.data import read_options, refuse_overwriting
from xqcvx.estimators.base import fitted_model
from xqcvx.estimators.loading import load
from xqcvx.exceptions import DataWarning, warn
from xqcvx.files import read_table
from xqcvx.files.output import format_csv, write_csv
from xqcvx.fitted.model import FittedModel, uncrossed


def run(args: Namespace, warned: list[str]) -> None:
    if args.out:
        refuse_overwriting(args.out, args.file, args.model)
    model = load(args.model)
    fitted = fitted_model(model)
    schema = fitted.schema
    if not schema.has_covariates:
        raise ValueError("This model has no covariate, so every row would get the answers in its report and curve.csv.")
    wanted: dict[str, Any] = {covariate.name: covariate.kind for covariate in schema.covariates}
    with working("reading the file"):
        table = read_table(args.file, wanted, read_options(args), keep_incomplete=True)
    X = pd.DataFrame({name: table.frame[table.names[name]] for name in wanted})
    if not table.complete.any():
        raise ValueError(f"No row has a value in all of {', '.join(map(repr, wanted))}. Check the file and --na.")
    _check_times_of_day(fitted, X)
    rows = pd.DataFrame({name: table.zoned.get(table.names[name], X[name]) for name in X})[table.complete]
    if schema.names is None:
        # A model fitted to a bare array takes its columns by position, those that it dropped included.
        places = {covariate.position: rows[covariate.name] for covariate in schema.covariates}
        rows = pd.DataFrame({j: places.get(j, 0.0) for j in range(schema.n_columns)})

    levels = sorted(set(args.quantile or [fitted.level]))
    options = {"simultaneous": args.simultaneous, "method": args.band}
    names = [*grids.RESULTS, *["predictive"] * args.predictive]
    values = np.full((len(levels), len(names), len(X)), np.nan)
    bands = [model.band(rows, args.confidence, quantile=level, **options) for level in levels]
    values[:, :3, table.complete] = uncrossed(grids.triples(bands))
    if args.predictive:
        values[:, 3, table.complete] = fitted.predict_quantiles(rows, levels, predictive=True).T
    results = {
        name if len(levels) == 1 else f"{name}_{level:.15g}": column
        for level, triple in zip(levels, values, strict=True)
        for name, column in zip(names, triple, strict=True)
    }
    frame = pd.DataFrame({"line": table.lines} | grids.distinct_columns(X, ["line", *results]) | results)
    if args.out:
        write_csv(frame, args.out)
    else:
        print(format_csv(frame), end="")

    blank = int((~table.complete).sum())
    account = f"Predicted {len(X) - blank:,} of {len(X):,} rows"
    account += f"; {blank:,} with a missing covariate {'is' if blank == 1 else 'are'} left blank." if blank else "."
    tell(messages.printable("\n".join([*table.notes, account])))


def _check_times_of_day(model: FittedModel[Any], X: pd.DataFrame) -> None:
    """A model fitted with --date date,time would otherwise read a like file's dates as midnight."""
    for margin, covariate in zip(model.design.margins, model.schema.covariates, strict=True):
        if covariate.kind == "date" and named_period(margin) == "day" and len(X) > 1:
            times = X[covariate.name].dropna()
            if (times == times.dt.normalize()).all():
                warn(
                    f"The model has a daily cycle, and every value of {covariate.name!r} is at midnight. If the time "
                    "is in another column, pass --date DATE,TIME.",
                    DataWarning,
                )
