"""Levels that are passed once in so many years, given x and over all x."""

from dataclasses import replace
from typing import Any

import numpy as np

from xqcvx._messages import TAIL_SPLINE, K
from xqcvx._runtime import single_threaded
from xqcvx._types import Array
from xqcvx.exceptions import SparseTailWarning, warn
from xqcvx.fitted import bands
from xqcvx.fitted.bands import BandOptions
from xqcvx.fitted.results import BAND_ARRAYS, Band
from xqcvx.fitted.years import Model, Year, calendar_of, yearly_weights
from xqcvx.inference import inversion
from xqcvx.inference.bands import Limits, pointwise_critical
from xqcvx.inference.linearised import Linearised, Target
from xqcvx.models.base import ExtrapolatingFit


def conditional_level(
    model: Model, X: Any, period: Any, per_year: float | None, events: bool, options: BandOptions
) -> Band:
    year, points = Year.of(model, model.calendar, per_year, events), model.points(X)

    def one(tail: float) -> Band:
        band = bands.band(model, points, model.target(model.response.level(tail)), options)
        if not year.clusters:
            return band
        rarer = Target("quantile", _rarer(year, tail, options))
        return _widened(model, band, model.response.to_user(model.values(points, rarer)) - band.estimate)

    found = [one(tail) for tail in _tails(year, period)]
    if np.ndim(period) == 0:
        return found[0]
    join = np.concatenate if X is None else np.column_stack
    arrays: dict[str, Any] = {name: join([getattr(band, name) for band in found]) for name in BAND_ARRAYS}
    return replace(found[0], **arrays)


def overall_level(
    model: Model, period: Any, per_year: float | None, dates: Any, events: bool, options: BandOptions
) -> Band:
    calendar = calendar_of(model, dates)
    shares, year = yearly_weights(model, calendar), Year.of(model, calendar, per_year, events)
    tails = _tails(year, period)
    model.check_support(min(tails))
    band = overall_quantiles(model, tails, shares, options)
    if not year.clusters:
        return band
    points, shares = averaged_over(model, shares, min(tails))
    with single_threaded():
        rarer = [inversion.overall_value(model.fit, points, shares, _rarer(year, tail, options))[0] for tail in tails]
    return _widened(model, band, model.response.to_user(np.clip(rarer, *model.fit.bounds)) - band.estimate)


def _tails(year: Year, period: Any) -> list[float]:
    if not (tails := [year.tail(years) for years in np.ma.ravel(period).tolist()]):
        raise ValueError("period is empty; pass one or more numbers of years.")
    return tails


def _rarer(year: Year, tail: float, options: BandOptions) -> float:
    """The tail probability at the limit of what the size of a cluster may be."""
    return tail * float(np.exp(-pointwise_critical(options.confidence) * year.log_error(tail)))


def _widened(model: Model, band: Band, reach: Array) -> Band:
    """By an independent error that would move a limit this far."""
    limits = np.sort(model.response.to_user(np.array(model.fit.bounds)))
    return replace(
        band,
        lower=np.maximum(band.estimate - np.hypot(band.estimate - band.lower, reach), limits[0]),
        upper=np.minimum(band.estimate + np.hypot(band.upper - band.estimate, reach), limits[1]),
        std_error=np.hypot(band.std_error, reach / pointwise_critical(band.confidence)),
    )


def averaged_over(model: Model, shares: Array, tail: float) -> tuple[Array, Array]:
    """Points and shares that stand for the training rows, out to this tail probability."""
    points = model.fit.sample.points
    heights = model.values(points, Target("quantile", np.full(len(points), tail)))
    if np.isnan(heights).any():
        raise ValueError("The overall level needs the tail at every observed x. " + model.fit.cause_of_nan)
    return inversion.averaging_points(points, shares, heights)


def overall_quantiles(model: Model, tails: list[float], shares: Array, options: BandOptions) -> Band:
    """The values passed with these probabilities on average over the training rows, which have these shares."""
    points, shares = averaged_over(model, shares, min(tails))

    def overall(fit: ExtrapolatingFit, tail: float) -> Linearised:
        expansion, conditional = inversion.overall_quantile(fit, points, shares, tail)
        outside = shares @ (conditional * (conditional > fit.largest_tail(model.tail))) / tail
        if outside > 0.05 and fit is model.fit:
            message = f"{outside:.0%} of this level's exceedances occur where it lies short of the modelled tail."
            warn(message + " Raise " + K + ", or use " + TAIL_SPLINE + ".", SparseTailWarning)
        return expansion

    def one(tail: float) -> tuple[Limits, str]:
        return bands.limits(
            model, 1, lambda _: overall(model.fit, tail), lambda fit: overall(fit, tail).estimate, options
        )

    found, methods = zip(*map(one, tails), strict=True)
    return bands.user_band(model, Limits(*np.concatenate(found, axis=1)), options, methods[0])
