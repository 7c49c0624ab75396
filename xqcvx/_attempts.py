"""Run one piece of work for each of many series, so that one's failure is not the others'."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

from joblib import Parallel, delayed

from xqcvx._messages import text_of
from xqcvx._progress import progress, working
from xqcvx.exceptions import SolverError, collected_warnings

_MOST_NAMED = 3


class Attempt(NamedTuple):
    """It has a `result`, or else the cause of its `failure`."""

    result: Any
    failure: str | None
    warnings: tuple[str, ...]


def attempt(work: Callable[[], Any]) -> Attempt:
    result, failure = None, None
    with collected_warnings() as kept, working("", shown=False):
        try:
            result = work()
        except (ValueError, SolverError) as error:
            failure = text_of(error) or repr(error)
        except Exception as error:
            failure = f"{type(error).__name__}: {error}"
    return Attempt(result, failure, tuple(dict.fromkeys(map(text_of, kept))))


def attempt_each(works: Iterable[Callable[[], Any]], count: int, n_jobs: int | None) -> Iterator[Attempt]:
    """In order, on joblib's current backend."""
    # A memory map is read-only, for which the solver would be compiled again.
    pool = Parallel(n_jobs, return_as="generator", max_nbytes=None)
    return progress(pool(delayed(attempt)(work) for work in works), "series", count)


def named(labels: Iterable[Any]) -> str:
    shown = [repr(str(label)) for label in labels]
    return ", ".join(shown[:_MOST_NAMED]) + f" and {len(shown) - _MOST_NAMED:,} more" * (len(shown) > _MOST_NAMED)
