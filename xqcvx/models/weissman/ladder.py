"""Quantile curves on a ladder of levels, and their Hill index."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from xqcvx._messages import TABLE, K, python_only
from xqcvx._runtime import cached_property, parallel_map
from xqcvx._types import Array
from xqcvx.data.sample import Sample, representative
from xqcvx.inference import hill
from xqcvx.models.posed import Amended, amended_curves
from xqcvx.smoothing.quantile_curve import QuantileCurve, solve_curves, undersmoothed
from xqcvx.smoothing.selection import Rule, fit_curve
from xqcvx.smoothing.tuning import Method

MAX_RUNGS = 5000


@dataclass(frozen=True)
class Ladder:
    """`rungs` run from the highest level tau_1 down to tau_k; `base` is the curve at tau_I.

    Heights are measured from the `centre` curve if there is one, and else from `origin`, the
    standardised position of y = 0. `amended` is what a refit added to the problems of the `stated` curves.
    """

    rungs: tuple[QuantileCurve, ...]
    base: QuantileCurve
    centre: QuantileCurve | None
    origin: float
    normalise: bool
    rearrange: bool
    amended: Amended | None = None

    @cached_property
    def tails(self) -> Array:
        return 1 - np.array([rung.level for rung in self.rungs])

    @cached_property
    def _coefficients(self) -> Array:
        return self.base.design.transform @ np.array([rung.theta for rung in self.rungs]).T

    @property
    def curves(self) -> list[QuantileCurve]:
        """The rungs, then the base, then the centre if there is one."""
        return [*self.rungs, self.base, *([self.centre] if self.centre else [])]

    @property
    def base_is_lowest_rung(self) -> bool:
        return self.base.level == self.rungs[-1].level

    @property
    def stated(self) -> list[QuantileCurve]:
        """The rungs, and then the base if it is none of them."""
        is_rung = any(rung.level == self.base.level for rung in self.rungs)
        return [*self.rungs, *([] if is_rung else [self.base])]

    def with_stated(self, curves: Sequence[QuantileCurve], amended: Amended | None = None) -> "Ladder":
        base = next(curve for curve in curves if curve.level == self.base.level)
        return replace(self, rungs=tuple(curves[: len(self.rungs)]), base=base, amended=amended)

    @property
    def pareto_share(self) -> float:
        """The share of the true index that `hill_index` returns on an exact Pareto tail."""
        return 1.0 if self.normalise else hill.pareto_factor(self.tails)

    def heights(self, points: Array) -> tuple[Array, Array, Array]:
        """The centre, the rungs above it (points by levels), and the base above it."""
        rows = self.base.design.rows(points)
        centre = self.centre.at(rows) if self.centre else np.full(len(points), self.origin)
        rungs = rows @ self._coefficients - centre[:, None]
        if self.rearrange:
            rungs = np.sort(rungs, axis=1)[:, ::-1]
        return centre, rungs, rungs[:, -1] if self.base_is_lowest_rung else self.base.at(rows) - centre

    def hill_index(self, rungs: Array) -> Array:
        index = hill.positive_log(rungs) @ hill.hill_weights(len(self.rungs))
        return index / hill.pareto_factor(self.tails) if self.normalise else index

    def pooled_index(self, sample: Sample) -> tuple[float, float]:
        """The mean of the local index where it is defined, and the share of x where it is not."""
        points, shares = pooling_points(sample)
        chunks = np.array_split(points, len(points) // 1000 + 1)
        index, undefined = hill.pool(np.concatenate([self.hill_index(self.heights(c)[1]) for c in chunks]), shares)
        return float(index), float(undefined)

    def index_path(self, sample: Sample) -> tuple[Array, Array, Array]:
        """For k = 2, 3, ...: the pooled index as printed, normalised, and the share of x left out."""
        points, shares = pooling_points(sample)
        index, undefined = hill.pool(hill.running_index(hill.positive_log(self.heights(points)[1])), shares)
        return index, index / hill.running_index(-np.log(self.tails)[None])[0], undefined

    def refitted(self, sample: Sample, method: Method) -> "Ladder":
        """The same levels on other data, undersmoothed."""
        factor, solver = method.tuning.undersmoothing, method.solver
        centre = undersmoothed(self.centre, sample, factor, solver) if self.centre else None
        if self.amended:
            curves = [replace(curve, lams=curve.lams * factor) for curve in self.stated]
            solved = amended_curves(sample, curves, self.amended.amendment, solver)
            return replace(self.with_stated(*solved), centre=centre)
        levels, lams = [rung.level for rung in self.rungs], [rung.lams * factor for rung in self.rungs]
        rungs = solve_curves(sample, levels, lams, solver, None)
        base = rungs[-1] if self.base_is_lowest_rung else undersmoothed(self.base, sample, factor, solver)
        return replace(self, rungs=rungs, base=base, centre=centre)


def pooling_points(sample: Sample) -> tuple[Array, Array]:
    return representative(sample.points, sample.weights, hill.MOST_POOLED_POINTS)


def checked_tails(n: int, k: int, offset: int, centred: bool) -> Array:
    if k > MAX_RUNGS:
        raise ValueError(K + f" is {k:,} and the limit is {MAX_RUNGS:,}; lower it.")
    needed = (k + offset) * (2 if centred else 1)
    if needed > n:
        raise ValueError(
            TABLE + f" has too few rows for the ladder: k={k} and offset={offset} need {needed} rows"
            f"{' to stay above the median' if centred else ''}, and there are {n}. Lower "
            + (K + python_only(" or offset") + ", or add data.")
        )
    return hill.ladder_tails(n, k, offset)


def fit_rungs(
    sample: Sample, tails: Array, rule: Rule, anchor: QuantileCurve, n_jobs: int | None
) -> tuple[QuantileCurve, ...]:
    """Curves at the levels 1 - tails, given the one that `rule` chose at the foot of the ladder.

    GACV and cross-validation choose afresh at every level, as the paper does. A handful of
    exceedances cannot choose a lambda well, so "auto" carries the anchor's upwards.
    """
    levels, power = (1 - tails).tolist(), rule.method.tuning.ladder_lam_power
    if rule.name != "auto" and anchor.criterion != "fixed":
        return tuple(parallel_map(lambda level: fit_curve(sample, level, rule), levels, n_jobs, "ladder"))
    factors = [((1 - level) / (1 - anchor.level)) ** power for level in levels]
    lams = [anchor.lams * np.where(np.isnan(rule.lams), factor, 1.0) for factor in factors]
    return solve_curves(sample, levels, lams, rule.method.solver, n_jobs)
