"""Saved models: one zip of JSON and .npy arrays, with no pickle. docs/saved-models.md describes the format."""

import hashlib
import io
import json
import math
import os
import zipfile
import zlib
from collections.abc import Callable
from dataclasses import fields
from typing import Any

import numpy as np
import pandas as pd

from xqcvx import __version__
from xqcvx.basis.blocks import Block
from xqcvx.basis.bspline import SplineBasis
from xqcvx.basis.design import Design
from xqcvx.basis.terms import Term, Terms
from xqcvx.estimators.assembly import Units
from xqcvx.estimators.base import SplineEstimator
from xqcvx.estimators.covariates import Covariate, Schema
from xqcvx.estimators.quantile import QuantileSpline
from xqcvx.estimators.state import State
from xqcvx.estimators.tail import TailSpline
from xqcvx.estimators.weissman import WeissmanSpline
from xqcvx.files.output import atomic_path
from xqcvx.inference.hurdle import TailFit
from xqcvx.inference.quantile import QuantileFit
from xqcvx.inference.tail import ContinuousFit
from xqcvx.inference.weissman import WeissmanFit
from xqcvx.problems.certificate import Certificate, Solution
from xqcvx.smoothing.sample import Sample
from xqcvx.smoothing.selection import Curve, Path, Rule
from xqcvx.smoothing.shrinkage import Shrunk
from xqcvx.solvers.irls import IRLS
from xqcvx.tails.excesses import ParetoTail
from xqcvx.tails.ladder import Ladder
from xqcvx.tails.model import TailModel
from xqcvx.tails.thresholds import Threshold

__all__ = ["load", "save"]

FORMAT_VERSION = 1
_FORMAT = "xqcvx model"
_HEADER, _MODEL = "header.json", "model.json"
_LARGEST_HEADER = 2**26

# A file can name only these classes. The names are part of the format and outlive any renaming of a class.
ESTIMATORS: dict[str, type[SplineEstimator]] = {
    "QuantileSpline": QuantileSpline,
    "TailSpline": TailSpline,
    "WeissmanSpline": WeissmanSpline,
}
RECORDS: dict[str, type] = {
    "block": Block,
    "certificate": Certificate,
    "continuous_fit": ContinuousFit,
    "covariate": Covariate,
    "curve": Curve,
    "design": Design,
    "irls": IRLS,
    "ladder": Ladder,
    "pareto_tail": ParetoTail,
    "quantile_fit": QuantileFit,
    "sample": Sample,
    "schema": Schema,
    "shrunk_curve": Shrunk,
    "smoothing_path": Path,
    "smoothing_rule": Rule,
    "solution": Solution,
    "spline_basis": SplineBasis,
    "state": State,
    "tail_fit": TailFit,
    "tail_model": TailModel,
    "term": Term,
    "terms": Terms,
    "threshold": Threshold,
    "units": Units,
    "weissman_fit": WeissmanFit,
}
_NAMES = {kind: name for name, kind in (ESTIMATORS | RECORDS).items()}

# MIGRATIONS[v](document, arrays) rewrites model.json and the arrays of format v, in place, as format v + 1.
MIGRATIONS: dict[int, Callable[[dict[str, Any], dict[str, np.ndarray]], None]] = {}


def save(model: SplineEstimator, path: str | os.PathLike[str]) -> None:
    """Write a fitted model, training data included. An earlier file is replaced only by a complete one."""
    if type(model) not in ESTIMATORS.values():
        raise ValueError(f"Only {', '.join(ESTIMATORS)} can be saved, not {type(model).__name__}.")
    encoder = _Encoder()
    document = {
        "estimator": _NAMES[type(model)],
        "parameters": {name: encoder.encode(value) for name, value in model.get_params(deep=False).items()},
        "state": encoder.encode(model._fitted),
        "records": encoder.records,
    }
    members = {_MODEL: json.dumps(document, allow_nan=False).encode(), **encoder.arrays}
    header = {
        "format": _FORMAT,
        "version": FORMAT_VERSION,
        "written_by": __version__,
        "sha256": {name: hashlib.sha256(content).hexdigest() for name, content in members.items()},
    }
    with atomic_path(path) as staged, zipfile.ZipFile(staged, "w") as archive:
        for name, content in {_HEADER: json.dumps(header).encode(), **members}.items():
            # A ZipInfo has a fixed date, so equal models give equal files.
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED, compresslevel=1)


def load(path: str | os.PathLike[str]) -> Any:
    """Read a model that `model.save` or `xqcvx fit --save` wrote.

    Raises ValueError for a file that is missing, damaged, of another kind, or of a newer format.
    """
    name = repr(os.fspath(path))
    try:
        with open(path, "rb") as stream:
            content = stream.read()
    except OSError as error:
        raise ValueError(f"Cannot read the model {name}: {error.strerror}. Check the path.") from error
    foreign = _Refusal(f"{name} is not a saved xqcvx model. Make one with model.save() or xqcvx fit --save.")
    if not b"PK\x03\x04".startswith(content[:4]):
        raise ValueError(str(foreign))
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if _HEADER not in archive.namelist() or archive.getinfo(_HEADER).file_size > _LARGEST_HEADER:
                raise foreign
            header = json.loads(archive.read(_HEADER))
            if not isinstance(header, dict) or header.get("format") != _FORMAT:
                raise foreign
            if header["version"] > FORMAT_VERSION:
                raise _Refusal(
                    f"{name} has format {header['version']}, from xqcvx {header.get('written_by')}, and xqcvx "
                    f"{__version__} reads formats up to {FORMAT_VERSION}. Upgrade xqcvx."
                )
            return _build(header, archive)
    except _Refusal as refusal:
        raise ValueError(str(refusal)) from None
    except _DAMAGE as error:
        cause = "its end is missing" if "not a zip file" in str(error) else " ".join(str(error).split())[:200]
        raise ValueError(f"{name} is truncated or damaged ({cause}). Copy or save the model again.") from error


class _Refusal(Exception):
    """A whole file that this version cannot read."""


_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, ValueError, LookupError, TypeError)


def _build(header: dict[str, Any], archive: zipfile.ZipFile) -> SplineEstimator:
    members = {name: archive.read(name) for name in header["sha256"]}
    for name, content in members.items():
        if hashlib.sha256(content).hexdigest() != header["sha256"][name]:
            raise ValueError(f"{name} fails its checksum")
    document = json.loads(members.pop(_MODEL))
    arrays = {name: np.load(io.BytesIO(content), allow_pickle=False) for name, content in members.items()}
    for version in range(header["version"], FORMAT_VERSION):
        MIGRATIONS[version](document, arrays)

    records: list[Any] = []

    def decode(value: Any) -> Any:
        if isinstance(value, list):
            return [decode(item) for item in value]
        if not isinstance(value, dict):
            return value
        ((tag, content),) = value.items()
        return decoders[tag](content)

    def by_name(values: dict[str, Any]) -> dict[str, Any]:
        return {name: decode(value) for name, value in dict(values).items()}

    decoders: dict[str, Callable[[Any], Any]] = {
        "record": records.__getitem__,
        "array": arrays.__getitem__,
        "objects": lambda items: np.array(decode(items), dtype=object),
        "scalar": lambda pair: np.dtype(pair[0]).type(decode(pair[1])),
        "tuple": lambda items: tuple(decode(items)),
        "dict": lambda pairs: dict(decode(pairs)),
        "float": float,
    }
    for record in document["records"]:
        if record["type"] not in RECORDS:
            raise ValueError(f"it holds an unknown record, {record['type']!r}")
        kind = RECORDS[record["type"]]
        # A field's default must not stand in silently for a value that the file lacks.
        if set(record["fields"]) != {field.name for field in fields(kind)}:
            raise ValueError(f"its {record['type']!r} record has the wrong fields")
        records.append(kind(**by_name(record["fields"])))
    model = ESTIMATORS[document["estimator"]](**by_name(document["parameters"]))
    model._state = decode(document["state"])
    if not isinstance(model._state, State):
        raise ValueError("it holds no fit")
    return model


class _Encoder:
    """Turns values into JSON. Records are listed after their parts, and a shared record or array only once."""

    def __init__(self) -> None:
        self.records: list[dict[str, Any]] = []
        self.arrays: dict[str, bytes] = {}
        self._seen: dict[int, tuple[Any, Any]] = {}

    def encode(self, value: Any) -> Any:
        if isinstance(value, np.number | np.bool_):
            return {"scalar": [value.dtype.name, self.encode(value.item())]}
        if isinstance(value, float) and not math.isfinite(value):
            return {"float": repr(value)}
        if value is None or isinstance(value, str | int | float):
            return value
        if isinstance(value, list | range):
            return [self.encode(item) for item in value]
        if isinstance(value, tuple):
            return {"tuple": self.encode(list(value))}
        if isinstance(value, dict):
            return {"dict": self.encode([list(pair) for pair in value.items()])}
        if id(value) not in self._seen:
            # Holding the value keeps its id from being used again.
            self._seen[id(value)] = value, self._store(value)
        return self._seen[id(value)][1]

    def _store(self, value: Any) -> dict[str, Any]:
        if isinstance(value, np.ndarray | pd.Series | pd.Index):
            array = np.asarray(value)
            if array.dtype.kind == "O":
                return {"objects": self.encode(array.tolist())}
            name, buffer = f"arrays/{len(self.arrays)}.npy", io.BytesIO()
            np.save(buffer, array, allow_pickle=False)
            self.arrays[name] = buffer.getvalue()
            return {"array": name}
        if type(value) not in RECORDS.values():
            raise ValueError(f"Cannot save a {type(value).__name__}; set the estimator's arguments to plain values.")
        content = {field.name: self.encode(getattr(value, field.name)) for field in fields(value)}
        self.records.append({"type": _NAMES[type(value)], "fields": content})
        return {"record": len(self.records) - 1}
