"""Write the saved models of format 1, and the answers that every later release must get from them.

The files are made once, from simulated data. After a release, a change of format gets new files beside these.
"""

import json
import warnings
from dataclasses import fields
from pathlib import Path

import numpy as np
import pandas as pd

from xqcvx import IRLS, QuantileSpline, TailSpline, WeissmanSpline, cyclic, factor, linear, smooth, storage

FOLDER = Path(__file__).parent / "format_1"
ROWS = 300


def main():
    if storage.FORMAT_VERSION != 1:
        raise SystemExit("This version no longer writes format 1. Keep the files as they are.")
    warnings.simplefilter("ignore")
    rng = np.random.default_rng(1)
    X = pd.DataFrame(
        {
            "x": rng.uniform(size=ROWS).round(3),
            "date": pd.date_range("2001-01-01", periods=ROWS, freq="5D"),
            "site": rng.choice(["east", "west"], ROWS),
        }
    )
    y = pd.Series((1 + X["x"] + (X["site"] == "west")) * rng.uniform(size=ROWS) ** -0.25, name="load")
    terms, groups = smooth("x") + cyclic("date", "year") + linear("date") + factor("site"), np.arange(ROWS) // 6
    models = {
        "quantile": QuantileSpline(0.9, terms=smooth("x"), n_segments=6, solver=IRLS(max_iter=50)).fit(X, y),
        "weissman": WeissmanSpline(0.995, terms=smooth("x"), n_segments=6, k=15, center="median").fit(X, y),
        "tail": TailSpline(0.995, terms=terms, n_segments=6).fit(X, y, rng.uniform(1, 2, ROWS), groups),
        "lower_tail": TailSpline(0.005, terms=smooth("x"), n_segments=6).fit(X, -y),
    }
    rows = X.iloc[10::40]
    expected = {
        "records": {name: [field.name for field in fields(kind)] for name, kind in storage.RECORDS.items()},
        "parameters": {name: sorted(kind(0.9).get_params()) for name, kind in storage.ESTIMATORS.items()},
        "rows": rows.astype({"date": str}).to_dict("list"),
        "models": {},
    }
    for name, model in models.items():
        model.save(FOLDER / f"{name}.xqcvx")
        band = model.band(rows)
        expected["models"][name] = {
            "predict": model.predict(rows).tolist(),
            "lower": band.lower.tolist(),
            "upper": band.upper.tolist(),
        }
    (FOLDER / "expected.json").write_text(json.dumps(expected, indent=1, allow_nan=False) + "\n")


if __name__ == "__main__":
    main()
