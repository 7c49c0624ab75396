"""One warning class for each cause, so that a program can filter or escalate them separately."""

import inspect
import os
import warnings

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
    """Base class of every warning that xqcvx gives."""


class DataWarning(XqcvxWarning):
    """Part of the input was dropped, pooled or looks wrong."""


class ExtrapolationWarning(XqcvxWarning):
    """A covariate lies outside the range that the model was fitted on."""


class SparseTailWarning(XqcvxWarning):
    """The data hold too little of the tail to support the request."""


class UndefinedResultWarning(XqcvxWarning):
    """Part of a result is NaN or infinite, because its formula has no finite value there."""


class DependenceWarning(XqcvxWarning):
    """Exceedances cluster in row order, or there are too few groups to measure dependence."""


class ApproximationWarning(XqcvxWarning):
    """An approximate algorithm stopped measurably short of the exact minimiser."""


class SolverError(RuntimeError):
    """No solver reached a solution that could be certified."""


def warn(message: str, category: type[Warning]) -> None:
    """Warn, pointing at the user's line however deep in the package we are."""
    frame, depth = inspect.currentframe(), 1
    while frame and frame.f_code.co_filename.startswith(os.path.dirname(__file__) + os.sep):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(category(message), stacklevel=depth)
