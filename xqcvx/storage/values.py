"""Values as JSON, from format 2 on. What JSON lacks is an object with one key, which starts with a dollar sign."""

import hashlib
import io
import math
from collections.abc import Callable, Mapping
from dataclasses import fields
from typing import Any

import numpy as np
import pandas as pd

from xqcvx._messages import Message
from xqcvx._types import Array
from xqcvx.basis.by_level import ByLevel
from xqcvx.basis.cyclic import Cyclic
from xqcvx.basis.factor import Factor
from xqcvx.basis.linear import Linear
from xqcvx.basis.optional import Optional
from xqcvx.basis.smooth import Smooth
from xqcvx.basis.surface import Surface
from xqcvx.basis.term import Term, Terms
from xqcvx.solvers.irls import IRLS

# A term's fields are stored under their own names, which therefore cannot change.
TERMS: dict[str, type[Term]] = {
    "by level": ByLevel,
    "cyclic": Cyclic,
    "factor": Factor,
    "linear": Linear,
    "optional": Optional,
    "smooth": Smooth,
    "surface": Surface,
}
# So are those of the description of the rows in time. Its days are stored with the rows.
RECORD_FIELDS = "kind", "count", "per_year", "source", "detail", "doubt", "caution", "flaw", "regular", "seasonal"
_MOST_INLINE = 100  # shorter vectors stand in the document, where a person can read them


class Encoder:
    """Collects the arrays as it goes, each distinct one once."""

    def __init__(self) -> None:
        self.arrays: dict[str, bytes] = {}
        self._names: dict[bytes, str] = {}

    def encode(self, value: Any, exact_types: bool = False) -> Any:
        """With `exact_types`, tuples and NumPy's scalars come back as they were, as an estimator's arguments must."""
        if isinstance(value, np.number | np.bool_):
            plain = self.encode(value.item())
            return {"$scalar": [value.dtype.name, plain]} if exact_types else plain
        if isinstance(value, float) and not math.isfinite(value):
            return {"$float": repr(value)}
        if isinstance(value, Message):
            return {"$message": [str(value), value.command_line]}
        if value is None or isinstance(value, str | int | float):
            return value
        if isinstance(value, list | range | tuple):
            items = [self.encode(item, exact_types) for item in value]
            return {"$tuple": items} if exact_types and isinstance(value, tuple) else items
        if isinstance(value, Mapping):
            return {name: self.encode(item, exact_types) for name, item in value.items()}
        if isinstance(value, np.ndarray | pd.Series | pd.Index):
            return self._array(np.asarray(value))
        if isinstance(value, Terms):
            return {"$terms": self.encode(value.items)}
        if type(value) in (IRLS, *TERMS.values()):
            settings = self.encode({field.name: getattr(value, field.name) for field in fields(value)}, True)
            return {"$irls": settings} if isinstance(value, IRLS) else {"$term": {"kind": value.kind, **settings}}
        raise ValueError(f"Cannot save a {type(value).__name__}; set the estimator's arguments to plain values.")

    def _array(self, array: Array) -> dict[str, Any]:
        if array.dtype.kind == "O":
            return {"$objects": self.encode(array.tolist(), True)}
        if array.dtype == np.float64 and array.ndim == 1 and len(array) <= _MOST_INLINE:
            return {"$vector": self.encode(array.tolist())}
        buffer = io.BytesIO()
        np.save(buffer, array, allow_pickle=False)
        name = self._names.setdefault(hashlib.sha256(buffer.getbuffer()).digest(), f"arrays/{len(self.arrays)}.npy")
        self.arrays.setdefault(name, buffer.getvalue())
        return {"$array": name}


def decode(value: Any, arrays: Mapping[str, Array]) -> Any:
    if isinstance(value, list):
        return [decode(item, arrays) for item in value]
    if not isinstance(value, dict):
        return value
    items = {name: decode(item, arrays) for name, item in value.items()}
    tag = next(iter(items), "")
    if not tag.startswith("$"):
        return items
    return arrays[items[tag]] if tag == "$array" else _DECODERS[tag](items[tag])


_DECODERS: dict[str, Callable[[Any], Any]] = {
    "$float": float,
    "$irls": lambda settings: IRLS(**settings),
    "$message": lambda pair: Message(*pair),
    "$objects": lambda items: np.array(items, dtype=object),
    "$scalar": lambda pair: np.dtype(pair[0]).type(pair[1]),
    "$term": lambda settings: TERMS[settings.pop("kind")](**settings),
    "$terms": lambda items: Terms(tuple(items)),
    "$tuple": tuple,
    "$vector": lambda items: np.array(items, dtype=float),
}
