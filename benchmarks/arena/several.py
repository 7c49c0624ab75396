#!/usr/bin/env python3
"""Simulated problems with several covariates and known quantiles.

usage: several.py [SAMPLES]   scores the installed TailSpline, at its defaults, against several_peers.csv

`step` is the design of Gnecco, Terefe and Engelke (2024); `bump` and `ring` are those of Pasche and
Engelke (2024). No method is told which columns matter, or the true threshold.
"""

import sys
import time
import warnings
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

LEVELS = (0.99, 0.999)
PEER_SAMPLES = 6
TEST_ROWS = 300


@dataclass(frozen=True)
class Problem:
    name: str
    n: int
    columns: int
    quantile: Callable[[np.ndarray | float, pd.DataFrame], np.ndarray]
    design: Callable[[pd.DataFrame], pd.DataFrame] = lambda u: 2 * u - 1

    def _draw(self, rows: int, stream: int) -> tuple[pd.DataFrame, np.ndarray]:
        rng = np.random.default_rng([zlib.crc32(self.name.encode()), stream])
        names = [f"x{j + 1}" for j in range(self.columns)]
        return self.design(pd.DataFrame(rng.random((rows, self.columns)), columns=names)), rng.random(rows)

    def sample(self, replicate: int) -> tuple[pd.DataFrame, np.ndarray]:
        X, u = self._draw(self.n, replicate + 1)
        return X, np.asarray(self.quantile(u, X))

    def test_rows(self) -> pd.DataFrame:
        return self._draw(TEST_ROWS, 0)[0]

    def truth(self, level: float) -> tuple[np.ndarray, np.ndarray]:
        """The quantile at the test rows, and its distance from the median, which is the unit of error."""
        X = self.test_rows()
        truth = np.asarray(self.quantile(level, X))
        return truth, truth - np.asarray(self.quantile(0.5, X))

    def error(self, estimate: np.ndarray, level: float) -> float:
        truth, unit = self.truth(level)
        return float(np.mean(((estimate - truth) / unit) ** 2))


def _step(u, X):
    return (1 + (X.x1 > 0)) * stats.t.ppf(u, 4)


def _varying_t(u, X):
    return stats.t.ppf(u, 3 + 7 / (1 + np.exp(4 * X.x1 + 1.2)))


def _bump(u, X):
    return (1 + 6 * stats.multivariate_normal([0, 0], [[1, 0.9], [0.9, 1]]).pdf(X[["x1", "x2"]])) * _varying_t(u, X)


def _ring(u, X):
    return (4 + 3 * np.cos(7 * np.hypot(X.x1, X.x2) + 3)) * _varying_t(u, X)


def _additive(u, X):
    """TailSpline's own model, so its bands have no reason to be wide."""
    return np.sin(3 * X.x1) + X.x2**2 + 0.5 * X.x3 + np.exp(0.4 * X.x2 + 0.3 * np.cos(3 * X.x4)) * stats.t.ppf(u, 5)


def _claims_design(u):
    return u.assign(
        x1=np.exp(1.3 * stats.norm.ppf(u.x1)),
        x2=18 + 60 * stats.beta.ppf(u.x2, 2, 3),
        x3=np.array(list("abcd"))[np.searchsorted([0.5, 0.8, 0.95], u.x3)],
        x4=(1 - u.x4) ** -0.8,
    )


def _claims(u, X):
    """Effects multiply, and two covariates are very skewed, one of them idle."""
    kind = X.x3.map({"a": 1.0, "b": 1.6, "c": 0.7, "d": 3.0}).astype(float)
    return 100 * X.x1**0.7 * kind * (1 + np.exp(-(X.x2 - 18) / 8)) * ((1 - u) ** -0.6 - 1) ** 0.5


def _sea(u, X):
    """The direction of the worst storms turns with the season."""
    season = 2 * np.pi * X.x2
    exposure = np.exp(0.5 * np.cos(2 * np.pi * X.x1 - 1.5 * np.sin(season)) + 0.3 * np.cos(season))
    return 1 + exposure * (-np.log1p(-u)) ** 0.7


def _haystack(u, X):
    return X.x7 + np.abs(X.x19) + np.exp(0.5 * X.x23) * stats.genextreme.ppf(u, -0.15)


PROBLEMS = (
    Problem("step", 2000, 10, _step),
    Problem("bump", 5000, 10, _bump),
    Problem("ring", 5000, 10, _ring),
    Problem("additive", 5000, 5, _additive),
    Problem("claims", 4000, 4, _claims, _claims_design),
    Problem("sea", 5000, 2, _sea, lambda u: u),
    Problem("haystack", 2000, 30, _haystack),
)


def _one(problem: Problem, replicate: int) -> list[dict]:
    from xqcvx import TailSpline

    warnings.simplefilter("ignore")
    start = time.process_time()
    model = TailSpline(LEVELS[-1]).fit(*problem.sample(replicate))
    seconds, X, rows = time.process_time() - start, problem.test_rows(), []
    for level in LEVELS:
        truth, unit = problem.truth(level)
        half, band = (model.band(X, confidence, quantile=level) for confidence in (0.5, 0.95))
        rows.append(
            {
                "problem": problem.name,
                "level": level,
                "replicate": replicate,
                "seconds": seconds,
                "error": problem.error(band.estimate, level),
                "cover50": np.mean((half.lower <= truth) & (truth <= half.upper)),
                "cover95": np.mean((band.lower <= truth) & (truth <= band.upper)),
                "width": np.mean((band.upper - band.lower) / unit),
            }
        )
    return rows


def score(problems, peers_file, samples: int = PEER_SAMPLES, n_jobs: int = -1) -> pd.DataFrame:
    """error_ratio: our median error over the best peer's, on the peers' samples. looseness: as in score.py."""
    from joblib import Parallel, delayed

    jobs = (delayed(_one)(problem, r) for problem in problems for r in range(samples))
    runs = pd.DataFrame([row for rows in Parallel(n_jobs)(jobs) for row in rows])
    keys = ["problem", "level"]
    best = pd.read_csv(peers_file).groupby(keys).median_error.min()
    groups = runs.groupby(keys, sort=False)
    table = groups[["cover50", "cover95", "seconds"]].mean()
    table.insert(0, "error_ratio", runs[runs.replicate < PEER_SAMPLES].groupby(keys).error.median() / best)
    table["looseness"] = groups.width.median() / (3.92 * np.sqrt(groups.error.mean()))
    return table.reset_index()


if __name__ == "__main__":
    table = score(PROBLEMS, Path(__file__).with_name("several_peers.csv"), *map(int, sys.argv[1:2]))
    print(table.to_string(index=False, float_format="%.3f"))
    print(f"error ratio, geometric mean: {stats.gmean(table.error_ratio):.3f}")
