"""Compilation and threads."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from functools import cache, partial
from typing import Any, Generic, TypeVar

from threadpoolctl import ThreadpoolController

from xqcvx._compiling import compiled
from xqcvx._locks import GLOBAL_STATE
from xqcvx._progress import progress
from xqcvx._workers import as_completed

__all__ = ["GLOBAL_STATE", "cached_property", "compiled", "parallel_map", "single_threaded"]

Item = TypeVar("Item")
Result = TypeVar("Result")


class cached_property(Generic[Result]):
    """As in functools, without the lock that Python 3.11 shares between instances and a fork can leave held."""

    def __init__(self, method: Callable[[Any], Result]) -> None:
        self.method, self.__doc__ = method, method.__doc__

    def __get__(self, instance: Any, owner: type | None = None) -> Result:
        if instance is None:
            return self  # type: ignore[return-value]
        return instance.__dict__.setdefault(self.method.__name__, self.method(instance))


@cache
def _thread_pools() -> ThreadpoolController:
    with GLOBAL_STATE:
        import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be found)

        return ThreadpoolController()


class _OneThread:
    """The limit is the whole process's, so it holds until the last of any nested or concurrent users is done."""

    users = 0

    def __enter__(self) -> None:
        with GLOBAL_STATE:
            if not self.users:
                self.limit = _thread_pools().limit(limits=1, user_api="blas")
            self.users += 1

    def __exit__(self, *_: object) -> None:
        with GLOBAL_STATE:
            self.users -= 1
            if not self.users:
                self.limit.restore_original_limits()


_ONE_THREAD = _OneThread()


def single_threaded() -> AbstractContextManager[None]:
    """Our matrices are small: BLAS threads only slow them, and make the last bits vary."""
    return _ONE_THREAD


def parallel_map(
    function: Callable[[Item], Result], items: Sequence[Item], n_jobs: int | None, label: str
) -> list[Result]:
    """Apply a function to each item, in order. Threads suffice, as the solver releases the GIL."""
    if n_jobs in (None, 1):
        return [function(item) for item in progress(items, label, len(items))]
    tasks = enumerate(partial(function, item) for item in items)
    results = dict(progress(as_completed(tasks, n_jobs, prefer="threads"), label, len(items)))
    return [results[number] for number in range(len(items))]
