"""Problems with several covariates, and real tables, that were written before the model and chose no constant."""

from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from arena.real import LEVELS, SPLITS, Table, check_loss
from arena.several import Problem
from common import arguments, covered, replicate, show
from scipy import stats

from xqcvx import TailSpline

TEST_ROWS = 30_000


def _correlated(u: pd.DataFrame) -> pd.DataFrame:
    z = stats.norm.ppf(u.to_numpy())
    return pd.DataFrame(np.sqrt(0.5) * (z + np.roll(z, 1, axis=1)), columns=u.columns)


def _ridge(u, X):
    return np.tanh(X.x1 + X.x2) + np.exp(0.3 * X.x4) * stats.logistic.ppf(u) / 2


def _regions_design(u: pd.DataFrame) -> pd.DataFrame:
    return u.assign(x1=20 + 50 * u.x1, x2=np.array(list("vwxyz"))[(5 * u.x2**1.3).astype(int)])


def _regions(u, X):
    """Each region has its own trend with age, and the noise is lognormal."""
    slope = X.x2.map({"v": 0.8, "w": 0.3, "x": 0.0, "y": -0.4, "z": 0.5}).astype(float)
    return 50 * np.exp(slope * (X.x1 - 45) / 25 + (0.5 + 0.3 * X.x3) * stats.norm.ppf(u))


def _flood_design(u: pd.DataFrame) -> pd.DataFrame:
    return u.assign(x1=np.exp(5 + 1.8 * stats.norm.ppf(u.x1)), x2=stats.gamma.ppf(u.x2, 3))


def _flood(u, X):
    return X.x1**0.6 * np.sqrt(X.x2) * (-np.log(u)) ** -0.25


def _wet(u, X):
    """Dry on most days, with a wet hill on the map."""
    hill = np.exp(-3 * ((X.x1 - 0.3) ** 2 + (X.x2 + 0.2) ** 2))
    return (3 + 6 * hill) * stats.gamma.ppf(np.clip(1 - (1 - u) / (0.3 + 0.15 * hill), 0, 1), 0.8)


def _tail_only(u, X):
    """The second column matters only above the 80% level."""
    return X.x1 + stats.norm.ppf(u) + (1 + X.x2) * np.maximum(np.log(0.2 / (1 - u)), 0) / 2


def _sum(u, X):
    """y is positive and a covariate is skewed, yet the effects add."""
    return 6 + np.log(X.x1) / 2 + np.sqrt(X.x2) + stats.gumbel_r.ppf(u) / 2


def _saddle(u, X):
    return 2 * X.x3 * X.x5 + (1.2 + 0.5 * X.x1) * stats.beta.ppf(u, 3, 4) * 3 - 1


PROBLEMS = (
    Problem("ridge", 3000, 6, _ridge, _correlated),
    Problem("regions", 4000, 5, _regions, _regions_design),
    Problem("flood", 1500, 4, _flood, _flood_design),
    Problem("wet", 8000, 3, _wet),
    Problem("tail only", 4000, 6, _tail_only),
    Problem("sum", 2000, 4, _sum, _flood_design),
    Problem("saddle", 2000, 8, _saddle),
)
TABLES = (
    Table("wages", "AER/CPS1988", "wage", "education experience ethnicity region parttime"),
    Table("delays", "nycflights13/flights", "dep_delay", "sched_dep_time month distance origin"),
    Table(
        "loans",
        "openintro/loans_full_schema",
        "total_credit_utilized",
        "annual_income total_credit_lines homeownership",
    ),
    Table("houses", "ggplot2/txhousing", "sales", "listings month year"),
    Table("balances", "ISLR/Default", "balance", "income student"),
)


def simulated(number: int, seed: int) -> list[dict[str, Any]]:
    problem = PROBLEMS[number]
    model, X, rows = TailSpline(LEVELS[-1]).fit(*problem.sample(seed)), problem.test_rows(), []
    for level in LEVELS:
        (truth, unit), band = problem.truth(level), model.band(X, quantile=level)
        scores = {
            "rms error": problem.error(band.estimate, level),
            "50% band": covered(model.band(X, 0.5, quantile=level), truth).mean(),
            "95% band": covered(band, truth).mean(),
            "looseness": np.mean((band.upper - band.lower) / unit),
        }
        rows.append({"problem": problem.name, "level": str(level)} | scores)
    return rows


def real(case: tuple[int, int]) -> list[dict[str, Any]]:
    table = TABLES[case[0]]
    X, y, new_X, new_y = table.split(case[1])
    model, new_X, new_y = TailSpline(LEVELS[-1]).fit(X, y), new_X[:TEST_ROWS], new_y[:TEST_ROWS]
    curves, limits = (model.predict_quantiles(new_X, LEVELS, predictive=flag).T for flag in (False, True))
    return [
        {
            "table": table.name,
            "level": str(level),
            "loss / a constant's": check_loss(new_y, curve, level) / check_loss(new_y, np.quantile(y, level), level),
            "exceeded": np.mean(new_y > curve) / (1 - level),
            "predictive": np.mean(new_y > limit) / (1 - level),
        }
        for level, curve, limit in zip(LEVELS, curves, limits, strict=True)
    ]


def main() -> None:
    args = arguments(__doc__, 20).parse_args()
    draws = [replicate(p.name, partial(simulated, j), range(args.samples), args.jobs) for j, p in enumerate(PROBLEMS)]
    groups = pd.concat(draws).groupby(["problem", "level"], sort=False)
    table = groups.mean()
    table["rms error"] **= 0.5
    table["looseness"] = groups["looseness"].median() / (3.92 * table["rms error"])
    show("Simulated problems", table.reset_index())
    draws = replicate("tables", real, product(range(len(TABLES)), range(SPLITS)), args.jobs)
    show("Real tables", draws.groupby(["table", "level"], sort=False).mean().reset_index())


if __name__ == "__main__":
    main()
