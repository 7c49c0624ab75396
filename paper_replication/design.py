"""The settings that every study shares, and its samples."""

import numpy as np
from numpy.typing import NDArray

from xqcvx.datasets import make_paper_data, paper_quantile

Array = NDArray[np.float64]
Result = dict[str, Array]

SEED = 2019
MODELS = ("a", "b")
SIZES = (200, 600, 1000)
KNOTS = np.linspace(0, 1, 41)  # K = 40 on the model's own interval
OFFSET = 2  # xi = 3
GRID = (np.arange(100) + 0.5) / 100  # the midpoint rule for the integral in MISE
LEVELS = np.array([0.5, 0.7, 0.8, 0.85, 0.9, 0.95, 0.975, 0.99, 0.995, 0.999])
INTERMEDIATE = LEVELS <= 0.995
EXTREME = LEVELS >= 0.95


def generator(model: str, n: int, replication: int, stream: int = 0) -> np.random.Generator:
    """The random numbers of one replication. They depend on nothing but these four labels."""
    return np.random.default_rng([SEED, stream, MODELS.index(model), n, replication])


def sample(model: str, n: int, replication: int) -> tuple[Array, Array]:
    """The same for every method, so that comparisons are paired."""
    return make_paper_data(n, model, generator(model, n, replication))


def truth(model: str, levels: Array = LEVELS) -> Array:
    """The true quantiles, levels by GRID."""
    return paper_quantile(GRID, np.asarray(levels)[:, None], model)
