"""Run one piece of work for each of many series, so that one's failure is not the others'."""

import sys
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from contextlib import closing
from functools import partial
from typing import Any, NamedTuple, TypeVar

from xqcvx._lists import listed
from xqcvx._messages import Note, text_of
from xqcvx._progress import progress, working
from xqcvx._signals import interruption_behind
from xqcvx._workers import as_completed, is_death
from xqcvx.exceptions import DataWarning, SolverError, XqcvxWarning, collected_warnings

Item = TypeVar("Item")
Work = Callable[[], Any]

_MOST_NAMED = 3
_DIED = (
    "The worker process died on this series, also when the series ran alone. The system may have stopped it for "
    "lack of memory, or compiled code may have crashed. Try the series by itself, with fewer rows or more memory."
)


class Attempt(NamedTuple):
    """It has a `result`, or else the cause of its `failure`. In both cases it has the `warnings` that were given."""

    result: Any
    failure: str | None
    warnings: tuple[str, ...]


def attempt(work: Work) -> Attempt:
    result, failure, earlier = None, None, interruption_behind(sys.exception())
    with collected_warnings() as kept, working("", shown=False):
        try:
            result = work()
        except Exception as error:
            if interruption_behind(error) is not earlier:
                raise
            is_expected = isinstance(error, ValueError | SolverError)
            failure = (text_of(error) or repr(error)) if is_expected else f"{type(error).__name__}: {error}"
    return Attempt(result, failure, tuple(dict.fromkeys(map(text_of, kept))))


def attempt_each(
    work_for: Callable[[Item], Work], items: Sequence[Item], n_jobs: int | None
) -> Generator[Attempt, None, None]:
    """Yield an attempt for each item, in order. Closing the generator stops the workers.

    `work_for` runs in this process, and only when a worker is about to need that item's work.
    """
    early: dict[int, Attempt] = {}
    with closing(_outliving_workers(lambda number: work_for(items[number]), len(items), n_jobs)) as finished:
        following = 0
        for number, found in progress(finished, "series", len(items)):
            early[number] = found
            while following in early:
                yield early.pop(following)
                following += 1


def _outliving_workers(
    work_for: Callable[[int], Work], count: int, n_jobs: int | None
) -> Generator[tuple[int, Attempt], None, None]:
    """Yield the number and the attempt of each work, in any order.

    A worker's death ends all the work that is under way, and joblib does not say which work caused it. Those works
    are therefore run again one at a time, until one kills its worker. Then the rest run side by side again.
    """
    waiting, sent = set(range(count)), set[int]()

    def tasks(numbers: list[int]) -> Iterator[tuple[int, Callable[[], Attempt]]]:
        for number in numbers:
            sent.add(number)
            yield number, partial(attempt, work_for(number))

    def survives(numbers: list[int]) -> Generator[tuple[int, Attempt], None, bool]:
        try:
            with closing(as_completed(tasks(numbers), n_jobs)) as results:
                for number, found in results:
                    waiting.remove(number)
                    yield number, found
        except Exception as error:
            if not is_death(error):
                raise
            return False
        return True

    while waiting and not (yield from survives(sorted(waiting))):
        for suspect in sorted(sent & waiting):
            if not (yield from survives([suspect])):
                waiting.remove(suspect)
                yield suspect, Attempt(None, _DIED, ())
                break


def summarise(attempts: Mapping[Any, Attempt], verb: str, failures_in: str, warnings_in: str) -> list[Note]:
    """Return one warning that counts the series that failed, and one that counts those that warned, if any did.

    If every series failed, raise a ValueError. It quotes the warnings too, because they often name the cause.
    """
    failed = {label: found.failure for label, found in attempts.items() if found.failure is not None}
    warned = {label: " ".join(found.warnings) for label, found in attempts.items() if found.warnings}

    def sentence(texts: dict[Any, str], what: str, place: str | None) -> str:
        labels = listed([repr(str(label)) for label in texts], _MOST_NAMED)
        count = f"{len(texts):,} of {len(attempts):,} series {what} ({labels})"
        return f"{count}{f'; see {place}' if place else ''}. The first: {next(iter(texts.values()))}"

    if len(failed) == len(attempts):
        label, cause = next(iter(failed.items()))
        ending = f" Before that, {sentence(warned, 'gave warnings', None)}" if warned else ""
        raise ValueError(f"No series could {verb}. For {str(label)!r}: {cause}{ending}")
    kinds = (
        (failed, f"could not {verb}", failures_in, DataWarning),
        (warned, "gave warnings", warnings_in, XqcvxWarning),
    )
    return [Note(category, sentence(texts, what, place)) for texts, what, place, category in kinds if texts]
