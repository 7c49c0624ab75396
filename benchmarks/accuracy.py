"""TailSpline's error and the coverage of its 95% bands, on problems with known quantiles."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from arena.arena import REPLICATES, SCENARIOS
from common import HERE, arguments, covered, replicate, show
from problems import GRID, HELD_OUT, TUNING

from xqcvx import TailSpline

LEVELS = (0.99, 0.999)


def measure(problem: Any, seed: int) -> list[dict[str, Any]]:
    """Errors and widths are in units of the distance from the median to the true quantile."""
    model, rows = TailSpline(LEVELS[0]).fit(*problem.sample(seed)), []
    for level in LEVELS:
        truth, band = problem.quantile(level, GRID), model.band(GRID, quantile=level)
        unit = truth - problem.quantile(0.5, GRID)
        row = {"problem": problem.name, "n": problem.n, "level": str(level), "seed": seed}
        row["error"] = np.mean(((band.estimate - truth) / unit) ** 2)
        row["width"] = np.mean((band.upper - band.lower) / unit)
        row["coverage"] = covered(band, truth).mean()
        row["simultaneous"] = covered(model.band(GRID, quantile=level, simultaneous=True), truth).all()
        rows.append(row)
    return rows


def summarise(draws: pd.DataFrame) -> pd.DataFrame:
    groups = draws.groupby(["problem", "n", "level"], sort=False)
    table = groups[["coverage", "simultaneous"]].mean()
    table.insert(0, "rms error", np.sqrt(groups["error"].mean()))
    table["looseness"] = groups["width"].median() / (3.92 * table["rms error"])
    return table.reset_index()


def report(title: str, table: pd.DataFrame) -> None:
    show(title, table)
    print(f"\nmean coverage {table['coverage'].mean():.3f}, simultaneous {table['simultaneous'].mean():.3f}")


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--further", action="store_true", help="score problems.py, which has no peers, not the arena")
    args = parser.parse_args()
    seeds = range(args.samples)
    if args.further:
        for title, problems in (("Problems used in tuning", TUNING), ("Held-out problems", HELD_OUT)):
            draws = pd.concat(replicate(p.name, partial(measure, p), seeds, args.jobs) for p in problems)
            report(title, summarise(draws))
        return
    draws = pd.concat(replicate(p.name, partial(measure, p), seeds, args.jobs) for p in SCENARIOS)
    peers = pd.read_csv(HERE / "arena" / "peers.csv", dtype={"level": str})
    best = peers.groupby(["scenario", "level"])["median_error"].min()
    ours = draws[draws["seed"] < REPLICATES].groupby(["problem", "level"], sort=False)["error"].median()
    table = summarise(draws)
    table.insert(3, "error / evgam's", ours.to_numpy() / best[ours.index].to_numpy())
    report("The arena", table)
    print(f"error ratio, geometric mean {np.exp(np.log(table.iloc[:, 3]).mean()):.3f}")


if __name__ == "__main__":
    main()
