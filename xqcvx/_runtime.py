"""Compilation, threads and progress bars."""

import sys
from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager
from functools import cache
from typing import Any, TypeVar

import numba
from joblib import Parallel, delayed
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")
Function = TypeVar("Function", bound=Callable[..., Any])


def compiled(function: Function) -> Function:
    """Compile with Numba, caching the machine code if any cache folder is writable."""
    options = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc"}}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        return numba.njit(**options)(function)


@cache
def _thread_pools() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be found)

    return ThreadpoolController()


def single_threaded() -> AbstractContextManager[Any]:
    """Our matrices are small: BLAS threads only slow them, and make the last bits vary."""
    return _thread_pools().limit(limits=1, user_api="blas")


def progress(items: Iterable[Item], label: str, total: int | None = None) -> Iterable[Item]:
    """Show a bar once work has run for two seconds, on a terminal or in a notebook only."""
    if "ipykernel" not in sys.modules and not (sys.stderr and sys.stderr.isatty()):
        return items
    from tqdm import tqdm

    return tqdm(items, desc=label, total=total, delay=2.0, leave=False)


def parallel_map(
    function: Callable[[Item], Result], items: Sequence[Item], n_jobs: int | None, label: str
) -> list[Result]:
    """Apply a function to each item, in order. Threads suffice, as the solver releases the GIL."""
    results: Iterable[Result] = map(function, items)
    if n_jobs not in (None, 1):
        pool = Parallel(n_jobs, prefer="threads", return_as="generator")
        results = pool(delayed(function)(item) for item in items)
    return list(progress(results, label, len(items)))
