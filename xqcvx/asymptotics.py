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
    """The asymptotic bias and variance, one value for each x.

    Attributes
    ----------
    bias : ndarray
        What the theorem subtracts from the estimate's error.
    variance : ndarray
        The variance of that error.

    Examples
    --------
    >>> from xqcvx import QuantileSpline, asymptotics, datasets
    >>> setting = asymptotics.plug_in(QuantileSpline(0.9).fit(*datasets.make_paper_data(500, random_state=0)))
    >>> bias, variance = asymptotics.quantile_moments(setting, [0.2, 0.8], 0.9)
    >>> bias.shape, variance.shape
    ((2,), (2,))
    """

    bias: Array
    variance: Array


def plug_in(model: Any) -> Setting:
    """Estimate the theorems' inputs from a fitted model.

    Parameters
    ----------
    model : QuantileSpline or WeissmanSpline
        A fitted model with one l2 smooth.

    Returns
    -------
    Setting
        The setting that the model estimates.

    Examples
    --------
    >>> from xqcvx import QuantileSpline, asymptotics, datasets
    >>> setting = asymptotics.plug_in(QuantileSpline(0.9).fit(*datasets.make_paper_data(500, random_state=0)))
    >>> len(setting.x), len(setting.knots)
    (500, 41)
    """
    if not isinstance(model, QuantileSpline | WeissmanSpline):
        raise ValueError("model must be a fitted QuantileSpline or WeissmanSpline; the theorems cover no other.")
    fitted = fitted_model(model)
    return user_setting(fitted.fit.setting(fitted.response), fitted.design, fitted.response)


def gram_matrix(setting: Setting, h: Callable[[Array], Array] | None = None) -> Array:
    """Compute G(h), whose entries are the integrals of h B_i B_j over the range.

    Parameters
    ----------
    setting : Setting
        The problem.
    h : callable, optional
        A function of x. The default is one, which gives the paper's G.

    Returns
    -------
    ndarray of shape (K + p, K + p)
        G(h).

    Examples
    --------
    >>> import numpy as np
    >>> from xqcvx import asymptotics
    >>> x, knots = np.linspace(0, 1, 1000), np.linspace(0, 1, 11)
    >>> setting = asymptotics.Setting(x, knots, lambda tau, x: (1 + x) / (1 - tau) ** 0.3, gamma=0.3, lam=0.1)
    >>> print(asymptotics.gram_matrix(setting).sum().round(6))  # the B-splines sum to one
    1.0
    """
    return theorems.gram(setting, h)


def lambda_matrix(setting: Setting, quantile: float, *, printed: bool = False) -> Array:
    """Compute the paper's Lambda = G(H^-gamma) / gamma + lambda q(tau) / ((1 - tau) n) P.

    Parameters
    ----------
    setting : Setting
        The problem.
    quantile : float
        The level tau.
    printed : bool, default False
        Use the paper's own formula. The correction averages over the sample of x in place of integrating, and
        doubles the penalty.

    Returns
    -------
    ndarray of shape (K + p, K + p)
        Lambda.

    Examples
    --------
    >>> import numpy as np
    >>> from xqcvx import asymptotics
    >>> x, knots = np.linspace(0, 1, 1000), np.linspace(0, 1, 11)
    >>> setting = asymptotics.Setting(x, knots, lambda tau, x: (1 + x) / (1 - tau) ** 0.3, gamma=0.3, lam=0.1)
    >>> asymptotics.lambda_matrix(setting, 0.95).shape
    (13, 13)
    """
    return theorems.lambda_matrix(setting, check_level(quantile), printed)


def knot_regime(setting: Setting, quantile: float) -> float:
    """Compute the paper's K(m, tau), with x on a unit interval.

    Parameters
    ----------
    setting : Setting
        The problem.
    quantile : float
        The level tau.

    Returns
    -------
    float
        Condition C1 needs at least 1: then lambda, not K, does the smoothing.

    Examples
    --------
    >>> import numpy as np
    >>> from xqcvx import asymptotics
    >>> x, knots = np.linspace(0, 1, 1000), np.linspace(0, 1, 11)
    >>> setting = asymptotics.Setting(x, knots, lambda tau, x: (1 + x) / (1 - tau) ** 0.3, gamma=0.3, lam=0.1)
    >>> asymptotics.knot_regime(setting, 0.95) >= 1
    True
    """
    weight = theorems.penalty_weight(setting, check_level(quantile))
    weight *= np.ptp(setting.knots) ** (1 - 2 * setting.order)
    return float((len(setting.knots) - 1) * weight ** (1 / (2 * setting.order)))


def optimal_lam(setting: Setting, quantile: float) -> float:
    """Give the order of the best lambda, as Theorem 2's proof has it.

    Parameters
    ----------
    setting : Setting
        The problem.
    quantile : float
        The level tau.

    Returns
    -------
    float
        The rate (n (1 - tau))^(1 / (2m + 1)) / q(tau), in the user's units.

    Examples
    --------
    >>> import numpy as np
    >>> from xqcvx import asymptotics
    >>> x, knots = np.linspace(0, 1, 1000), np.linspace(0, 1, 11)
    >>> setting = asymptotics.Setting(x, knots, lambda tau, x: (1 + x) / (1 - tau) ** 0.3, gamma=0.3, lam=0.1)
    >>> asymptotics.optimal_lam(setting, 0.99) < asymptotics.optimal_lam(setting, 0.9)
    True
    """
    tau, m = check_level(quantile), setting.order
    rate = (len(setting.x) * (1 - tau)) ** (1 / (2 * m + 1))
    return float(rate * np.ptp(setting.knots) ** (2 * m - 1) / theorems.error_quantile(setting, tau))


def quantile_moments(setting: Setting, x: Any, quantile: float, *, printed: bool = False) -> Moments:
    """Evaluate Theorems 1 and 2, for the fitted quantile.

    Parameters
    ----------
    setting : Setting
        The problem.
    x : array-like
        The points to evaluate at.
    quantile : float
        The level tau.
    printed : bool, default False
        Use the paper's own formula, and not the corrected one.

    Returns
    -------
    Moments
        The shrinkage bias b_lambda and the variance v^2.

    Examples
    --------
    >>> import numpy as np
    >>> from xqcvx import asymptotics
    >>> x, knots = np.linspace(0, 1, 1000), np.linspace(0, 1, 11)
    >>> setting = asymptotics.Setting(x, knots, lambda tau, x: (1 + x) / (1 - tau) ** 0.3, gamma=0.3, lam=0.1)
    >>> near, far = (asymptotics.quantile_moments(setting, [0.5], level) for level in (0.9, 0.99))
    >>> near.variance < far.variance
    array([ True])
    """
    return _moments(theorems.curve_expansion(setting, _points(x), check_level(quantile), printed))


def index_moments(setting: Setting, x: Any, levels: Any, *, pooled: bool = False, printed: bool = False) -> Moments:
    """Evaluate Theorem 3, for the Hill index.

    It divides by the quantile, so it overstates the variance greatly where that is barely positive.

    Parameters
    ----------
    setting : Setting
        The problem.
    x : array-like
        The points to evaluate at.
    levels : array-like
        The ladder: two or more falling levels, as `ladder_levels` gives them.
    pooled : bool, default False
        Use the pooled index, and not the local one.
    printed : bool, default False
        Use the paper's own formula, and not the corrected one.

    Returns
    -------
    Moments
        The index's bias and variance. They are NaN, with a warning, where a quantile is not positive.

    Examples
    --------
    >>> import numpy as np
    >>> from xqcvx import asymptotics
    >>> x, knots = np.linspace(0, 1, 1000), np.linspace(0, 1, 11)
    >>> setting = asymptotics.Setting(x, knots, lambda tau, x: (1 + x) / (1 - tau) ** 0.3, gamma=0.3, lam=0.1)
    >>> levels = asymptotics.ladder_levels(1000, k=20)
    >>> local, pooled = (asymptotics.index_moments(setting, [0.1], levels, pooled=p) for p in (False, True))
    >>> pooled.variance < local.variance
    array([ True])
    """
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
    """Evaluate Theorem 4, for the extrapolated quantile.

    It divides by the quantile, so it overstates the variance greatly where that is barely positive.

    Parameters
    ----------
    setting : Setting
        The problem.
    x : array-like
        The points to evaluate at.
    quantile : float
        The level to extrapolate to.
    levels : array-like
        The ladder: two or more falling levels, as `ladder_levels` gives them.
    base_quantile : float, optional
        The level tau_I to extrapolate from, by default the lowest of `levels`.
    pooled : bool, default False
        Use the pooled index, and not the local one.
    printed : bool, default False
        Use the paper's own formula, and not the corrected one.

    Returns
    -------
    Moments
        The bias and variance of (extrapolated quantile / true quantile - 1).

    Examples
    --------
    >>> import numpy as np
    >>> from xqcvx import asymptotics
    >>> x, knots = np.linspace(0, 1, 1000), np.linspace(0, 1, 11)
    >>> setting = asymptotics.Setting(x, knots, lambda tau, x: (1 + x) / (1 - tau) ** 0.3, gamma=0.3, lam=0.1)
    >>> levels = asymptotics.ladder_levels(1000, k=20)
    >>> near, far = (asymptotics.extrapolation_moments(setting, [0.5], level, levels) for level in (0.999, 0.9999))
    >>> near.variance < far.variance
    array([ True])
    """
    ladder = _ladder(levels)
    base = ladder[-1] if base_quantile is None else check_level(base_quantile, "base_quantile")
    return _moments(
        theorems.extrapolation_expansion(setting, _points(x), check_level(quantile), ladder, base, pooled, printed)
    )


def ladder_levels(n: int, k: int | None = None, offset: int = 2) -> Array:
    """List the levels tau_j = 1 - (offset + j) / (n + 1), for j = 1..k.

    Parameters
    ----------
    n : int
        The number of rows.
    k : int, optional
        The number of levels, by default [7.5 n^(1/3)].
    offset : int, default 2
        The paper's [n^eta].

    Returns
    -------
    ndarray of shape (k,)
        The levels, falling.

    Examples
    --------
    >>> from xqcvx import asymptotics
    >>> asymptotics.ladder_levels(99, k=3)
    array([0.97, 0.96, 0.95])
    """
    n, offset = check_count(n, "n", 1), check_count(offset, "offset", 0)
    k = hill.default_k(n) if k is None else check_count(k, "k", 2)
    if k + offset > n:
        raise ValueError(f"A ladder with k={k} and offset={offset} needs n >= {k + offset}, not {n}; lower k.")
    return 1 - hill.ladder_tails(n, k, offset)


def is_extreme(n: int, quantile: float, threshold: float = 30.0) -> bool:
    """Apply Remark 3: tell whether too few rows lie beyond a level to fit it directly.

    Parameters
    ----------
    n : int
        The number of rows.
    quantile : float
        The level tau.
    threshold : float, default 30
        The fewest rows that suffice.

    Returns
    -------
    bool
        Whether xi = n (1 - tau), the expected count beyond the level, is under `threshold`.

    Examples
    --------
    >>> from xqcvx import asymptotics
    >>> asymptotics.is_extreme(1000, 0.9), asymptotics.is_extreme(1000, 0.99)
    (False, True)
    """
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
