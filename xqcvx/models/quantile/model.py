"""A fitted quantile curve with its error."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from xqcvx._messages import PLUG_IN, TAIL_SPLINE, Note
from xqcvx._progress import progress
from xqcvx._runtime import cached_property
from xqcvx._types import Array
from xqcvx.basis.margins import Levels
from xqcvx.data.response import Response
from xqcvx.data.sample import Sample, representative
from xqcvx.data.support import Support
from xqcvx.exceptions import SparseTailWarning
from xqcvx.inference import hill, theorems
from xqcvx.inference.bands import Limits
from xqcvx.inference.constrained import ConstrainedTruth
from xqcvx.inference.curves import CurveErrors, plug_in_errors
from xqcvx.inference.extremal import SimulatedErrors, simulate_errors
from xqcvx.inference.linearised import Linearised, Target, covariance_root
from xqcvx.inference.plug_in import standard_setting
from xqcvx.models.base import Fit, refuse_amended_theory, solver_facts
from xqcvx.models.posed import Amended, Posed, rising_order
from xqcvx.models.quantile.joint import check_joint_size, ordered_problem, solve_ordered
from xqcvx.problems.amendment import Amendment
from xqcvx.problems.quantile import on_curve_tolerance
from xqcvx.smoothing.approximation import approximate, approximation_notes
from xqcvx.smoothing.density import density_at_curve
from xqcvx.smoothing.quantile_curve import QuantileCurve, solve_curve, solve_curves, undersmoothed
from xqcvx.smoothing.selection import Rule, fit_curve
from xqcvx.smoothing.tuning import SmoothingTuning
from xqcvx.solvers.exact import solve
from xqcvx.solvers.irls import IRLS

_FEW_ROWS_BEYOND = 30  # the rule of thumb in the paper's Remark 3


@dataclass(frozen=True)
class QuantileFit(Fit):
    """`saved` errors come from a file; a fresh fit works its own out when a band first asks.

    After a refit, `stated` holds the curves of the `amended` problem at rising levels, and `curve` is one of them.
    """

    rule: Rule
    curve: QuantileCurve
    saved: tuple[CurveErrors, SimulatedErrors | None] | None = None
    amended: Amended | None = None
    stated: tuple[QuantileCurve, ...] = ()

    @property
    def main_curve(self) -> QuantileCurve:
        return self.curve

    @property
    def tuning(self) -> SmoothingTuning:
        return self.rule.method.tuning

    @property
    def amendments(self) -> tuple[Amended, ...]:
        return (self.amended,) if self.amended else ()

    @cached_property
    def _other_levels(self) -> dict[float, "QuantileFit"]:
        return {}

    def is_at(self, level: float) -> bool:
        return abs(level - self.curve.level) < 1e-14

    def at(self, level: float) -> "QuantileFit":
        """The fit that the same rule gives at another level."""
        if self.is_at(level):
            return self
        if level not in self._other_levels:
            sample = self.rows_for("A direct fit at another level")
            curve = self._stated_at(level) if self.amended else fit_curve(sample, level, self.rule)
            self._other_levels[level] = replace(self, curve=curve, saved=None)
        return self._other_levels[level]

    def _stated_at(self, level: float) -> QuantileCurve:
        for curve in self.stated:
            if abs(curve.level - level) < 1e-14:
                return curve
        raise self._other_levels_refused()

    def _other_levels_refused(self) -> ValueError:
        levels = ", ".join(f"{curve.level:.10g}" for curve in self.stated)
        return ValueError(
            f"This model was refitted with constraints or a penalty for the level(s) {levels}, which say nothing of "
            "other levels. State all the levels together, with to_cvxpy(quantiles=[...]) on the original fit."
        )

    @cached_property
    def _free(self) -> "QuantileFit":
        """Without the amendment. Its errors hold whether or not the user is right, so they serve the refit too."""
        curve = solve_curve(self.sample, self.curve.level, self.curve.lams, self.rule.method.solver)
        return QuantileFit(self.sample, self.rule, curve)

    @cached_property
    def density(self) -> Array:
        return density_at_curve(
            self.sample.undominated()[0], self.curve.residuals(self.sample), self.curve.level, self.rule.method
        )

    @cached_property
    def errors(self) -> CurveErrors:
        """As the normal law has them."""
        if self.saved:
            return self.saved[0]
        if self.amended:
            return replace(self._free.errors, bias=self._free.errors.bias + self.curve.theta - self._free.curve.theta)
        sample, unit = self.sample.undominated()
        return plug_in_errors(sample, [replace(self.curve, lams=self.curve.lams / unit)], [self.density])

    @cached_property
    def simulated(self) -> SimulatedErrors | None:
        """The errors that take their place when few rows lie beyond the curve."""
        if self.saved:
            return self.saved[1]
        if not self.amended:
            return simulate_errors(self.sample, self.curve, self.rule)
        free = self._free.simulated
        return free and replace(free, draws=free.draws + (self.curve.theta - self._free.curve.theta)[:, None])

    def evaluate(self, points: Array, target: Target) -> Array:
        return self.at(1 - target.tail).curve.at(self.design.rows(points))

    def linearise(self, points: Array, target: Target) -> Linearised:
        fit, basis = self.at(1 - target.tail), self.design.rows(points) @ self.design.transform
        if fit.simulated:
            return fit.simulated.linearised(self.evaluate(points, target), basis)
        bias, loadings = fit.errors.propagate(basis[None])
        return Linearised(self.evaluate(points, target), bias, loadings, np.zeros(len(points)))

    @property
    def constrains_its_bands(self) -> bool:
        return self.n_constraints > 0 and len(self.stated) == 1

    def within_constraints(self, evaluate: Callable[[Self], Array], free: Limits) -> Limits:
        assert self.amended is not None
        factor = self.errors.response[0] * self.errors.mixing[0, 0]
        covariance = factor @ factor.T
        # The floor lets a constraint move any direction, however stiff.
        root = covariance_root(covariance + 1e-8 * covariance[0, 0] * np.eye(len(factor)))
        bias = np.median(self.simulated.draws, axis=1) if self.simulated else self.errors.bias[0]
        truth = ConstrainedTruth(self.amended.amendment, self.curve.theta - bias, root)
        # Every answer is linear in theta.
        slopes = np.column_stack(
            [evaluate(replace(self, curve=replace(self.curve, theta=e))) for e in np.eye(len(root))]
        )
        cases = progress(zip(slopes, free.lower, free.upper, strict=True), "row", len(slopes))
        lower, upper = np.array([(-truth.largest(-b, -low), truth.largest(b, high)) for b, low, high in cases]).T
        return free._replace(lower=np.minimum(lower, free.estimate), upper=np.maximum(upper, free.estimate))

    def resampled(self, counts: Array, rng: np.random.Generator) -> Self:
        sample, method = self.sample.resampled(counts), self.rule.method
        if not self.amended:
            curve = undersmoothed(self.curve, sample, method.tuning.undersmoothing, method.solver)
            return type(self)(sample, self.rule, curve)
        curves = [replace(curve, lams=curve.lams * method.tuning.undersmoothing) for curve in self.stated]
        return self._solved(sample, curves, self.amended.amendment, self.curve.level)

    def _solved(self, sample: Sample, curves: Sequence[QuantileCurve], amendment: Amendment, level: float) -> Self:
        stated, amended = solve_ordered(sample, curves, amendment, self.rule.method.solver)
        own = min(stated, key=lambda curve: abs(curve.level - level))
        return type(self)(sample, self.rule, own, None, amended, stated)

    def _curves_at(self, levels: Sequence[float]) -> list[QuantileCurve]:
        self.rows_for("The convex problem")
        check_joint_size(self.design, len(levels))
        return [self.at(level).curve for level in levels]

    def posed(self, levels: Sequence[float] | None) -> Posed:
        """The fit's own problem, or the joint non-crossing one at several rising levels."""
        curves = self._curves_at(levels or [curve.level for curve in self.stated or [self.curve]])
        if len(curves) < len(self.stated):
            raise self._other_levels_refused()
        problem, theta = ordered_problem(self.sample, curves)
        # A refit keeps the model's level if it can, and else takes the most extreme.
        level = max((curve.level for curve in curves), key=lambda level: (self.is_at(level), abs(level - 0.5), level))

        def solve(amendment: Amendment, n_jobs: int | None) -> tuple[QuantileFit, Amended]:
            fit = self._solved(self.sample, curves, amendment, level)
            return fit, fit.amendments[0]

        def predicted(fit: QuantileFit, points: Array) -> list[Array]:
            apart = np.column_stack([fit.values(points, Target("quantile", 1 - curve.level)) for curve in curves])
            return [apart, np.sort(apart, axis=1)]

        return Posed(
            self.design,
            [problem],
            [theta],
            len(curves) if levels or len(curves) > 1 else None,
            self.amended,
            solve,
            predicted,
            lambda fit: approximation_notes([fit.curve]),
            level=level,
            order=partial(rising_order, self.design, count=len(curves)) if len(curves) > 1 else None,
        )

    def joint_curves(self, points: Array, levels: list[float]) -> Array:
        """Points by rising levels, from one problem in which the curves may not cross."""
        curves = self._curves_at(levels)
        coefficients = np.array([curve.coefficients for curve in curves])
        if not self.amended:
            problem = ordered_problem(self.sample, curves)[0]
            coefficients = problem.transform @ solve(problem, self.rule.method.solver).theta
        # Sorting matters only outside the range, and for rounding error where curves touch.
        return np.sort(self.design.rows(points) @ coefficients.reshape(len(levels), -1).T, axis=1)

    def setting(self, response: Response) -> theorems.Setting:
        """The theorems need gamma, which the paper takes from its default ladder."""
        sample = self.rows_for("The paper's formula")
        refuse_amended_theory(self)
        if self.curve.level < 0.5:
            raise ValueError("The printed theorems are for the upper tail; fit -y, or use " + PLUG_IN + ".")
        n, origin = len(sample), response.to_standard(0.0)
        levels = (1 - hill.ladder_tails(n, max(min(hill.default_k(n), n - 3), 2), min(2, n - 2))).tolist()
        rungs = solve_curves(sample, levels, [self.curve.lams] * len(levels), self.rule.method.solver, None)
        points, shares = representative(sample.points, sample.weights, hill.MOST_POOLED_POINTS)
        heights = self.design.rows(points) @ np.column_stack([rung.coefficients for rung in rungs]) - origin
        gamma = hill.pool(hill.positive_log(heights) @ hill.hill_weights(len(rungs)), shares)[0]
        return standard_setting(sample, lambda tau: self.at(tau).curve, float(gamma), origin)

    def printed_expansion(self, points: Array, target: Target, response: Response) -> Linearised:
        expansion = theorems.curve_expansion(self.setting(response), points[:, 0], 1 - target.tail, True)
        return replace(expansion, estimate=self.evaluate(points, target))

    def exceedances(self) -> Array:
        residuals = self.curve.residuals(self.sample)
        return (residuals if self.curve.level >= 0.5 else -residuals) > on_curve_tolerance(residuals)

    def support_notes(self, tail: float, support: Support) -> Iterator[Note]:
        beyond, quantile = min(tail, 1 - tail), f"the {1 - tail:.10g} quantile"
        if (count := support.effective_size * beyond) < _FEW_ROWS_BEYOND - 1e-6:
            yield Note(
                SparseTailWarning,
                f"The count of rows expected beyond {quantile} is only {count:.2g}. Below about {_FEW_ROWS_BEYOND}, "
                "a direct fit is noisy and tends to fall short; " + TAIL_SPLINE + " extrapolates instead.",
            )
        points = self.rows_for("A direct fit at another level").points
        for label, margin, unit in zip(self.design.margin_labels, self.design.margins, points.T, strict=True):
            if isinstance(margin, Levels) and (thin := np.count_nonzero(np.bincount(unit.astype(int)) * beyond < 2)):
                yield Note(
                    SparseTailWarning,
                    f"{thin} level(s) of {label} expect under 2 rows beyond {quantile}, so their effects rest on "
                    "single rows; merge them, or use " + TAIL_SPLINE + ".",
                )

    def term_edf(self) -> dict[str, Array]:
        """Under the l1 penalty, a block's kinks count one each."""
        design = self.design
        edf = design.by_block(self.errors.edf[0])
        for penalty, rows in design.l1_rows.items():
            j = design.penalty_owner[penalty]
            kinks = np.abs(rows @ self.curve.theta) > 1e-7 * np.abs(rows).max(axis=1)
            edf[j] = kinks.sum() + np.sum((design.owner == j) & (design.roughness == 0))
        return {"edf": edf}

    def facts(self, response: Response, tail: float) -> dict[str, Any]:
        certificate = self.curve.certificate.rescaled(response.loss_unit)
        return {
            "smoothing": self.curve.describe_smoothing(),
            "rows_above_on_below": [certificate.n_above, certificate.n_on, certificate.n_below],
            "objective": certificate.objective,
            **solver_facts([certificate]),
        }


def fit_quantile(
    sample: Sample, level: float, rule: Rule, irls: IRLS | None, response: Response, n_jobs: int | None
) -> tuple[QuantileFit, list[Note]]:
    """With `irls`, the curve is that approximation at the lambdas which the exact fit chose."""
    curve = fit_curve(sample, level, rule, n_jobs)
    if irls is None:
        return QuantileFit(sample, rule, curve), []
    curve = approximate(sample, curve, irls, response)
    return QuantileFit(sample, rule, curve), list(approximation_notes([curve]))
