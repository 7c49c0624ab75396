"""95% bands where the normal law is not enough: few rows beyond, dependent rows, the bootstrap, and constraints."""

from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd
from arena.arena import GRID, SCENARIOS
from common import arguments, band_scores, band_table, replicate, show
from problems import HELD_OUT, SERIES, TUNING, Series
from scipy import stats

from xqcvx import QuantileSpline, TailSpline, WeissmanSpline

Rows = list[dict[str, Any]]
N_BOOT = 40  # the fewest that have 2.5% beyond their ends
# The band for few rows had its constant chosen on the arena, and so had the bootstrap. Neither saw these.
FURTHER = [problem for problem in HELD_OUT if problem.n < 10_000] + TUNING[:1]


def scores(model: Any, problem: Any, **options: Any) -> dict[str, float]:
    truth = problem.quantile(model.quantile, GRID)
    return band_scores(model.band(GRID, **options), truth, truth - problem.quantile(0.5, GRID))


def sparse(problem: Any, seed: int) -> Rows:
    """At the level 0.99 if that leaves 10 to 20 rows beyond, and else at the one that leaves 15."""
    level = 0.99 if 1000 <= problem.n <= 2000 else 1 - 15 / problem.n
    model = QuantileSpline(level).fit(*problem.sample(seed))
    return [{"problem": problem.name, "rows beyond": round(problem.n * (1 - level))} | scores(model, problem)]


def serial(series: Series, seed: int) -> Rows:
    x, y, groups = series.sample(seed)
    model = WeissmanSpline(0.999, normalize=True).fit(x, y, groups=groups)
    return [{"series": series.name, "n": series.n, "groups": groups.max() + 1} | scores(model, series)]


def bootstrap(problem: Any, seed: int) -> Rows:
    model = TailSpline(0.999).fit(*problem.sample(seed))
    return [{"problem": problem.name} | scores(model, problem, method="bootstrap", n_boot=N_BOOT, random_state=seed)]


class Plateau:
    """A 0.9 quantile that rises to 2 and stays there, so that every constraint below is only just true."""

    name = "plateau"

    def quantile(self, u: Any, x: np.ndarray) -> np.ndarray:
        return 2 * np.sin(np.pi * np.minimum(x, 0.5)) + 0.3 * (stats.t.ppf(u, 5) - stats.t.ppf(0.9, 5))


def constrained(problem: Plateau, seed: int) -> Rows:
    x, u = np.random.default_rng([7, seed]).random((2, 1000))
    model = QuantileSpline(0.9).fit(x, problem.quantile(u, x))
    stated = model.to_cvxpy()
    models = {
        "none": model,
        "a cap": stated.refit([stated.curve(GRID) <= 2]),
        "a known value": stated.refit([stated.curve([0.755]) == 2]),
        "no fall": stated.refit([cp.diff(stated.curve(GRID)) >= 0]),
    }
    truth = problem.quantile(0.9, GRID) - 1e-7  # a limit that sits on the cap does so only to the solver's accuracy
    return [{"constraint": name} | band_scores(m.band(GRID), truth, np.ones(1)) for name, m in models.items()]


STUDIES: dict[str, Any] = {
    "sparse": (sparse, [*SCENARIOS, *FURTHER], ["problem", "rows beyond"]),
    "serial": (serial, SERIES, ["series", "n", "groups"]),
    "bootstrap": (bootstrap, [*SCENARIOS, *FURTHER[1:4]], ["problem"]),
    "constrained": (constrained, [Plateau()], ["constraint"]),
}


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--study", choices=list(STUDIES), action="append", help="repeats (default: all)")
    args = parser.parse_args()
    for name in args.study or STUDIES:
        one, problems, keys = STUDIES[name]
        seeds = range(args.samples)
        draws = pd.concat(replicate(f"{name} {p.name}", partial(one, p), seeds, args.jobs) for p in problems)
        table = band_table(draws, keys)
        if name == "constrained":
            table["median width"] = draws.groupby(keys, sort=False)["width"].median().to_numpy()
        show(name, table)


if __name__ == "__main__":
    main()
