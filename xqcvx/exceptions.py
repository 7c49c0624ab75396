"""One warning class for each cause, so that a program can filter or escalate them separately.

Bad input raises `ValueError`, and a fit that cannot be certified `SolverError`.
"""

import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType

__all__ = [
    "ApproximationWarning",
    "DataWarning",
    "DependenceWarning",
    "ExtrapolationWarning",
    "SolverError",
    "SparseTailWarning",
    "UndefinedResultWarning",
    "XqcvxWarning",
]


class XqcvxWarning(UserWarning):
    """Base class of every warning that xqcvx gives.

    Examples
    --------
    >>> import warnings
    >>> from xqcvx import QuantileSpline, datasets, exceptions
    >>> with warnings.catch_warnings(action="error", category=exceptions.XqcvxWarning):
    ...     QuantileSpline(0.999).fit(*datasets.make_paper_data(500, random_state=0))
    Traceback (most recent call last):
    xqcvx.exceptions.SparseTailWarning: ...
    """


class DataWarning(XqcvxWarning):
    """Part of the input was dropped, pooled or looks wrong."""


class ExtrapolationWarning(XqcvxWarning):
    """An answer goes beyond what the data show.

    A covariate lies outside its training range, the data lack that combination of covariates, or the curve is
    negative for a y that never is.
    """


class SparseTailWarning(XqcvxWarning):
    """The data hold too few rows in the tail for the request, or the level is over 20 record lengths out."""


class UndefinedResultWarning(XqcvxWarning):
    """Part of a result is NaN or infinite, because its formula has no finite value there."""


class DependenceWarning(XqcvxWarning):
    """Exceedances cluster in time or in row order, or there are under 20 groups to measure dependence with."""


class ApproximationWarning(XqcvxWarning):
    """An approximation fell short: IRLS is over 0.1% above the minimum, or a likelihood or bootstrap is unsound."""


class SolverError(RuntimeError):
    """No solver reached a solution that could be certified."""


_collected: ContextVar[list[Warning] | None] = ContextVar("collected", default=None)


@contextmanager
def collected_warnings() -> Iterator[list[Warning]]:
    """Keep this thread's warnings instead of giving them. Python's own filters are shared by all threads."""
    token = _collected.set(kept := list[Warning]())
    try:
        yield kept
    finally:
        _collected.reset(token)


def warn(message: str, category: type[Warning]) -> None:
    """Warn, pointing at the user's line however deep in the package we are."""
    if (kept := _collected.get()) is not None:
        kept.append(category(message))
        return
    frame: FrameType | None = sys._getframe()  # importing inspect for this would slow --help
    depth = 1
    while frame and frame.f_code.co_filename.startswith(os.path.dirname(__file__) + os.sep):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(category(message), stacklevel=depth)
