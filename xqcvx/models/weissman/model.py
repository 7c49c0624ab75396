"""The Hill index and Weissman's extrapolation with their errors (Theorems 3 and 4)."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from xqcvx._messages import TAIL_SPLINE, K
from xqcvx._runtime import cached_property
from xqcvx._types import Array
from xqcvx.data.response import Response
from xqcvx.inference import hill, theorems
from xqcvx.inference.continuation import continued_expansion
from xqcvx.inference.curves import CurveErrors, plug_in_errors
from xqcvx.inference.index_test import IndexTest
from xqcvx.inference.linearised import Linearised, Target, covariance_root
from xqcvx.inference.plug_in import standard_setting
from xqcvx.inference.stability import Inflation, hill_error
from xqcvx.models.base import ExtrapolatingFit, refuse_amended_theory, solver_facts
from xqcvx.models.posed import Amended
from xqcvx.models.quantile import QuantileFit
from xqcvx.models.tail import SingleTail, TailTuning
from xqcvx.models.weissman import checks
from xqcvx.models.weissman.dependence import ladder_noise
from xqcvx.models.weissman.ladder import MAX_RUNGS, Ladder, checked_tails, fit_rungs, pooling_points
from xqcvx.problems.quantile import on_curve_tolerance
from xqcvx.smoothing.density import density_at_curve
from xqcvx.smoothing.quantile_curve import QuantileCurve
from xqcvx.smoothing.selection import Rule
from xqcvx.smoothing.tuning import SmoothingTuning


class PooledErrors(NamedTuple):
    """Of the pooled index, the base's theta and the centre's, stacked."""

    bias: Array
    loadings: Array


@dataclass(frozen=True)
class WeissmanFit(ExtrapolatingFit):
    """`anchor` is the curve at which `rule` chose lambda, and `check_tuning` serves the Pareto fit of the checks.

    Tail probabilities above `direct_above` are fitted directly; `own_curve` is that fit if the model's level is one.
    With `skewed`, the bands allow for an error that grows with the index.
    """

    rule: Rule
    ladder: Ladder
    anchor: QuantileCurve
    pooled: bool
    pooled_index: float
    share_undefined: float
    direct_above: float
    check_tuning: TailTuning
    skewed: bool
    own_curve: QuantileFit | None = None
    saved_errors: CurveErrors | PooledErrors | None = None

    @property
    def main_curve(self) -> QuantileCurve:
        return self.anchor

    @property
    def tuning(self) -> SmoothingTuning:
        return self.rule.method.tuning

    @property
    def amendments(self) -> tuple[Amended, ...]:
        return (self.ladder.amended,) if self.ladder.amended else ()

    def with_ladder(self, ladder: Ladder) -> Self:
        """The index and the extrapolation that follow from other curves at the same levels."""
        index, undefined = ladder.pooled_index(self.sample)
        return replace(self, ladder=ladder, pooled_index=index, share_undefined=undefined, saved_errors=None)

    @cached_property
    def _foot(self) -> QuantileFit:
        return QuantileFit(self.training, self.rule, self.ladder.rungs[-1])

    def _direct(self, level: float) -> QuantileFit:
        if self.amendments and not self._foot.is_at(level):
            raise ValueError(
                "This level lies below the ladder and is fitted directly, so the refit's constraints and penalty "
                "would not reach it. Ask the original fit, or refit a QuantileSpline at that level."
            )
        return self.own_curve if self.own_curve and self.own_curve.is_at(level) else self._foot.at(level)

    def ready_for(self, tail: float) -> Self:
        """With the curve at the model's own level, if that is fitted directly."""
        return (
            self if self.is_extrapolated(Target("quantile", tail)) else replace(self, own_curve=self._direct(1 - tail))
        )

    def is_extrapolated(self, target: Target) -> bool:
        return not (target.kind == "quantile" and np.ndim(target.tail) == 0 and target.tail > self.direct_above)

    def largest_tail(self, own_tail: float) -> float:
        return max(self.base_tail, 1 - self.ladder.base.level, min(2 * self.base_tail, own_tail))

    @property
    def base_tail(self) -> float:
        return float(self.ladder.tails[-1])

    def evaluate(self, points: Array, target: Target) -> Array:
        if not self.is_extrapolated(target):
            return self._direct(1 - target.tail).evaluate(points, target)
        centre, rungs, base = self.ladder.heights(points)
        index = self._index(rungs)
        return index if target.kind == "index" else centre + self._height(base, index, target)

    def _index(self, rungs: Array) -> Array:
        return np.full(len(rungs), self.pooled_index) if self.pooled else self.ladder.hill_index(rungs)

    def _log_ratio(self, target: Target) -> Array:
        return np.log((1 - self.ladder.base.level) / target.tail)

    def _height(self, base: Array, index: Array, target: Target) -> Array:
        """Of the target above the centre."""
        height = np.exp(np.minimum(hill.positive_log(base) + index * self._log_ratio(target), 600.0))
        if target.kind == "shortfall":
            return height * np.where(index >= 1, np.inf, 1 / np.maximum(1 - index, 1e-300))
        return height

    @cached_property
    def errors(self) -> CurveErrors | PooledErrors:
        return self.saved_errors or (self._pooled_errors() if self.pooled else self._ladder_errors())

    def _ladder_errors(self) -> CurveErrors:
        """The density is measured at the lowest rung, and follows the Pareto tail from there."""
        ladder, sample = self.ladder, self.sample
        index = np.clip(np.nan_to_num(self.pooled_index) / ladder.pareto_share, 0.0, 1.0)

        def density(curve: QuantileCurve) -> Array:
            if curve.level < ladder.rungs[-1].level:
                return density_at_curve(sample, curve.residuals(sample), curve.level, self.rule.method)
            return self._foot.density * ((1 - curve.level) / ladder.tails[-1]) ** (1 + index)

        noise = None
        if sample.groups is not None and self.tuning.noise_from_foot:
            noise = ladder_noise(ladder, sample, float(self._foot.errors.edf.sum()))
        return plug_in_errors(sample, ladder.curves, map(density, ladder.curves), noise)

    def _index_derivatives(self, points: Array, rungs: Array) -> Array:
        """The normalised local index's derivative in each curve's value: curves by points."""
        k = len(self.ladder.rungs)
        derivatives = np.zeros((len(self.ladder.curves), len(rungs)))
        weights = hill.hill_weights(k) / hill.pareto_factor(self.ladder.tails)
        slopes = np.exp(-hill.positive_log(rungs))
        if self.pooled:
            # A height within its own error of zero has a huge slope but a modest effect on a mean of
            # logarithms. Left in, a few such x would swamp the pooled variance.
            basis = self.design.rows(points) @ self.design.transform
            error = np.linalg.norm(self._foot.errors.propagate(basis[None])[1], axis=1)
            slopes = np.minimum(slopes, 1 / np.maximum(error[:, None], 1e-300))
        derivatives[:k] = (weights * slopes).T
        if self.ladder.centre:
            derivatives[-1] = -derivatives[:k].sum(axis=0)
        return derivatives

    def _pooled_errors(self) -> PooledErrors:
        ladder, design = self.ladder, self.design
        points, weights = pooling_points(self.sample)
        derivatives = self._index_derivatives(points, ladder.heights(points)[1])
        defined = ~np.isnan(derivatives).any(axis=0)
        shares = weights[defined] / max(weights[defined].sum(), 1e-300)
        mean = (design.rows(points[defined]).to_csr().T @ (derivatives[:, defined] * shares).T).T

        k, size, extra = len(ladder.rungs), design.size, len(ladder.curves) - len(ladder.rungs)
        sensitivity = np.zeros((k + extra, 1 + extra * size, size))
        sensitivity[:, 0] = mean @ design.transform
        for j in range(extra):
            sensitivity[k + j, 1 + j * size : 1 + (j + 1) * size] = np.eye(size)
        bias, loadings = self._ladder_errors().propagate(sensitivity)
        return PooledErrors(bias, covariance_root(loadings @ loadings.T))

    def _propagate(self, points: Array, rungs: Array, by_index: Array, by_curve: list[Array]) -> tuple[Array, Array]:
        """The error of a quantity with these derivatives in the index, the base and the centre."""
        basis = self.design.rows(points) @ self.design.transform
        by_curve = by_curve[: len(self.ladder.curves) - len(self.ladder.rungs)]
        if isinstance(self.errors, PooledErrors):
            gradient = np.hstack([by_index[:, None], *(weight[:, None] * basis for weight in by_curve)])
            return gradient @ self.errors.bias, gradient @ self.errors.loadings
        derivatives = self._index_derivatives(points, rungs) * by_index
        derivatives[len(self.ladder.rungs) :] += by_curve
        return self.errors.propagate(derivatives[:, :, None] * basis)

    def linearise(self, points: Array, target: Target) -> Linearised:
        """The bias has two parts: shrinkage, and the printed Hill estimator's shortfall on a Pareto tail."""
        if not self.is_extrapolated(target):
            return self._direct(1 - target.tail).linearise(points, target)
        centre, rungs, base = self.ladder.heights(points)
        index, zeros = self._index(rungs), np.zeros(len(points))
        normalised = index / self.ladder.pareto_share
        if target.kind == "index":
            bias, loadings = self._propagate(points, rungs, zeros + 1, [zeros, zeros])
            return Linearised(index, bias + index - normalised, loadings, self._skew(1.0, normalised, loadings))

        height, aimed = self._height(base, index, target), self._height(base, normalised, target)
        aimed[np.isinf(aimed)] = np.nan
        by_index = zeros + self._log_ratio(target)
        if target.kind == "shortfall":
            by_index += 1 / np.maximum(1 - normalised, 1e-12)
        by_base = np.exp(-hill.positive_log(base))
        # In logarithms, where the estimate is nearly normal.
        bias, loadings = self._propagate(points, rungs, by_index, [by_base, 1 / aimed - by_base])
        debiased = aimed * np.exp(-np.clip(bias, -3, 3))
        # The variance of the logarithm is as 1 + by_index^2, which gives the index's share of a move in it.
        skew = self._skew(by_index / (1 + by_index**2), normalised, loadings)
        return Linearised(centre + height, height - debiased, loadings * debiased[:, None], (1 + skew) / debiased)

    def _skew(self, share: Array | float, index: Array, loadings: Array) -> Array:
        """The curvature of an error that grows with the index, if a unit move in it moves the index by `share`."""
        most = self.skewed * self.tuning.most_index_skew / np.maximum(np.linalg.norm(loadings, axis=1), 1e-12)
        return np.clip(share / np.maximum(index, 1e-6), 0.0, most)

    def resampled(self, counts: Array, rng: np.random.Generator) -> Self:
        sample = self.sample.resampled(counts)
        ladder = self.ladder.refitted(sample, self.rule.method)
        index = ladder.pooled_index(sample)[0] if self.pooled else np.nan
        return replace(self, training=sample, ladder=ladder, pooled_index=index, own_curve=None, saved_errors=None)

    def setting(self, response: Response) -> theorems.Setting:
        refuse_amended_theory(self)
        ladder = self.ladder

        def curve_at(tau: float) -> QuantileCurve:
            known = (curve for curve in (ladder.base, *ladder.rungs) if abs(curve.level - tau) < 1e-12)
            return next(known, None) or self._direct(tau).curve

        sample = self.rows_for("The paper's formula")
        return standard_setting(sample, curve_at, self.pooled_index, ladder.centre or ladder.origin)

    def printed_expansion(self, points: Array, target: Target, response: Response) -> Linearised:
        ladder, setting = self.ladder, self.setting(response)
        levels, level = 1 - ladder.tails, 1 - target.tail
        factor = hill.pareto_factor(ladder.tails) if ladder.normalise else 1.0

        def inside(at: Array, _: Array) -> Linearised:
            estimate, x = self.evaluate(at, target), at[:, 0]
            if target.kind == "index":
                unit, e = np.full(len(x), 1 / factor), theorems.index_expansion(setting, x, levels, self.pooled, True)
            elif self.is_extrapolated(target):
                base, unit = ladder.base.level, estimate - ladder.heights(at)[0]
                e = theorems.extrapolation_expansion(setting, x, level, levels, base, self.pooled, True, factor)
            else:
                unit, e = np.ones(len(x)), theorems.curve_expansion(setting, x, level, True)
            return Linearised(estimate, e.bias * unit, e.loadings * unit[:, None], e.curvature)

        return continued_expansion(self.design, self.design.clamp(points) if target.kind == "index" else points, inside)

    @property
    def cause_of_nan(self) -> str:
        if self.ladder.centre:
            cause, remedy = "does not clear the median", "lower " + K + ", or use "
        else:
            cause, remedy = "is at or on the wrong side of zero", "use " + checks.FROM_MEDIAN + ", or "
        return f"A curve of the ladder {cause} there, so it has no logarithm; " + remedy + TAIL_SPLINE + "."

    def exceedances(self) -> Array:
        residuals = self.ladder.rungs[-1].residuals(self.sample)
        return residuals > on_curve_tolerance(residuals)

    def term_edf(self) -> dict[str, Array]:
        return self._foot.term_edf()

    def facts(self, response: Response, tail: float) -> dict[str, Any]:
        ladder, levels = self.ladder, response.level(self.ladder.tails)
        name = "normalised Hill" if ladder.normalise else "Hill as printed"
        zero = "the median" if ladder.centre else "zero"
        return {
            "estimate": "extrapolated" if self.is_extrapolated(Target("quantile", tail)) else "fitted directly",
            "ladder": f"{len(levels)} levels from {levels[-1]:.6g} to {levels[0]:.6g}",
            "base_quantile": float(response.level(1 - ladder.base.level)),
            "index": f"{'pooled' if self.pooled else 'local'}, {name}, from {zero}",
            "pooled_index": self.pooled_index,
            "smoothing": self.anchor.describe_smoothing(),
            **solver_facts([rung.certificate for rung in ladder.rungs]),
        }

    def index_path(self, inflation: Inflation, most: int | None = None, n_jobs: int | None = None) -> dict[str, Array]:
        """For k = 2 to `most`, which is by default twice the ladder's own. The errors leave out the index's bias."""
        ladder, sample = self.ladder, self.rows_for("The index's path")
        n, k = len(sample), len(ladder.rungs)
        offset = round(ladder.tails[0] * (n + 1)) - 1
        if self.amendments and (most := most or k) > k:
            raise ValueError(f"The refit's constraints and penalty cover only its {k} levels; use max_k={k} or less.")
        most = most or max(k, min(2 * k, n // 3 - offset, MAX_RUNGS))
        tails = checked_tails(n, most, offset, bool(ladder.centre))
        more = fit_rungs(sample, tails[k:], self.rule, self.anchor, n_jobs) if most > k else ()
        printed, normalised, undefined = replace(ladder, rungs=(*ladder.rungs[:most], *more)).index_path(sample)
        counts, index = np.arange(2, most + 1), normalised if ladder.normalise else printed
        columns = {"k": counts, "tail": tails[1:], "tail_index": index, "share_undefined": undefined}
        return columns | {"std_error": hill_error(index, counts, inflation), "is_chosen": counts == k}

    def _pareto_check(self) -> SingleTail:
        return SingleTail.fit(self.rows_for("The test of the index"), self.rule, self.check_tuning)

    def index_test(self) -> IndexTest:
        return self._pareto_check().constant_index_test()

    def drift_findings(self, inflation: Inflation, response: Response) -> Iterator[str]:
        return checks.drift_findings(self.ladder, self.sample, inflation)

    def assumption_findings(self, inflation: Inflation) -> Iterator[str]:
        pareto = self._pareto_check()
        yield from checks.heavy_tail_findings(self.ladder, self.sample, self.pooled_index, pareto, inflation)
        yield from checks.origin_findings(self.ladder, self.sample, self.share_undefined, pareto, inflation)
        if self.pooled:
            yield from pareto.varying_index_findings(checks.VARYING_INDEX)
