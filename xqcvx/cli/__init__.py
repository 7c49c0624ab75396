"""The `xqcvx` command. The numerical libraries load only once the arguments are understood."""

import os
import signal
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from importlib import import_module

from xqcvx._signals import Stopped, interruption_behind, stopping_on_signals
from xqcvx._streams import tell
from xqcvx.cli.arguments import UsageError, parse
from xqcvx.cli.messages import add, one_line, recorded_warnings
from xqcvx.exceptions import SolverError

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status.

    That is 0, or 1 for input that cannot be used, or 2 for bad arguments, or 128 plus the number of the signal that
    stopped the run.
    """
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure") and not getattr(stream, "closed", False):
            stream.reconfigure(errors="backslashreplace")
    with stopping_on_signals():
        try:
            _run(sys.argv[1:] if argv is None else argv)
        except BrokenPipeError:
            # The reader, such as `head`, has had enough. Without this Python complains again as it exits.
            with suppress(AttributeError, OSError):
                os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 141
        except (Exception, KeyboardInterrupt) as error:
            if interruption := interruption_behind(error):
                number = signal.Signals(interruption.args[0]) if isinstance(interruption, Stopped) else signal.SIGINT
                tell("xqcvx: interrupted." if number == signal.SIGINT else f"xqcvx: stopped by {number.name}.")
                return 128 + number
            if not isinstance(error, ValueError | OSError | SolverError | MemoryError):
                raise
            cause = "Out of memory; use fewer rows or segments." if isinstance(error, MemoryError) else error
            tell(f"xqcvx: error: {one_line(cause)}")
            return 2 if isinstance(error, UsageError) else 1
    return 0


def _run(argv: Sequence[str]) -> None:
    """Run a command and print its warnings. They are printed before an error too, as they often name its cause."""
    args = parse(argv)
    with _without_crash_dumps(), recorded_warnings() as warned:
        try:
            import_module(f"xqcvx.cli.{args.command}").run(args, warned)
            if hasattr(sys.stdout, "flush"):
                sys.stdout.flush()
        except (BrokenPipeError, KeyboardInterrupt):
            warned.clear()
            raise
        except Exception as error:
            # The reader attaches its warnings to its error.
            for note in getattr(error, "__notes__", ()):
                add(warned, note)
            raise
        finally:
            for warning in warned:
                tell(f"warning: {warning}")


@contextmanager
def _without_crash_dumps() -> Iterator[None]:
    """Keep joblib's workers from printing their stack if they crash, as the command reports the crash in one line.

    They follow PYTHONFAULTHANDLER if it is set, so a user can still ask for the stack.
    """
    if "PYTHONFAULTHANDLER" in os.environ:
        yield
        return
    os.environ["PYTHONFAULTHANDLER"] = ""
    try:
        yield
    finally:
        os.environ.pop("PYTHONFAULTHANDLER", None)
