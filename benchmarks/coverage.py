"""The coverage of the paper's estimators' 95% bands: corrected, as printed, and by the bootstrap."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from arena.arena import GRID, SCENARIOS
from common import arguments, band_scores, band_table, covered, replicate, show

from xqcvx import QuantileSpline, WeissmanSpline

PROBLEMS = [problem for name in ("pareto-scale", "paper-a") for problem in SCENARIOS if problem.name == name]
BOOTSTRAP_SAMPLES = 40
CASES = {
    "QuantileSpline(0.5)": (QuantileSpline(0.5), ["plugin"]),
    "QuantileSpline(0.95)": (QuantileSpline(0.95), ["plugin", "printed", "bootstrap"]),
    "QuantileSpline(0.99)": (QuantileSpline(0.99), ["plugin"]),
    'QuantileSpline(0.95, penalty="l1")': (QuantileSpline(0.95, penalty="l1"), ["bootstrap"]),
    "WeissmanSpline(0.999, normalize=True)": (WeissmanSpline(0.999, normalize=True), ["plugin", "printed"]),
    'WeissmanSpline(0.999, center="median", normalize=True)': (
        WeissmanSpline(0.999, center="median", normalize=True),
        ["plugin"],
    ),
    "WeissmanSpline(0.999)": (WeissmanSpline(0.999), ["plugin", "printed"]),
}


def measure(problem: Any, seed: int) -> list[dict[str, Any]]:
    x, y = problem.sample(seed)
    rows = []
    for name, (model, methods) in CASES.items():
        methods = [method for method in methods if method != "bootstrap" or seed < BOOTSTRAP_SAMPLES]
        if methods:
            model.fit(x, y)
        truth = problem.quantile(model.quantile, GRID)
        for method in methods:
            band = model.band(GRID, method=method)
            defined = ~np.isnan(band.upper)
            row = {"problem": problem.name, "estimator": name, "band": method, "undefined": 1 - defined.mean()}
            row |= band_scores(band, truth, truth - problem.quantile(0.25 if model.quantile == 0.5 else 0.5, GRID))
            if method == "plugin":
                row["simultaneous"] = covered(model.band(GRID, simultaneous=True), truth)[defined].mean() // 1
            rows.append(row)
    return rows


def main() -> None:
    args = arguments(__doc__).parse_args()
    seeds = range(args.samples)
    draws = pd.concat(replicate(f"bands {p.name}", partial(measure, p), seeds, args.jobs) for p in PROBLEMS)
    keys = ["problem", "estimator", "band"]
    table = band_table(draws, keys).merge(draws.groupby(keys)[["simultaneous", "undefined"]].mean().reset_index())
    show("Coverage where the band is defined", table.drop(columns="truth above").astype(object).fillna(""))


if __name__ == "__main__":
    main()
