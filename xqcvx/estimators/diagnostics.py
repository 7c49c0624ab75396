"""The numbers behind the diagnostic plots, and what they find wrong.

All limits treat the fitted curves as known. The fit has seen the rows, so they err on the wide side.
"""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special, stats

from xqcvx._runtime import single_threaded
from xqcvx._types import Array
from xqcvx.estimators.extrapolating import ExtrapolatingEstimator
from xqcvx.estimators.probabilities import exceedance_logits
from xqcvx.estimators.return_levels import is_regular, typical_year
from xqcvx.exceptions import SparseTailWarning
from xqcvx.inference.clustering import clustering
from xqcvx.inference.hurdle import fit_tail
from xqcvx.inference.index_test import constant_index_test
from xqcvx.inference.linearised import Target
from xqcvx.smoothing.sample import Sample
from xqcvx.tails.ties import untie

if TYPE_CHECKING:
    from xqcvx.estimators.tail import TailSpline
    from xqcvx.estimators.weissman import WeissmanSpline

_MOST_EXCESSES = 5000
_BLOCKS = 100
_MOST_BINS, _EXPECTED_IN_BIN = 12, 10
_RETURN_PERIODS, _RECORD_LENGTHS = 9, 5

# A finding must be both unlikely by chance and large enough to matter.
_P_VALUE = 0.01
_QQ_P_VALUE = 0.001  # stricter, as every rank is looked at
_DRIFT_SCORE = 3.0
_LEAST_MISFIT = np.log(1.3)  # in observed over expected frequency
_LEAST_DRIFT = 0.05
_FEWEST_RUNGS, _FEWEST_ROWS = 10, 100
_FAILURES = (ArithmeticError, RuntimeError, ValueError)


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


def excesses(model: ExtrapolatingEstimator) -> Excesses:
    state = model._fitted
    sample = state.fit.sample
    tail = min(_base_tail(model), _MOST_EXCESSES / len(sample))
    untied = untie(sample.response, sample.points)
    with single_threaded():
        curve = model._values(sample.points, Target("quantile", np.full(len(sample), tail)))
        usable = (curve > max(untied.floor, untied.mass) + 1e-4) & (curve < untied.ceiling)
        rows = np.flatnonzero(usable & (untied.response > curve + 1e-7))
        capped = sample.response[rows] >= untied.ceiling
        sizes = np.full(len(rows), np.nan)
        if not capped.all():
            logits = exceedance_logits(model, state.fit, sample.points[rows[~capped]], untied.response[rows[~capped]])
            sizes[~capped] = np.maximum(np.log(tail) - special.log_expit(-logits), 0.0)
        groups, dependence = _dependence(model)
    order = np.argsort(-np.where(capped, np.inf, sizes), kind="stable")
    level = tail if state.units.scale < 0 else 1 - tail
    return Excesses(sample, tail, level, usable, rows[order], sizes[order], groups, dependence)


def _base_tail(model: Any) -> float:
    """Where the modelled tail begins, to two digits for TailSpline's average of thresholds."""
    if hasattr(model, "levels_"):
        return float(model._ladder.tails[-1])
    table = model.thresholds_
    tails = np.minimum(table["level"], 1 - table["level"])
    return float(f"{np.exp(table['weight'] @ np.log(tails)):.2g}")


def _dependence(model: ExtrapolatingEstimator) -> tuple[Array | None, str]:
    fit = model._fitted.fit
    if fit.sample.groups is not None:
        return fit.sample.groups, "Limits allow for dependence within groups."
    if clustering(fit.sample, model._exceedances(fit)) is None:
        return None, "Limits assume independent rows."
    size = max(len(fit.sample) // _BLOCKS, 5)
    return np.arange(len(fit.sample)) // size, f"Exceedances cluster, so limits use blocks of {size:,} rows."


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


def rates(excesses: Excesses, term: int, confidence: float = 0.95) -> pd.DataFrame:
    """The share of rows beyond the curve at each level of a factor, or in equally filled bins along a term.

    `first`, `middle` and `last` place the bin, in the units of `Block.to_unit`.
    """
    sample, tail = excesses.sample, excesses.tail
    beyond = np.zeros(len(sample))
    beyond[excesses.rows] = 1.0
    frame = pd.DataFrame({"unit": sample.points[:, term], "weight": sample.weights, "hit": sample.weights * beyond})
    frame = frame[excesses.usable]
    bins = frame["unit"]
    if sample.design.blocks[term].levels is None and len(frame):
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


def pareto_error(index: Any, count: Any, excesses: Excesses) -> Array:
    """The large-sample standard error of a generalized Pareto index from `count` excesses."""
    return (1 + np.maximum(index, -0.5)) * np.sqrt(excesses.inflation(count) / np.maximum(count, 1))


def hill_error(index: Any, k: Any, excesses: Excesses) -> Array:
    return np.abs(index) * np.sqrt(excesses.inflation(k) / (k - 1))


def index_over_thresholds(model: "TailSpline", confidence: float = 0.95) -> pd.DataFrame:
    """`thresholds_` with approximate intervals for the index."""
    table = model.thresholds_
    return _with_limits(table, pareto_error(table["tail_index"], table["exceedances"], excesses(model)), confidence)


def index_over_k(model: "WeissmanSpline", confidence: float = 0.95, max_k: int | None = None) -> pd.DataFrame:
    """`index_path` with approximate intervals, which leave out the index's bias."""
    table = model.index_path(max_k)
    return _with_limits(table, hill_error(table["tail_index"], table["k"], excesses(model)), confidence)


def _with_limits(table: pd.DataFrame, error: Array, confidence: float) -> pd.DataFrame:
    reach = special.ndtri((1 + confidence) / 2) * error
    return table.assign(std_error=error, lower=table["tail_index"] - reach, upper=table["tail_index"] + reach)


@dataclass(frozen=True)
class ReturnLevels:
    """Periods are in years, or in observations if `per_year` is None. `failure` says why `fitted` is empty."""

    fitted: pd.DataFrame
    observed: pd.DataFrame
    per_year: float | None
    failure: str = ""


def return_levels(
    model: ExtrapolatingEstimator, confidence: float = 0.95, per_year: float | None = None, dates: Any = None
) -> ReturnLevels:
    """The overall return level out to a few record lengths, and the levels that the record itself shows."""
    state = model._fitted
    sample = state.fit.sample
    in_years = per_year is not None or dates is not None or (state.days is not None and is_regular(state.days))
    count, weights = typical_year(state, per_year if in_years else 1.0, dates)
    if not 0 < count < np.inf:
        raise ValueError(f"per_year must be a positive number, not {per_year!r}.")
    largest = min(_base_tail(model) / 2, _MOST_EXCESSES / len(sample))
    order = np.argsort(-sample.response, kind="stable")
    shares = (np.cumsum(weights[order]) - weights[order] / 2) / weights.sum()
    shown = shares <= largest
    observed = pd.DataFrame(
        {"period": 1 / (shares[shown] * count), "level": state.units.to_user(sample.response[order[shown]])}
    )
    periods = np.geomspace(1 / largest, _RECORD_LENGTHS * len(sample), _RETURN_PERIODS) / count
    try:
        with warnings.catch_warnings():
            # These periods are ours, not the user's.
            warnings.simplefilter("ignore", SparseTailWarning)
            band = model.overall_return_level(periods, per_year=count, dates=dates, confidence=confidence)
    except ValueError as error:
        return ReturnLevels(pd.DataFrame(), observed, count if in_years else None, str(error))
    return ReturnLevels(band.to_frame().assign(period=periods), observed, count if in_years else None)


def findings(model: ExtrapolatingEstimator) -> list[str]:
    """What looks wrong with the fit, in plain words. A check that cannot be run says so and does not raise."""
    found: list[str] = []
    with single_threaded():
        try:
            beyond = excesses(model)
        except _FAILURES as error:
            return [f"The tail could not be checked: {error}"]
        for name, check in (
            ("the tail's shape", _shape_findings),
            ("the exceedance rates", _rate_findings),
            ("the index's stability", _drift_findings),
            ("the assumptions on the index", _assumption_findings),
        ):
            try:
                found.extend(check(model, beyond))
            except _FAILURES as error:
                found.append(f"The check of {name} could not be run: {error}")
    return found


def _shape_findings(model: Any, beyond: Excesses) -> Iterator[str]:
    table = qq(beyond)
    table = table[(table["p_value"] < _QQ_P_VALUE) & ((table["observed"] - table["expected"]).abs() > _LEAST_MISFIT)]
    if table.empty:
        return
    worst = table.loc[table["p_value"].idxmin()]
    count, expected = int(worst["rank"]), len(beyond.rows) * np.exp(-worst["observed"])
    rows = "1 row lies" if count == 1 else f"{count:,} rows lie"
    if expected < 1e-6:
        detail = f"{rows} where the model allows almost none"
    else:
        number = f"{expected:,.0f}" if expected >= 10 else f"{expected:.2g}"
        detail = f"{rows} beyond a curve that about {number} should pass"
    if count > expected:
        yield (
            f"The fitted tail is too light (see the QQ plot): {detail}. Extreme quantiles may fall short. "
            "Check those rows, and whether a covariate is missing."
        )
    else:
        yield f"The fitted tail is too heavy (see the QQ plot): only {detail}. Extreme quantiles may overshoot."


def _rate_findings(model: Any, beyond: Excesses) -> Iterator[str]:
    blocks = beyond.sample.design.blocks
    for term, (block, covariate) in enumerate(zip(blocks, model._fitted.schema.covariates, strict=True)):
        table = rates(beyond, term)
        is_far = (table["rate"] / beyond.tail).clip(lower=1e-9).map(np.log).abs() > _LEAST_MISFIT
        table = table[is_far & (table["p_value"] < _P_VALUE / max(len(table) * len(blocks), 1))]
        if table.empty:
            continue
        worst = table.loc[table["p_value"].idxmin()]
        ends = covariate.decode(block.from_unit(np.array([worst["first"], worst["last"]])))
        if covariate.kind == "date":
            layout = {"year": "%d %b", "week": "%a %H:%M", "day": "%H:%M"}.get(str(block.term.period), "%Y-%m-%d")
            names = [pd.Timestamp(end).strftime(layout) for end in ends]
        else:
            names = [f"{end:.4g}" if covariate.kind == "number" else repr(end) for end in ends]
        yield (
            f"Exceedances are uneven along {block.label}: at {' to '.join(dict.fromkeys(names))}, "
            f"{worst['rate']:.2%} of rows pass the {beyond.level:.4g} curve, where {beyond.tail:.2%} should. "
            "The curve misses a feature there; allow it more flexibility, or add a covariate."
        )


def _drift_findings(model: Any, beyond: Excesses) -> Iterator[str]:
    """Compare the index in use with the one that rows further out give."""
    if hasattr(model, "levels_"):
        # The printed index depends on k even for an exact Pareto tail, so the normalised one is judged.
        counts, weights = np.array([model.k_, model.k_ // 4]), np.array([1.0, 0.0])
        if counts[1] < _FEWEST_RUNGS:
            return
        index = model._ladder.index_path()[1][counts - 2]
        errors = hill_error(index.max(), counts, beyond)
        names, name, remedy = [f"k = {k}" for k in counts], "normalised tail index", "a smaller k"
    else:
        table = model.thresholds_
        index, counts, weights = (table[column].to_numpy() for column in ("tail_index", "exceedances", "weight"))
        # The formula understates the error of a negative index from a few hundred excesses.
        errors = pareto_error(max(index.max(), 0.0), counts, beyond)
        names = [f"the {level:.4g} threshold" for level in table["level"]]
        name, remedy = "tail index", "a more extreme threshold"
    # Estimates from nested samples share the error of the larger sample.
    covariance, contrasts = np.minimum.outer(errors, errors) ** 2, np.eye(len(index)) - weights
    variances = np.maximum(np.diag(contrasts @ covariance @ contrasts.T), errors**2 / 4) + 1e-300
    drifts = np.abs(contrasts @ index)
    scores = np.where((drifts > _LEAST_DRIFT) & (counts < weights @ counts), drifts / np.sqrt(variances), 0.0)
    if scores[j := int(scores.argmax())] > _DRIFT_SCORE:
        yield (
            f"The {name} drifts, from {weights @ index:.2f} in the fit to {index[j]:.2f} at {names[j]}, so the "
            f"tail has not settled into one form and far quantiles may be biased. Compare a fit with {remedy}."
        )


def _assumption_findings(model: Any, beyond: Excesses) -> Iterator[str]:
    is_weissman, is_constant = hasattr(model, "levels_"), model.index in ("pooled", "constant")
    if not (is_weissman or is_constant) or len(beyond.sample) < _FEWEST_ROWS:
        return
    fit = fit_tail(beyond.sample, model._median_rule(), "single", False, None)
    if is_weissman:
        index = float(fit.evaluate(beyond.sample.points[:1], Target("index"))[0])
        error = float(pareto_error(index, fit.model.paretos[0].scale.certificate.n_above, beyond))
        hill = model._ladder.index_path()[1][-1]
        apart = hill - index > _DRIFT_SCORE * np.hypot(error, hill_error(hill, model.k_, beyond))
        if index < 2 * error and (apart or index < -_DRIFT_SCORE * error):
            yield (
                f"A heavy tail is doubtful: a generalized Pareto fit puts the index at {index:.2f} (standard error "
                f"{error:.2f}), while Weissman's formula needs it positive and uses {model.pooled_index_:.2f}. "
                "Far quantiles may overshoot; use TailSpline."
            )
    if not is_constant:
        return
    try:
        test = constant_index_test(fit.model)
    except ValueError:
        return  # too few excesses to be evidence of anything
    if test.p_value < _P_VALUE:
        yield (
            f"The tail index varies with x (p = {test.p_value:.1g}), but the model uses one index for all x. "
            f"Use {'TailSpline, or index=' + repr('local') if is_weissman else 'index=' + repr('smooth')}."
        )
