"""MaximaSpline against maximum likelihood, L-moments and evgam; the level of events; the reverse questions."""

import warnings
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from common import arguments, covered, data_folder, replicate, show
from problems import autoregressive, max_autoregressive, moving_maximum, wave
from scipy import optimize, special, stats

from xqcvx import MaximaSpline, TailSpline, annual_maxima, cyclic, linear, smooth, surface

Rows = list[dict[str, Any]]
SIZES, INDICES, TREND = (30, 50, 100), (-0.3, -0.1, 0.1, 0.25, 0.4), 1.5


def by_l_moments(y: np.ndarray) -> float:
    """The 100-year level of the distribution that has the sample's first three L-moments."""
    ranks, ordered = np.arange(len(y)), np.sort(y)
    b0, b1, b2 = (np.mean(ordered * special.comb(ranks, r) / special.comb(len(y) - 1, r)) for r in range(3))
    skew = (6 * b2 - 6 * b1 + b0) / (2 * b1 - b0)
    k = optimize.brentq(lambda k: 2 * (1 - 3**-k) / (1 - 2**-k) - 3 - skew, -0.999, 10.0)
    scale = (2 * b1 - b0) * k / ((1 - 2**-k) * special.gamma(1 + k))
    return float(stats.genextreme.ppf(0.99, k, b0 - scale * (1 - special.gamma(1 + k)) / k, scale))


def warned(X: np.ndarray | None, y: np.ndarray) -> tuple[MaximaSpline, str]:
    """The default model, and the text of its warnings."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        model = MaximaSpline(0.99).fit(X, y)
    return model, " ".join(str(warning.message) for warning in caught)


def short_records(n: int, seed: int) -> Rows:
    """With a trend the level is the last year's. The rivals are told that it is straight, and in the location alone."""
    x, rows = np.linspace(0, 1, n), []
    for index in INDICES:
        for trend in (0.0, TREND):
            rng, unit = (
                np.random.default_rng([n, INDICES.index(index), int(trend), seed]),
                stats.genextreme.ppf(0.99, -index),
            )
            y, truth = trend * x + stats.genextreme.ppf(rng.random(n), -index), trend + unit
            X, last = (x, [1.0]) if trend else (None, None)
            model, words = warned(X, y)
            plain = MaximaSpline(0.99, terms=linear(0) if trend else None, scale="constant", prior=False).fit(X, y)
            slope = np.polyfit(x, y, 1)[0] if trend else 0.0
            levels = {"default": model.predict(last)[0], "likelihood": plain.predict(last)[0]}
            levels["L-moments"] = by_l_moments(y - slope * (x - 1))
            row = {"n": n, "index": str(index), "trend": "yes" if trend else "no"}
            row |= {name: ((level - truth) / unit) ** 2 for name, level in levels.items()}
            row["prior warning"] = "contradict the prior" in words
            row["trend warning"] = "Kendall" in (warned(None, y)[1] if trend else words)
            rows.append(row | {m: covered(model.band(last, method=m), truth)[0] for m in ("plugin", "profile")})
    return rows


# The first two chose the width of the scale's prior in intervals. Rows, and the location, scale and index along x.
CURVES = {
    "the scale rises alone": (100, lambda x: (0 * x, np.exp(0.8 * x), 0.1)),
    "both follow a wave": (400, lambda x: (10 + 4 * wave(x), 2 + 0.8 * wave(x), 0.15)),
    "they move apart": (300, lambda x: (4 * x**2, np.exp(-0.6 * x), -0.15)),
}


def curves(name: str, seed: int) -> Rows:
    def law(x: np.ndarray) -> Any:
        location, scale, index = CURVES[name][1](x)
        return stats.genextreme(-index, location, scale)

    x, grid = np.linspace(0, 1, CURVES[name][0]), np.linspace(0.05, 0.95, 10)
    model = MaximaSpline(0.99).fit(x, law(x).ppf(np.random.default_rng([len(x), seed]).random(len(x))))
    value, ends = float(law(np.array(0.25)).ppf(0.95)), np.array([0.25, 0.75])
    chances = law(ends).sf(value)
    row = {"problem": name, "100-year level": covered(model.band(grid), law(grid).ppf(0.99)).mean()}
    row["return period"] = covered(model.return_period(ends[:1], value), 1 / chances[:1]).mean()
    with np.errstate(divide="ignore"):
        row["ratio"] = covered(model.probability_ratio(ends[:1], ends[1:], value), chances[0] / chances[1]).mean()
    return [row]


SERIES = {
    "max-autoregressive, 0.2": max_autoregressive(0.2),
    "moving maximum of 5": moving_maximum(5),
    "autoregressive, 0.9": autoregressive(0.9),
}
SEASON, YEARS, PERIOD = np.arange(365) / 365, 40, 50


def seasonal(levels: np.ndarray) -> np.ndarray:
    return ((2 + wave(SEASON)) * (1 - levels.reshape(-1, 365)) ** -0.2).ravel()


def true_event(name: str) -> float:
    """From 100,000 simulated years."""
    rng = np.random.default_rng(0)
    maxima = [seasonal(SERIES[name](rng, 365 * 2000)).reshape(-1, 365).max(axis=1) for _ in range(50)]
    return float(np.quantile(maxima, 1 - 1 / PERIOD))


def events(name: str, truth: float, seed: int) -> Rows:
    y = seasonal(SERIES[name](np.random.default_rng([len(name), seed]), 365 * YEARS))
    model = TailSpline(0.999, terms=cyclic(0, 1, n_segments=12)).fit(
        np.tile(SEASON, YEARS), y, groups=np.arange(len(y)) // 73
    )
    single, event = (model.overall_return_level(PERIOD, per_year=365, events=flag) for flag in (False, True))
    ratios = {"single observations / truth": single.estimate[0] / truth, "events / truth": event.estimate[0] / truth}
    return [{"series": name, **ratios, "coverage": covered(event, truth)[0]}]


def colorado() -> None:
    if not (path := data_folder() / "colorado_precipitation.csv.gz").exists():
        print(f"Skipped Colorado: set XQCVX_DATA to the folder that holds {path.name}.")
        return
    warnings.simplefilter("ignore")
    days = pd.read_csv(path, parse_dates=["date"])
    maxima = annual_maxima(days["prcp"], days["date"], by=days["station"], least_share=189.5 / 214)
    years, levels = days.iloc[maxima.table["row"]], np.array([0.9, 0.98])
    fold, errors = pd.factorize(years["station"], sort=True)[0] % 8, np.empty((len(years), 2))
    for k in range(8):
        seen, unseen = years[fold != k], years[fold == k]
        model = MaximaSpline(0.98, terms=surface("lon", "lat") + smooth("elev")).fit(
            seen, seen["prcp"], groups=seen["station"]
        )
        errors[fold == k] = unseen[["prcp"]].to_numpy() - model.predict_quantiles(unseen, levels)
    table = {
        "level": ["0.9", "0.98"],
        "check loss": np.mean(errors * (levels - (errors < 0)), axis=0),
        "evgam's": [3.278, 1.261],
    }
    show(f"Colorado, {len(years):,} station-years", pd.DataFrame(table).assign(exceeded=np.mean(errors > 0, axis=0)))


def main() -> None:
    args = arguments(__doc__).parse_args()
    seeds, errors = range(args.samples), ["default", "likelihood", "L-moments"]
    colorado()
    draws = pd.concat(replicate(f"maxima {n}", partial(short_records, n), seeds, args.jobs) for n in SIZES)
    cells = draws.groupby(["n", "index", "trend"], sort=False).mean()
    cells[errors] **= 0.5
    for key in ("n", "index", "trend"):
        show(
            f"Mean over the cells, by {key}: rms error, and coverage",
            cells.groupby(key, sort=False).mean().reset_index(),
        )
    show("Over all 30 cells", cells.agg(["mean", "min", "max"]).reset_index(names=""))
    draws = pd.concat(replicate(name, partial(curves, name), seeds, args.jobs) for name in CURVES)
    show("Coverage with curves", draws.groupby("problem", sort=False).mean().reset_index())
    half = range(args.samples // 2)
    draws = pd.concat(replicate(name, partial(events, name, true_event(name)), half, args.jobs) for name in SERIES)
    table = draws.groupby("series", sort=False).median().assign(coverage=draws.groupby("series")["coverage"].mean())
    show(f"The {PERIOD}-year event from {YEARS} years of days: median ratios", table.reset_index())


if __name__ == "__main__":
    main()
