"""Between periods in years and the tail probability of one row: for single observations, or for events."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from xqcvx._messages import PER_YEAR, Message
from xqcvx._types import Array
from xqcvx.data.calendar import PER_YEAR_TOLERANCE, Calendar
from xqcvx.data.checks import check_choice, check_positive
from xqcvx.data.ties import untie
from xqcvx.exceptions import DataWarning, DependenceWarning, warn
from xqcvx.fitted.model import FittedModel
from xqcvx.inference.clustering import Clusters, cluster_tails, measure_clusters, sorted_by_response
from xqcvx.inference.linearised import Target
from xqcvx.models.base import ExtrapolatingFit

Model = FittedModel[ExtrapolatingFit]
_CLEARLY_CLUSTERED = 0.7


@dataclass(frozen=True)
class Year:
    """A year of `count` rows. If `events` count, the rows are the maxima of blocks, or else come in `clusters`."""

    count: float
    events: bool = False
    clusters: Clusters | None = None

    @classmethod
    def of(cls, model: Model, calendar: Calendar | None, per_year: float | None, events: Any) -> "Year":
        check_choice(events, "events", (True, False, np.True_, np.False_))
        if blocks := model.fit.blocks_a_year:
            if per_year is not None and check_positive(per_year, "per_year") != blocks:
                warn(
                    f"per_year is {per_year:g}, but the model was fitted to {blocks:g} block(s) a year. It counts "
                    "maxima, and not the observations behind them; leave it out unless a year has that many.",
                    DataWarning,
                )
            return cls(per_year or blocks, bool(events))
        if per_year is None and calendar is None:
            model.fit.rows_for("Unless you pass per_year, a period in years")
        return cls(
            observations_a_year(calendar, per_year), bool(events), _clusters(model, calendar) if events else None
        )

    def tail(self, period: Any) -> float:
        count = check_positive(period, "period") * self.count
        if self.events and period <= 1:
            raise ValueError(f"No level is passed by the annual maximum once in {period:g} years; ask for over 1.")
        if not 1 < count < 1e14:
            name = Message("period * per_year", "--return-period times --per-year")
            raise ValueError(
                name + f" is {count:g} observations or blocks, and must be over 1 and under 1e14. Ask for a period of "
                f"over {1 / self.count:.3g} year(s)."
            )
        if not self.events:
            return 1 / count
        rate = -np.log1p(-1 / period) / self.count
        if not self.clusters:
            return float(-np.expm1(-rate))
        tail = rate
        for _ in range(20):
            if (tail := rate / self.clusters.at(min(tail, 0.5))[0]) >= 1:
                raise ValueError(
                    f"The record has too few events a year for a period of {period:g}; ask for a longer one."
                )
        return float(tail)

    def log_error(self, tail: float) -> float:
        """The standard error that the size of a cluster lends the logarithm of a rate."""
        return self.clusters.at(min(max(tail, 1e-300), 0.5))[1] if self.clusters else 0.0

    def periods(self, tails: Array) -> Array:
        with np.errstate(divide="ignore"):
            if not self.events:
                return 1 / (tails * self.count)
            if not self.clusters:
                return -1 / np.expm1(self.count * np.log1p(-tails))
            index = np.array([self.clusters.at(tail)[0] for tail in np.clip(tails, 1e-300, 0.5)])
            return -1 / np.expm1(-self.count * index * tails)


def _clusters(model: Model, calendar: Calendar | None) -> Clusters:
    sample = model.fit.rows_for("A period of events")
    if calendar is None and sorted_by_response(sample):
        raise ValueError(
            "The rows are in order of y, which hides their events; fit them in order of time, or pass dates."
        )
    if calendar and len(np.unique(calendar.days)) < 0.98 * len(sample):
        raise ValueError("The dates repeat, so the rows are no single series of events; fit each place on its own.")
    order = np.argsort(calendar.days, kind="stable") if calendar else slice(None)
    untied = untie(sample.response, sample.points).response
    curves = (
        model.values(sample.points, Target("quantile", np.full(len(sample), p))) for p in cluster_tails(len(sample))
    )
    if not (clusters := measure_clusters(*((untied > curve + 1e-7)[order] for curve in curves))):
        raise ValueError("Too few rows reach the tail to show how they cluster; use the level for single observations.")
    if clusters.extremal_index < _CLEARLY_CLUSTERED and sample.groups is None:
        remedy = Message(
            "Fit with groups that keep each event together.", "Keep each event together with --block ROWS."
        )
        warn(
            "The exceedances cluster and the fit had no groups, so this interval is too narrow. " + remedy,
            DependenceWarning,
        )
    return clusters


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
