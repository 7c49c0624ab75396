#!/usr/bin/env python3
"""Score the installed TailSpline, at its defaults, against the best evgam set-up on each problem.

usage: score.py [REPLICATES]   (errors always use the first 40, the peers' samples)
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from arena import GRID, LEVELS, REPLICATES, SCENARIOS
from joblib import Parallel, delayed


def _one(scenario, level, replicate):
    from xqcvx import TailSpline

    warnings.simplefilter("ignore")
    model = TailSpline(quantile=level).fit(*scenario.sample(replicate))
    band, half = model.band(GRID), model.band(GRID, 0.5)
    return (
        scenario.error(band.estimate, level),
        scenario.coverage(band.lower, band.upper, level),
        scenario.width(band.lower, band.upper, level),
        scenario.coverage(half.lower, half.upper, level),
        np.mean(scenario.quantile(level, GRID) > band.upper),
    )


def score(scenarios, peers_file, replicates=REPLICATES, n_jobs=-1):
    """One row a scenario and level.

    error_ratio: our median error over the peer's. looseness: our median band width over
    3.92 times our own root mean error, which is about 1 for a band no wider than it must be.
    cover50: the coverage of the 50% band. above: how often the truth lies above the 95% band.
    """
    peers = pd.read_csv(peers_file).groupby(["scenario", "level"]).median_error.min()
    rows = []
    for scenario in scenarios:
        for level in LEVELS:
            jobs = (delayed(_one)(scenario, level, r) for r in range(max(replicates, REPLICATES)))
            error, coverage, width, half, above = np.array(Parallel(n_jobs)(jobs)).T
            rows.append(
                {
                    "scenario": scenario.name,
                    "level": level,
                    "error_ratio": np.median(error[:REPLICATES]) / peers[scenario.name, level],
                    "coverage": coverage.mean(),
                    "cover50": half.mean(),
                    "above": above.mean(),
                    "looseness": np.median(width) / (3.92 * np.sqrt(error.mean())),
                }
            )
    return pd.DataFrame(rows)


def overall_ratio(table):
    return float(np.exp(np.log(table.error_ratio.to_numpy()).mean()))


if __name__ == "__main__":
    table = score(SCENARIOS, Path(__file__).with_name("peers.csv"), *map(int, sys.argv[1:2]))
    print(table.to_string(index=False, float_format="%.3f"))
    print(f"error ratio, geometric mean: {overall_ratio(table):.3f}; mean coverage: {table.coverage.mean():.3f}")
