"""The result of a test of the tail index."""

from dataclasses import dataclass


@dataclass(frozen=True)
class IndexTest:
    """A small `p_value` is evidence that the index varies with x. `statistic` has `df` degrees of freedom."""

    statistic: float
    df: int
    p_value: float
    n_excesses: int
