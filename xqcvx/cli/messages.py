"""Warnings and errors as plain lines, in the command line's words."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from xqcvx._messages import for_command_line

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
