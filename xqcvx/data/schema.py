"""Covariates as numbers that remember what they were."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from xqcvx import _messages
from xqcvx._messages import python_only
from xqcvx._types import Array
from xqcvx.basis.margins import Cycle, Margin
from xqcvx.data.clock import Clock
from xqcvx.data.columns import Column, Table, as_text
from xqcvx.exceptions import DataWarning, warn

MAX_LEVELS = 200
_KIND_WORDS = {"number": "numbers", "date": "dates", "label": "labels"}
_TRUTH_VALUES = {"true", "false"}


@dataclass(frozen=True)
class Covariate:
    """A column that a model uses. A date is coded as days since 1970 on `clock`, a label as its place in `labels`."""

    name: str
    position: int
    kind: str
    labels: tuple[str, ...] = ()
    clock: Clock = Clock()  # noqa: RUF009  (it is immutable)

    @classmethod
    def of(cls, name: str, position: int, column: Column) -> "Covariate":
        if column.kind == "number":
            return cls(name, position, column.kind)
        if column.kind == "date":
            return cls(name, position, column.kind, clock=Clock.of(column.values))
        distinct = pd.unique(column.values)
        check_level_count(name, len(distinct))
        seen = set(as_text(distinct))
        declared = [] if column.order is None else [label for label in as_text(column.order) if label in seen]
        return cls(name, position, column.kind, tuple(dict.fromkeys([*declared, *sorted(seen)])))

    def encode(self, column: Column) -> Array:
        what = _messages.column(self.name)
        if self.kind == "label":
            return self._label_codes(as_text(column.values.local if column.kind == "date" else column.values))
        if column.kind != self.kind:
            raise ValueError(
                what + f" held {_KIND_WORDS[self.kind]} when the model was fitted and now holds "
                f"{_KIND_WORDS[column.kind]}; convert it, or check the order of the columns."
            )
        return self.clock.days(column.values, what) if self.kind == "date" else column.values

    def _label_codes(self, texts: Array) -> Array:
        labels, wanted = pd.Index(self.labels), pd.Index(texts)
        if labels.str.lower().is_unique and set(labels.str.lower()) <= _TRUTH_VALUES:
            # Python, Parquet and spreadsheets each spell them in their own way.
            labels, wanted = labels.str.lower(), wanted.str.lower()
        codes = labels.get_indexer(wanted)
        if (codes < 0).any():
            raise unseen_level(self.name, texts[codes < 0][0], self.labels)
        return codes.astype(float)

    def decode(self, values: Array) -> Array:
        if self.kind == "label":
            return np.array(self.labels, dtype=object)[values.astype(int)]
        return self.clock.dates(values) if self.kind == "date" else values


Axis = tuple[int, type, float | None]


def axis_of(covariate: Covariate, margin: Margin) -> Axis:
    """Equal for two margins that measure the same thing. A season and a trend of one date column do not."""
    return covariate.position, type(margin), margin.span if isinstance(margin, Cycle) else None


@dataclass(frozen=True)
class Schema:
    """The columns of the training X, and the covariate behind each margin of the design."""

    names: tuple[str, ...] | None
    n_columns: int
    covariates: tuple[Covariate, ...]

    @property
    def has_names(self) -> bool:
        """A data frame made from a bare array has only numbers for names."""
        return self.names is not None and not all(name.isdigit() for name in self.names)

    @property
    def has_covariates(self) -> bool:
        return self.n_columns > 0

    def axes(self, margins: Sequence[Margin]) -> list[Axis]:
        return [axis_of(covariate, margin) for covariate, margin in zip(self.covariates, margins, strict=True)]

    def encode(self, X: Any, owner: str) -> list[Array]:
        """Match by name when both sides have names, and else by position. With no covariate, None is one row."""
        if self.n_columns == 0:
            if X is not None and not hasattr(X, "__len__"):
                raise ValueError(f"The model has no covariate, so X, the first argument, must be None and not {X!r}.")
            return [np.zeros(1 if X is None else len(X))]
        table = Table(X)
        if table.names and self.names:
            positions = [table.position(covariate.name) for covariate in self.covariates]
        elif len(table.columns) == self.n_columns:
            positions = [covariate.position for covariate in self.covariates]
            if self.names and self.has_names and self.n_columns > 1:
                warn(f"X has no column names, so its columns are taken to be {', '.join(self.names)}.", DataWarning)
        else:
            raise ValueError(
                f"X has {len(table.columns)} features, but {owner} is expecting {self.n_columns} features as "
                "input. Reshape your data to the columns that it was fitted on, or pass a data frame."
            )
        return [c.encode(table.read(j, c.name)) for c, j in zip(self.covariates, positions, strict=True)]


def check_level_count(name: str, count: int) -> None:
    if count > MAX_LEVELS:
        raise ValueError(
            _messages.column(name)
            + f" has {count:,} distinct values, too many for a factor (at most {MAX_LEVELS}). If it holds dates or "
            "numbers as text, convert it"
            + python_only(" with pd.to_datetime or pd.to_numeric")
            + "; otherwise merge its levels, or leave it out."
        )


def unseen_level(name: str, level: Any, known: Sequence[Any]) -> ValueError:
    listed = ", ".join(map(str, known[:12])) + (", ..." if len(known) > 12 else "")
    cause = f" has the level '{level}', which the fit never saw; use one of {listed}."
    return ValueError(_messages.column(name) + cause)
