"""Read format 3, which is format 4 without what that added. This file is frozen in what it makes of a file."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from xqcvx._types import Array
from xqcvx.data.calendar import Calendar
from xqcvx.data.record import Record
from xqcvx.fitted.model import FittedModel
from xqcvx.storage import reader
from xqcvx.storage.values import RECORD_FIELDS

# MaximaSpline's terms added, and its answers were not kept to one side of zero.
_ADDED_TO_MAXIMA = {"location_link": {"centre": 0.0, "rate": 0.0}, "limits": [{"$float": "-inf"}, {"$float": "inf"}]}
# The value under which a later tuned number leaves a model's bands as they were.
SMOOTHING_CONSTANTS: dict[str, Any] = {"unsteady_rows": 0.0}
_ADDED_BY_KEY: dict[str, dict[str, Any]] = {
    "ladder_lam_power": SMOOTHING_CONSTANTS,
    # A refit kept neither its solution, the user's variables nor the rows that it named, and no threshold led others.
    "binding": {"solution": None, "variables": [], "named_rows": None},
    "softness": {"leads": False},
    # A WeissmanSpline whose bands had no skew stored zero as its largest skew.
    "direct_above": {"skewed": True},
}


def read(encoded: dict[str, Any], arrays: Mapping[str, Array]) -> tuple[FittedModel[Any], dict[str, Any]]:
    stored, count = _with_defaults(encoded["model"]), encoded["support"]["rows"]
    record = Record("observations", count)
    if stored["kind"] == "maxima":
        stored, record = stored | _ADDED_TO_MAXIMA, Record.of_maxima(count, stored["blocks_a_year"])
    upgraded = encoded | {"model": stored, "record": {name: getattr(record, name) for name in RECORD_FIELDS}}
    model, parameters = reader.read(upgraded, arrays)
    if record.kind == "observations" and model.fit.training is not None:
        model = replace(model, record=described(model.record.days, model.fit.sample.response))
    return model, parameters


def _with_defaults(value: Any) -> Any:
    """Return a stored value with the later fields added. Each kind of record is known by a key that only it has."""
    if isinstance(value, list):
        return [_with_defaults(item) for item in value]
    if not isinstance(value, dict):
        return value
    added = {name: item for key, fields in _ADDED_BY_KEY.items() if key in value for name, item in fields.items()}
    return {name: _with_defaults(item) for name, item in value.items()} | added


def described(days: Array | None, response: Array) -> Record:
    """Return the record of a file that has only the rows' dates.

    Regular dates that could be read in two ways gave an answer when the file was saved. They still do, with a warning.
    """
    record = Record.of_observations(days, response)
    if days is None or not (record.regular and record.doubt):
        return record
    caution = "The number of observations in a year is in doubt: " + record.doubt + ", which was used."
    inferred = replace(record, per_year=Calendar(days).per_year, source="dates", detail="inferred from the dates")
    return replace(inferred, doubt="", caution=caution)
