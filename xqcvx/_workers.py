"""Run tasks on whichever backend of joblib is current."""

from collections.abc import Callable, Generator, Iterable
from concurrent.futures import CancelledError
from contextlib import suppress
from typing import Any, Literal, TypeVar

from joblib import Parallel, delayed
from joblib.externals.loky.process_executor import TerminatedWorkerError
from joblib.parallel import MultiprocessingBackend, get_active_backend

Result = TypeVar("Result")


def as_completed(
    tasks: Iterable[tuple[int, Callable[[], Result]]], n_jobs: int | None, prefer: Literal["threads"] | None = None
) -> Generator[tuple[int, Result], None, None]:
    """Yield the number and the result of each task, in any order. Closing the generator stops the workers."""
    backend = get_active_backend(prefer=prefer)[0]
    # A memory map is read-only, for which the solver would be compiled again.
    options: dict[str, Any] = {"prefer": prefer, "max_nbytes": None}
    if isinstance(backend, MultiprocessingBackend):
        # That backend cannot send a lambda, and it waits for ever for a worker that has died.
        options |= {"backend": "threading" if prefer else "loky", "return_as": "generator_unordered"}
    elif backend.supports_return_generator:
        options |= {"return_as": "generator_unordered"}
    results = Parallel(n_jobs, **options)(delayed(_numbered)(number, task) for number, task in tasks)
    try:
        for result in results:  # noqa: UP028  (`yield from` would close the results, and joblib warns of that)
            yield result
    finally:
        if isinstance(results, Generator):
            with suppress(CancelledError):
                results.throw(CancelledError())


def _numbered(number: int, task: Callable[[], Result]) -> tuple[int, Result]:
    return number, task()


def is_death(error: Exception) -> bool:
    """Return whether the error says that a worker process died. Dask is optional, so its error is known by name."""
    return isinstance(error, TerminatedWorkerError) or type(error).__name__ == "KilledWorker"
