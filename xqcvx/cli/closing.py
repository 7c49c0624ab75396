"""How a fit ends: a word on files that it did not write, and its results as JSON."""

import json
import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from xqcvx._lists import listed
from xqcvx.cli.messages import add

_MOST_STALE = 20


def note_stale(warned: list[str], out: str, ours: Iterable[Path], written: Iterable[Path]) -> None:
    fresh = set(written)
    if stale := [path.relative_to(out).as_posix() for path in ours if path.exists() and path not in fresh]:
        add(warned, f"Left in {out} by an earlier run, and not part of this fit: {listed(stale, _MOST_STALE)}.")


def as_json(content: dict[str, Any]) -> str:
    return json.dumps(_plain(content), indent=2, allow_nan=False)


def _plain(value: Any) -> Any:
    """JSON has no NaN or infinity."""
    if isinstance(value, dict):
        return {name: _plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    value = value.item() if hasattr(value, "item") else value
    return None if isinstance(value, float) and not math.isfinite(value) else value
