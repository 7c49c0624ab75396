"""Let a request to stop the process clean up as Ctrl-C does."""

import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

_STOPPING = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]


class Stopped(KeyboardInterrupt):
    """A signal asked the process to stop. The one argument is its number."""


def interruption_behind(error: BaseException | None) -> KeyboardInterrupt | None:
    """Return the interruption that this error is, or that led to it, if there is one.

    Compiled code and imports turn an interruption into another error, such as a SystemError.
    """
    while error is not None and not isinstance(error, KeyboardInterrupt):
        error = error.__context__
    return error


def _stop(number: int, _: object) -> None:
    # A signal often comes twice, to the process and to its group. The second must not cut the cleaning short.
    if interruption_behind(sys.exception()) is None:
        raise Stopped(number)


@contextmanager
def stopping_on_signals() -> Iterator[None]:
    """Raise `Stopped` on SIGTERM or SIGHUP, and put the earlier handlers back afterwards.

    Only the main thread can set a handler, so in any other thread this does nothing.
    """
    with ExitStack() as stack:
        for number in _STOPPING if threading.current_thread() is threading.main_thread() else ():
            # A signal that nohup ignores must stay ignored. None is a handler that Python could not put back.
            if (earlier := signal.getsignal(number)) not in (signal.SIG_IGN, None):
                stack.callback(signal.signal, number, earlier)
                signal.signal(number, _stop)
        yield
