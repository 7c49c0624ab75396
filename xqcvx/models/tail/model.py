"""TailSpline's fitted model: a continuous part, and before it the chance of clearing a point mass such as a dry day."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from xqcvx._messages import PLUG_IN, Message, Note
from xqcvx._runtime import cached_property
from xqcvx._types import Array
from xqcvx.data.constant_regions import ConstantRegion, constants_at, varying_rows
from xqcvx.data.response import Response
from xqcvx.data.sample import Sample
from xqcvx.data.schema import Schema
from xqcvx.data.support import Support
from xqcvx.data.ties import Rounding
from xqcvx.exceptions import SparseTailWarning
from xqcvx.inference import stability
from xqcvx.inference.index_test import IndexTest
from xqcvx.inference.linearised import Linearised, Target
from xqcvx.inference.predictive import predictive_level
from xqcvx.inference.stability import Inflation, pareto_error
from xqcvx.models.base import ExtrapolatingFit, solver_facts
from xqcvx.models.posed import Amended
from xqcvx.models.quantile import QuantileFit
from xqcvx.models.tail.continuous import Continuous, Half
from xqcvx.models.tail.curves import TailCurves
from xqcvx.models.tail.errors import occurrence_loadings
from xqcvx.models.tail.fit import TailMethod, fit_tail
from xqcvx.models.tail.index_test import SingleTail
from xqcvx.models.tail.point_mass import PointMass
from xqcvx.models.tail.resampling import refitted_median
from xqcvx.models.tail.structure import missed_pairs
from xqcvx.models.tail.thresholds import beyond
from xqcvx.models.tail.tuning import SearchTuning
from xqcvx.problems.certificate import Certificate
from xqcvx.smoothing.learning import coordinate_edf
from xqcvx.smoothing.quantile_curve import QuantileCurve
from xqcvx.smoothing.tuning import SmoothingTuning

_LOG_STEP = 0.05
_SHARES = (np.arange(40) + 0.5) / 40


@dataclass(frozen=True)
class TailFit(ExtrapolatingFit):
    """`training` is the data as given; `continuous` models the rows above `floor` and outside the constant
    `regions`, with their ties undone. `limits` has the place of zero, if y is never negative.

    With a floor, a tail probability p becomes p / chance within the continuous part. `amended` has what refits
    added, by the name of the curve.
    """

    continuous: Continuous
    floor: PointMass | None
    ceiling: float
    rounding: Rounding | None
    regions: tuple[ConstantRegion, ...] = ()
    limits: tuple[float, float] = (-np.inf, np.inf)
    saved_mean_indices: Array | None = None
    amended: dict[str, Amended] = field(default_factory=dict)

    @classmethod
    def fit(
        cls, sample: Sample, how: TailMethod, tails: list[float] | None, limits: tuple[float, float], n_jobs: int | None
    ) -> "TailFit":
        regions, ties, floor, continuous, curves = fit_tail(sample, how, tails, n_jobs)
        rounding = Rounding.of(varying_rows(regions, sample).response[ties.cleared])
        return cls(sample, Continuous(Half(curves, how, continuous)), floor, ties.ceiling, rounding, regions, limits)

    @property
    def curves(self) -> TailCurves:
        return self.continuous.upper.curves

    @property
    def how(self) -> TailMethod:
        return self.continuous.upper.how

    @property
    def main_curve(self) -> QuantileCurve:
        return self.curves.median

    @property
    def tuning(self) -> SmoothingTuning:
        return self.how.rule.method.tuning

    @property
    def amendments(self) -> tuple[Amended, ...]:
        return tuple(self.amended.values())

    @property
    def _floor_value(self) -> float:
        return self.floor.value if self.floor else -np.inf

    @property
    def bounds(self) -> tuple[float, float]:
        constants = [region.value for region in self.regions]
        low, high = min([self._floor_value, *constants]), max([self.ceiling, *constants])
        return max(low, self.limits[0]), min(high, self.limits[1])

    @property
    def zero_of_product(self) -> float | None:
        return self.how.link.centre - 1 / self.how.link.rate if self.how.link.rate else None

    def has_tail(self, points: Array) -> Array:
        return np.isnan(constants_at(self.regions, points))

    @cached_property
    def varying(self) -> Sample:
        return varying_rows(self.regions, self.sample)

    @cached_property
    def cleared(self) -> Array:
        """Which training rows belong to the continuous part."""
        return self.has_tail(self.sample.points) & (self.sample.response > self._floor_value)

    def evaluate(self, points: Array, target: Target) -> Array:
        values = self._evaluate_varying(points, target)
        if not self.regions or target.kind == "index":
            return values
        constants = constants_at(self.regions, points)
        return np.where(np.isnan(constants), np.minimum(values, self.ceiling), constants)

    def linearise(self, points: Array, target: Target) -> Linearised:
        expansion = self._linearise_varying(points, target)
        if not self.regions or target.kind == "index":
            return expansion
        varies = self.has_tail(points)
        return Linearised(
            np.where(varies, expansion.estimate, constants_at(self.regions, points)),
            np.where(varies, expansion.bias, 0.0),
            np.where(varies[:, None], expansion.loadings, 0.0),
            np.where(varies, expansion.curvature, 0.0),
        )

    def predictive_values(self, points: Array, tail: float) -> Array:
        side, inside = (1.0 if tail <= 0.5 else -1.0), self.design.clamp(points)

        def own(tails: Array) -> Array:
            return tails if side > 0 else 1 - tails

        def quantile(at: Array, tails: Array) -> Array:
            if self.floor is None:
                return side * self.continuous.evaluate(at, Target("quantile", own(tails)))
            return side * self._conditional(at, "quantile", own(tails) / self.floor.chance(at))

        def expand(at: Array, tails: Array) -> Linearised:
            return self._linearise_uncapped(at, Target("quantile", own(tails), joint=False)).times(side)

        rarity, target = min(tail, 1 - tail), Target("quantile", tail)
        level = np.clip(side * predictive_level(quantile, expand, inside, rarity), *self.bounds)
        margin = level - np.clip(self._evaluate_uncapped(inside, target), *self.bounds)
        return np.clip(self.values(points, target) + margin * self.has_tail(points), *self.bounds)

    def support_notes(self, tail: float, support: Support) -> Iterator[Note]:
        yield from super().support_notes(tail, support)
        rows, rarity = sum(region.n_rows for region in self.regions), min(tail, 1 - tail)
        if 0 < rows * rarity < 3:
            yield Note(
                SparseTailWarning,
                f"The {rows:,} rows in which y is constant cannot rule out other values there that are as rare as "
                f"{rarity:.3g}. The curve and its band assume that there are none.",
            )

    def _evaluate_varying(self, points: Array, target: Target) -> Array:
        values = self._evaluate_uncapped(points, target)
        if (capped := self._meets_cap(points, target)).any():
            tail = target.at(capped).tail
            quantiles = [self.evaluate(points[capped], Target("quantile", tail * share)) for share in _SHARES]
            values[capped] = np.minimum(quantiles, self._cap).mean(axis=0)
        return values

    def _evaluate_uncapped(self, points: Array, target: Target) -> Array:
        if self.floor is None or target.kind == "index":
            return self.continuous.evaluate(points, target)
        share = target.tail / self.floor.chance(points)
        return np.maximum(self._conditional(points, target.kind, share), self.floor.value)

    def _conditional(self, points: Array, kind: str, share: Array) -> Array:
        """The answer when `share` of the continuous part lies beyond it. A share above one gives a
        quantile that falls on below the floor, so that a band can tell how far inside the mass it is.
        """
        inside, floor = share < 1, self._floor_value
        tail = np.where(inside | (kind == "shortfall"), share, 0.5).clip(max=1)
        height = np.maximum(self.continuous.evaluate(points, Target(kind, tail)) - floor, 0.0)
        return floor + height * np.where(inside, 1.0, 1 / share if kind == "shortfall" else -np.log2(share))

    def _linearise_varying(self, points: Array, target: Target) -> Linearised:
        if (capped := self._meets_cap(points, target)).all():
            return self._capped_mean(points, target.tail)
        expansion = self._linearise_uncapped(points, replace(target, joint=target.joint or bool(capped.any())))
        return (
            expansion.replaced(capped, self._capped_mean(points[capped], target.at(capped).tail))
            if capped.any()
            else expansion
        )

    def _linearise_uncapped(self, points: Array, target: Target) -> Linearised:
        if self.floor is None or target.kind == "index":
            return self.continuous.linearise(points, target)
        chance, shared = self.floor.chance(points), self.floor.shared_columns
        share = target.tail / chance
        given = self.continuous.linearise(
            points, Target(target.kind, np.where(share < 1, share, 0.5), target.joint or shared > 0)
        )
        lower, estimate, higher = (
            self._conditional(points, target.kind, share * np.exp(step)) for step in (_LOG_STEP, 0.0, -_LOG_STEP)
        )
        with np.errstate(invalid="ignore"):
            slope = (higher - lower) / (2 * _LOG_STEP) * (1 - chance)
        own = slope[:, None] * self._log_odds(points).loadings
        effect = np.where(share < 1, 1.0, 1 / share if target.kind == "shortfall" else 0.0)
        loadings = given.loadings * effect[:, None]
        own[:, :shared] += loadings[:, :shared]  # a wet spell can move both parts
        loadings = np.hstack([own, loadings[:, shared:]])
        return Linearised(estimate, given.bias * effect, loadings, given.curvature * (share < 1))

    @cached_property
    def floor_loadings(self) -> Array:
        assert self.floor is not None
        saved = self.floor.saved_loadings
        return occurrence_loadings(self.floor, self.varying) if saved is None else saved

    def floor_log_odds(self, points: Array) -> Linearised:
        floor, constants = self.bounds[0], constants_at(self.regions, points)
        certain, zeros = np.where(constants == floor, -np.inf, np.inf), np.zeros(len(points))
        if self._floor_value != floor:
            return Linearised(certain, zeros, zeros[:, None], zeros)
        odds = self._log_odds(points)
        return replace(odds, estimate=np.where(np.isnan(constants), odds.estimate, certain))

    def _log_odds(self, points: Array) -> Linearised:
        assert self.floor is not None
        curve, zeros = self.floor.occurrence, np.zeros(len(points))
        basis = curve.design.rows(points) @ curve.design.transform
        return Linearised(basis @ curve.theta, zeros, basis @ self.floor_loadings, zeros)

    @property
    def _cap(self) -> float:
        return min(self.ceiling, self.limits[1])

    def _meets_cap(self, points: Array, target: Target) -> Array:
        """Where a shortfall must allow for quantiles that stop. Zero is often too far out to matter."""
        if target.kind != "shortfall" or np.isinf(self.limits[1]) or np.isfinite(self.ceiling):
            return np.full(len(points), target.kind == "shortfall" and np.isfinite(self.ceiling))
        return self._evaluate_uncapped(points, Target("shortfall", target.tail * _SHARES[0])) > self._cap

    def _capped_mean(self, points: Array, tail: Array) -> Linearised:
        """Under a ceiling the shortfall is the mean of quantiles that stop there, which has no closed form."""
        parts = [self.linearise(points, Target("quantile", tail * share)) for share in _SHARES]
        free = [(part.estimate < self._cap) / len(parts) for part in parts]
        width = min(part.loadings.shape[1] for part in parts)
        return Linearised(
            self.evaluate(points, Target("shortfall", tail)),
            np.sum([weight * part.bias for weight, part in zip(free, parts, strict=True)], axis=0),
            np.sum([w[:, None] * part.loadings[:, :width] for w, part in zip(free, parts, strict=True)], axis=0),
            np.zeros(len(points)),
        )

    def unrounded(self, values: Array) -> Array:
        return self.rounding.cell_tops(values, self._floor_value, self.ceiling) if self.rounding else values

    def resampled(self, counts: Array, rng: np.random.Generator) -> Self:
        free = ("median", "occurrence", *["spread"] * (not self.how.link.rate))
        if tied := [name for name in self.amended if name not in free]:
            raise ValueError(
                f"The bootstrap cannot keep the refit of {tied[0]!r}, whose constraints were stated for the earlier "
                "curves as they are; use " + PLUG_IN + "."
            )
        method, continuous = self.how.rule.method, self.continuous.upper.sample.resampled(counts[self.cleared])
        median = refitted_median(self.curves, continuous, self.amended.get("median"), method)
        training = self.sample.resampled(counts)
        fit = replace(self, training=training, continuous=self.continuous.resampled(continuous, median, rng))
        return replace(
            fit, floor=self.floor and self.floor.refitted(fit.varying, self.amended.get("occurrence"), method)
        )

    @property
    def certificates(self) -> dict[str, Certificate]:
        """The index is not a convex problem, and has none."""
        named = {name: curve.certificate for name, curve in self.curves.by_name.items() if not name.startswith("index")}
        return named | ({"occurrence": self.floor.occurrence.certificate} if self.floor else {})

    def exceedances(self, member: int | None = None) -> Array:
        """Of a member's threshold; by default the middle one's."""
        curves, sample = self.curves, self.continuous.upper.sample
        threshold = curves.members[(len(curves.members) - 1) // 2 if member is None else member].threshold
        excess = curves.standardised(sample) - threshold.curve.at(sample.rows)
        marks = np.zeros(len(self.sample), dtype=bool)
        marks[self.cleared] = beyond(sample, excess, curves.mass)
        return marks

    @cached_property
    def mean_indices(self) -> Array:
        """Each member's, over the rows."""
        if self.saved_mean_indices is not None:
            return self.saved_mean_indices
        sample = self.continuous.upper.sample
        indices = self.curves.parameters(self.curves.predictors(sample.rows)).indices
        return np.average(indices, axis=1, weights=sample.weights)

    def threshold_table(self) -> dict[str, Array]:
        """For each member. "tail" is the share of all rows beyond it."""
        members, share = self.curves.members, self.floor.share if self.floor else 1.0
        return {
            "tail": np.array([member.threshold.tail for member in members]) * share,
            "exceedances": np.array([member.pareto.n_excesses for member in members]),
            "weight": self.curves.weights,
            "tail_index": self.mean_indices,
        }

    @property
    def base_tail(self) -> float:
        """The thresholds' average, to two digits."""
        return float(f"{np.exp(self.curves.weights @ np.log(self.threshold_table()['tail'])):.2g}")

    def term_edf(self) -> dict[str, Array]:
        """In all, then for the median, the spread, the tail's threshold and scale, and the index."""
        curves, sample = self.curves, self.continuous.upper.sample
        pareto = curves.members[0].pareto
        design = pareto.scale.design
        spread = coordinate_edf(sample.columns_of(curves.spread.design).gram(sample.weights), curves.spread.precision)
        thresholds = curves.weights @ [member.threshold.edf for member in curves.members]
        scale, index = np.split(curves.weights @ [member.pareto.edf for member in curves.members], [design.size])
        parts = {
            "edf_median": QuantileFit(sample, self.how.rule, curves.median).term_edf()["edf"],
            "edf_spread": curves.spread.design.by_block(spread),
            "edf_tail": design.by_block(thresholds + scale),
            "edf_index": pareto.index.design.by_block(index),
        }
        return {"edf": np.sum(list(parts.values()), axis=0), **parts}

    def facts(self, response: Response, tail: float) -> dict[str, Any]:
        table, index = self.threshold_table(), self.values(self.varying.points, Target("index"))
        return {
            **({"refitted_curves": list(self.amended)} if self.amended else {}),
            "effects": "multiply" if self.how.link.rate else "add",
            "thresholds": response.level(table["tail"]).round(4).tolist(),
            "threshold_weights": table["weight"].round(2).tolist(),
            "exceedances": table["exceedances"].tolist(),
            "mean_tail_index": float(np.average(index, weights=self.varying.weights)),
            "tail_index_range": [float(index.min()), float(index.max())],
            **solver_facts(list(self.certificates.values())),
        }

    def index_path(self, inflation: Inflation, most: int | None = None, n_jobs: int | None = None) -> dict[str, Array]:
        table = self.threshold_table()
        return table | {"std_error": pareto_error(table["tail_index"], table["exceedances"], inflation)}

    def _single_tail(self) -> SingleTail:
        rule = replace(self.how.rule, name="auto", lams=self.curves.median.lams)
        return SingleTail.fit(
            varying_rows(self.regions, self.rows_for("The test of the index")), rule, self.how.tuning, self.how.link
        )

    def index_test(self) -> IndexTest:
        return self._single_tail().constant_index_test()

    def drift_findings(self, inflation: Inflation, response: Response) -> Iterator[str]:
        table = self.threshold_table()
        index, counts = table["tail_index"], table["exceedances"]
        # The formula understates the error of a negative index from a few hundred excesses.
        errors = pareto_error(max(index.max(), 0.0), counts, inflation)
        places = [f"the {level:.4g} threshold" for level in response.level(table["tail"])]
        remedy = Message("a more extreme threshold", "a more extreme --threshold")
        return stability.drift_findings(index, errors, counts, table["weight"], places, "tail index", remedy)

    def structure_findings(self, schema: Schema) -> Iterator[str]:
        return missed_pairs(self.continuous.upper.sample, schema, self.how.link, SearchTuning())

    def assumption_findings(self, inflation: Inflation) -> Iterator[str]:
        if not self.how.smooth_index:
            yield from self._single_tail().varying_index_findings(Message("index='smooth'", "--index smooth"))
