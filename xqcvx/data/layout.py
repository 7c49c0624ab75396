"""Lay the requested terms out on the columns of X."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from xqcvx import _messages
from xqcvx._messages import Note
from xqcvx._types import Array
from xqcvx.basis.design import check_size
from xqcvx.basis.factor import Factor
from xqcvx.basis.linear import Linear
from xqcvx.basis.margins import MIN_LEVEL_ROWS, Levels
from xqcvx.basis.optional import optional
from xqcvx.basis.smooth import Smooth
from xqcvx.basis.term import Block, Term, Terms, Variable
from xqcvx.data.columns import Table
from xqcvx.data.schema import Covariate, axis_of, check_level_count
from xqcvx.exceptions import DataWarning

MAX_TERMS = 100


@dataclass
class Layout:
    """The terms so far as they were asked for, their blocks and points, and the covariate behind each margin."""

    terms: list[Term] = field(default_factory=list)
    blocks: list[Block] = field(default_factory=list)
    covariates: list[Covariate] = field(default_factory=list)
    points: list[Array] = field(default_factory=list)
    notes: list[Note] = field(default_factory=list)

    def add(self, requested: Term, term: Term, covariates: list[Covariate], variables: list[Variable]) -> None:
        names = [variable.name for variable in variables]
        block = term.block(term.label(names), term.lay_out(variables))
        points = np.column_stack([m.to_unit(v.values) for m, v in zip(block.margins, variables, strict=True)])
        for earlier, earlier_points in zip(self.blocks, self.points, strict=True):
            if block.repeats(points, earlier, earlier_points):
                self.notes.append(Note(DataWarning, f"{block.label} duplicates {earlier.label} and was dropped."))
                return
        block = replace(block, label=self._distinct_label(block))
        self.notes.extend(block.check(points, names))
        for margin, covariate, unit in zip(block.margins, covariates, points.T, strict=True):
            if isinstance(margin, Levels):
                self.notes.extend(
                    note for note in _check_levels(margin, covariate, unit) if block.size and note not in self.notes
                )
        self.blocks.append(block)
        self.terms.append(requested)
        check_size(self.blocks)
        self.covariates += covariates
        self.points.append(points)

    def covered(self) -> list[tuple[bool, ...]]:
        """For each margin of each block, whether a spline or factor, or an earlier term of two, has its effect."""
        covariates = iter(self.covariates)
        axes = [[axis_of(next(covariates), margin) for margin in block.margins] for block in self.blocks]
        taken = {
            own[0]
            for own, block in zip(axes, self.blocks, strict=True)
            if len(own) == 1 and block.size > 0 and not isinstance(block.term, Linear)
        }
        covered = []
        for own in axes:
            covered.append(tuple(axis in taken for axis in own))
            taken |= set(own) if len(own) > 1 else set()
        return covered

    def _distinct_label(self, block: Block) -> str:
        """Results are keyed by label, so a second term of one kind on one column needs its own."""
        taken, detail = {other.label for other in self.blocks}, block.term.detail
        choices = [block.label, *([f"{block.label[:-1]}, {detail})"] if detail else [])]
        return next((label for label in choices if label not in taken), f"{block.label} #{len(self.blocks) + 1}")


def lay_out(table: Table, used: Any, terms: Sequence[Term], defaults: Term, mirror: bool, warp: bool) -> Layout:
    """`defaults` carries the estimator's spline settings. With `mirror` the terms are for -y."""
    layout, constant = Layout(), []
    for term in terms:
        covariates, variables = [], []
        for margin, column in enumerate(term.columns):
            covariate, values = _read(table, table.position(column), term, margin)
            covariates.append(covariate)
            variables.append(
                Variable(covariate.name, covariate.kind, values[used], warp and covariate.kind == "number")
            )
        if flat := [v.name for v in variables if np.ptp(v.values) == 0 and not table.is_blank]:
            constant += flat
            continue
        completed = term.completed(defaults)
        layout.add(term, completed.mirrored() if mirror else completed, covariates, variables)
    if not layout.blocks:
        raise ValueError(
            _messages.Message("X", "The covariate")
            + f" is constant (column {constant[0]!r}), so there is no curve to fit; pass one that varies, or none."
        )
    layout.notes += [
        Note(DataWarning, _messages.column(name) + " is constant and was dropped.") for name in dict.fromkeys(constant)
    ]
    return layout


def _read(table: Table, position: int, term: Term, margin: int) -> tuple[Covariate, Array]:
    name = table.name(position)
    column = table.read(position, name)
    covariate = Covariate.of(name, position, column)
    values = covariate.encode(column)
    if covariate.clock.offsets and not term.follows_local_time(margin, float(np.ptp(values))):
        covariate = replace(covariate, clock=replace(covariate.clock, steady=True))
        values = covariate.encode(column)
    return covariate, values


def requested_terms(table: Table, terms: Any) -> list[Term]:
    is_sum = isinstance(terms, Term | Terms | list | tuple) and all(isinstance(term, Term) for term in terms)
    if terms is not None and not is_sum:
        raise ValueError(f"terms must be a sum such as smooth('a') + factor('b'), not {terms!r}.")
    if table.is_blank:
        if terms is not None and list(terms):
            raise ValueError("terms needs covariates, and X is None; pass X, or leave terms out.")
        return [optional(Factor(0))]
    count = len(table.columns if terms is None else list(terms))
    if count > MAX_TERMS or (count == 0 and not isinstance(terms, Terms)):
        raise ValueError(f"The model has {count:,} terms; name from 1 to {MAX_TERMS}.")
    if terms is not None and count:
        return list(terms)
    names = [table.name(j) for j in range(len(table.columns))]
    defaults = [default_term(name if table.names else j, table.read(j, name).kind) for j, name in enumerate(names)]
    # An empty sum, which is what a search that found nothing reports, leaves every column out.
    return defaults if terms is None else list(map(optional, defaults))


def default_term(column: str | int, kind: str) -> Term:
    return Factor(column) if kind == "label" else Smooth(column)


def _check_levels(margin: Levels, covariate: Covariate, unit: Array) -> Iterator[Note]:
    check_level_count(covariate.name, margin.size)
    rare = np.flatnonzero(np.bincount(unit.astype(int)) < MIN_LEVEL_ROWS)
    if len(rare):
        names = ", ".join(f"'{level}'" for level in covariate.decode(margin.from_unit(rare[:10])))
        yield Note(
            DataWarning,
            f"{len(rare)} level(s) of {covariate.name!r} have under {MIN_LEVEL_ROWS} rows ({names}) and were "
            "pooled: each gets the average effect, and its band says nothing of how it may differ.",
        )
