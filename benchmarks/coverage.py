"""The coverage of the paper's estimators' 95% bands: corrected, as printed, and by the bootstrap."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common import arguments, covered, replicate, show
from problems import GRID, PAPER_A, Problem, arena_problem, wave

from xqcvx import QuantileSpline, WeissmanSpline

PARETO = Problem("Pareto scale", 2000, lambda u, x: np.sqrt(np.exp(wave(x))) / (1 - u) ** 0.3)
BOOTSTRAP_SAMPLES = 40
CASES = {
    "QuantileSpline(0.5)": (QuantileSpline(0.5), ["plugin"]),
    "QuantileSpline(0.95)": (QuantileSpline(0.95), ["plugin", "printed", "bootstrap"]),
    "QuantileSpline(0.99)": (QuantileSpline(0.99), ["plugin"]),
    'QuantileSpline(0.95, penalty="l1")': (QuantileSpline(0.95, penalty="l1"), ["bootstrap"]),
    "WeissmanSpline(0.999, normalize=True)": (WeissmanSpline(0.999, normalize=True), ["plugin", "printed"]),
    "WeissmanSpline(0.999)": (WeissmanSpline(0.999), ["plugin", "printed"]),
}


def measure(problem: Any, arena: Path | None, seed: int) -> list[dict[str, Any]]:
    problem = arena_problem(arena, problem) if arena else problem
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
            row["coverage"] = covered(band, truth)[defined].mean()
            if method == "plugin":
                row["simultaneous"] = covered(model.band(GRID, simultaneous=True), truth)[defined].mean() // 1
            rows.append(row)
    return rows


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--arena", type=Path, help="draw the samples from this folder's arena.py")
    args = parser.parse_args()
    problems = ["pareto-scale", "paper-a"] if args.arena else [PARETO, PAPER_A]
    draws = pd.concat(
        replicate(f"bands {getattr(p, 'name', p)}", partial(measure, p, args.arena), range(args.samples), args.jobs)
        for p in problems
    )
    groups = draws.groupby(["problem", "estimator", "band"], sort=False)
    table = groups[["coverage", "simultaneous", "undefined"]].mean()
    table.insert(1, "its error", groups["coverage"].sem())
    show("Coverage where the band is defined", table.reset_index().astype(object).fillna(""))


if __name__ == "__main__":
    main()
