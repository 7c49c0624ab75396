"""Checks of single arguments."""

from numbers import Real
from typing import Any

import numpy as np

from xqcvx.data.arrays import unmasked


def check_level(value: Any, name: str = "quantile") -> float:
    if isinstance(value, Real) and 1e-15 < float(value) < 1 - 1e-15:
        return float(value)
    is_percent = isinstance(value, Real) and 1 < float(value) < 100
    remedy = f"for {value}% use {value / 100:g}" if is_percent else "use a value such as 0.95 or 0.999"
    raise ValueError(name + f" must be a number strictly between 0 and 1, not {value!r}; {remedy}.")


def check_levels(values: Any, name: str = "quantiles") -> list[float]:
    if np.size(values) == 0:
        raise ValueError(name + " is empty; pass one or more levels.")
    return [check_level(level, name) for level in unmasked(values).ravel().tolist()]


def check_choice(value: Any, name: str, choices: tuple[Any, ...]) -> None:
    if not any(isinstance(value, type(choice)) and value == choice for choice in choices):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def check_flag(value: Any, name: str) -> bool:
    """Return a truth value as Python's own. NumPy's are accepted, and so are 0, 1 and None."""
    if value is None or (isinstance(value, np.bool_ | np.integer | int) and value in (0, 1)):
        return bool(value)
    raise ValueError(f"{name} must be True or False, not {value!r}.")


def check_count(value: Any, name: str, least: int) -> int:
    if isinstance(value, int | np.integer) and value >= least:
        return int(value)
    raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")


def check_positive(value: Any, name: str) -> float:
    if isinstance(value, Real) and 0 < float(value) < np.inf:
        return float(value)
    raise ValueError(f"{name} must be a positive number, not {value!r}.")


def check_random_state(value: Any) -> np.random.Generator:
    """A generator that can spawn streams, which one made from a legacy `RandomState` cannot."""
    if isinstance(value, np.random.RandomState):
        value = value.randint(2**32, size=4, dtype=np.uint32)
    try:
        return np.random.default_rng(value)
    except (TypeError, ValueError):
        raise ValueError(
            f"random_state must be None, a whole number of at least 0 or a NumPy generator, not {value!r}."
        ) from None


def check_jobs(n_jobs: Any) -> int | None:
    if n_jobs is not None and not (isinstance(n_jobs, int | np.integer) and n_jobs != 0):
        raise ValueError(f"n_jobs must be None or a whole number other than 0, not {n_jobs!r}.")
    return None if n_jobs is None else int(n_jobs)
