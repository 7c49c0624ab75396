"""Write the saved models of format 3 that `make_format_3.py` leaves out, and the interface of the same release.

Run it with `tests` in PYTHONPATH. The files are made once, from simulated data.
"""

import json
import tempfile
import warnings
from pathlib import Path

import cvxpy as cp
import numpy as np
import pandas as pd
from promises import questions
from saved_cases import write_cases

import xqcvx
from xqcvx import MaximaSpline, QuantileSpline, TailSpline, WeissmanSpline, cyclic, linear, smooth, storage, surface

FOLDER = Path(__file__).parent / "format_3_cases"
ROWS = 300
SMALL = {"terms": smooth("x"), "n_segments": 4}


def records(rng):
    """Models that know their dates."""
    days = pd.date_range("2001", periods=900)
    daily = pd.Series(rng.random(450).repeat(2) ** -0.25 + 0.1 * rng.random(900), days)
    summers = pd.date_range("2001", "2008-12-31", tz="Asia/Tokyo")
    summers = summers[summers.month.isin([6, 7])]
    seasonal = pd.Series(rng.random(len(summers)) ** -0.25, summers)
    peaks = xqcvx.independent_peaks(daily, gap="2d").table.set_index("date")["value"]
    dated = TailSpline(0.99, terms=cyclic("date", "year"), n_segments=4)
    return {
        "daily": (TailSpline(0.99).fit(None, daily, None, np.arange(900) // 30), 4.0, True),
        "summers": (WeissmanSpline(0.999, k=12).fit(None, seasonal), 6.0, True),
        "peaks": (TailSpline(0.99).fit(None, peaks), 4.0, True),
        "season_covariate": (dated.fit(pd.DataFrame({"date": days}), daily.to_numpy()), 4.0, True),
        "quantile_alone": (QuantileSpline(0.9).fit(None, daily), 2.0, True),
    }


def maxima(rng):
    X = pd.DataFrame({"x": rng.random(150).round(3), "date": pd.date_range("1900", periods=150, freq="YS")})
    X["site"], X["grade"] = rng.choice(["east", "west"], 150), rng.uniform(0, 11, 150)
    y, skewed = 10 + 3 * X["x"] + rng.gumbel(size=150), X.assign(x=np.exp(1.5 * rng.normal(size=150)))
    rising, by_site = smooth("x", shape="increasing"), smooth("x", by="site")
    return {
        "maxima_alone": (MaximaSpline(0.99).fit(None, rng.lognormal(0, 1.2, 30)), 9.0, True),
        "maxima_monthly": (MaximaSpline(0.99, per_year=12).fit(None, y, rng.uniform(1, 2, 150)), 16.0, True),
        "maxima_trend": (MaximaSpline(0.99, terms=linear("date"), scale="constant").fit(X, y), 16.0, True),
        "maxima_index": (MaximaSpline(0.99, index="smooth", **SMALL).fit(X, y), 16.0, False),
        "maxima_shape": (MaximaSpline(0.99, terms=rising, n_segments=4).fit(X, y), 16.0, True),
        "maxima_warped": (MaximaSpline(0.99, **SMALL).fit(skewed, y), 16.0, True),
        "maxima_by_site": (MaximaSpline(0.99, terms=by_site, n_segments=3).fit(X, y), 16.0, True),
        "maxima_surface": (MaximaSpline(0.99, terms=surface("x", "date"), n_segments=2).fit(X, y), 16.0, False),
    }


def refits(rng):
    X = pd.DataFrame({"x": rng.uniform(size=ROWS).round(3)})
    y, grid = (1 + X["x"]) * rng.random(ROWS) ** -0.25, pd.DataFrame({"x": np.linspace(0.05, 0.95, 5)})
    quantile, top, square = QuantileSpline(0.8, **SMALL).fit(X, y), cp.Variable(), cp.Variable((2, 2), PSD=True)
    one, joint = quantile.to_cvxpy(), quantile.to_cvxpy([0.7, 0.8])
    chained = one.refit([one.curve(grid) <= top], 20 * top).to_cvxpy()
    tail = TailSpline(0.99, threshold=0.8, **SMALL).fit(X, y)
    dry = TailSpline(0.99, threshold=0.8, **SMALL).fit(X, y * (rng.random(ROWS) < 0.7))
    found = {
        "chained": chained.refit([chained.curve(grid[:1]) == 1.8]),
        "joint": joint.refit([joint.curve(grid) <= 2.5]),
        "cones": one.refit([cp.log_sum_exp(one.curve(grid)) <= 3.7, cp.geo_mean(one.curve(grid[:2])) >= 1.8]),
        "semidefinite": one.refit([cp.diag(square) == 2.6 - one.curve(grid[3:]), square[0, 1] == 0.1]),
    }
    for model, start in ((tail, "spread"), (tail, "threshold"), (tail, "scale"), (dry, "occurrence")):
        stated = model.to_cvxpy(next(name for name in model.certificates_ if name.startswith(start)))
        found[f"{start}_refitted"] = stated.refit([stated.curve(grid[4:]) == stated.curve(grid[:1])])
    return {name: (model, 4.0, True) for name, model in found.items()}


def main():
    if storage.FORMAT_VERSION != 3 or FOLDER.exists():
        raise SystemExit("The files exist, or this version no longer writes format 3. Keep them as they are.")
    warnings.simplefilter("ignore")
    rng = np.random.default_rng(4)
    write_cases(FOLDER, records(rng) | maxima(rng) | refits(rng))
    with tempfile.TemporaryDirectory() as folder:
        interface = questions.interface() | questions.command_line(folder)
    (FOLDER.parent / "interface_0.2.json").write_text(json.dumps(interface) + "\n")


if __name__ == "__main__":
    main()
