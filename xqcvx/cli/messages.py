"""Warnings and errors as plain lines, in the command line's words."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_PHRASES = {
    "center='median'": "--center median",
    "index='local'": "--index local",
    "index='smooth'": "--index smooth",
    "penalty='l1'": "--penalty l1",
    "penalty='l2'": "--penalty l2",
    "method='bootstrap'": "from the bootstrap",
    "use TailSpline": "use --method tail",
    "Use TailSpline": "Use --method tail",
    "or TailSpline": "or --method tail",
    "; TailSpline extrapolates": "; --method tail extrapolates",
    "Pass groups that keep dependent rows together (on the command line, --groups COLUMN or --block ROWS)": (
        "Keep dependent rows together with --groups COLUMN or --block ROWS"
    ),
    "or use factor()": "or use --factor",
    "X column '": "Column '",
    "X has too few": "The file has too few",
    "n_segments": "--segments",
    "per_year is": "--per-year is",
    "period * per_year": "--return-period times --per-year",
    "sample_weight has": "--weights has",
    "sample_weight is": "--weights is",
}
_NO_GLYPH = "The font lacks some characters of the names, which show as boxes in the figures. The text files have them."


def one_line(text: str) -> str:
    for phrase, replacement in _PHRASES.items():
        text = text.replace(phrase, replacement)
    return " ".join(printable(text).split())


def printable(text: str) -> str:
    """A name from a file must not send control codes to a terminal."""
    return "".join(c if c.isprintable() or c.isspace() else "?" for c in text)


def add(warned: list[str], message: str) -> None:
    line = _NO_GLYPH if "missing from font" in message else one_line(message)
    if line not in warned:
        warned.append(line)


@contextmanager
def recorded_warnings() -> Iterator[list[str]]:
    """Collect each distinct warning. Those meant for programmers are left out, as Python's default has it."""
    warned: list[str] = []

    def record(message: Warning | str, *_: Any, **__: Any) -> None:
        add(warned, str(message))

    with warnings.catch_warnings():
        warnings.simplefilter("always")
        for category in (DeprecationWarning, PendingDeprecationWarning, ImportWarning, ResourceWarning):
            warnings.simplefilter("ignore", category)
        warnings.showwarning = record
        yield warned
