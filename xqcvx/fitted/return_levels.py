"""Levels that are passed once in so many years, given x and over all x."""

from dataclasses import replace
from typing import Any

import numpy as np

from xqcvx._runtime import single_threaded
from xqcvx._types import Array
from xqcvx.fitted import bands
from xqcvx.fitted.bands import BandOptions
from xqcvx.fitted.results import BAND_ARRAYS, Band
from xqcvx.fitted.tail_functions import OverAllRows
from xqcvx.fitted.years import Model, Year, record_with, yearly_weights
from xqcvx.inference.clustering import Clusters


def conditional_level(
    model: Model, X: Any, period: Any, per_year: float | None, events: bool, options: BandOptions
) -> Band:
    year, points = Year.of(model, model.record, per_year, events), model.points(X)
    found = _at_points(model, points, _tails(year, period), options, year.clusters)
    band = _joined(found, np.concatenate if X is None or np.ndim(period) == 0 else np.column_stack)
    return replace(band, rests_on=year.rests_on)


def overall_level(
    model: Model, period: Any, per_year: float | None, dates: Any, events: bool, options: BandOptions
) -> Band:
    record = record_with(model, dates)
    weights, year = yearly_weights(model, record), Year.of(model, record, per_year, events)
    band = overall_quantiles(model, _tails(year, period), weights, options, year.clusters)
    return replace(band, rests_on=year.rests_on)


def overall_quantiles(
    model: Model, tails: list[float], weights: Array, options: BandOptions, clusters: Clusters | None = None
) -> Band:
    """Return the values that are passed with these probabilities on average over the training rows.

    With no covariate that is the quantile itself.
    """
    if not model.schema.has_covariates:
        return _joined(_at_points(model, model.points(None), tails, options, clusters), np.concatenate)
    model.check_support(min(tails))
    with single_threaded():
        function = OverAllRows.of(model, weights)
        for tail in tails:
            function.check_reach(tail)
        found, method = bands.TailLimits(model, function, len(tails), options, clusters).at(np.array(tails))
    return bands.user_band(model, found, options, method)


def _tails(year: Year, period: Any) -> list[float]:
    if not (tails := [year.tail(years) for years in np.ma.ravel(period).tolist()]):
        raise ValueError("period is empty; pass one or more numbers of years.")
    return tails


def _at_points(
    model: Model, points: Array, tails: list[float], options: BandOptions, clusters: Clusters | None
) -> list[Band]:
    return bands.at_levels(
        model, points, [model.target(model.response.level(tail)) for tail in tails], options, clusters
    )


def _joined(found: list[Band], join: Any) -> Band:
    arrays: dict[str, Any] = {name: join([getattr(band, name) for band in found]) for name in BAND_ARRAYS}
    return replace(found[0], **arrays)
