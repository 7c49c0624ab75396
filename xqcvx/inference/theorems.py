"""Theorems 1 to 4 for one covariate, as printed and as corrected. `xqcvx.asymptotics` is its public face."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from xqcvx._runtime import cached_property
from xqcvx._types import Array
from xqcvx.basis.bspline import SplineBasis
from xqcvx.inference import hill
from xqcvx.inference.curves import CurveErrors, score_mixing
from xqcvx.inference.linearised import Linearised, covariance_root

_NODES = 12  # Gauss nodes a segment; exact for G(1) up to degree 11


@dataclass(frozen=True)
class Setting:
    """What the theorems need to know, true or estimated, in the user's units.

    Parameters
    ----------
    x : array-like
        The covariate's sample. Its length is n.
    knots : array-like
        The breakpoints a = kappa_0 < ... < kappa_K = b.
    quantile_function : callable
        From (tau, x) to q_Y(tau | x).
    gamma : float
        The tail index, which must be positive.
    lam : float or callable
        Lambda, or a function of tau that gives it.
    location : callable, optional
        From x to f(x), so that q_Y - f = h(x) q(tau). The default is zero.
    density : callable, optional
        From (tau, x) to the density of Y at q_Y(tau | x), for the corrected formulas. The default is the tail
        formula (1 - tau) / (gamma (q_Y - f)).
    degree : int, default 3
        The paper's p.
    order : int, default 2
        The paper's m.

    Examples
    --------
    >>> import numpy as np
    >>> from xqcvx import asymptotics
    >>> x, knots = np.linspace(0, 1, 1000), np.linspace(0, 1, 11)
    >>> setting = asymptotics.Setting(x, knots, lambda tau, x: (1 + x) / (1 - tau) ** 0.3, gamma=0.3, lam=0.1)
    >>> setting.basis([0.5]).shape, setting.penalty.shape
    ((1, 13), (13, 13))
    """

    x: Any
    knots: Any
    quantile_function: Callable[[float, Array], Array]
    gamma: float
    lam: float | Callable[[float], float]
    location: Callable[[Array], Array] | None = None
    density: Callable[[float, Array], Array] | None = None
    degree: int = 3
    order: int = 2

    def __post_init__(self) -> None:
        object.__setattr__(self, "x", np.asarray(self.x, dtype=float).ravel())
        object.__setattr__(self, "knots", np.asarray(self.knots, dtype=float))
        if self.knots.ndim != 1 or len(self.knots) < 2 or not (np.diff(self.knots) > 0).all():
            raise ValueError("knots must be two or more increasing breakpoints, both ends included.")
        if len(self.x) == 0 or not np.isfinite(self.x).all():
            raise ValueError("x must be the covariate's sample, with no NaN or infinite values.")
        if np.abs(self._unit(self.x) - 0.5).max() > 0.5 + 1e-9:
            raise ValueError("x must lie within the knots; make its least and greatest values the outer knots.")
        if not (callable(self.lam) or 0 <= self.lam < np.inf):
            raise ValueError(f"lam must be a function of tau or a finite number that is not negative, not {self.lam}.")
        if not 0 < self.gamma < np.inf:
            raise ValueError(f"gamma must be positive, not {self.gamma}: the theorems need a heavy tail.")
        if not 1 <= self.order <= self.degree:
            raise ValueError(f"order must be from 1 to degree={self.degree}, not {self.order}.")

    @property
    def _length(self) -> float:
        return float(self.knots[-1] - self.knots[0])

    @cached_property
    def _spline(self) -> SplineBasis:
        return SplineBasis((self.knots - self.knots[0]) / self._length, self.degree)

    @cached_property
    def _quadrature(self) -> tuple[Array, Array]:
        nodes, weights = np.polynomial.legendre.leggauss(_NODES)
        halves = np.diff(self.knots)[:, None] / 2
        return (self.knots[:-1, None] + halves * (nodes + 1)).ravel(), (halves * weights).ravel()

    def basis(self, x: Any) -> Array:
        """Evaluate the B-splines.

        Parameters
        ----------
        x : array-like
            The points.

        Returns
        -------
        ndarray of shape (n_points, K + p)
            B(x), one row a point.
        """
        return self._spline.rows(self._unit(x)).to_csr().toarray()

    @cached_property
    def penalty(self) -> Array:
        """The penalty's matrix, P = D_m' R D_m."""
        root = self._spline.l2_root(self.order)
        return root.T @ root * self._length ** (1 - 2 * self.order)

    def _unit(self, x: Any) -> Array:
        return (np.asarray(x, dtype=float).ravel() - self.knots[0]) / self._length

    def _gram(self, x: Array, weights: Array) -> Array:
        return self._spline.rows(self._unit(x)).gram(np.broadcast_to(weights, len(x)))

    def _height(self, tau: float, x: Array) -> Array:
        """h(x) q(tau). The paper has it positive; an estimate need not be, so its size is used."""
        heights = np.abs(self.quantile_function(tau, x) - (self.location(x) if self.location else 0.0))
        return np.maximum(heights, 1e-9 * heights.max() + 1e-300)


def lam_at(setting: Setting, tau: float) -> float:
    return setting.lam(tau) if callable(setting.lam) else setting.lam


def gram(setting: Setting, h: Callable[[Array], Array] | None = None) -> Array:
    x, weights = setting._quadrature
    return setting._gram(x, weights * (h(x) if h else 1.0))


def error_quantile(setting: Setting, tau: float) -> float:
    """q(tau), identified by condition A3: H = h^(1 / gamma) has mean one."""
    heights = setting._height(tau, setting.x)
    return float(heights.max() * np.mean((heights / heights.max()) ** (1 / setting.gamma)) ** setting.gamma)


def penalty_weight(setting: Setting, tau: float) -> float:
    return lam_at(setting, tau) * error_quantile(setting, tau) / ((1 - tau) * len(setting.x))


def lambda_matrix(setting: Setting, tau: float, printed: bool) -> Array:
    q, n = error_quantile(setting, tau), len(setting.x)
    if printed:
        curvature = gram(setting, lambda x: q / setting._height(tau, x)) / (setting.gamma * setting._length)
        return curvature + penalty_weight(setting, tau) * setting.penalty
    if setting.density:
        density = setting.density(tau, setting.x)
    else:
        density = (1 - tau) / (setting.gamma * setting._height(tau, setting.x))
    curvature = setting._gram(setting.x, density * q / ((1 - tau) * n))
    return curvature + 2 * penalty_weight(setting, tau) * setting.penalty


def _errors(setting: Setting, levels: Array, printed: bool) -> CurveErrors:
    n, (nodes, weights) = len(setting.x), setting._quadrature
    projection = np.linalg.solve(gram(setting), setting.basis(nodes).T * weights)
    root = covariance_root(gram(setting) / setting._length if printed else setting._gram(setting.x, np.array(1 / n)))
    biases, responses = [], []
    for tau in levels.tolist():
        inverse = np.linalg.inv(lambda_matrix(setting, tau, printed))
        b_0 = projection @ setting.quantile_function(tau, nodes)
        biases.append((1 if printed else -2) * penalty_weight(setting, tau) * inverse @ setting.penalty @ b_0)
        responses.append(error_quantile(setting, tau) / ((1 - tau) * np.sqrt(n)) * inverse @ root)
    # The printed proofs give every level the same normal vector, with variance 1 - tau.
    mixing = np.sqrt(1 - levels)[:, None] if printed else score_mixing(levels)
    return CurveErrors(np.array(biases), np.array(responses), mixing, np.zeros(0))


def _expansion(estimate: Array, errors: CurveErrors, sensitivity: Array) -> Linearised:
    return Linearised(estimate, *errors.propagate(sensitivity), np.zeros(len(estimate)))


def curve_expansion(setting: Setting, x: Array, tau: float, printed: bool) -> Linearised:
    """Theorems 1 and 2."""
    errors = _errors(setting, np.array([tau]), printed)
    return _expansion(setting.quantile_function(tau, x), errors, setting.basis(x)[None])


def _log_sensitivity(setting: Setting, x: Array, levels: Array) -> Array:
    """The derivative of log q_Y(tau_j | x) in b(tau_j); NaN where the quantile is not positive."""
    quantiles = np.array([setting.quantile_function(tau, x) for tau in levels.tolist()])
    return setting.basis(x) / np.where(quantiles > 0, quantiles, np.nan)[:, :, None]


def _index_sensitivity(setting: Setting, x: Array, levels: Array, pooled: bool) -> Array:
    weights = hill.hill_weights(len(levels))[:, None, None]
    if not pooled:
        return weights * _log_sensitivity(setting, x, levels)
    total, count = np.zeros((len(levels), 1, len(setting.penalty))), 0
    for chunk in np.array_split(setting.x, len(setting.x) // 1000 + 1):
        local = _log_sensitivity(setting, chunk, levels)
        defined = ~np.isnan(local).any(axis=(0, 2))
        total, count = total + local[:, defined].sum(axis=1, keepdims=True), count + int(defined.sum())
    return np.repeat(weights * total / (count or np.nan), len(x), axis=1)


def index_expansion(setting: Setting, x: Array, levels: Array, pooled: bool, printed: bool) -> Linearised:
    """Theorem 3."""
    sensitivity = _index_sensitivity(setting, x, levels, pooled)
    return _expansion(np.full(len(x), setting.gamma), _errors(setting, levels, printed), sensitivity)


def extrapolation_expansion(
    setting: Setting,
    x: Array,
    tau: float,
    levels: Array,
    base: float,
    pooled: bool,
    printed: bool,
    index_factor: float = 1.0,
) -> Linearised:
    """Theorem 4, for the ratio of the estimate to the truth. The index is Hill's over `index_factor`."""
    by_index = _index_sensitivity(setting, x, levels, pooled) * np.log((1 - base) / (1 - tau)) / index_factor
    sensitivity = np.concatenate([by_index, _log_sensitivity(setting, x, np.array([base]))])
    return _expansion(np.ones(len(x)), _errors(setting, np.append(levels, base), printed), sensitivity)
