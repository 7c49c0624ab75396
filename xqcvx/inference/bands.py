"""Pointwise and simultaneous limits, from a linearisation or from the bootstrap."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy import special

from xqcvx._progress import progress
from xqcvx._runtime import parallel_map
from xqcvx._types import Array
from xqcvx.inference.linearised import Linearised, Refittable, bend

_DRAWS = 4000
_CHUNK = 2000  # points linearised at once, which bounds the memory


Fit = TypeVar("Fit", bound=Refittable)


class Limits(NamedTuple):
    """A band in standardised units."""

    estimate: Array
    lower: Array
    upper: Array
    bias: Array
    std_error: Array


def critical_value(normal: float, n_groups: int | None) -> float:
    """Widen a normal critical value to Student's t when the variance rests on few groups."""
    if n_groups is None:
        return normal
    return float(-special.stdtrit(n_groups - 1, special.ndtr(-normal)))


def pointwise_critical(confidence: float) -> float:
    return float(special.ndtri(0.5 + confidence / 2))


def limits_of(expansion: Linearised, critical: float) -> Limits:
    """The band about the bias-corrected estimate, stretched where needed to hold the estimate itself."""
    estimate, std_error = expansion.estimate, expansion.std_error
    centre = estimate - expansion.bias
    lower = np.minimum(centre + bend(-critical * std_error, expansion.curvature), estimate)
    upper = np.maximum(centre + bend(critical * std_error, expansion.curvature), estimate)
    return Limits(estimate, lower, upper, expansion.bias, std_error)


def with_independent_error(found: Limits, reach: Array, critical: float) -> Limits:
    """Return the limits widened by a further, independent error, which alone would move a limit by `reach`."""
    estimate = found.estimate
    return found._replace(
        lower=estimate - np.hypot(estimate - found.lower, reach),
        upper=estimate + np.hypot(found.upper - estimate, reach),
        std_error=np.hypot(found.std_error, reach / critical),
    )


def plug_in_limits(
    linearise: Callable[[Array], Linearised],
    index: Array,
    n_groups: int | None,
    confidence: float,
    simultaneous: bool,
) -> Limits:
    """`linearise` expands the estimate at any part of `index`."""
    summaries, draws, largest = [], None, np.zeros(_DRAWS)
    for start in progress(range(0, len(index), _CHUNK), "part"):
        part = linearise(index[start : start + _CHUNK])
        std_error = part.std_error
        summaries.append([part.estimate, part.bias, std_error, part.curvature])
        if simultaneous:
            if draws is None:
                # A fixed stream: this is numerical integration, and the band must be reproducible.
                draws = np.random.default_rng(0).standard_normal((part.loadings.shape[1], _DRAWS), np.float32)
            usable = std_error > 0
            directions = (part.loadings[usable] / std_error[usable, None]).astype(np.float32)
            largest = np.maximum(largest, np.abs(directions @ draws).max(axis=0, initial=0.0))
    critical = max(pointwise_critical(confidence), float(np.quantile(largest, confidence)))
    estimate, bias, std_error, curvature = np.concatenate(summaries, axis=1)
    return limits_of(Linearised(estimate, bias, std_error[:, None], curvature), critical_value(critical, n_groups))


def bootstrap_draws(
    fit: Fit, evaluate: Callable[[Fit], Array], n_boot: int, rng: np.random.Generator, n_jobs: int | None
) -> Array:
    """The answers of refits to resampled rows or groups, one row each."""
    sample = fit.sample
    units = np.arange(len(sample)) if sample.groups is None else sample.groups
    count = int(units.max()) + 1

    def refit(stream: np.random.Generator) -> Array:
        # Exponential weights (Rubin's bootstrap) keep every row, so no level or region can vanish.
        weights = stream.standard_exponential(count)
        return evaluate(fit.resampled((weights / weights.mean())[units], stream))

    return np.array(parallel_map(refit, rng.spawn(n_boot), n_jobs, "bootstrap"))


def percentile_limits(
    estimate: Array, draws: Array, n_groups: int | None, confidence: float, simultaneous: bool, rule: Any, walled: bool
) -> tuple[Limits, Array]:
    """Limits from the draws, and the share of them that is undefined at each point.

    If `walled`, draws that pile up at one end have met a constraint, which a widened band does not pass.
    """
    finite = np.isfinite(draws)
    usable = np.isfinite(estimate) & (finite.sum(axis=0) >= len(draws) / 2)
    draws = np.where(usable, np.where(finite, draws, np.nan), 0.0)
    normal = pointwise_critical(confidence)
    low, middle, high = np.nanquantile(draws, [0.5 - confidence / 2, 0.5, 0.5 + confidence / 2], axis=0, method=rule)
    stretch = 1.0
    if simultaneous:
        halves = np.where(draws > middle, high - middle, middle - low)
        moves = np.abs(draws - middle) / np.maximum(halves, 0.25 * (high - low) + 1e-9)
        stretch = max(stretch, float(np.quantile(np.nan_to_num(moves).max(axis=1), confidence)))
    stretch *= critical_value(normal, n_groups) / normal
    low, high = middle + stretch * (low - middle), middle + stretch * (high - middle)
    if walled:
        low, high = np.maximum(low, -_wall(-draws)), np.minimum(high, _wall(draws))
    limits = (
        np.minimum(low, estimate),
        np.maximum(high, estimate),
        np.where(usable, estimate, 0.0) - middle,
        np.nanstd(draws, axis=0, ddof=1),
    )
    lost = np.where(np.isfinite(estimate), 1 - finite.mean(axis=0), 0.0)
    return Limits(estimate, *(np.where(usable, limit, np.nan) for limit in limits)), lost


def _wall(draws: Array) -> Array:
    """The largest draw where several all but equal it, and else infinity."""
    top = np.nanmax(draws, axis=0)
    return np.where(np.sum(draws >= top - 1e-3 * np.nanstd(draws, axis=0), axis=0) >= 3, top, np.inf)
