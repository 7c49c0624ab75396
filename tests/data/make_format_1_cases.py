"""Write further saved models of format 1 with all their answers, and the public interface of that release.

It runs only under the release that wrote format 1, from simulated data: python -m tests.data.make_format_1_cases
"""

import hashlib
import json
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from tests.promises import questions
from xqcvx import QuantileSpline, TailSpline, WeissmanSpline, cyclic, factor, linear, load, smooth, storage

DATA = Path(__file__).parent
FOLDER = DATA / "format_1_cases"
ROWS = 600


def cases():
    """Name -> the estimator, then y and any weights and groups."""
    rng = np.random.default_rng(2)
    X = pd.DataFrame({"x": rng.uniform(size=ROWS).round(3), "date": pd.date_range("2001", periods=ROWS)})
    X["hour"] = pd.date_range("2021", periods=ROWS, freq="h", tz="Asia/Tokyo")
    X["site"], X["holiday"] = rng.choice(["east", "west"], ROWS), rng.random(ROWS) < 0.3
    X["grade"] = pd.Categorical(rng.choice([1, 2, 4, 10], ROWS))
    y = (2 + np.sin(3 * X.x)) * rng.uniform(size=ROWS) ** -0.25
    rain = np.where(rng.random(ROWS) < 0.3 + 0.4 * X.x, rng.gamma(0.9, 1 + X.x).round(2), 0.0)
    seasonal = y + np.cos(2 * np.pi * X.date.dt.day_of_year / 365) + (X.site == "west")
    evening = y + 2 * np.exp(-(((X.hour.dt.hour - 18) / 3) ** 2))
    weights, groups = rng.uniform(0.5, 2, ROWS), np.arange(ROWS) // 12
    one, rising = {"terms": smooth("x"), "n_segments": 6}, {"terms": smooth("x", shape="increasing"), "n_segments": 6}
    dated = {"terms": cyclic("date", "year") + linear("date") + factor("site"), "n_segments": 6}
    return X, {
        "point_mass": (TailSpline(0.995, **one), rain),
        "point_mass_groups": (TailSpline(0.995, **one), rain, weights, groups),
        "inner_mass": (TailSpline(0.995, **one), np.where(rng.random(ROWS) < 0.1, 2.8, y)),
        "cap": (TailSpline(0.95, **one), np.minimum(y, 7.0)),
        "rounded": (TailSpline(0.995, index="constant", threshold=[0.8, 0.9], **one), (4 * y).round()),
        "tail_shape": (TailSpline(0.995, **rising), y),
        "tail_l1": (TailSpline(0.995, penalty="l1", **one), y),
        "tail_dates": (TailSpline(0.995, **dated), seasonal, weights, groups),
        "tail_zoned": (TailSpline(0.995, terms=cyclic("hour", "day"), n_segments=8), evening),
        "lower_shape": (TailSpline(0.005, **rising), -y, weights),
        "quantile_shape": (QuantileSpline(0.9, terms=smooth("x", shape="concave"), n_segments=6), y),
        "quantile_l1": (QuantileSpline(0.9, penalty="l1", **one), y),
        "quantile_irls": (QuantileSpline(0.9, solver="nychka", lam=0.01, **one), y),
        "quantile_gacv": (QuantileSpline(0.1, lam="gacv", knots="quantile", **one), y),
        "quantile_dates": (QuantileSpline(0.9, **dated), seasonal, weights, groups),
        "quantile_labels": (QuantileSpline(0.9, terms=factor("grade") + factor("holiday")), y),
        "weissman_local": (WeissmanSpline(0.999, k=20, index="local", rearrange=True, normalize=True, **one), y),
        "weissman_irls": (WeissmanSpline(0.999, k=20, solver="irls", base_quantile=0.95, **one), y),
        "weissman_dates": (WeissmanSpline(0.999, k=30, center="median", **dated), seasonal, weights, groups),
        "weissman_lower_shape": (WeissmanSpline(0.001, k=20, xi_threshold=10, **rising), -y),
    }


def plain(values):
    """JSON has no NaN or infinity, so those are text."""
    return [value if np.isfinite(value) else repr(value) for value in np.asarray(values, float).ravel().tolist()]


def main():
    if getattr(storage, "FORMAT_VERSION", None) != 1 or (FOLDER / "answers.json").exists():
        raise SystemExit("These files are made once, by the release that wrote format 1. Keep them as they are.")
    warnings.simplefilter("ignore")
    (X, fits), expected, rows = cases(), {}, questions.new_rows()
    for name, (model, *data) in fits.items():
        model.fit(X, *data).save(FOLDER / f"{name}.xqcvx")
    for path in sorted([*FOLDER.glob("*.xqcvx"), *(DATA / "format_1").glob("*.xqcvx")]):
        model = load(path)
        value = float(np.round(model.predict(rows)[1], 1))
        answers = {name: plain(ask()) for name, ask in questions.answers(model, rows, value).items()}
        digest = hashlib.sha256(path.read_bytes()).hexdigest()
        expected[path.relative_to(DATA).as_posix()] = {"sha256": digest, "value": value, "answers": answers}
    lines = [f"{json.dumps(name)}: {json.dumps(entry)}" for name, entry in expected.items()]
    (FOLDER / "answers.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    with tempfile.TemporaryDirectory() as scratch:
        released = questions.interface() | questions.command_line(scratch)
    lines = [
        f'"{part}": {{\n' + ",\n".join(f" {json.dumps(k)}: {json.dumps(v)}" for k, v in table.items()) + "\n}"
        for part, table in released.items()
    ]
    (DATA / "interface_0.1.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    main()
