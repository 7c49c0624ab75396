"""Let extracted maxima or peaks carry their `Record` to a fit, in the attrs of a pandas object."""

import json
import zlib
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from xqcvx._types import Array
from xqcvx.data.record import NOUNS, Record

_ATTRIBUTE = "xqcvx"  # the key in a pandas object's attrs


def mark(table: Any, record: Record, minima: bool, parts: Iterable[tuple[Array, float]] = ()) -> Any:
    """Return the table with a mark that its rows are these extracted maxima or peaks, so that `fit` need not guess.

    pandas hands the mark on to the object's columns, slices and multiples. `parts` has the values and the years of
    each of several series, by which a fit to one of them finds its own rate. The mark is text, which copies and saves.
    """
    fields = {name: getattr(record, name) for name in ("kind", "count", "per_year", "detail", "seasonal")}
    years = {_fingerprint(values): length for values, length in parts}
    return _with_mark(table, {"record": fields, "minima": minima, "parts": years})


def at_the_same_rate(table: Any, kept: Array) -> Any:
    """Return some rows of a marked table, when the loss of the others does not change how often an extreme comes."""
    return _with_mark(table[kept], json.loads(table.attrs[_ATTRIBUTE]))


def _with_mark(table: Any, content: dict[str, Any]) -> Any:
    rows = {"rows": len(table), "whole": _fingerprint(table["value"].to_numpy())}
    # pandas 2 keeps each column that was once read, and those would lack the mark. A copy has none.
    table = table.copy()
    table.attrs[_ATTRIBUTE] = json.dumps(content | rows)
    return table


def marked(y: Any, used: Any, lower_tail: bool) -> Record | None:
    """Return the record that the `used` rows of y are marked with, or None.

    The mark holds for all the rows, or for all of one series. Other rows may have been chosen or merged in any way.
    """
    if not isinstance(text := getattr(y, "attrs", {}).get(_ATTRIBUTE), str):
        return None
    content, values = json.loads(text), np.asarray(y, dtype=float).ravel()[used]
    record, count = Record(**content["record"], source="extracted"), len(values)
    # Values that have changed may have been negated, which is another way to ask about the lower tail.
    if content["minima"] != lower_tail and _fingerprint(values) in (content["whole"], *content["parts"]):
        flaw = (
            f"These rows were extracted as {NOUNS[record.kind][content['minima']]}, but the model's level is in the "
            f"{'lower' if lower_tail else 'upper'} tail, so its periods are those of unusually mild ones. Use a level "
            f"{'above' if lower_tail else 'below'} 0.5."
        )
        record = replace(record, flaw=flaw)
    if count == content["rows"]:
        return record
    if years := content["parts"].get(_fingerprint(values)):
        return replace(record, count=count, per_year=count / years, detail="as extracted from this series")
    if record.kind != "peaks":
        return None
    assert record.per_year is not None
    doubt = (
        f"{count:,} rows were fitted, where {record.count:,} peaks were extracted. If they still cover the whole "
        f"record, a year has {count * record.per_year / record.count:.4g}"
    )
    return replace(record, count=count, per_year=None, doubt=doubt)


def _fingerprint(values: Array) -> str:
    return f"{len(values)} {zlib.crc32(np.sort(values, axis=None).tobytes())}"
