"""Levels that are passed once in so many years, given x and over all x."""

from typing import Any

import numpy as np

from xqcvx._messages import PER_YEAR, TAIL_SPLINE, K, Message
from xqcvx._types import Array
from xqcvx.data.calendar import PER_YEAR_TOLERANCE, Calendar
from xqcvx.data.checks import check_positive
from xqcvx.exceptions import DataWarning, SparseTailWarning, warn
from xqcvx.fitted import bands
from xqcvx.fitted.bands import BandOptions
from xqcvx.fitted.model import FittedModel
from xqcvx.fitted.results import Band
from xqcvx.inference import inversion
from xqcvx.inference.bands import Limits
from xqcvx.inference.linearised import Linearised, Target
from xqcvx.models.base import ExtrapolatingFit

Model = FittedModel[ExtrapolatingFit]


def return_tail(period: Any, per_year: Any) -> float:
    count = check_positive(period, "period") * check_positive(per_year, "per_year")
    if not 2 <= count < 1e14:
        name = Message("period * per_year", "--return-period times --per-year")
        raise ValueError(name + f" is {count:g} observations; it must be from 2 to 1e14.")
    return 1 / count


def calendar_of(model: Model, dates: Any) -> Calendar | None:
    """The `dates` given, or else those of a covariate."""
    if dates is None:
        return model.calendar
    calendar = Calendar.of(dates)
    if len(calendar.days) != model.support.n_rows:
        raise ValueError(
            f"dates has {len(calendar.days):,} values; pass one for each of the {model.support.n_rows:,} rows of "
            "positive weight."
        )
    return calendar


def observations_a_year(calendar: Calendar | None, given: float | None) -> float:
    if given is None:
        if calendar is None:
            raise ValueError(PER_YEAR + " is needed, as the model has no dates; pass it, or the rows' dates.")
        return calendar.inferred_per_year()
    given = check_positive(given, "per_year")
    if calendar and calendar.obstacle:
        calendar.check_step()
    elif calendar and abs(given / calendar.per_year - 1) > PER_YEAR_TOLERANCE:
        warn(
            PER_YEAR + f" is {given:g}, but the dates show {calendar.per_year:.4g} observations in a full year of "
            f"this record. If it covers one season, use {calendar.per_year:.4g}: the level is then that season's.",
            DataWarning,
        )
    return given


def yearly_weights(model: Model, calendar: Calendar | None) -> Array:
    """Each training row's weight in a typical year."""
    weights = model.fit.rows_for("The overall return level").weights
    return weights if calendar is None or calendar.obstacle else weights * calendar.weights


def conditional_level(model: Model, X: Any, period: float, per_year: float | None, options: BandOptions) -> Band:
    if np.ndim(period):
        raise ValueError("period must be one number of years here; call return_level once for each.")
    if per_year is None:
        model.fit.rows_for("Inferring per_year from the dates")
        per_year = observations_a_year(model.calendar, None)
    level = model.response.level(return_tail(period, per_year))
    return bands.band(model, model.points(X), model.target(level), options)


def overall_level(model: Model, period: Any, per_year: float | None, dates: Any, options: BandOptions) -> Band:
    calendar = calendar_of(model, dates)
    shares, per_year = yearly_weights(model, calendar), observations_a_year(calendar, per_year)
    tails = [return_tail(years, per_year) for years in np.ma.ravel(period).tolist()]
    if not tails:
        raise ValueError("period is empty; pass one or more numbers of years.")
    model.check_support(min(tails))
    return overall_quantiles(model, tails, shares, options)


def overall_quantiles(model: Model, tails: list[float], shares: Array, options: BandOptions) -> Band:
    """The values passed with these probabilities on average over the training rows, which have these shares."""
    points = model.fit.sample.points
    heights = model.values(points, Target("quantile", np.full(len(points), min(tails))))
    if np.isnan(heights).any():
        raise ValueError("The overall level needs the tail at every observed x. " + model.fit.cause_of_nan)
    points, shares = inversion.averaging_points(points, shares, heights)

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
