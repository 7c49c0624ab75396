"""Theorems 1 to 4 of Yoshida's paper, for true or plug-in inputs.

Describe the problem in a `Setting`, or get one from a fitted model with `plug_in`. Each function gives
the corrected formula, or with `printed=True` the paper's own; docs/departures.md lists the differences.
In both, "bias" is what the theorem subtracts from the estimate's error. The printed formulas take x
to lie on a unit interval, so they divide G by the length of the range.
"""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from xqcvx._types import Array
from xqcvx.data.arrays import as_numbers, unmasked
from xqcvx.data.checks import check_count, check_level
from xqcvx.estimators.base import fitted_model
from xqcvx.estimators.quantile import QuantileSpline
from xqcvx.estimators.weissman import WeissmanSpline
from xqcvx.exceptions import UndefinedResultWarning
from xqcvx.inference import hill, theorems
from xqcvx.inference.linearised import Linearised
from xqcvx.inference.plug_in import user_setting
from xqcvx.inference.theorems import Setting

__all__ = [
    "Moments",
    "Setting",
    "extrapolation_moments",
    "gram_matrix",
    "index_moments",
    "is_extreme",
    "knot_regime",
    "ladder_levels",
    "lambda_matrix",
    "optimal_lam",
    "plug_in",
    "quantile_moments",
]


class Moments(NamedTuple):
    """The asymptotic bias and variance, one value for each x."""

    bias: Array
    variance: Array


def plug_in(model: Any) -> Setting:
    """The setting that a fitted QuantileSpline or WeissmanSpline with one l2 smooth estimates."""
    if not isinstance(model, QuantileSpline | WeissmanSpline):
        raise ValueError("model must be a fitted QuantileSpline or WeissmanSpline; the theorems cover no other.")
    fitted = fitted_model(model)
    return user_setting(fitted.fit.setting(fitted.response), fitted.design, fitted.response)


def gram_matrix(setting: Setting, h: Callable[[Array], Array] | None = None) -> Array:
    """G(h), with entries the integral of h B_i B_j over the range; G = G(1)."""
    return theorems.gram(setting, h)


def lambda_matrix(setting: Setting, quantile: float, *, printed: bool = False) -> Array:
    """Lambda = G(H^-gamma) / gamma + lambda q(tau) / ((1 - tau) n) P.

    The correction averages over the sample of x in place of integrating, and doubles the penalty.
    """
    return theorems.lambda_matrix(setting, check_level(quantile), printed)


def knot_regime(setting: Setting, quantile: float) -> float:
    """K(m, tau), with x on a unit interval. Condition C1 needs at least 1: lambda, not K, does the smoothing."""
    weight = theorems.penalty_weight(setting, check_level(quantile))
    weight *= np.ptp(setting.knots) ** (1 - 2 * setting.order)
    return float((len(setting.knots) - 1) * weight ** (1 / (2 * setting.order)))


def optimal_lam(setting: Setting, quantile: float) -> float:
    """The order of the best lambda, (n (1 - tau))^(1 / (2m + 1)) / q(tau), as Theorem 2's proof has it."""
    tau, m = check_level(quantile), setting.order
    rate = (len(setting.x) * (1 - tau)) ** (1 / (2 * m + 1))
    return float(rate * np.ptp(setting.knots) ** (2 * m - 1) / theorems.error_quantile(setting, tau))


def quantile_moments(setting: Setting, x: Any, quantile: float, *, printed: bool = False) -> Moments:
    """Theorems 1 and 2: the shrinkage bias b_lambda and the variance v^2 of the fitted quantile."""
    return _moments(theorems.curve_expansion(setting, _points(x), check_level(quantile), printed))


def index_moments(setting: Setting, x: Any, levels: Any, *, pooled: bool = False, printed: bool = False) -> Moments:
    """Theorem 3: the bias and variance of the local or pooled Hill index on the ladder `levels`."""
    return _moments(theorems.index_expansion(setting, _points(x), _ladder(levels), pooled, printed))


def extrapolation_moments(
    setting: Setting,
    x: Any,
    quantile: float,
    levels: Any,
    *,
    base_quantile: float | None = None,
    pooled: bool = False,
    printed: bool = False,
) -> Moments:
    """Theorem 4: the bias and variance of (extrapolated quantile / true quantile - 1).

    `base_quantile` is tau_I, by default the lowest of `levels`.
    """
    ladder = _ladder(levels)
    base = ladder[-1] if base_quantile is None else check_level(base_quantile, "base_quantile")
    return _moments(
        theorems.extrapolation_expansion(setting, _points(x), check_level(quantile), ladder, base, pooled, printed)
    )


def ladder_levels(n: int, k: int | None = None, offset: int = 2) -> Array:
    """tau_j = 1 - (offset + j) / (n + 1) for j = 1..k; k defaults to [7.5 n^(1/3)]."""
    n, offset = check_count(n, "n", 1), check_count(offset, "offset", 0)
    k = hill.default_k(n) if k is None else check_count(k, "k", 2)
    if k + offset > n:
        raise ValueError(f"A ladder with k={k} and offset={offset} needs n >= {k + offset}, not {n}; lower k.")
    return 1 - hill.ladder_tails(n, k, offset)


def is_extreme(n: int, quantile: float, threshold: float = 30.0) -> bool:
    """Remark 3: whether xi = n (1 - tau), the expected count beyond the level, is too low to fit directly."""
    tau = check_level(quantile)
    return n * min(tau, 1 - tau) < threshold - 1e-9


def _points(x: Any) -> Array:
    return as_numbers(unmasked(x).ravel(), "x")


def _ladder(levels: Any) -> Array:
    ladder = np.array([check_level(level, "levels") for level in np.ravel(levels)])
    if len(ladder) < 2 or not (np.diff(ladder) < 0).all():
        raise ValueError("levels must be two or more falling levels, as ladder_levels gives them.")
    return ladder


def _moments(expansion: Linearised) -> Moments:
    undefined = np.isnan(expansion.bias).mean()
    if undefined:
        warnings.warn(
            f"The result is NaN at {undefined:.0%} of x, where a quantile is not positive; "
            "measure the quantiles from a centre below them.",
            UndefinedResultWarning,
            stacklevel=3,
        )
    return Moments(expansion.bias, expansion.std_error**2)
