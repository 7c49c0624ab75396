"""Read format 2, which is format 3 without what that added. This file is frozen in what it makes of a file."""

from collections.abc import Mapping
from typing import Any

from xqcvx._types import Array
from xqcvx.fitted.model import FittedModel
from xqcvx.storage import format_3

# The values under which the later tuned numbers leave a model's bands as they were.
SMOOTHING_CONSTANTS: dict[str, Any] = {
    "noise_from_foot": False,
    "most_index_skew": 0.0,
    "extremal_draws": 0,
    "pilot_excesses": 0,
    "extremal_widening": 1.0,
    "percentile_rule": "linear",
} | format_3.SMOOTHING_CONSTANTS
TAIL_CONSTANTS: dict[str, Any] = {"bootstrap_shift": (0.0, 0.0)}
_ADDED_TO_MODELS: dict[str, dict[str, Any]] = {
    "quantile": {"simulated_errors": None, "amended": None, "stated": []},
    "weissman": {"amended": None},
    "tail": {"amended": {}},
}


def read(encoded: dict[str, Any], arrays: Mapping[str, Array]) -> tuple[FittedModel[Any], dict[str, Any]]:
    return format_3.read(encoded | {"model": _upgraded(encoded["model"])}, arrays)


def _upgraded(value: Any) -> Any:
    """Each kind of record is known by a key that only it has."""
    if isinstance(value, list):
        return [_upgraded(item) for item in value]
    if not isinstance(value, dict):
        return value
    record = {name: _upgraded(item) for name, item in value.items()}
    for key, added in (
        ("duality_gap", {"gap_from": "xqcvx"}),
        ("ladder_lam_power", SMOOTHING_CONSTANTS),
        ("band_skew_limits", TAIL_CONSTANTS),
    ):
        record |= added if key in record else {}
    return record | _ADDED_TO_MODELS.get(record.get("kind", ""), {})
