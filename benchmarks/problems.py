"""Simulated problems with known conditional quantiles, on x in [0, 1]."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import signal, stats

GRID = np.arange(2, 99) / 100


@dataclass(frozen=True)
class Problem:
    name: str
    n: int
    quantile: Callable[[Any, np.ndarray], np.ndarray]
    crowding: float = 1.0  # x is a uniform variable to this power

    def sample(self, seed: int) -> tuple[np.ndarray, np.ndarray]:
        position, level = np.random.default_rng([seed, zlib.crc32(self.name.encode())]).random((2, self.n))
        return position**self.crowding, self.quantile(level, position**self.crowding)


def wave(x: np.ndarray) -> np.ndarray:
    return np.sin(2 * np.pi * x)


def contaminated(u: Any, x: np.ndarray) -> np.ndarray:
    z = np.linspace(-25, 25, 20_001)
    return 2 * x + (1 + x / 2) * np.interp(u, 0.96 * stats.norm.cdf(z) + 0.04 * stats.norm.cdf(z / 4), z)


def monsoon(u: Any, x: np.ndarray) -> np.ndarray:
    wet = 0.03 + 0.6 * np.exp(-(((x - 0.55) / 0.2) ** 2))
    return (4 + 8 * wet) * stats.gamma.ppf(np.clip(1 - (1 - u) / wet, 0, 1), 0.7)


def split_normal(u: Any, x: np.ndarray) -> np.ndarray:
    return (1 + 0.6 * wave(x) * np.sign(u - 0.5)) * stats.norm.ppf(u)


# These were used, beside the arena, to choose TailSpline's constants.
TUNING = [
    Problem("lognormal", 2000, lambda u, x: np.exp(wave(x) / 2 + (0.5 + 0.3 * x) * stats.norm.ppf(u))),
    Problem("gamma, crowded x", 1500, lambda u, x: (1 + x) * stats.gamma.ppf(u, 1 + 4 * x), 1.7),
    Problem("bounded (beta)", 2000, lambda u, x: 3 * x**2 + (1 + 0.4 * wave(x)) * stats.beta.ppf(u, 2, 2.5)),
    Problem("t, 1.5 df", 3000, lambda u, x: wave(x) + (1.2 - 0.7 * x) * stats.t.ppf(u, 1.5)),
    Problem("Gumbel, no effect of x", 300, lambda u, x: 0 * x + stats.gumbel_r.ppf(u)),
    Problem("Burr", 4000, lambda u, x: (2 + np.cos(5 * x)) * np.sqrt((1 - u) ** -0.5 - 1)),
    Problem("contaminated normal", 4000, contaminated),
    Problem("split normal", 1000, split_normal),
    Problem("t, 4 df", 400, lambda u, x: 4 * (x - 0.4) ** 2 + (0.3 + x / 2) * stats.t.ppf(u, 4)),
]
# These were written afterwards and chose no constant, though "uniform" exposed a fault that was then fixed.
HELD_OUT = [
    Problem("monsoon", 6000, monsoon),
    Problem("uniform", 1500, lambda u, x: x + (1 + x**2) * u),
    Problem("Laplace with a kink", 2500, lambda u, x: 4 * np.abs(x - 0.4) + (1.5 - x) * stats.laplace.ppf(u)),
    Problem("Frechet", 800, lambda u, x: np.exp(x) * (-np.log(u)) ** -0.4),
    Problem("GEV, index crosses zero", 5000, lambda u, x: wave(x) + stats.genextreme.ppf(u, 0.2 - 0.4 * x)),
    Problem("normal, large", 50_000, lambda u, x: wave(2 * x) + np.exp(-x) * stats.norm.ppf(u)),
]


@dataclass(frozen=True)
class Series:
    """A seasonal Pareto series whose `levels`, uniform one by one, depend on their neighbours."""

    name: str
    n: int
    block: int
    index: float
    levels: Callable[[np.random.Generator, int], np.ndarray]

    def quantile(self, u: Any, x: np.ndarray) -> np.ndarray:
        return (2 + wave(x)) * (1 - u) ** -self.index

    def sample(self, seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """x, y and the groups."""
        x, rng = np.arange(self.n) % 365 / 365, np.random.default_rng([seed, zlib.crc32(self.name.encode())])
        return x, self.quantile(self.levels(rng, self.n), x), np.arange(self.n) // self.block


def autoregressive(correlation: float) -> Callable[[np.random.Generator, int], np.ndarray]:
    """A Gaussian copula, whose clusters thin out far into the tail."""
    noise = [np.sqrt(1 - correlation**2)]
    return lambda rng, n: stats.norm.cdf(signal.lfilter(noise, [1, -correlation], rng.normal(size=n + 200))[200:])


def max_autoregressive(extremal_index: float) -> Callable[[np.random.Generator, int], np.ndarray]:
    """Each shock dies away geometrically, so clusters last at every height."""

    def levels(rng: np.random.Generator, n: int) -> np.ndarray:
        decay = np.arange(n + 200) * np.log1p(-extremal_index)
        shocks = np.log(extremal_index / rng.standard_exponential(n + 200))
        return np.exp(-np.exp(-(np.maximum.accumulate(shocks - decay) + decay)))[200:]

    return levels


def moving_maximum(width: int) -> Callable[[np.random.Generator, int], np.ndarray]:
    """Each shock holds its full height for `width` steps."""
    return lambda rng, n: np.lib.stride_tricks.sliding_window_view(rng.random(n + width - 1), width).max(1) ** width


# The first shaped Weissman's band for groups. The others chose nothing.
SERIES = [
    Series("autoregressive, 0.9", 10_000, 100, 0.25, autoregressive(0.9)),
    Series("autoregressive, 0.7", 3000, 60, 0.4, autoregressive(0.7)),
    Series("max-autoregressive", 6000, 120, 0.35, max_autoregressive(0.4)),
    Series("moving maximum", 20_000, 200, 0.2, moving_maximum(5)),
]
