"""Write the saved models of format 3, and the answers that every later release must get from them.

Run it with `tests` in PYTHONPATH. The files are made once, from simulated data.
"""

import hashlib
import json
import warnings
from pathlib import Path

import cvxpy as cp
import numpy as np
import pandas as pd
from promises import questions

from xqcvx import (
    MaximaSpline,
    QuantileSpline,
    TailSpline,
    WeissmanSpline,
    factor,
    linear,
    load,
    smooth,
    storage,
)

FOLDER = Path(__file__).parent / "format_3"
ROWS = 400


def cases():
    """Name -> the fitted model, a value in its tail, and whether it keeps its rows."""
    rng = np.random.default_rng(3)
    X = pd.DataFrame({"x": rng.uniform(size=ROWS).round(3), "site": rng.choice(["east", "west"], ROWS)})
    y, groups, grid = (1 + X["x"]) * rng.random(ROWS) ** -0.25, np.arange(ROWS) // 10, X[:20]
    small = {"terms": smooth("x"), "n_segments": 4}
    sparse, ladder = (
        QuantileSpline(0.97, **small).fit(X, y),
        WeissmanSpline(0.999, k=12, **small).fit(X, y, None, groups),
    )
    one, rungs, median = sparse.to_cvxpy(), ladder.to_cvxpy(), TailSpline(0.99, **small).fit(X, y).to_cvxpy("median")
    return {
        "sparse_shared": (sparse, 4.0, False),
        "capped": (one.refit([one.curve(grid) <= 4], 0.1 * cp.norm(one.coef)), 3.0, True),
        "ladder_groups": (ladder, 6.0, True),
        "ladder_capped": (rungs.refit([rungs.curve(grid) <= 5]), 6.0, True),
        "median_capped": (median.refit([median.curve(grid) <= 2.1]), 5.0, True),
        "maxima": (
            MaximaSpline(0.99, terms=smooth("x") + factor("site"), n_segments=4).fit(X[:150], y[:150]),
            4.0,
            True,
        ),
        "minima_shared": (MaximaSpline(0.02, terms=linear("x"), prior=False).fit(X, 3 - y, None, groups), -1.0, False),
        "no_covariate": (TailSpline(0.99).fit(None, y), 5.0, True),
    }


def answered(ask):
    try:
        return np.asarray(ask(), float).ravel().tolist()
    except ValueError as error:
        if not any(cause in str(error) for cause in ("saved without", "constraints")):
            raise
        return None


def main():
    if storage.FORMAT_VERSION != 3 or FOLDER.exists():
        raise SystemExit("The files exist, or this version no longer writes format 3. Keep them as they are.")
    warnings.simplefilter("ignore")
    FOLDER.mkdir()
    released = {}
    for name, (model, value, data) in cases().items():
        model.save(path := FOLDER / f"{name}.xqcvx", data=data)
        asked = questions.answers(load(path), questions.new_rows(), value)
        answers = {question: found for question, ask in asked.items() if (found := answered(ask))}
        digest = hashlib.sha256(path.read_bytes()).hexdigest()
        released[f"format_3/{path.name}"] = {"sha256": digest, "value": value, "answers": answers}
    (FOLDER / "answers.json").write_text(json.dumps(released) + "\n")


if __name__ == "__main__":
    main()
