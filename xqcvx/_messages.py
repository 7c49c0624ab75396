"""Errors and warnings that can name their remedy both in Python's words and in the command line's."""

from typing import NamedTuple, Self


class Message(str):
    """The text for a Python caller. Adding messages and plain strings keeps both wordings; an f-string does not."""

    command_line: str

    def __new__(cls, text: str, command_line: str | None = None) -> Self:
        message = super().__new__(cls, text)
        message.command_line = for_command_line(text) if command_line is None else command_line
        return message

    def __add__(self, other: str) -> "Message":
        return Message(f"{self}{other}", self.command_line + for_command_line(other))

    def __radd__(self, other: str) -> "Message":
        return Message(other) + self


def text_of(source: BaseException | str) -> str:
    """What an error or a warning says, still as a `Message` if it was raised with one."""
    if isinstance(source, BaseException):
        return source.args[0] if source.args and isinstance(source.args[0], Message) else str(source)
    return source


def for_command_line(source: BaseException | str) -> str:
    text = text_of(source)
    return text.command_line if isinstance(text, Message) else text


def python_only(text: str) -> Message:
    """Part of a remedy that the command line has no option for."""
    return Message(text, "")


def column(name: str) -> Message:
    """To open a sentence about a covariate."""
    return Message(f"X column {name!r}", f"Column {name!r}")


class Note(NamedTuple):
    """A warning that is kept with the fit."""

    category: type[Warning]
    message: str


TAIL_SPLINE = Message("TailSpline", "--method tail")
QUANTILE_SPLINE = Message("QuantileSpline", "--method quantile")
SEGMENTS = Message("n_segments", "--segments")
PER_YEAR = Message("per_year", "--per-year")
THRESHOLD = Message("threshold", "--threshold")
K = Message("k", "--k")
PLUG_IN = Message("method='plugin'", "--band plugin")
CONSTANT_INDEX = Message("index='constant'", "--index constant")
TABLE = Message("X", "The file")
