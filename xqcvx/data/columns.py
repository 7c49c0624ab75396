"""The columns of an array, a pandas or a polars object, read as numbers, dates or labels."""

import datetime
import difflib
from numbers import Number
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from xqcvx import _messages
from xqcvx._types import Array
from xqcvx.data.arrays import refuse_missing, require_finite, unmasked, with_masks
from xqcvx.data.clock import DAY, Times, object_times, zoned_times


class Column(NamedTuple):
    """`kind` is "number", "date" (whose values are `Times`) or "label". `order` lists a categorical's categories."""

    kind: str
    values: Any
    order: Array | None = None


class Table:
    """The columns of X, each left as it came until a term asks for it."""

    is_blank = False

    def __init__(self, X: Any) -> None:
        if sparse.issparse(X):
            raise TypeError("X is sparse, which is not supported; pass X.toarray().")
        self.names: list[str] | None = None
        if hasattr(X, "columns") and hasattr(X, "dtypes"):
            self.names = [str(name) for name in X.columns]
            is_pandas = isinstance(X, pd.DataFrame)
            self.columns = [X.iloc[:, j] if is_pandas else X[name] for j, name in enumerate(X.columns)]
            shape = X.shape
        elif isinstance(X, pd.api.extensions.ExtensionArray) or (
            hasattr(X, "name") and hasattr(X, "dtype") and X.shape[1:] == ()
        ):
            name = getattr(X, "name", None)
            self.names = [name] if isinstance(name, str) and name else None
            self.columns, shape = [X], (len(X), 1)
        else:
            array = with_masks(X)
            if not np.ma.is_masked(array):
                array = unmasked(array)
            if array.dtype.kind in "US" and not isinstance(X, np.ndarray):
                array = np.asarray(X, dtype=object)  # keep the numbers in a list of mixed rows
            if X is None:
                raise ValueError("X is None, but the model was fitted with covariates; pass them.")
            if array.ndim > 2:
                raise ValueError(f"X must have one or two dimensions, not {array.ndim}; pass rows by columns.")
            array = array.reshape(-1, 1) if array.ndim < 2 else array
            self.columns, shape = list(array.T), array.shape
        if shape[1] == 0:
            raise ValueError(f"X has 0 feature(s) (shape={shape}) while a minimum of 1 is required.")
        if shape[0] == 0:
            raise ValueError(f"X has 0 sample(s) (shape={shape}); pass at least one row.")
        self.n_rows = shape[0]

    @classmethod
    def blank(cls, n_rows: int) -> "Table":
        """For a model with no covariate. One constant column, which the model leaves out, stands in."""
        table = cls(np.zeros(n_rows))
        table.is_blank = True
        return table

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

    def name(self, position: int) -> str:
        if self.names:
            return self.names[self.position(self.names[position])]
        return "x" if len(self.columns) == 1 else f"x{position}"

    def read(self, position: int, name: str) -> Column:
        return _classify(self.columns[position], _messages.column(name))


def _classify(column: Any, what: str) -> Column:
    dtype = getattr(column, "dtype", None)
    if isinstance(dtype, pd.DatetimeTZDtype):
        return _zoned(pd.DatetimeIndex(column), what)
    if isinstance(dtype, pd.PeriodDtype):
        return _periods(pd.PeriodIndex(column), what)
    values = unmasked(column)
    if zone := getattr(dtype, "time_zone", None):  # polars hands over UTC
        return _zoned(pd.DatetimeIndex(values, tz="UTC").tz_convert(zone), what)
    if values.dtype.kind == "c":
        raise ValueError(f"Complex data not supported: {what} must be real.")
    if str(dtype).lower().startswith(("categor", "enum", "dictionary")) or values.dtype.kind in "bUS":
        refuse_missing(pd.isna(values), what, "missing (NaN)")
        is_ordered = isinstance(dtype, pd.CategoricalDtype) or str(dtype).startswith("Enum")
        return Column("label", values, unmasked(getattr(dtype, "categories", None)) if is_ordered else None)
    if values.dtype.kind == "O":
        refuse_missing(pd.isna(values), what, "missing (masked or NaN)")
        types = set(map(type, values))
        if all(issubclass(kind, datetime.date | np.datetime64) for kind in types):
            return Column("date", object_times(values, what))
        if types == {pd.Period}:
            return _periods(pd.PeriodIndex([period.asfreq("us", "start") for period in values]), what)
        if all(issubclass(kind, str | bool | np.bool_) for kind in types):
            return Column("label", values)
        if all(issubclass(kind, datetime.timedelta) for kind in types):
            values = pd.to_timedelta(values).to_numpy()
        elif not all(issubclass(kind, str | Number | np.bool_) for kind in types):
            raise TypeError(f"{what}: each argument must be a string, a date or a number.")
        elif any(issubclass(kind, str) for kind in types):
            text = next(value for value in values if isinstance(value, str))
            raise ValueError(what + f" mixes numbers with text such as {text!r}; make it one or the other.")
    if values.dtype.kind == "M":
        refuse_missing(np.isnat(values), what, "missing (NaT)")
        return Column("date", Times(values.astype("datetime64[us]")))
    values = values / DAY if values.dtype.kind == "m" else values.astype(float)
    require_finite(values, what)
    return Column("number", values)


def _zoned(index: pd.DatetimeIndex, what: str) -> Column:
    refuse_missing(index.isna(), what, "missing (NaT)")
    return Column("date", zoned_times(index))


def _periods(index: pd.PeriodIndex, what: str) -> Column:
    """A period stands for its first moment."""
    refuse_missing(index.isna(), what, "missing (NaT)")
    return Column("date", Times(index.asfreq("us", "start").asi8.astype("datetime64[us]")))


def as_text(values: Array) -> Array:
    """Labels as text, so that 3, 3.0 and "3" name one level."""
    codes: Array
    codes, distinct = pd.factorize(values)
    whole = [int(v) if isinstance(v, float | np.floating) and float(v).is_integer() else v for v in distinct]
    return np.array([str(value) for value in whole], dtype=object)[codes]
