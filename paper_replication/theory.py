"""Theorem 2's rate of convergence, and the standardised errors of Theorems 2 to 4."""

import numpy as np
from scipy import stats

from paper_replication.design import GRID, KNOTS, Array, Result, generator
from paper_replication.splines import Ladder, local_and_pooled, local_index
from xqcvx import QuantileSpline, WeissmanSpline, asymptotics
from xqcvx.datasets import make_paper_data, paper_quantile

GAMMA = 0.2
THEOREM_2_SLOPE = -0.8  # -2m / (2m + 1) for m = 2
LAM_CONSTANTS = np.geomspace(1e-7, 1e-4, 7)

# "a" is model (a). "scale" is model (a) less its location curve, so that every upper quantile is positive.
DESIGNS = ("a", "scale")
POINTS = np.array([0.25, 0.7])  # two crests of the location curve, where model (a)'s logarithms exist
LAM = 1e-5
LEVEL = 0.95
FORMS = ("printed", "corrected", "tail bias")
STATISTICS = {
    "quantile": "Theorem 2",
    "local index": "Theorem 3",
    "pooled index": "Theorem 3",
    "PSE-E": "Theorem 4",
    "PSE-Ep": "Theorem 4",
}


def rate_tail(n: int) -> float:
    """An intermediate sequence: it tends to 0 while n times it grows."""
    return 0.1 * (n / 500) ** (-1 / 3)


def convergence(n: int, replication: int) -> Result:
    """The mean squared relative error on model (a), at each multiple of the theorem's lambda and by two rules.

    The true quantile crosses zero, so errors are relative to its height above the median, h(x) q(tau).
    """
    x, y = make_paper_data(n, "a", generator("a", n, replication, stream=1))
    level = 1 - rate_tail(n)
    knots = np.linspace(0, 1, round(40 * (n / 500) ** 0.25) + 1)  # K must outgrow the smoothing: condition C2
    true, median = paper_quantile(GRID, level), paper_quantile(GRID, 0.5)

    def error(lam: float | str) -> float:
        curve = QuantileSpline(level, knots=knots, lam=lam).fit(x, y).predict(GRID)
        return float(np.mean(((curve - true) / (true - median)) ** 2))

    order = asymptotics.optimal_lam(_setting("a", x), level)
    return {
        "theorem": np.array([error(constant * order) for constant in LAM_CONSTANTS]),
        "gacv": np.array(error("gacv")),
        "auto": np.array(error("auto")),
    }


def _quantile(design: str, level: Array | float, x: Array) -> Array:
    return paper_quantile(x, level) - (paper_quantile(x, 0.5) if design == "scale" else 0.0)


def _setting(design: str, x: Array) -> asymptotics.Setting:
    return asymptotics.Setting(
        x,
        KNOTS,
        lambda tau, at: stats.t.ppf(tau, 5) * (1 + at) / 10 + _quantile(design, 0.5, at),
        GAMMA,
        LAM,
        location=lambda at: _quantile(design, 0.5, at),
        density=lambda tau, at: stats.t.pdf(stats.t.ppf(tau, 5), 5) * 10 / (1 + at),
    )


def _fixed_x(n: int) -> Array:
    """The theorems' moments are given x, so one draw of it serves every replication."""
    return generator("a", n, 0, stream=2).uniform(size=n)


def estimation_errors(design: str, n: int, replication: int) -> Result:
    """Each of STATISTICS at POINTS, as the theorems take it: an error, or for Theorem 4 a relative error."""
    x, extreme = _fixed_x(n), 1 - 1 / n
    y = _quantile(design, generator("a", n, replication, stream=3).uniform(size=n), x)
    direct = QuantileSpline(LEVEL, knots=KNOTS, lam=LAM).fit(x, y).predict(POINTS)
    fit = WeissmanSpline(extreme, knots=KNOTS, lam=LAM).fit(x, y)
    ladder = Ladder(fit.levels_, fit.predict_ladder(x), fit.predict_ladder(POINTS), np.full(fit.k_, LAM))
    return _errors(design, direct, ladder, extreme)


def _errors(design: str, direct: Array, ladder: Ladder, extreme: float) -> Result:
    local, pooled, index = local_and_pooled(ladder, np.array([extreme]))
    return {
        "quantile": direct - _quantile(design, LEVEL, POINTS),
        "local index": local_index(ladder.at_points) - GAMMA,
        "pooled index": np.full(len(POINTS), index - GAMMA),
        "PSE-E": local[0] / _quantile(design, extreme, POINTS) - 1,
        "PSE-Ep": pooled[0] / _quantile(design, extreme, POINTS) - 1,
    }


def moments(design: str, n: int) -> Result:
    """The bias and variance of each of STATISTICS, in each of FORMS, from the true model.

    The theorems neglect the error that Hill and Weissman make on the true quantiles; "tail bias" adds it.
    """
    setting, levels, extreme = _setting(design, _fixed_x(n)), asymptotics.ladder_levels(n), 1 - 1 / n
    result = {}
    for form, printed in (("printed", True), ("corrected", False)):
        result[f"quantile {form}"] = asymptotics.quantile_moments(setting, POINTS, LEVEL, printed=printed)
        for index, curve, pooled in (("local index", "PSE-E", False), ("pooled index", "PSE-Ep", True)):
            options = {"pooled": pooled, "printed": printed}
            result[f"{index} {form}"] = asymptotics.index_moments(setting, POINTS, levels, **options)
            result[f"{curve} {form}"] = asymptotics.extrapolation_moments(setting, POINTS, extreme, levels, **options)
    at_rows, at_points = (_quantile(design, levels, at[:, None]) for at in (setting.x, POINTS))
    true_ladder = Ladder(levels, at_rows, at_points, np.zeros(len(levels)))
    for name, error in _errors(design, _quantile(design, LEVEL, POINTS), true_ladder, extreme).items():
        bias, variance = result[f"{name} corrected"]
        result[f"{name} tail bias"] = asymptotics.Moments(bias + error, variance)
    return {name: np.array(pair) for name, pair in result.items()}
