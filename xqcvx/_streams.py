"""Use the standard streams, which a host program may have closed, removed or replaced by an object that only writes."""

import sys
from contextlib import suppress
from typing import Any


def is_terminal(stream: Any) -> bool:
    """Return whether the stream is a terminal. One that cannot say is not."""
    try:
        return bool(stream.isatty())
    except (AttributeError, OSError, ValueError):
        return False


def tell(text: str) -> None:
    """Print to standard error, if there is one that can still be written.

    With no standard error, `print` would put the text among the results on standard output.
    """
    if sys.stderr is not None:
        with suppress(OSError, ValueError):
            print(text, file=sys.stderr)
