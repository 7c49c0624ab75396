"""From the arguments of `fit` to a standardised sample, and all that is needed to come back from it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from xqcvx._messages import TABLE, Note
from xqcvx.basis.design import build_design
from xqcvx.basis.term import Term
from xqcvx.data.arrays import index_mismatch
from xqcvx.data.calendar import Calendar
from xqcvx.data.columns import Table
from xqcvx.data.groups import read_groups
from xqcvx.data.layout import lay_out
from xqcvx.data.response import Response, read_response, read_weights
from xqcvx.data.sample import Sample
from xqcvx.data.schema import Schema
from xqcvx.exceptions import DataWarning

MAX_ROWS = 20_000_000


@dataclass(frozen=True)
class Training:
    """`calendar` holds the rows' dates, if a covariate is a date."""

    schema: Schema
    response: Response
    sample: Sample
    calendar: Calendar | None
    notes: tuple[Note, ...]


def prepare(X: Any, y: Any, sample_weight: Any, groups: Any, terms: Any, defaults: Term, lower_tail: bool) -> Training:
    """`defaults` carries the estimator's spline settings. Rows of zero weight are left out entirely."""
    table = Table(X)
    if table.n_rows > MAX_ROWS:
        raise ValueError(f"X has {table.n_rows:,} rows and the limit is {MAX_ROWS:,}; fit a subsample.")
    values, weights = read_response(y, table.n_rows), read_weights(sample_weight, table.n_rows)
    used = slice(None) if weights.all() else weights > 0
    values, weights = values[used], weights[used]
    if len(values) < 3:
        raise ValueError(TABLE + f" has {len(values)} sample(s) of positive weight; a curve needs at least 3 rows.")

    mismatch = index_mismatch({"X": X, "y": y, "sample_weight": sample_weight, "groups": groups})
    notes = [Note(DataWarning, mismatch)] if mismatch else []
    codes = None if groups is None else read_groups(groups, table.n_rows, used, notes)
    layout = lay_out(table, used, terms, defaults, lower_tail)
    points = np.hstack(layout.points)
    design, rows, overlapping = build_design(layout.blocks, points)
    notes += layout.notes
    for label in overlapping:
        message = f"{label} is collinear with earlier terms; the part that they already explain was dropped."
        notes.append(Note(DataWarning, message))

    response = Response.of(str(getattr(y, "name", None) or "y"), values, weights, lower_tail)
    sample = Sample(design, points, response.to_standard(values), weights / response.mean_weight, codes)
    schema = Schema(tuple(table.names) if table.names else None, len(table.columns), tuple(layout.covariates))
    dates = (Calendar.of(table.columns[c.position], used) for c in schema.covariates if c.kind == "date")
    return Training(schema, response, sample.with_rows(rows), next(dates, None), tuple(notes))
