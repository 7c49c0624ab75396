"""QuantileSpline: the paper's equation (4)."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg, sparse

from xqcvx._runtime import single_threaded
from xqcvx._types import Array
from xqcvx.basis.design import MAX_COEFFICIENTS
from xqcvx.estimators import paper
from xqcvx.estimators.approximation import approximate, approximation_notes, irls_settings
from xqcvx.estimators.assembly import Note, Units
from xqcvx.estimators.base import SplineEstimator
from xqcvx.estimators.results import solver_facts
from xqcvx.exceptions import SparseTailWarning
from xqcvx.inference import theorems
from xqcvx.inference.linearised import Linearised, Target
from xqcvx.inference.quantile import QuantileFit
from xqcvx.problems.certificate import Certificate
from xqcvx.problems.quantile import QuantileProblem, joint_problem, on_curve_tolerance
from xqcvx.smoothing.sample import Sample
from xqcvx.smoothing.selection import Curve, Rule, fit_curve
from xqcvx.solvers import irls
from xqcvx.solvers.exact import solve
from xqcvx.tails import hill
from xqcvx.tails.ladder import Ladder, solve_rungs

_FEW_ROWS_BEYOND = 30  # the rule of thumb in the paper's Remark 3


@dataclass(frozen=True)
class CvxpyModel:
    """A fit's convex problem, to read, change or solve. Name the solver: `problem.solve(solver="CLARABEL")`.

    Attributes:
        problem: the `cvxpy.Problem`. It is standardised, as solvers need; the rest is in the user's units.
        objective: the objective, as an expression.
        coef: the B-spline coefficients as an expression; for several levels, one column a level.
        curve: X -> the curve at those rows, as an expression to use in constraints.
    """

    problem: Any
    objective: Any
    coef: Any
    curve: Callable[[Any], Any]


class QuantileSpline(SplineEstimator):
    """A penalised-spline quantile curve, for levels with enough points beyond them.

    Minimises  sum_i w_i rho_tau(y_i - s(x_i)) + lam * integral of s^(m)(x)^2, or of |s^(m)(x)|.

    Args:
        quantile: the level tau.
        terms: a sum of `smooth`, `cyclic`, `linear` and `factor` terms. By default each numeric or
            date column gets a smooth and each other column a factor.
        n_segments, degree, order: the paper's K, p and m.
        knots: "uniform", "quantile", "auto" (uniform unless x is crowded), or their positions.
        penalty: "l2" or "l1".
        lam: a number in the user's units, "gacv", "cv", or "auto" (a marginal likelihood for l2,
            cross-validation for l1).
        n_folds: the folds of cross-validation.
        solver: "auto" and "clarabel" are exact. "irls" (Appendix A), "nychka" and an `IRLS` object
            are approximations, run at the lambda that the exact fit chose.
        n_jobs: threads for cross-validation and the bootstrap. Results do not depend on it.
    """

    def __init__(
        self,
        quantile: float,
        *,
        terms: Any = None,
        n_segments: int = 40,
        knots: Any = "uniform",
        degree: int = 3,
        order: int = 2,
        penalty: str = "l2",
        lam: float | str = "auto",
        n_folds: int = 5,
        solver: str | irls.IRLS = "auto",
        n_jobs: int | None = None,
    ) -> None:
        self.quantile = quantile
        self.terms = terms
        self.n_segments = n_segments
        self.knots = knots
        self.degree = degree
        self.order = order
        self.penalty = penalty
        self.lam = lam
        self.n_folds = n_folds
        self.solver = solver
        self.n_jobs = n_jobs

    def _exact_solver(self) -> str:
        return "auto" if irls_settings(self.solver) else str(self.solver)

    def _fit_sample(self, sample: Sample, units: Units, rule: Rule, tail: float, notes: list[Note]) -> QuantileFit:
        curve = fit_curve(sample, float(self.quantile), rule, self.n_jobs)
        if settings := irls_settings(self.solver):
            curve = approximate(sample, curve, settings, units)
            notes.extend(approximation_notes([curve]))
        return QuantileFit(sample, rule, curve)

    def _main_curve(self) -> Curve:
        return self._fitted.fit.curve

    def _exceedances(self, fit: QuantileFit) -> Array:
        residuals = fit.sample.response - fit.sample.columns @ fit.curve.theta
        return (residuals if fit.curve.level >= 0.5 else -residuals) > on_curve_tolerance(residuals)

    def _support_notes(self, fit: QuantileFit, tail: float) -> Iterator[Note]:
        sample, beyond = fit.sample, min(tail, 1 - tail)
        if sample.effective_size * beyond < _FEW_ROWS_BEYOND - 1e-6:
            yield (
                SparseTailWarning,
                (
                    f"The count of rows expected beyond the {1 - tail:.10g} quantile is only "
                    f"{sample.effective_size * beyond:.2g}. "
                    f"Below about {_FEW_ROWS_BEYOND}, a direct fit falls short and its band covers too little; "
                    "TailSpline extrapolates instead."
                ),
            )
        for block, column in zip(sample.design.blocks, sample.points.T, strict=True):
            if block.levels is not None and (thin := np.count_nonzero(np.bincount(column.astype(int)) * beyond < 2)):
                yield (
                    SparseTailWarning,
                    (
                        f"{thin} level(s) of {block.label} expect under 2 rows beyond the {1 - tail:.10g} quantile, so "
                        "their effects rest on single rows; merge them, or use TailSpline."
                    ),
                )

    @property
    def certificate_(self) -> Certificate:
        """The objective, the duality gap, and the counts of rows above, on and below the curve."""
        return self._user_certificate(self._main_curve().solution.certificate)

    @property
    def coef_(self) -> Array:
        """The B-spline coefficients b in the user's units, term after term."""
        return self._coefficients(self._fitted.fit.sample.design.transform @ self._main_curve().theta)

    def _coefficients(self, standard: Any) -> Any:
        design, units = self._fitted.fit.sample.design, self._fitted.units
        return units.scale * standard + units.location * design.transform[:, 0]

    def design_matrix(self, X: Any) -> sparse.csr_array:
        """Z, such that the curve is Z @ coef_."""
        return self._fitted.fit.sample.design.rows(self._points(X)).to_csr()

    def penalty_matrix(self) -> sparse.csr_array:
        """Without lambda, in the user's units: P with the l2 penalty b'Pb, or A with the l1 penalty |Ab|_1."""
        sample = self._fitted.fit.sample
        blocks = sample.design.blocks
        if len({block.term.penalty for block in blocks if block.is_spline}) > 1:
            raise ValueError("The terms mix l1 and l2 penalties, which no one matrix holds; use to_cvxpy().")
        roots = [(block.lam_unit(1.0), block.penalty_rows()) for block in blocks]
        parts = [unit * (root if sample.is_l1.any() else root.T @ root) for unit, root in roots]
        return sparse.csr_array(linalg.block_diag(*parts))

    def _problem(self, levels: list[float]) -> QuantileProblem:
        """The fit's problem, or the joint non-crossing one at several rising levels."""
        fit = self._fitted.fit
        sample, design = fit.sample, fit.sample.design
        if len(levels) * design.size > MAX_COEFFICIENTS:
            raise ValueError(
                f"A joint fit of {len(levels)} levels passes the limit of {MAX_COEFFICIENTS:,} coefficients; "
                "use fewer quantiles or segments."
            )
        problems = [sample.problem(level, fit.at(level).curve.lams) for level in levels]
        if len(problems) == 1:
            return problems[0]
        bounds = [
            (block.basis.lower_bounds() if block.basis else np.eye(block.size)) @ design.transform[design.span(j)]
            for j, block in enumerate(design.blocks)
        ]
        return joint_problem(problems, bounds)

    def to_cvxpy(self, quantiles: Sequence[float] | None = None) -> CvxpyModel:
        """A fresh cvxpy statement of the fit, or of the joint non-crossing fit at `quantiles` (sorted)."""
        import cvxpy as cp

        units = self._fitted.units
        levels = [self._fitted.level] if quantiles is None else sorted(set(self._levels(quantiles)))
        statement = self._problem(levels).to_cvxpy()
        width = len(self.coef_)
        columns = [self._coefficients(statement.coefficients[j * width :][:width]) for j in range(len(levels))]
        coef = columns[0] if quantiles is None else cp.vstack(columns).T
        objective = statement.problem.objective.expr * units.scale * units.mean_weight
        return CvxpyModel(statement.problem, objective, coef, lambda X: self.design_matrix(X) @ coef)

    def predict_quantiles(self, X: Any, quantiles: Sequence[float], *, joint: bool = False) -> Array:
        """Rows by levels, never crossing. Each level gets its own exact fit, with the model's rule for lambda.

        By default the fits are separate, and sorted within each row. With `joint` they are one convex
        problem, constrained not to cross anywhere in the range of the data.
        """
        if not joint:
            return super().predict_quantiles(X, quantiles)
        state, points = self._fitted, self._points(X)
        levels, position = np.unique(self._levels(quantiles), return_inverse=True)
        for level in levels.tolist():
            self._target(level)
        with single_threaded():
            problem = self._problem(levels.tolist())
            coefficients = problem.transform @ solve(problem, state.fit.sample.solver).theta
        values = state.fit.sample.design.rows(points) @ coefficients.reshape(len(levels), -1).T
        # Sorting matters only outside the range, and for rounding error where curves touch.
        return state.units.to_user(np.sort(values, axis=1))[:, position]

    def _standard_setting(self) -> theorems.Setting:
        """The theorems need gamma, which the paper takes from its default ladder."""
        state = self._fitted
        sample, n = state.fit.sample, len(state.fit.sample)
        if state.level < 0.5:
            raise ValueError("The printed theorems are for the upper tail; fit -y, or use method='plugin'.")
        origin = state.units.to_standard(0.0)
        levels = (1 - hill.ladder_tails(n, max(min(hill.default_k(n), n - 3), 2), min(2, n - 2))).tolist()
        rungs = solve_rungs(sample, levels, [state.fit.curve.lams] * len(levels), self.n_jobs)
        gamma = Ladder(sample, rungs, rungs[-1], None, origin, False, False).pooled[0]
        return paper.standard_setting(sample, lambda tau: state.fit.at(tau).curve, gamma, origin)

    def _setting(self) -> theorems.Setting:
        return paper.user_setting(self._standard_setting(), self._fitted.fit.sample, self._fitted.units)

    def _printed(self, points: Array, target: Target) -> Linearised:
        expansion = theorems.curve_expansion(self._standard_setting(), points[:, 0], 1 - target.tail, True)
        return replace(expansion, estimate=self._values(points, target))

    def _term_edf(self) -> dict[str, Array]:
        return {"edf": self._fitted.fit.term_edf()}

    def _facts(self) -> dict[str, Any]:
        certificate = self.certificate_
        return {
            "smoothing": self._main_curve().describe_smoothing(),
            "rows_above_on_below": [certificate.n_above, certificate.n_on, certificate.n_below],
            "objective": certificate.objective,
            **solver_facts([certificate]),
        }
