"""`xqcvx predict`."""

import sys
from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd

from xqcvx.cli import grids, messages
from xqcvx.cli.data import read_options, refuse_overwriting
from xqcvx.files import read_table
from xqcvx.files.output import format_csv, write_csv
from xqcvx.plots.curves import uncrossed
from xqcvx.storage import load


def run(args: Namespace, warned: list[str]) -> None:
    if args.out:
        refuse_overwriting(args.out, args.file, args.model)
    model = load(args.model)
    schema = model._fitted.schema
    wanted: dict[str, Any] = {covariate.name: covariate.kind for covariate in schema.covariates}
    table = read_table(args.file, wanted, read_options(args), keep_incomplete=True)
    X = pd.DataFrame({name: table.frame[table.names[name]] for name in wanted})
    for covariate in schema.covariates:
        if booleans := {label.lower(): label for label in covariate.labels if label.lower() in ("true", "false")}:
            X[covariate.name] = _respelled(X[covariate.name], booleans, covariate.labels)
    if not table.complete.any():
        raise ValueError(f"No row has a value in all of {', '.join(map(repr, wanted))}. Check the file and --na.")
    rows = X[table.complete]
    if schema.names is None:
        # A model fitted to a bare array takes its columns by position, those that it dropped included.
        places = {covariate.position: rows[covariate.name] for covariate in schema.covariates}
        rows = pd.DataFrame({j: places.get(j, 0.0) for j in range(schema.n_columns)})

    levels = sorted(set(args.quantile or [model._fitted.level]))
    options = {"simultaneous": args.simultaneous, "method": args.band}
    values = np.full((len(levels), 3, len(X)), np.nan)
    bands = [model.band(rows, args.confidence, quantile=level, **options) for level in levels]
    values[:, :, table.complete] = uncrossed(grids.triples(bands))
    results = {
        name if len(levels) == 1 else f"{name}_{level:.15g}": column
        for level, triple in zip(levels, values, strict=True)
        for name, column in zip(grids.RESULTS, triple, strict=True)
    }
    frame = pd.DataFrame({"line": table.lines} | grids.distinct_columns(X, ["line", *results]) | results)
    if args.out:
        write_csv(frame, args.out)
    else:
        sys.stdout.write(format_csv(frame))

    blank = int((~table.complete).sum())
    account = f"Predicted {len(X) - blank:,} of {len(X):,} rows"
    account += f"; {blank:,} with a missing covariate {'is' if blank == 1 else 'are'} left blank." if blank else "."
    print(messages.printable("\n".join([*table.notes, account])), file=sys.stderr)


def _respelled(column: pd.Series, booleans: dict[str, str], known: tuple[str, ...]) -> pd.Series:
    """Python writes True, R and Excel TRUE, and others true. Use the spelling that the model was fitted on."""
    return column.map(lambda label: label if label in known else booleans.get(str(label).lower(), label))
