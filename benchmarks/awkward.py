"""Seeded awkward samples, and what must hold of any model that is fitted to one.

`python benchmarks/awkward.py` counts the failures of each kind. Run it under two values of OPENBLAS_CORETYPE.
"""

import warnings
from typing import Any

import numpy as np
from scipy import stats

from xqcvx import QuantileSpline, TailSpline, WeissmanSpline
from xqcvx.exceptions import XqcvxWarning

KINDS = ("dry season", "cap", "rounded cap", "rounded", "counts", "constant stretch", "two caps", "plain")
# Reasons to refuse that are true of the data.
REFUSALS = ("a tail needs at least", "y is constant", "too few rows for the ladder", "X is constant", "no tail to fit")


def sample(seed: int) -> tuple[str, np.ndarray, np.ndarray, float]:
    rng, kind = np.random.default_rng([7, seed]), KINDS[seed % len(KINDS)]
    n = int(rng.choice([12, 20, 30, 60, 150, 400, 1000, 8000 if kind == "dry season" else 2000]))
    x = [rng.random(n), rng.random(n), rng.integers(0, 12, n) / 11, rng.random(n) ** 4][rng.integers(4)]
    law = [stats.norm(), stats.t(3), stats.gamma(0.8), stats.uniform(), stats.pareto(1.5)][rng.integers(5)]
    y = rng.choice([0, 1, 3]) * np.sin(5 * x) + (1 + rng.choice([0, 2]) * x) * law.ppf(rng.random(n))
    step = rng.choice([0.05, 0.3, 1.0]) * stats.iqr(y)
    if kind == "dry season":
        wet = rng.choice([0.001, 0.02, 0.2]) + rng.choice([0.15, 0.35]) * (1 + np.cos(2 * np.pi * x))
        y = np.where(rng.random(n) < wet, (2 + 2 * x) * rng.gamma(rng.choice([0.5, 0.8, 3]), size=n), 0.0)
        y = y.round(rng.choice([0, 1, 9]))
    elif kind in ("cap", "rounded cap", "two caps"):
        y = np.round(y / step) if kind == "rounded cap" else y
        low, high = np.quantile(y, [rng.uniform(0, 0.4), rng.choice([0.6, 0.85, 0.95, 0.99])], method="lower")
        y = np.clip(y, low if kind == "two caps" else -np.inf, high)
    elif kind == "rounded":
        y = np.round(y / step)
    elif kind == "counts":
        y = rng.poisson(rng.choice([0.2, 2, 30]) * np.exp(rng.choice([0, 2]) * x) * rng.gamma(4, 0.25, n)) * 1.0
    elif kind == "constant stretch":
        y = np.where(x < rng.uniform(0.2, 0.7), np.quantile(y, rng.choice([0, 0.3, 0.5, 1])), y)
    return kind, x, y, float(rng.choice([0.01, 0.9, 0.99, 0.999]))


def fault(seed: int, estimator: type = TailSpline) -> str | None:
    """What went wrong, if anything did."""
    _, x, y, level = sample(seed)
    grid = np.linspace(x.min(), x.max(), 25)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", XqcvxWarning)
        warnings.simplefilter("error", RuntimeWarning)
        stage = "fit"
        try:
            model = estimator(level).fit(x, y)
            stage = "band"
            band = model.band(grid)
            stage = "other levels"
            curves = model.predict_quantiles(grid, [0.02, 0.3, 0.7, 0.98])
        except Exception as error:
            is_refusal = stage == "fit" and any(reason in str(error) for reason in REFUSALS)
            # With many distinct values there is a tail, whatever the message says.
            is_refusal &= len(np.unique(y)) < 25
            return None if is_refusal else f"{stage}: {type(error).__name__}: {str(error)[:60]}"
    if estimator is WeissmanSpline:
        return None  # its NaN are warned of
    if not np.isfinite([band.lower, band.upper, *curves.T]).all():
        return "not finite"
    if (band.lower > band.estimate).any() or (band.estimate > band.upper).any():
        return "limits out of order"
    # Even a Pareto tail of index 2/3 seldom goes this far past a dozen rows.
    return "absurd" if np.abs(band.estimate - np.median(y)).max() > 1e3 * np.ptp(y) + 1e-9 else None


def _rows(seed: int) -> list[dict[str, Any]]:
    estimators = [TailSpline, *([QuantileSpline, WeissmanSpline] if seed % 5 == 0 else [])]
    return [{"seed": seed, "estimator": e.__name__, "fault": fault(seed, e) or "none"} for e in estimators]


def main() -> None:
    from common import arguments, replicate, show
    from threadpoolctl import threadpool_info

    args = arguments(__doc__, samples=3000).parse_args()
    kernel = next(pool["architecture"] for pool in threadpool_info() if pool["user_api"] == "blas")
    rows = replicate(f"awkward on {kernel}", _rows, range(args.samples), args.jobs)
    table = rows.groupby(["estimator", "fault"])["seed"].agg(fits="size", seeds=lambda seeds: seeds.tolist()[:8])
    show(f"Awkward samples, with OpenBLAS's {kernel} kernels", table.reset_index())


if __name__ == "__main__":
    main()
