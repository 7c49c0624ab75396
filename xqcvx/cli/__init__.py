"""The `xqcvx` command. The numerical libraries load only once the arguments are understood."""

import os
import sys
from collections.abc import Sequence
from importlib import import_module

from xqcvx.cli.arguments import UsageError, parse
from xqcvx.cli.messages import one_line, recorded_warnings
from xqcvx.exceptions import SolverError

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status: 0, 1 for input that cannot be used, or 2 for bad arguments."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        args = parse(sys.argv[1:] if argv is None else argv)
        with recorded_warnings() as warned:
            import_module(f"xqcvx.cli.{args.command}").run(args, warned)
        sys.stdout.flush()
    except BrokenPipeError:
        # The reader, such as `head`, has had enough. Without this Python complains again as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except KeyboardInterrupt:
        print("xqcvx: interrupted.", file=sys.stderr)
        return 130
    except (ValueError, OSError, SolverError, MemoryError) as error:
        cause = "Out of memory; use fewer rows or segments." if isinstance(error, MemoryError) else error
        print(f"xqcvx: error: {one_line(cause)}", file=sys.stderr)
        return 2 if isinstance(error, UsageError) else 1
    for warning in warned:
        print(f"warning: {warning}", file=sys.stderr)
    return 0
