"""The result of a test of the tail index."""

from dataclasses import dataclass


@dataclass(frozen=True)
class IndexTest:
    """The result of `test_constant_index`.

    Attributes
    ----------
    statistic : float
        The score statistic.
    df : int
        Its degrees of freedom.
    p_value : float
        A small value is evidence that the index varies with x.
    n_excesses : int
        The rows beyond the threshold, on which the test rests.

    Examples
    --------
    >>> import numpy as np
    >>> from xqcvx import TailSpline
    >>> x, u = np.random.default_rng(0).random((2, 2000))
    >>> test = TailSpline(0.99).fit(x, (1 + x) * u**-0.3).test_constant_index()
    >>> print(test.df, test.p_value < 0.01)
    3 False
    """

    statistic: float
    df: int
    p_value: float
    n_excesses: int
