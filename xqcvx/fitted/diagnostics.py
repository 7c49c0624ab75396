"""The numbers behind the diagnostic plots, and what they find wrong.

All limits treat the fitted curves as known. The fit has seen the rows, so they err on the wide side.
"""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

from xqcvx._messages import text_of
from xqcvx._progress import working
from xqcvx._runtime import single_threaded
from xqcvx._types import Array
from xqcvx.basis.margins import Levels
from xqcvx.data.sample import Sample
from xqcvx.data.ties import untie
from xqcvx.exceptions import SparseTailWarning
from xqcvx.fitted.bands import BandOptions
from xqcvx.fitted.model import clustering_in_time
from xqcvx.fitted.return_levels import overall_quantiles
from xqcvx.fitted.tail_functions import exceedance_logits
from xqcvx.fitted.years import Model, Year, record_with, yearly_weights
from xqcvx.inference.linearised import Target

_MOST_EXCESSES = 5000
_BLOCKS = 100
_MOST_BINS, _EXPECTED_IN_BIN = 12, 10
_RETURN_PERIODS, _RECORD_LENGTHS = 9, 5


@dataclass(frozen=True)
class Excesses:
    """The rows beyond the curve of tail probability `tail`, most extreme first.

    `sizes` is log(tail / the model's probability of passing the row's y), standard exponential if the model
    is right, and NaN for a row at a cap. `usable` marks the rows at which the curve can be judged.
    """

    sample: Sample
    tail: float
    level: float
    usable: Array
    rows: Array
    sizes: Array
    groups: Array | None
    dependence: str

    @property
    def left_out(self) -> int:
        return int(np.count_nonzero(~self.usable))

    @property
    def unequal_weights(self) -> float:
        """The factor by which the weights alone raise the variance of a share."""
        weights = self.sample.weights[self.usable]
        return float(np.mean(weights**2) / weights.mean() ** 2) if len(weights) else 1.0

    def inflation(self, count: Any) -> Array:
        """The variance of the share of rows among the `count` most extreme, over that of independent rows."""
        weights = self.sample.weights * self.usable
        if self.groups is None or len(self.rows) == 0:
            return np.full(np.shape(count), self.unequal_weights)
        sizes = np.bincount(self.groups, weights)
        counts = np.unique(np.geomspace(1, len(self.rows), 25).round().astype(int))
        ratios = []
        for top in (self.rows[:j] for j in counts):
            totals = np.bincount(self.groups[top], weights[top], len(sizes))
            spread = np.sum((totals - totals.sum() * sizes / sizes.sum()) ** 2) * len(sizes) / (len(sizes) - 1)
            ratios.append(max(spread / np.sum(weights[top] ** 2), 1.0))
        return self.unequal_weights * np.interp(np.log(np.maximum(count, 1)), np.log(counts), ratios)


def excesses(model: Model, whole: bool = False) -> Excesses:
    """Of where the modelled tail begins. With `whole`, a model of maxima has all its rows judged."""
    sample = model.fit.rows_for("Each diagnostic")
    tail = min(1 - 1e-12 if whole and model.fit.blocks_a_year else model.fit.base_tail, _MOST_EXCESSES / len(sample))
    untied = untie(sample.response, sample.points)
    with single_threaded(), working("diagnostics"):
        curve = model.values(sample.points, Target("quantile", np.full(len(sample), tail)))
        # The model of maxima has no point mass, so values heaped on round numbers are judged like the rest.
        lowest = -np.inf if model.fit.blocks_a_year else max(untied.floor, untied.mass) + 1e-4
        usable = (curve > lowest) & (curve < untied.ceiling)
        usable &= model.fit.has_tail(sample.points)
        rows = np.flatnonzero(usable & (untied.response > curve + 1e-7))
        capped = sample.response[rows] >= untied.ceiling
        sizes = np.full(len(rows), np.nan)
        if len(free := rows[~capped]):
            logits = exceedance_logits(model.fit, sample.points[free], untied.response[free], model.tail)
            sizes[~capped] = np.maximum(np.log(tail) - special.log_expit(-logits), 0.0)
        groups, dependence = _dependence(model)
    order = np.argsort(-np.where(capped, np.inf, sizes), kind="stable")
    return Excesses(sample, tail, model.response.level(tail), usable, rows[order], sizes[order], groups, dependence)


def _dependence(model: Model) -> tuple[Array | None, str]:
    fit = model.fit
    if fit.sample.groups is not None:
        return fit.sample.groups, "Limits allow for dependence within groups."
    if clustering_in_time(fit, model.record) is None:
        return None, "Limits assume independent rows."
    size = max(len(fit.sample) // _BLOCKS, 5)
    place_in_time = np.argsort(model.record.time_order(len(fit.sample)))
    return place_in_time // size, f"Exceedances cluster, so limits use blocks of {size:,} rows."


def qq(excesses: Excesses, confidence: float = 0.95) -> pd.DataFrame:
    """Each excess against its exponential quantile, with the order statistic's limits and two-sided p-value."""
    weights, count = excesses.sample.weights[excesses.rows], len(excesses.rows)
    ranks = np.cumsum(weights) / (weights.mean() if count else 1.0)
    ranks = np.maximum(ranks + 0.5 - 0.5 * np.diff(ranks, prepend=0.0), 1.0)
    inflation = excesses.inflation(ranks)
    law = stats.beta(np.maximum(ranks / inflation, 1.0), (count + 1 - ranks) / ranks * np.maximum(ranks / inflation, 1))
    passed = np.exp(-excesses.sizes)
    table = pd.DataFrame(
        {
            "rank": np.arange(1, count + 1),
            "expected": -np.log(ranks / (count + 1)),
            "observed": excesses.sizes,
            "lower": -np.log(law.ppf((1 + confidence) / 2)),
            "upper": -np.log(law.ppf((1 - confidence) / 2)),
            "p_value": 2 * np.minimum(law.cdf(passed), law.sf(passed)),
        }
    )
    return table[table["observed"].notna()]


def rates(excesses: Excesses, margin: int, confidence: float = 0.95) -> pd.DataFrame:
    """The share of rows beyond the curve at each level of a factor, or in equally filled bins along a margin.

    `first`, `middle` and `last` place the bin, in the units of `Margin.to_unit`.
    """
    sample, tail = excesses.sample, excesses.tail
    beyond = np.zeros(len(sample))
    beyond[excesses.rows] = 1.0
    frame = pd.DataFrame({"unit": sample.points[:, margin], "weight": sample.weights, "hit": sample.weights * beyond})
    frame = frame[excesses.usable]
    bins = frame["unit"]
    if not isinstance(sample.design.margins[margin], Levels) and len(frame):
        count = int(np.clip(len(frame) * tail / _EXPECTED_IN_BIN, 2, _MOST_BINS))
        bins = np.floor((frame["unit"].rank() - 0.5) / len(frame) * count)
    frame = frame.assign(bin=bins)
    table = frame.groupby("bin").agg(
        first=("unit", "min"),
        middle=("unit", "median"),
        last=("unit", "max"),
        rows=("unit", "size"),
        hit=("hit", "sum"),
        weight=("weight", "sum"),
    )
    rate = (table.pop("hit") / table.pop("weight")).to_numpy()
    trials = np.ceil(table["rows"].to_numpy() / _inflation_in_bins(frame, excesses))
    law, hits = stats.binom(trials, tail), rate * trials
    return table.reset_index(drop=True).assign(
        rate=rate,
        lower=law.ppf((1 - confidence) / 2) / trials,
        upper=law.ppf((1 + confidence) / 2) / trials,
        p_value=np.minimum(2 * np.minimum(law.cdf(np.ceil(hits - 1e-9)), law.sf(np.floor(hits + 1e-9) - 1)), 1.0),
    )


def _inflation_in_bins(frame: pd.DataFrame, excesses: Excesses) -> float:
    """A run of exceedances may spread over several bins, so only the part within one counts."""
    unequal = excesses.unequal_weights
    if excesses.groups is None or not frame["hit"].any():
        return unequal
    totals = frame.groupby("bin")[["hit", "weight"]].transform("sum")
    residuals = frame["hit"] - frame["weight"] * totals["hit"] / totals["weight"]
    cells = residuals.groupby([frame["bin"], excesses.groups[excesses.usable]]).sum()
    freedom = max(1 - frame["bin"].nunique() / len(cells), 0.5)
    return unequal * max(float((cells**2).sum() / freedom / max((residuals**2).sum(), 1e-300)), 1.0)


def index_stability(model: Model, confidence: float = 0.95, most: int | None = None) -> pd.DataFrame:
    """The index from more and more rows, with approximate intervals that leave out its bias."""
    with single_threaded(), working("diagnostics"):
        table = model.table(model.fit.index_path(excesses(model).inflation, most))
    reach = special.ndtri((1 + confidence) / 2) * table["std_error"]
    return table.assign(lower=table["tail_index"] - reach, upper=table["tail_index"] + reach)


@dataclass(frozen=True)
class ReturnLevels:
    """Periods are in years, or in observations if `per_year` is None. `failure` says why `fitted` is empty.

    `rests_on` says where `per_year` came from.
    """

    fitted: pd.DataFrame
    observed: pd.DataFrame
    per_year: float | None
    rests_on: str
    failure: str = ""


def return_levels(
    model: Model,
    confidence: float = 0.95,
    per_year: float | None = None,
    dates: Any = None,
    longest: float = 0.0,
    method: str = "plugin",
) -> ReturnLevels:
    """The overall return level out to a few record lengths or the `longest` period, and the record's own levels."""
    sample, record = model.fit.rows_for("Each diagnostic"), record_with(model, dates)
    in_years = per_year is not None or record.per_year is not None
    year, weights = (
        Year.of(model, record, per_year, False) if in_years else Year(1.0, ""),
        yearly_weights(model, record),
    )
    count = year.count
    largest = min(
        1 - 0.5 / len(sample) if model.fit.blocks_a_year else model.fit.base_tail / 2, _MOST_EXCESSES / len(sample)
    )
    order = np.argsort(-sample.response, kind="stable")
    shares = (np.cumsum(weights[order]) - weights[order] / 2) / weights.sum()
    shown = shares <= largest
    observed = pd.DataFrame(
        {"period": 1 / (shares[shown] * count), "level": model.response.to_user(sample.response[order[shown]])}
    )
    # Even steps of a Gumbel variable, which crowd where the curve bends, just above one block.
    steps = -np.log(-np.log1p(-np.array([largest, 1 / max(_RECORD_LENGTHS * len(sample), longest * count)])))
    n_periods = _RETURN_PERIODS * (1 if model.schema.has_covariates else 5) + 6 * bool(model.fit.blocks_a_year)
    periods = -1 / np.expm1(-np.exp(-np.linspace(steps[0], steps[1], n_periods))) / count
    try:
        with warnings.catch_warnings():
            # These periods are ours, not the user's.
            warnings.simplefilter("ignore", SparseTailWarning)
            options = BandOptions(confidence, method=method)
            band = overall_quantiles(model, (1 / (periods * count)).tolist(), weights, options)
    except ValueError as error:
        return ReturnLevels(pd.DataFrame(), observed, count if in_years else None, year.rests_on, text_of(error))
    return ReturnLevels(band.to_frame().assign(period=periods), observed, count if in_years else None, year.rests_on)
