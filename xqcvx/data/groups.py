"""Groups of rows that may be dependent."""

from typing import Any

import numpy as np
import pandas as pd

from xqcvx._messages import Message, Note
from xqcvx._types import Array
from xqcvx.data.arrays import require_length, unmasked
from xqcvx.exceptions import DependenceWarning

MAX_GROUPS = 2000
_FEW_GROUPS = 20


def read_groups(groups: Any, n_rows: int, used: Any, notes: list[Note]) -> Array:
    """Number the groups of the `used` rows from zero."""
    labels = unmasked(groups)
    if labels.ndim != 1:
        raise ValueError(f"groups must be one label a row, but has shape {labels.shape}.")
    require_length(labels, "groups", n_rows)
    codes, distinct = pd.factorize(labels[used], sort=True)
    if (codes < 0).any():
        raise ValueError(f"groups has {int((codes < 0).sum()):,} missing or masked label(s); give every row a group.")
    if len(distinct) < 2:
        raise ValueError(
            Message("groups", "--groups")
            + " has one label, so nothing is independent; split the rows into more groups."
        )
    if len(distinct) < _FEW_GROUPS:
        message = (
            f"There are only {len(distinct)} groups, so the bands are wide and their width is uncertain. "
            f"If the dependence is short enough, use {_FEW_GROUPS} or more smaller groups."
        )
        notes.append(Note(DependenceWarning, message))
    return codes.astype(np.int64)


def merge_groups(groups: Array) -> Array:
    """Unions of independent groups are independent, and this many measure a variance to about 3%."""
    return groups % MAX_GROUPS
