"""Part the arguments of a fit into series, each in the container that it came in."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from xqcvx._types import Array
from xqcvx.data.arrays import unmasked


def rows_by_label(by: Any, arguments: dict[str, Any]) -> dict[Hashable, Array]:
    """In the labels' order, each with its rows in theirs."""
    labels = by if isinstance(by, pd.Series | pd.Index | pd.Categorical) else _labels(by)
    for name, values in arguments.items():
        if isinstance(values, str):
            raise ValueError(f"{name} must hold a value for each row, and not a column's name; pass X[{values!r}].")
        if values is not None and (count := len(values) if hasattr(values, "__len__") else 1) != len(labels):
            raise ValueError(f"by has {len(labels):,} labels but {name} has {count:,} rows; give them the same length.")
    codes, distinct = pd.factorize(labels, sort=True)
    if len(codes) == 0:
        raise ValueError("by is empty; pass each row's label.")
    if (codes < 0).any():
        raise ValueError(f"by has {np.sum(codes < 0):,} missing label(s); give every row one, or drop those rows.")
    parts = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    return dict(zip(pd.Index(distinct, tupleize_cols=False).tolist(), parts, strict=True))


def _labels(by: Any) -> Any:
    """A list's own objects are kept, as NumPy would turn numbers beside text into text."""
    if isinstance(by, list | tuple):
        return pd.Series([_plain(label) for label in by], dtype=object)
    if (labels := unmasked(by)).ndim != 1:
        raise ValueError("by must hold one label for each row. To part them by two columns, pass list(zip(a, b)).")
    return labels


def _plain(label: Any) -> Any:
    """A label of several parts is missing if any of them is."""
    if not isinstance(label, tuple):
        return label.item() if isinstance(label, np.number | np.str_ | np.bool_) else label
    return None if any(pd.isna(part) is True for part in map(_plain, label)) else tuple(map(_plain, label))


def take_rows(values: Any, index: Array) -> Any:
    if isinstance(values, list | tuple | range):
        return [values[j] for j in index]
    return values.iloc[index] if isinstance(values, pd.Series | pd.DataFrame) else values[index]
