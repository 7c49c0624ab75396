"""`xqcvx demo`: the paper's model (a), whose true quantiles are known."""

from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from xqcvx.cli.arguments import parse
from xqcvx.cli.data import Data
from xqcvx.cli.fit import fit_one
from xqcvx.cli.results import Section
from xqcvx.datasets import make_paper_data, paper_quantile
from xqcvx.estimators.base import SplineEstimator
from xqcvx.plots import style

_ROWS, _LEVEL = 5000, 0.999


def run(args: Namespace, warned: list[str]) -> None:
    settings = parse(["fit", "-", "--x", "x", "--y", "y", "--quantile", str(_LEVEL), f"--out={args.out}"])
    settings.command, settings.argv, settings.file = "demo", args.argv, "simulated data"
    x, y = make_paper_data(_ROWS, "a", args.seed)
    note = "The rows are simulated: a wavy curve plus Student's t noise, whose tail index is 0.2."
    data = Data(pd.DataFrame({"x": x}), pd.Series(y, name="y"), None, None, None, None, _ROWS, {}, (note,))

    def compare(model: SplineEstimator[Any], figure: Figure) -> Section:
        grid = np.linspace(x.min(), x.max(), 200)
        truth, band, ax = paper_quantile(grid, _LEVEL), model.band(grid), figure.axes[0]
        ax.plot(grid, truth, "--", color="black", linewidth=1.4, label="true quantile", zorder=5)
        style.legend_above(ax, 3)
        error = np.sqrt(np.mean((band.estimate - truth) ** 2))
        held = np.mean((band.lower <= truth) & (truth <= band.upper))
        text = (
            f"The true {_LEVEL} quantile runs from {truth.min():.2f} to {truth.max():.2f}. The fit is off by "
            f"{error:.2f} (root mean square), and its band holds the truth at {held:.0%} of x."
        )
        files = {"truth.csv": pd.DataFrame({"x": grid, "truth": truth}), "sample.csv": pd.DataFrame({"x": x, "y": y})}
        return Section("Against the truth", [text], files=files, printed=[text])

    fit_one(settings, data, warned, compare)
