"""One line that says what is under way, on a terminal or in a notebook, once work has run for two seconds."""

import os
import shutil
import sys
import threading
from collections.abc import Iterable, Iterator, Sized
from contextlib import contextmanager
from typing import Any, TypeVar

from xqcvx._locks import GLOBAL_STATE
from xqcvx._streams import is_terminal

Item = TypeVar("Item")

DELAY, _INTERVAL = 2.0, 0.5  # seconds


class _Line:
    """It belongs to the thread that opened it. Another thread draws it, so its clock runs through one long step."""

    def __init__(self) -> None:
        self.owner, self.steps, self.done = threading.get_ident(), list[str](), threading.Event()
        self.drawer = threading.Thread(target=self._draw, daemon=True)

    @property
    def text(self) -> str:
        return ": ".join(filter(None, self.steps[:]))

    def _take_lock(self) -> bool:
        """Wait for `GLOBAL_STATE`, and return False if the work ends first.

        The owner may hold that lock while it waits for the drawer to end, so the drawer must be able to give up.
        """
        while not self.done.is_set():
            if GLOBAL_STATE.acquire(timeout=0.02):
                return True
        return False

    def _draw(self) -> None:
        if self.done.wait(DELAY) or not self._take_lock():
            return
        options: dict[str, Any] = {"bar_format": "{desc} [{elapsed}]", "leave": False, "delay": 1e-9}
        try:
            from tqdm import tqdm

            # Some terminals report a size of zero, in which tqdm would draw nothing.
            options |= dict(zip(("ncols", "nrows"), shutil.get_terminal_size(), strict=True))
            bar = tqdm(desc=self.text, **options)  # the first bar imports more modules
        finally:
            GLOBAL_STATE.release()
        with bar:
            bar.start_t = getattr(bar, "start_t", 0.0) - DELAY
            bar.refresh()
            while not self.done.wait(_INTERVAL):
                bar.set_description_str(self.text)


_open: list[_Line] = []  # the first is the one that shows
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_open.clear)


def _own_steps() -> list[str] | None:
    return next((line.steps for line in _open[:] if line.owner == threading.get_ident()), None)


@contextmanager
def working(label: str, shown: bool = True) -> Iterator[None]:
    """Name a step. The outermost owns the line, and unless it is `shown`, all steps inside it are silent too."""
    if (steps := _own_steps()) is not None:
        depth = len(steps)
        steps.append(label)
        try:
            yield
        finally:
            del steps[depth:]
        return
    _open.append(line := _Line())
    line.steps.append(label)
    if shown and _open[0] is line and ("ipykernel" in sys.modules or is_terminal(sys.stderr)):
        line.drawer.start()
    try:
        yield
    finally:
        line.done.set()
        _open[:] = [other for other in _open if other is not line]
        if line.drawer.is_alive():
            line.drawer.join()


def progress(items: Iterable[Item], label: str, total: int | None = None) -> Iterator[Item]:
    """Count the items on the line of the step that is under way."""
    steps, total = _own_steps() or [], len(items) if isinstance(items, Sized) else total
    depth = len(steps)
    steps.append(f"{label} 0/{total:,}")
    for count, item in enumerate(items, 1):
        yield item
        steps[depth:] = [f"{label} {count:,}/{total:,}"]
    del steps[depth:]
