"""What the terminal gets: warnings and errors as plain lines in the command line's words, and JSON."""

import json
import math
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from xqcvx._messages import for_command_line

_MOST_STALE = 20
_NO_GLYPH = "The font lacks some characters of the names, which show as boxes in the figures. The text files have them."


def one_line(source: BaseException | str) -> str:
    return " ".join(printable(for_command_line(source)).split())


def printable(text: str) -> str:
    """A name from a file must not send control codes to a terminal."""
    return "".join(c if c.isprintable() or c.isspace() else "?" for c in text)


def add(warned: list[str], message: Warning | str) -> None:
    line = _NO_GLYPH if "missing from font" in str(message) else one_line(message)
    if line not in warned:
        warned.append(line)


@contextmanager
def recorded_warnings() -> Iterator[list[str]]:
    """Collect each distinct warning. Those meant for programmers are left out, as Python's default has it."""
    warned: list[str] = []

    def record(message: Warning | str, *_: Any, **__: Any) -> None:
        add(warned, message)

    with warnings.catch_warnings():
        warnings.simplefilter("always")
        for category in (DeprecationWarning, PendingDeprecationWarning, ImportWarning, ResourceWarning):
            warnings.simplefilter("ignore", category)
        warnings.showwarning = record
        yield warned


def note_stale(warned: list[str], out: str, ours: Iterable[Path], written: Iterable[Path]) -> None:
    fresh = set(written)
    if stale := [path.relative_to(out).as_posix() for path in ours if path.exists() and path not in fresh]:
        more = f" and {len(stale) - _MOST_STALE:,} more" * (len(stale) > _MOST_STALE)
        add(
            warned,
            f"Left in {out} by an earlier run, and not part of this fit: {', '.join(stale[:_MOST_STALE])}{more}.",
        )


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
