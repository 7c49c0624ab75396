"""Leave one year out of each real data set: the share above each curve, the check loss, and solver fallbacks."""

from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
from common import arguments, real_data, replicate, show

from xqcvx import QuantileSpline, TailSpline, WeissmanSpline, cyclic, factor, linear, smooth

LEVELS = (0.99, 0.999)
WEATHER = smooth("TEMP") + smooth("DEWP") + smooth("Iws") + cyclic("hour", period=24) + factor("cbwd")
MODELS = {
    "Beijing, temperature": ("beijing_pm25", smooth("TEMP")),
    "Beijing, five terms": ("beijing_pm25", WEATHER),
    "Boulder, season": ("boulder_precipitation", cyclic("date", "year")),
    "Fort Collins, season and trend": ("fort_collins_tmax", cyclic("date", "year") + linear("date")),
}
load = cache(real_data)


def fortnights(frame: pd.DataFrame) -> pd.Series:
    return (frame["date"] - frame["date"].min()).dt.days // 14


def held_out(name: str, year: int) -> list[dict[str, Any]]:
    frame, terms = real_data(MODELS[name][0]), MODELS[name][1]
    assert frame is not None
    train, test, rows = frame[frame["year"] != year], frame[frame["year"] == year], []
    for estimator in (TailSpline, WeissmanSpline, QuantileSpline):
        for level in LEVELS:
            certificates = []
            if level == LEVELS[0] or estimator is QuantileSpline:
                model = estimator(level, terms=terms).fit(train, train["y"], groups=fortnights(train))
                certificates = [model.certificate_] if estimator is QuantileSpline else model.certificates_
                certificates = list(certificates.values()) if estimator is TailSpline else certificates
            residuals = test["y"].to_numpy() - model.predict_quantiles(test, [level])[:, 0]
            defined = residuals[~np.isnan(residuals)]
            row = {"data": name, "estimator": estimator.__name__, "level": level, "rows": len(test)}
            row |= {"defined": len(defined), "above": np.sum(defined > 0), "loss": defined @ (level - (defined < 0))}
            row |= {"solves": len(certificates), "fallbacks": sum(c.fallback is not None for c in certificates)}
            rows.append(row)
    return rows


def main() -> None:
    args = arguments(__doc__).parse_args()
    draws = [
        replicate(name, partial(held_out, name), sorted(set(frame["year"])), args.jobs)
        for name, (file, _) in MODELS.items()
        if (frame := load(file)) is not None
    ]
    if not draws:
        return
    totals = pd.concat(draws).groupby(["data", "estimator", "level"], sort=False).sum()
    table = pd.DataFrame(index=totals.index.droplevel("level").unique())
    for level in LEVELS:
        part = totals.xs(level, level="level")
        table[f"% above {level}"] = 100 * part["above"] / part["defined"]
        table[f"loss at {level}"] = part["loss"] / part["defined"]
    table["% undefined"] = 100 * (1 - part["defined"] / part["rows"])
    show("Held-out years", table.reset_index(), 4)
    show("Fallbacks to Clarabel", totals.groupby("data", sort=False)[["solves", "fallbacks"]].sum().reset_index())


if __name__ == "__main__":
    main()
