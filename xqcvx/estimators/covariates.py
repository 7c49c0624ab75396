"""Covariates from arrays, pandas or polars, as numbers that remember what they were."""

import datetime
import difflib
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from xqcvx._types import Array
from xqcvx.exceptions import DataWarning, warn

MAX_LEVELS = 200
_DAY = np.timedelta64(1, "D")
_EPOCH = np.datetime64("1970-01-01", "us")
_KIND_WORDS = {"number": "numbers", "date": "dates", "label": "labels"}


@dataclass(frozen=True)
class Covariate:
    """A column that a model uses. A date is coded as days since 1970, a label as its place in `labels`."""

    name: str
    position: int
    kind: str
    labels: tuple[str, ...] = ()

    def encode(self, column: Any) -> Array:
        kind, values = _classify(column, self.name)
        if self.kind == "label":
            codes = pd.Index(self.labels).get_indexer(_as_text(values))
            if (codes < 0).any():
                raise unseen_level(self.name, _as_text(values)[codes < 0][0], self.labels)
            return codes.astype(float)
        if kind != self.kind:
            raise ValueError(
                f"X column {self.name!r} held {_KIND_WORDS[self.kind]} when the model was fitted and now holds "
                f"{_KIND_WORDS[kind]}; convert it, or check the order of the columns."
            )
        return (values - _EPOCH) / _DAY if kind == "date" else values

    def decode(self, values: Array) -> Array:
        if self.kind == "label":
            return np.array(self.labels, dtype=object)[values.astype(int)]
        if self.kind == "date":
            return _EPOCH + np.round(values * 86_400e3).astype("timedelta64[ms]")
        return values


class Table:
    """The columns of X, each left as it came until a term asks for it."""

    def __init__(self, X: Any) -> None:
        if sparse.issparse(X):
            raise TypeError("X is sparse, which is not supported; pass X.toarray().")
        self.names: list[str] | None = None
        self.is_vector = False
        if hasattr(X, "columns") and hasattr(X, "dtypes"):
            self.names = [str(name) for name in X.columns]
            is_pandas = isinstance(X, pd.DataFrame)
            self.columns = [X.iloc[:, j] if is_pandas else X[name] for j, name in enumerate(X.columns)]
            shape = X.shape
        elif hasattr(X, "name") and hasattr(X, "dtype"):
            self.names = [X.name] if isinstance(X.name, str) and X.name else None
            self.columns, shape, self.is_vector = [X], (len(X), 1), True
        else:
            array = _unmasked(X)
            if array.dtype.kind in "US" and not isinstance(X, np.ndarray):
                array = np.asarray(X, dtype=object)  # keep the numbers in a list of mixed rows
            if array.ndim > 2 or X is None:
                raise ValueError(f"X must have one or two dimensions, not {array.ndim}; pass rows by columns.")
            self.is_vector = array.ndim < 2
            array = array.reshape(-1, 1) if self.is_vector else array
            self.columns, shape = list(array.T), array.shape
        if shape[1] == 0:
            raise ValueError(f"X has 0 feature(s) (shape={shape}) while a minimum of 1 is required.")
        if shape[0] == 0:
            raise ValueError(f"X has 0 sample(s) (shape={shape}); pass at least one row.")
        self.n_rows = shape[0]

    def position(self, column: str | int) -> int:
        if not isinstance(column, str):
            if not -len(self.columns) <= column < len(self.columns):
                raise ValueError(f"terms asks for column {column}, but X has {len(self.columns)} column(s).")
            return int(column) % len(self.columns)
        if self.names is None:
            raise ValueError(f"terms asks for column {column!r}, but X has no names; pass a data frame.")
        if self.names.count(column) > 1:
            raise ValueError(f"X has several columns named {column!r}; rename or drop all but one.")
        if column not in self.names:
            nearest = difflib.get_close_matches(column, self.names, n=5, cutoff=0)
            raise ValueError(f"X has no column {column!r}; its nearest are {', '.join(map(repr, nearest))}.")
        return self.names.index(column)

    def describe(self, position: int) -> Covariate:
        name = self.names[position] if self.names else ("x" if len(self.columns) == 1 else f"x{position}")
        self.position(name if self.names else position)
        kind, values = _classify(self.columns[position], name)
        if kind != "label":
            return Covariate(name, position, kind)
        distinct = pd.unique(values)
        check_level_count(name, len(distinct))
        return Covariate(name, position, kind, tuple(sorted(set(_as_text(distinct)))))


@dataclass(frozen=True)
class Schema:
    """The columns of the training X, and the covariate behind each term."""

    names: tuple[str, ...] | None
    n_columns: int
    covariates: tuple[Covariate, ...]

    def encode(self, X: Any, owner: str) -> list[Array]:
        """Match by name when both sides have names, and else by position."""
        table = Table(X)
        if table.names and self.names:
            positions = [table.position(covariate.name) for covariate in self.covariates]
        elif len(table.columns) == self.n_columns:
            positions = [covariate.position for covariate in self.covariates]
            if self.names and self.n_columns > 1 and not all(name.isdigit() for name in self.names):
                message = f"X has no column names, so its columns are taken to be {', '.join(self.names)}."
                warn(message, DataWarning)
        else:
            raise ValueError(
                f"X has {len(table.columns)} features, but {owner} is expecting {self.n_columns} features as "
                "input. Reshape your data to the columns that it was fitted on, or pass a data frame."
            )
        return [c.encode(table.columns[j]) for c, j in zip(self.covariates, positions, strict=True)]


def check_level_count(name: str, count: int) -> None:
    if count > MAX_LEVELS:
        raise ValueError(
            f"X column {name!r} has {count:,} distinct values, too many for a factor (at most {MAX_LEVELS}). "
            "If it holds dates or numbers as text, convert it with pd.to_datetime or pd.to_numeric; otherwise "
            "merge its levels, or leave it out."
        )


def unseen_level(name: str, level: Any, known: Sequence[Any]) -> ValueError:
    listed = ", ".join(map(str, known[:12])) + (", ..." if len(known) > 12 else "")
    return ValueError(f"X column {name!r} has the level '{level}', which the fit never saw; use one of {listed}.")


def require_finite(values: Array, what: str) -> None:
    _refuse_missing(~np.isfinite(values), what, "NaN or infinite")


def _refuse_missing(missing: Array, what: str, cause: str) -> None:
    if missing.any():
        raise ValueError(
            f"{what} has {int(missing.sum()):,} {cause} value(s), the first at position "
            f"{int(missing.argmax())}; drop or fill those rows."
        )


def _classify(column: Any, name: str) -> tuple[str, Array]:
    what = f"X column {name!r}"
    declared = str(getattr(column, "dtype", "")).lower()
    if isinstance(getattr(column, "dtype", None), pd.DatetimeTZDtype):
        column = pd.Series(column).dt.tz_convert(None)
    values = _unmasked(column)
    if values.dtype.kind == "c":
        raise ValueError(f"Complex data not supported: {what} must be real.")
    if declared.startswith(("categor", "enum")) or values.dtype.kind in "bUS":
        _refuse_missing(pd.isna(values), what, "missing (NaN)")
        return "label", values
    if values.dtype.kind == "O":
        _refuse_missing(pd.isna(values), what, "missing (NaN)")
        types = set(map(type, values))
        if all(issubclass(kind, datetime.date | np.datetime64) for kind in types):
            values = pd.to_datetime(values, utc=True).tz_convert(None).to_numpy()
        elif all(issubclass(kind, str | bool | np.bool_) for kind in types):
            return "label", values
        elif not all(issubclass(kind, str | Number | np.bool_) for kind in types):
            raise TypeError(f"{what}: each argument must be a string, a date or a number.")
        elif any(issubclass(kind, str) for kind in types):
            text = next(value for value in values if isinstance(value, str))
            raise ValueError(f"{what} mixes numbers with text such as {text!r}; make it one or the other.")
    if values.dtype.kind == "M":
        _refuse_missing(np.isnat(values), what, "missing (NaT)")
        return "date", values.astype("datetime64[us]")
    values = values / _DAY if values.dtype.kind == "m" else values.astype(float)
    require_finite(values, what)
    return "number", values


def as_numbers(values: Any, what: str) -> Array:
    """A one-dimensional array of finite floats."""
    array = _unmasked(values)
    if array.dtype.kind == "c":
        raise ValueError(f"Complex data not supported: {what} must be real.")
    if array.ndim != 1:
        raise ValueError(f"{what} must be one-dimensional, but has shape {array.shape}; pass one column.")
    if array.dtype.kind in "Mm":
        raise ValueError(f"{what} holds dates or durations; convert them to numbers.")
    try:
        numbers = (np.where(pd.isna(array), np.nan, array) if array.dtype.kind == "O" else array).astype(float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{what} must hold numbers ({error}); convert or drop the other values.") from None
    require_finite(numbers, what)
    return numbers


def _unmasked(values: Any) -> Array:
    """np.asarray would expose whatever lies under a mask as if it were data."""
    if np.ma.is_masked(values):
        entries = values.data.astype(object)
        entries[values.mask] = None
        return entries
    return np.asarray(values.to_numpy() if hasattr(values, "to_numpy") else values)


def _as_text(values: Array) -> Array:
    """Labels as text, so that 3, 3.0 and "3" name one level."""
    codes: Array
    codes, distinct = pd.factorize(values)
    whole = [int(v) if isinstance(v, float | np.floating) and v == int(v) else v for v in distinct]
    return np.array([str(value) for value in whole], dtype=object)[codes]
