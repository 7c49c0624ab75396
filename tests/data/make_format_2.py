"""Write the saved models of format 2, and the answers that every later release must get from them.

Run it with `tests` in PYTHONPATH. The files are made once, from simulated data.
"""

import hashlib
import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from promises import questions

from xqcvx import QuantileSpline, TailSpline, WeissmanSpline, cyclic, factor, linear, load, smooth, storage, surface

FOLDER = Path(__file__).parent / "format_2"
ROWS = 400


def cases():
    """Name -> the fitted model, a value in its tail, and whether it keeps its rows."""
    rng = np.random.default_rng(2)
    X = pd.DataFrame({"x": rng.uniform(size=ROWS).round(3), "site": rng.choice(["east", "west"], ROWS)})
    X["date"] = pd.date_range("2001", periods=ROWS, freq="3D")
    X["hour"] = pd.date_range("2021", periods=ROWS, freq="7h", tz="Asia/Tokyo")
    noise, groups = rng.random(ROWS) ** -0.25, np.arange(ROWS) // 10
    y, skewed = (1 + X["x"]) * noise, np.exp(1.5 * rng.normal(size=ROWS))
    crossed = np.exp(np.where(X["site"] == "east", 2, -2) * X["x"]) * noise
    pair = surface("x", cyclic("date", "year"), n_segments=4)
    small = {"n_segments": 4}
    return {
        "chosen": (TailSpline(0.99, **small).fit(X[["x", "site", "date"]], crossed), 9.0, True),
        "warped": (TailSpline(0.99, terms=smooth("x"), **small).fit(X.assign(x=skewed), skewed * noise), 3.0, True),
        "dry_shared": (
            TailSpline(0.99, terms=smooth("x") + factor("site"), **small).fit(
                X, (y - 1.5).clip(0).round(1), None, groups
            ),
            2.0,
            False,
        ),
        "lower_zoned": (TailSpline(0.01, terms=cyclic("hour", "day") + linear("x"), **small).fit(X, 3 - y), -2.0, True),
        "surface": (QuantileSpline(0.8, terms=pair).fit(X, y), 3.0, True),
        "weissman_by": (WeissmanSpline(0.999, terms=smooth("x", by="site"), k=12, **small).fit(X, y), 6.0, True),
    }


def answered(ask):
    try:
        return np.asarray(ask(), float).ravel().tolist()
    except ValueError as error:
        if "saved without" not in str(error):
            raise
        return None


def main():
    if storage.FORMAT_VERSION != 2 or FOLDER.exists():
        raise SystemExit("The files exist, or this version no longer writes format 2. Keep them as they are.")
    warnings.simplefilter("ignore")
    FOLDER.mkdir()
    released = {}
    for name, (model, value, data) in cases().items():
        model.save(path := FOLDER / f"{name}.xqcvx", data=data)
        asked = questions.answers(load(path), questions.new_rows(), value)
        answers = {question: found for question, ask in asked.items() if (found := answered(ask))}
        digest = hashlib.sha256(path.read_bytes()).hexdigest()
        released[f"format_2/{path.name}"] = {"sha256": digest, "value": value, "answers": answers}
    (FOLDER / "answers.json").write_text(json.dumps(released) + "\n")


if __name__ == "__main__":
    main()
