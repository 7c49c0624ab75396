"""Write the saved models of format 4, with their answers. They hold what format 3 could not.

Run it with `tests` in PYTHONPATH. The files are made once, from simulated data.
"""

import warnings
from pathlib import Path

import cvxpy as cp
import numpy as np
import pandas as pd
from saved_cases import write_cases

import xqcvx
from xqcvx import MaximaSpline, QuantileSpline, TailSpline, WeissmanSpline, smooth, storage

FOLDER = Path(__file__).parent / "format_4"
SMALL = {"terms": smooth("x"), "n_segments": 4}


def records(rng):
    """Models that keep the description of their record, some of them without their rows."""
    days = pd.date_range("2001", "2014-12-31")
    daily = pd.Series(rng.random(len(days)) ** -0.25, days)
    summers = daily[days.month.isin([6, 7])]
    peaks = xqcvx.independent_peaks(daily, gap="14d")
    return {
        "peaks": (TailSpline(0.99).fit(None, peaks.y), 6.0, False),
        "extracted_maxima": (MaximaSpline(0.99).fit(None, xqcvx.annual_maxima(daily).y), 8.0, True),
        "summers_with_gaps": (
            WeissmanSpline(0.999, k=12).fit(None, summers[rng.random(len(summers)) < 0.8]),
            6.0,
            False,
        ),
        "bounded_lower_tail": (TailSpline(0.01).fit(None, 0.1 + rng.beta(2, 2, 300)), 0.12, True),
    }


def maxima(rng):
    X = pd.DataFrame({"x": np.repeat([0.01, 0.02, 0.05, 0.2, 1.0], 20)})
    y = X["x"] ** -0.6 * (5 + rng.gumbel(size=100))
    return {"maxima_that_multiply": (MaximaSpline(0.99, **SMALL).fit(X, y), 30.0, True)}


def refits(rng):
    X = pd.DataFrame({"x": rng.uniform(size=300).round(3)})
    y, grid = (1 + X["x"]) * rng.random(300) ** -0.25, pd.DataFrame({"x": np.linspace(0.05, 0.95, 5)})
    stated, top = QuantileSpline(0.8, **SMALL).fit(X, y).to_cvxpy(), cp.Variable()
    tail = TailSpline(0.99, threshold=0.8, **SMALL).fit(X, y)
    threshold = tail.to_cvxpy(next(name for name in tail.certificates_ if name.startswith("threshold")))
    return {
        "variable": (stated.refit([stated.curve(grid) <= top], 20 * top), 4.0, True),
        "threshold_capped": (threshold.refit([threshold.curve(grid) <= 2.5]), 4.0, True),
    }


def main():
    if storage.FORMAT_VERSION != 4 or FOLDER.exists():
        raise SystemExit("The files exist, or this version no longer writes format 4. Keep them as they are.")
    warnings.simplefilter("ignore")
    rng = np.random.default_rng(5)
    write_cases(FOLDER, records(rng) | maxima(rng) | refits(rng))


if __name__ == "__main__":
    main()
