"""Bands under dependence, with several terms and for other answers; the choice of terms; the index test."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from common import arguments, covered, replicate, show
from problems import GRID, autoregressive, wave
from scipy import optimize, stats

from xqcvx import QuantileSpline, TailSpline, WeissmanSpline, cyclic, factor, smooth

Rows = list[dict[str, Any]]


def dependence(seed: int) -> Rows:
    laws = {
        "t, 5 df": lambda u, x: 2 * wave(x) + (1 + 0.4 * wave(x + 0.25)) * stats.t.ppf(u, 5),
        "Pareto": lambda u, x: (2 + wave(x)) * (1 - u) ** -0.25,
    }
    n, rows = 10_000, []
    x, levels = np.arange(n) % 365 / 365, autoregressive(0.9)(np.random.default_rng([1, seed]), n)
    for law, quantile in laws.items():
        cases = [(TailSpline(0.99), [0.99, 0.999]), (QuantileSpline(0.95), [0.95])]
        for model, wanted in cases:
            results = {
                level: {"noise": law, "estimator": type(model).__name__, "level": str(level)} for level in wanted
            }
            for column, groups in (("with groups", np.arange(n) // 100), ("without", None)):
                model.fit(x, quantile(levels, x), groups=groups)
                for level in wanted:
                    results[level][column] = covered(model.band(GRID, quantile=level), quantile(level, GRID)).mean()
            rows += results.values()
    return rows


def additive(seed: int) -> Rows:
    rng = np.random.default_rng([2, seed])

    def covariates(n: int) -> pd.DataFrame:
        columns = {name: rng.uniform(0, 1, n) for name in ("a", "b", "idle")}
        return pd.DataFrame(columns | {"hour": rng.uniform(0, 24, n), "site": rng.choice(list("pqr"), n)})

    def quantile(u: Any, X: pd.DataFrame) -> np.ndarray:
        site = X.site.map({"p": 0.0, "q": 0.8, "r": -0.5}).to_numpy(float)
        centre = wave(X.a) + 4 * (X.b - 0.5) ** 2 + 0.7 * wave(X.hour / 24) + site
        return (centre + (0.4 + 0.3 * X.a) * stats.t.ppf(u, 5)).to_numpy()

    X, new = covariates(5000), covariates(200)
    terms = smooth("a") + smooth("b") + cyclic("hour", period=24) + factor("site") + smooth("idle")
    y, rows = quantile(rng.random(5000), X), []
    for model in (TailSpline(0.99, terms=terms), TailSpline(0.999, terms=terms), QuantileSpline(0.99, terms=terms)):
        effects = model.fit(X, y).partial_effects(n_points=30)
        row = {"estimator": type(model).__name__, "level": str(model.quantile)}
        row["coverage"] = covered(model.band(new), quantile(model.quantile, new)).mean()
        row["idle term's range"] = np.ptp(effects["smooth(idle)"]["estimate"])
        row["term a's range"] = np.ptp(effects["smooth(a)"]["estimate"])
        rows.append(row)
    return rows


def answers(seed: int) -> Rows:
    rng, index, points = np.random.default_rng([3, seed]), 0.2, np.array([0.1, 0.3, 0.5, 0.7, 0.9])
    x = np.arange(7300) % 365 / 365
    y, scales = (2 + wave(x)) * rng.random(len(x)) ** -index, 2 + wave(points)
    overall = optimize.brentq(lambda v: np.mean(((2 + wave(x)) / v) ** (1 / index)) * 36_500 - 1, 3, 1e3)
    return [
        {
            "estimator": name,
            "shortfall at 0.999": covered(model.expected_shortfall(points), scales * 1000**index / (1 - index)).mean(),
            "P(y > 10)": covered(model.exceedance_probability(points, 10.0), (scales / 10) ** (1 / index)).mean(),
            "100-year level": covered(model.overall_return_level(100, per_year=365), overall).mean(),
            "index": covered(model.tail_index_band(points), index).mean(),
        }
        for name, model in {
            "TailSpline": TailSpline(0.999).fit(x, y),
            "WeissmanSpline, normalised": WeissmanSpline(0.999, normalize=True).fit(x, y),
        }.items()
    ]


def choice(seed: int) -> Rows:
    """What is chosen among a dozen columns of noise, alone and beside two that add."""
    rng, rows = np.random.default_rng([5, seed]), []
    X, noise = rng.random((2000, 14)), rng.standard_t(4, 2000)
    cases = {
        "noise alone": (X[:, :12], noise),
        "and two that matter": (X, wave(X[:, 12]) + np.exp(X[:, 13]) * noise),
        "and two that multiply": (X, np.exp(wave(X[:, 12]) + X[:, 13]) * rng.gamma(2, size=2000)),
    }
    for name, data in cases.items():
        used = [term.columns for term in TailSpline(0.999).fit(*data).terms_]
        idle = sum(len(columns) == 1 and int(columns[0]) < 12 for columns in used)
        rows.append({"columns": name, "any pair": any(len(columns) > 1 for columns in used), "idle columns kept": idle})
    return rows


def skewed(seed: int) -> Rows:
    rng = np.random.default_rng([6, seed])
    x = np.exp(1.5 * rng.normal(size=3000))
    ratios = TailSpline(0.999).fit(x, x * rng.gamma(3, size=3000)).predict(x) / (x * stats.gamma.ppf(0.999, 3))
    return [{"level": "0.999", "lowest": ratios.min(), "median": np.median(ratios), "highest": ratios.max()}]


INDEX_CASES = {
    "constant: t, 5 df": (2000, False, lambda u, x: wave(x) + (1 + x) * stats.t.ppf(u, 5)),
    "constant: Pareto": (2000, False, lambda u, x: (2 + wave(x)) * (1 - u) ** -0.3),
    "constant: normal": (2000, False, lambda u, x: wave(x) + (1 + x) * stats.norm.ppf(u)),
    "constant: Pareto, serial, with groups": (10_000, True, lambda u, x: (2 + wave(x)) * (1 - u) ** -0.3),
    "from 0.1 to 0.5": (2000, False, lambda u, x: (1 - u) ** -(0.1 + 0.4 * x)),
    "from 0.1 to 0.5, more rows": (10_000, False, lambda u, x: (1 - u) ** -(0.1 + 0.4 * x)),
}


def index_test(name: str, seed: int) -> Rows:
    (n, is_serial, quantile), rng = INDEX_CASES[name], np.random.default_rng([4, seed])
    x, levels = (np.arange(n) % 365 / 365, autoregressive(0.9)(rng, n)) if is_serial else rng.random((2, n))
    # The test makes its own tail fit, so the cheapest model serves.
    model = TailSpline(0.99, threshold=0.8, index="constant")
    test = model.fit(x, quantile(levels, x), groups=np.arange(n) // 100 if is_serial else None).test_constant_index()
    return [{"true index": name, "n": n, "rejected at 5%": test.p_value < 0.05}]


def main() -> None:
    args = arguments(__doc__, 100).parse_args()

    def mean(draws: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
        return draws.groupby(keys, sort=False).mean().reset_index()

    for study, keys in (
        (dependence, ["noise", "estimator", "level"]),
        (additive, ["estimator", "level"]),
        (answers, ["estimator"]),
        (choice, ["columns"]),
        (skewed, ["level"]),
    ):
        show(study.__name__, mean(replicate(study.__name__, study, range(args.samples), args.jobs), keys))
    seeds = range(3 * args.samples)
    draws = pd.concat(replicate(name, partial(index_test, name), seeds, args.jobs) for name in INDEX_CASES)
    show("The test of a constant index", mean(draws, ["true index", "n"]))


if __name__ == "__main__":
    main()
