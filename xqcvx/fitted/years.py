"""Between periods in years and the tail probability of one row: for single observations, or for events."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xqcvx._messages import Message
from xqcvx._types import Array
from xqcvx.data.arrays import refuse_missing
from xqcvx.data.checks import check_flag, check_positive
from xqcvx.data.dates import local_days
from xqcvx.data.record import Record
from xqcvx.data.ties import untie
from xqcvx.exceptions import DependenceWarning, warn
from xqcvx.fitted.model import FittedModel
from xqcvx.inference.clustering import Clusters, cluster_tails, measure_clusters, sorted_by_response
from xqcvx.inference.linearised import Target
from xqcvx.models.base import ExtrapolatingFit

Model = FittedModel[ExtrapolatingFit]
_CLEARLY_CLUSTERED = 0.7
_SINGLE_EVENTS = Clusters(tail=0.5, extremal_index=1.0, error=0.0)  # each peak is an event of its own


@dataclass(frozen=True)
class Year:
    """A year of `count` rows, and the sentence that says what that number `rests_on`.

    If `events` count, the rows are the maxima of blocks, or else come in `clusters`.
    """

    count: float
    rests_on: str
    events: bool = False
    clusters: Clusters | None = None

    @classmethod
    def of(cls, model: Model, record: Record, per_year: float | None, events: Any) -> "Year":
        events = check_flag(events, "events")
        if per_year is None and not record.doubt and record.per_year is None:
            model.fit.rows_for("Unless you pass per_year, a period in years")
        record, clusters = record.settled(per_year), None
        if events and record.kind != "maxima":
            clusters = _SINGLE_EVENTS if record.kind == "peaks" else _clusters(model, record)
        assert record.per_year is not None
        return cls(record.per_year, record.statement(model.response.is_mirrored), events, clusters)

    def tail(self, period: Any) -> float:
        """Return the probability with which one row passes the level of this period."""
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
            if (tail := rate / self.clusters.at(tail)[0]) >= 1:
                raise ValueError(
                    f"The record has too few events a year for a period of {period:g}; ask for a longer one."
                )
        return float(tail)

    def periods(self, tails: Array) -> Array:
        """Return the period of the level that one row passes with each probability. This inverts `tail`."""
        with np.errstate(divide="ignore"):
            if not self.events:
                return 1 / (tails * self.count)
            if not self.clusters:
                return -1 / np.expm1(self.count * np.log1p(-tails))
            return -1 / np.expm1(-self.count * self.clusters.at(tails)[0] * tails)


def _clusters(model: Model, record: Record) -> Clusters:
    """Measure how the exceedances of one series cluster in time."""
    sample = model.fit.rows_for("A period of events")
    if record.days is None and sorted_by_response(sample.response, sample.points):
        raise ValueError(
            "The rows are in order of y, which hides their events; fit them in order of time, or pass dates."
        )
    if record.repeats_dates:
        raise ValueError("The dates repeat, so the rows are no single series of events; fit each place on its own.")
    order = record.time_order(len(sample))
    points = sample.points[order]
    untied = untie(sample.response[order], points).response
    curves = (model.values(points, Target("quantile", np.full(len(sample), p))) for p in cluster_tails(len(sample)))
    if not (clusters := measure_clusters(*(untied > curve + 1e-7 for curve in curves))):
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


def record_with(model: Model, dates: Any) -> Record:
    """Return the model's record, or the one that these dates give its rows. Maxima and peaks keep their own rate."""
    if dates is None:
        return model.record
    days, sample = local_days(dates), model.fit.rows_for("A record from other dates")
    refuse_missing(np.isnan(days), "dates", "missing (NaT or masked)")
    if len(days) != len(sample):
        raise ValueError(
            f"dates has {len(days):,} values; pass one for each of the {len(sample):,} rows of positive weight."
        )
    if model.record.days is not None and np.array_equal(days, model.record.days):
        return model.record
    dated = Record.of_observations(days, sample.response, has_covariates=model.schema.has_covariates)
    return dated if model.record.kind == "observations" else replace(model.record, days=days, regular=dated.regular)


def yearly_weights(model: Model, record: Record) -> Array:
    """Return each training row's weight in a typical year."""
    return model.fit.rows_for("The overall return level").weights * record.weights
