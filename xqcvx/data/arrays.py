"""Plain arrays from whatever holds one value a row, with nothing hidden by a mask or an index."""

from collections.abc import Mapping
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from xqcvx._types import Array
from xqcvx.exceptions import DataWarning, warn


class RowError(ValueError):
    """A fault in one row. It carries the row's position, so that a caller who passed only some rows can correct it."""

    def __init__(self, fault: str, position: int, remedy: str) -> None:
        super().__init__(fault + f" at position {position}; " + remedy)
        self.fault, self.position, self.remedy = fault, position, remedy

    def __reduce__(self) -> tuple[Any, ...]:
        return RowError, (self.fault, self.position, self.remedy)

    def among(self, positions: Array) -> "RowError":
        """Return the same error for the whole data, in which the rows that were checked have these positions."""
        return RowError(self.fault, int(positions[self.position]), self.remedy)


def with_masks(values: Any) -> Any:
    """np.asarray of a list of masked arrays would drop their masks."""
    if isinstance(values, list | tuple) and any(isinstance(item, np.ma.MaskedArray) for item in values):
        return np.ma.stack([np.ma.asanyarray(item) for item in values])
    return values


def unmasked(values: Any) -> Array:
    """With None for each masked entry: np.asarray would expose what lies under a mask as if it were data."""
    values = with_masks(values)
    if np.ma.is_masked(values):
        return np.where(values.mask, np.array(None), np.asarray(values.data).astype(object))
    return np.asarray(values.to_numpy() if hasattr(values, "to_numpy") else values)


def as_numbers(values: Any, what: str) -> Array:
    """A one-dimensional array of finite floats."""
    array = unmasked(values)
    if array.dtype.kind == "c":
        raise ValueError(f"Complex data not supported: {what} must be real.")
    if array.ndim != 1:
        raise ValueError(f"{what} must be one-dimensional, but has shape {array.shape}; pass one column.")
    if array.dtype.kind in "Mm":
        raise ValueError(f"{what} holds dates or durations; convert them to numbers.")
    if array.dtype.kind == "O":
        refuse_missing(pd.isna(array), what, "missing (masked or NaN)")
    try:
        numbers = array.astype(float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{what} must hold numbers ({error}); convert or drop the other values.") from None
    require_finite(numbers, what)
    return numbers


def require_finite(values: Array, what: str) -> None:
    refuse_missing(~np.isfinite(values), what, "NaN or infinite")


def refuse_missing(missing: Array, what: str, cause: str) -> None:
    if missing.any():
        fault = what + f" has {int(missing.sum()):,} {cause} value(s), the first"
        raise RowError(fault, int(missing.argmax()), "drop or fill those rows.")


def require_length(values: Any, what: str, n_rows: int) -> None:
    if len(values) != n_rows:
        raise ValueError(f"X has {n_rows:,} rows but {what} has {len(values):,}; give them the same length.")


def index_mismatch(arguments: Mapping[str, Any]) -> str | None:
    """A warning if two pandas arguments label their rows differently: they are paired by position."""
    indexes = [(name, value.index) for name, value in arguments.items() if isinstance(value, pd.Series | pd.DataFrame)]
    for (first, left), (second, right) in combinations(indexes, 2):
        if len(left) == len(right) and not left.equals(right):
            return (
                f"The index of {second} differs from that of {first}, and their rows were paired by position, not by "
                f"label. To pair them by label, pass {second}.loc[{first}.index]; if position is right, pass "
                f"{second}.to_numpy()."
            )
    return None


def warn_of_index_mismatch(**arguments: Any) -> None:
    if message := index_mismatch(arguments):
        warn(message, DataWarning)


def distinct_rows(matrix: Array) -> tuple[Array, Array]:
    """The distinct rows in order, and each row's place among them."""
    position = np.zeros(len(matrix), dtype=np.intp)
    # Numbering one column after another is far faster than comparing rows.
    for column in matrix.T:
        values, codes = np.unique(column, return_inverse=True)
        position = np.unique(position * len(values) + codes, return_inverse=True)[1] if position.any() else codes
        if position.max(initial=0) == len(matrix) - 1:
            break
    distinct = np.empty((position.max(initial=-1) + 1, matrix.shape[1]), matrix.dtype)
    distinct[position] = matrix
    return distinct, position
