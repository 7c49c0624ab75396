"""From the arguments of `fit` to a standardised sample, and all that is needed to come back from it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xqcvx._messages import Note
from xqcvx._types import Array
from xqcvx.basis.design import INTERCEPT, Design, build_design
from xqcvx.basis.term import Term
from xqcvx.data.arrays import index_mismatch, unmasked
from xqcvx.data.columns import Table
from xqcvx.data.description import Timing
from xqcvx.data.groups import read_groups
from xqcvx.data.layout import lay_out
from xqcvx.data.places import find_places, place_notes
from xqcvx.data.record import Record
from xqcvx.data.response import Response, read_response, read_weights
from xqcvx.data.sample import Sample
from xqcvx.data.schema import Schema
from xqcvx.exceptions import DataWarning

MAX_ROWS = 20_000_000


@dataclass(frozen=True)
class Training:
    """`terms` has the request behind each block. `record` describes the rows in time.

    The terms were `searched` for, pairs included, or else given.
    """

    terms: tuple[Term, ...]
    schema: Schema
    response: Response
    sample: Sample
    record: Record
    notes: tuple[Note, ...]
    searched: bool = False

    def design_of(self, terms: Sequence[Term]) -> Design:
        """The intercept, and those of these terms that were laid out."""
        design = self.sample.design
        return design.select(np.isin(design.owner, [INTERCEPT, *(j for j, t in enumerate(self.terms) if t in terms)]))

    @property
    def limits(self) -> tuple[float, float]:
        """Of the standardised response: zero on one side, if y is never negative.

        So too for the lower tail of a y that is never positive, which is the upper tail of -y.
        """
        zero, values = self.response.to_standard(0.0), self.sample.response
        if (values >= zero).all():
            return zero, np.inf
        return -np.inf, zero if self.response.is_mirrored and (values <= zero).all() else np.inf


@dataclass(frozen=True)
class Inputs:
    """The arguments of `fit`, checked. Only the `used` rows of the table, which have weight, have `values`.

    Every step adds its warnings to `notes`, so that the caller still has them if a later step fails.
    """

    table: Table
    used: Any
    values: Array
    weights: Array
    groups: Array | None
    response: Response
    notes: list[Note]
    timing: Timing

    @classmethod
    def of(
        cls,
        X: Any,
        y: Any,
        sample_weight: Any,
        groups: Any,
        lower_tail: bool,
        check_count: Callable[[int], None],
        notes: list[Note],
    ) -> "Inputs":
        table = Table(X) if X is not None or y is None else Table.blank(len(np.atleast_1d(unmasked(y))))
        if table.n_rows > MAX_ROWS:
            raise ValueError(f"X has {table.n_rows:,} rows and the limit is {MAX_ROWS:,}; fit a subsample.")
        values, weights = read_response(y, table.n_rows), read_weights(sample_weight, table.n_rows)
        used = slice(None) if weights.all() else weights > 0
        values, weights = values[used], weights[used]
        mismatch = index_mismatch({"X": X, "y": y, "sample_weight": sample_weight, "groups": groups})
        notes += [Note(DataWarning, mismatch)] if mismatch else []
        check_count(len(values))
        codes = None if groups is None else read_groups(groups, table.n_rows, used, notes)
        response = Response.of(str(getattr(y, "name", None) or "y"), values, weights, lower_tail)
        standard = response.to_standard(values), weights / response.mean_weight
        return cls(table, used, *standard, codes, response, notes, Timing.of(X, y, groups, used, lower_tail))

    def training(
        self,
        terms: Sequence[Term],
        defaults: Term,
        warp: bool = False,
        blocks_a_year: float | None = None,
        record: Record | None = None,
    ) -> Training:
        """Lay the terms out on the rows, and describe the rows in time unless their `record` is known already.

        `defaults` carries the estimator's spline settings. With `warp`, skewed covariates may be spread out. With
        `blocks_a_year`, the rows are block maxima.
        """
        table, notes = self.table, self.notes
        layout = lay_out(table, self.used, terms, defaults, self.response.is_mirrored, warp)
        notes += layout.notes
        points = np.hstack(layout.points)
        design, rows, overlapping = build_design(layout.blocks, points, layout.covered())
        dropped = "is collinear with earlier terms; the part that they already explain was dropped."
        notes += [Note(DataWarning, f"{label} {dropped}") for label in overlapping]
        places = find_places(design, points)
        groups = places if self.groups is None else self.groups
        sample = Sample(design, points, self.values, self.weights, groups).with_rows(rows)
        n_columns = 0 if table.is_blank else len(table.columns)
        schema = Schema(tuple(table.names) if table.names else None, n_columns, tuple(layout.covariates))
        notes += [] if places is None else place_notes(places, self.groups)
        if record is None:
            record, doubts = self.timing.describe(table, self.used, schema, sample, blocks_a_year)
            notes += doubts
        return Training(tuple(layout.terms), schema, self.response, sample, record, tuple(dict.fromkeys(notes)))

    def reconsidered(self, first: Training, terms: Sequence[Term], defaults: Term, searched: bool) -> Training:
        """Lay out the terms that a look at `first` chose."""
        second = first if tuple(terms) == first.terms else self.training(terms, defaults, True, record=first.record)
        return replace(second, searched=searched)
