"""A fitted quantile curve with its error."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from xqcvx._messages import PLUG_IN, TAIL_SPLINE, Note
from xqcvx._runtime import cached_property
from xqcvx._types import Array
from xqcvx.basis.design import MAX_COEFFICIENTS
from xqcvx.basis.margins import Levels
from xqcvx.data.response import Response
from xqcvx.data.sample import Sample, representative
from xqcvx.data.support import Support
from xqcvx.exceptions import SparseTailWarning
from xqcvx.inference import hill, theorems
from xqcvx.inference.curves import CurveErrors, plug_in_errors
from xqcvx.inference.linearised import Linearised, Target
from xqcvx.inference.plug_in import standard_setting
from xqcvx.models.base import Fit, solver_facts
from xqcvx.problems.quantile import QuantileProblem, joint_problem, on_curve_tolerance
from xqcvx.smoothing.approximation import approximate, approximation_notes
from xqcvx.smoothing.density import density_at_curve
from xqcvx.smoothing.quantile_curve import QuantileCurve, quantile_problem, solve_curves, undersmoothed
from xqcvx.smoothing.selection import Rule, fit_curve
from xqcvx.solvers.exact import solve
from xqcvx.solvers.irls import IRLS

_FEW_ROWS_BEYOND = 30  # the rule of thumb in the paper's Remark 3


@dataclass(frozen=True)
class QuantileFit(Fit):
    """`saved_errors` come from a file; a fresh fit works its own out when a band first asks."""

    rule: Rule
    curve: QuantileCurve
    saved_errors: CurveErrors | None = None

    @property
    def main_curve(self) -> QuantileCurve:
        return self.curve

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
            self._other_levels[level] = QuantileFit(sample, self.rule, fit_curve(sample, level, self.rule))
        return self._other_levels[level]

    @cached_property
    def density(self) -> Array:
        return density_at_curve(
            self.sample.undominated()[0], self.curve.residuals(self.sample), self.curve.level, self.rule.method
        )

    @cached_property
    def errors(self) -> CurveErrors:
        if self.saved_errors:
            return self.saved_errors
        sample, unit = self.sample.undominated()
        return plug_in_errors(sample, [replace(self.curve, lams=self.curve.lams / unit)], [self.density])

    def evaluate(self, points: Array, target: Target) -> Array:
        return self.at(1 - target.tail).curve.at(self.design.rows(points))

    def linearise(self, points: Array, target: Target) -> Linearised:
        basis = self.design.rows(points) @ self.design.transform
        bias, loadings = self.at(1 - target.tail).errors.propagate(basis[None])
        return Linearised(self.evaluate(points, target), bias, loadings, np.zeros(len(points)))

    def resampled(self, counts: Array) -> Self:
        sample, method = self.sample.resampled(counts), self.rule.method
        curve = undersmoothed(self.curve, sample, method.tuning.undersmoothing, method.solver)
        return type(self)(sample, self.rule, curve)

    def problem(self, levels: list[float]) -> QuantileProblem:
        """The fit's problem, or the joint non-crossing one at several rising levels."""
        sample, design = self.rows_for("The convex problem"), self.design
        if len(levels) * design.size > MAX_COEFFICIENTS:
            raise ValueError(
                f"A joint fit of {len(levels)} levels passes the limit of {MAX_COEFFICIENTS:,} coefficients; "
                "use fewer quantiles or segments."
            )
        problems = [quantile_problem(sample, level, self.at(level).curve.lams) for level in levels]
        if len(problems) == 1:
            return problems[0]
        bounds = [block.lower_bounds() @ design.transform[design.span(j)] for j, block in enumerate(design.blocks)]
        return joint_problem(problems, bounds)

    def joint_curves(self, points: Array, levels: list[float]) -> Array:
        """Points by rising levels, from one problem in which the curves may not cross."""
        problem = self.problem(levels)
        coefficients = problem.transform @ solve(problem, self.rule.method.solver).theta
        # Sorting matters only outside the range, and for rounding error where curves touch.
        return np.sort(self.design.rows(points) @ coefficients.reshape(len(levels), -1).T, axis=1)

    def setting(self, response: Response) -> theorems.Setting:
        """The theorems need gamma, which the paper takes from its default ladder."""
        sample = self.rows_for("The paper's formula")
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
                "a direct fit falls short and its band covers too little; " + TAIL_SPLINE + " extrapolates instead.",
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
