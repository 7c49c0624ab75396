"""WeissmanSpline: the paper's Hill index and Weissman extrapolation."""

from dataclasses import replace
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from xqcvx._runtime import single_threaded
from xqcvx._types import Array
from xqcvx.estimators import paper
from xqcvx.estimators.approximation import approximate, approximation_notes, irls_settings
from xqcvx.estimators.assembly import Note, Units, check_choice, check_count, check_level
from xqcvx.estimators.extrapolating import ExtrapolatingEstimator
from xqcvx.estimators.results import solver_facts
from xqcvx.exceptions import SparseTailWarning, UndefinedResultWarning
from xqcvx.inference import bands, shapes, theorems
from xqcvx.inference.linearised import Linearised, Target
from xqcvx.inference.weissman import WeissmanFit
from xqcvx.problems.certificate import Certificate
from xqcvx.problems.quantile import on_curve_tolerance
from xqcvx.smoothing.sample import Sample
from xqcvx.smoothing.selection import Curve, Rule, fit_curve
from xqcvx.solvers.irls import IRLS
from xqcvx.tails import hill
from xqcvx.tails.ladder import Ladder, fit_rungs

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MAX_RUNGS = 5000


class WeissmanSpline(ExtrapolatingEstimator):
    """The paper's extreme quantile estimator, for heavy tails.

    Quantile curves q_j are fitted at the levels tau_j = 1 - (offset + j) / (n + 1), j = 1..k. The
    local index is the mean of log(q_j / q_k) over j < k, and the pooled index its mean over x. Then
    q(tau) = ((1 - tau_I) / (1 - tau))^index * q(tau_I). Levels below the ladder are fitted directly.

    Args:
        quantile: the level; below 0.5 it asks for the lower tail.
        k: the number of levels. None is [7.5 n^(1/3)]; "stable" is where the index's path is steadiest.
        offset: the paper's [n^eta]. None is 2.
        index: "pooled" (PSE-Ep) or "local" (PSE-E).
        center: None measures quantiles from y = 0, as the paper does; "median" from the median curve.
        normalize: divide the index by what it returns on exact Pareto quantiles of index one.
        rearrange: sort the ladder's curves at each x before taking the index.
        base_quantile: tau_I. None is tau_k.
        xi_threshold: Remark 3's rule. A level with n (1 - tau) at or above this is fitted directly.
        lam: as in QuantileSpline. A number serves all levels; "gacv" and "cv" choose at each; "auto"
            chooses at tau_k and scales by the root of 1 - tau.

    The other arguments are QuantileSpline's.
    """

    def __init__(
        self,
        quantile: float,
        *,
        k: int | str | None = None,
        offset: int | None = None,
        index: str = "pooled",
        center: str | None = None,
        normalize: bool = False,
        rearrange: bool = False,
        base_quantile: float | None = None,
        xi_threshold: float | None = None,
        terms: Any = None,
        n_segments: int = 40,
        knots: Any = "uniform",
        degree: int = 3,
        order: int = 2,
        penalty: str = "l2",
        lam: float | str = "auto",
        n_folds: int = 5,
        solver: str | IRLS = "auto",
        n_jobs: int | None = None,
    ) -> None:
        self.quantile = quantile
        self.k = k
        self.offset = offset
        self.index = index
        self.center = center
        self.normalize = normalize
        self.rearrange = rearrange
        self.base_quantile = base_quantile
        self.xi_threshold = xi_threshold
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

    def _check_settings(self) -> None:
        check_choice(self.index, "index", ("pooled", "local"))
        check_choice(self.center, "center", (None, "median"))
        if isinstance(self.k, str):
            check_choice(self.k, "k", ("stable",))
        elif self.k is not None:
            check_count(self.k, "k", 2)
        if self.offset is not None:
            check_count(self.offset, "offset", 0)
        if self.base_quantile is not None and (check_level(self.base_quantile, "base_quantile") < 0.5) != (
            self.quantile < 0.5
        ):
            raise ValueError("base_quantile must lie on the same side of 0.5 as quantile.")
        if self.xi_threshold is not None and not (isinstance(self.xi_threshold, Real) and self.xi_threshold > 0):
            raise ValueError(f"xi_threshold must be a positive number such as 30, not {self.xi_threshold!r}.")

    def _fit_sample(self, sample: Sample, units: Units, rule: Rule, tail: float, notes: list[Note]) -> WeissmanFit:
        shapes.shaped_blocks(sample.design)
        n, offset = len(sample), 2 if self.offset is None else self.offset
        k = hill.default_k(n) if self.k is None or isinstance(self.k, str) else self.k
        centre = fit_curve(sample, 0.5, rule, self.n_jobs) if self.center else None
        tails = _ladder_tails(n, k, offset, bool(centre))
        anchor = fit_curve(sample, 1 - tails[-1], rule, self.n_jobs)
        if self.k == "stable":
            tails = hill.ladder_tails(n, max(k, min(4 * k, n // 3 - offset, MAX_RUNGS)), offset)
        rungs = fit_rungs(sample, tails, rule, anchor, self.n_jobs)
        ladder = Ladder(
            sample,
            rungs,
            rungs[-1],
            centre,
            units.to_standard(0.0),
            bool(self.normalize),
            bool(self.rearrange),
        )
        if self.k == "stable":
            rungs = rungs[: hill.stable_k(ladder.index_path()[1], max(k // 3, 2))]
        base = rungs[-1]
        if self.base_quantile is not None:
            level = self.base_quantile if units.scale > 0 else 1 - self.base_quantile
            base = fit_rungs(sample, np.array([1 - level]), rule, anchor, None)[0]
        if settings := irls_settings(self.solver):
            base, *approximations = (approximate(sample, curve, settings, units) for curve in (base, *rungs))
            rungs = tuple(approximations)
            notes.extend(approximation_notes(rungs))

        ladder = replace(ladder, rungs=rungs, base=base)
        direct_above = max(ladder.tails[-1], 1 - base.level) * (1 + 1e-9)
        if self.xi_threshold is not None:
            direct_above = min(direct_above, self.xi_threshold / n * (1 - 1e-9))
        self._add_ladder_notes(ladder, notes)
        return WeissmanFit(ladder, rule, anchor, self.index == "pooled", float(direct_above))

    def _add_ladder_notes(self, ladder: Ladder, notes: list[Note]) -> None:
        if undefined := ladder.pooled[1]:
            rest = " The pooled index uses the rest." if undefined < 1 else ""
            message = f"The tail index is undefined on {undefined:.1%} of x. {_why_nan(ladder)}{rest}"
            notes.append((UndefinedResultWarning, message))
        if ladder.tails[-1] > 0.4:
            message = (
                f"The ladder reaches down to the {1 - ladder.tails[-1]:.2f} quantile, which is no tail; "
                "the index means little. Lower k, or use more rows."
            )
            notes.append((SparseTailWarning, message))

    @property
    def _ladder(self) -> Ladder:
        return self._fitted.fit.ladder

    def _why_nan(self) -> str:
        return _why_nan(self._ladder)

    def _main_curve(self) -> Curve:
        return self._fitted.fit.anchor

    def _median_rule(self) -> Rule:
        return self._fitted.fit.rule

    def _largest_modelled_tail(self) -> float:
        return max(
            self._ladder.tails[-1],
            1 - self._ladder.base.level,
            min(2 * self._ladder.tails[-1], self._target().tail),
        )

    def _is_extrapolated(self, target: Target) -> bool:
        return not self._fitted.fit.is_direct(target)

    def _exceedances(self, fit: WeissmanFit) -> Array:
        residuals = fit.sample.response - fit.sample.columns @ fit.ladder.rungs[-1].theta
        return residuals > on_curve_tolerance(residuals)

    def _user_levels(self, tails: Array) -> Array:
        return tails.copy() if self._fitted.units.scale < 0 else 1 - tails

    @property
    def k_(self) -> int:
        return len(self._ladder.rungs)

    @property
    def levels_(self) -> Array:
        """tau_1, ..., tau_k."""
        return self._user_levels(self._ladder.tails)

    @property
    def pooled_index_(self) -> float:
        return self._ladder.pooled[0]

    @property
    def certificates_(self) -> list[Certificate]:
        """One for each of `levels_`."""
        return [self._user_certificate(rung.solution.certificate) for rung in self._ladder.rungs]

    def predict_ladder(self, X: Any) -> Array:
        """The curves at `levels_` that the index is computed from: rows by levels."""
        centre, rungs, _ = self._ladder.heights(self._points(X))
        return self._fitted.units.to_user(centre[:, None] + rungs)

    def index_path(self, max_k: int | None = None) -> pd.DataFrame:
        """The pooled index for k = 2 to `max_k`, with the share of x left out. The default is twice k_."""
        fit, ladder = self._fitted.fit, self._ladder
        n = len(ladder.sample)
        offset = round(ladder.tails[0] * (n + 1)) - 1
        if max_k is None:
            max_k = max(self.k_, min(2 * self.k_, n // 3 - offset, MAX_RUNGS))
        tails = _ladder_tails(n, check_count(max_k, "max_k", 2), offset, bool(ladder.centre))
        with single_threaded():
            more = (
                fit_rungs(ladder.sample, tails[self.k_ :], fit.rule, fit.anchor, self.n_jobs) if max_k > self.k_ else ()
            )
            printed, normalised, undefined = replace(ladder, rungs=(*ladder.rungs[:max_k], *more)).index_path()
        return pd.DataFrame(
            {
                "k": np.arange(2, max_k + 1),
                "level": self._user_levels(tails[1:]),
                "tail_index": normalised if ladder.normalise else printed,
                "share_undefined": undefined,
            }
        )

    def plot_index_path(self, ax: "Axes | None" = None, *, max_k: int | None = None) -> "Axes":
        """The sample path of the pooled index over k, with the chosen k marked."""
        from xqcvx.plots import plot_index_path

        return plot_index_path(self, ax, max_k=max_k)

    def _standard_setting(self) -> theorems.Setting:
        fit, ladder = self._fitted.fit, self._ladder

        def curve_at(tau: float) -> Curve:
            known = (curve for curve in (ladder.base, *ladder.rungs) if abs(curve.level - tau) < 1e-12)
            return next(known, None) or fit.direct.at(tau).curve

        return paper.standard_setting(ladder.sample, curve_at, ladder.pooled[0], ladder.centre or ladder.origin)

    def _setting(self) -> theorems.Setting:
        return paper.user_setting(self._standard_setting(), self._ladder.sample, self._fitted.units)

    def _printed(self, points: Array, target: Target) -> Linearised:
        fit, ladder, setting = self._fitted.fit, self._ladder, self._standard_setting()
        levels, level, factor = 1 - ladder.tails, 1 - target.tail, hill.pareto_factor(ladder.tails)
        factor = factor if ladder.normalise else 1.0

        def inside(at: Array, _: Array) -> Linearised:
            estimate, x = fit.evaluate(at, target), at[:, 0]
            if target.kind == "index":
                unit, e = (
                    np.full(len(x), 1 / factor),
                    theorems.index_expansion(setting, x, levels, fit.pooled, True),
                )
            elif fit.is_direct(target):
                unit, e = np.ones(len(x)), theorems.curve_expansion(setting, x, level, True)
            else:
                e = theorems.extrapolation_expansion(
                    setting, x, level, levels, ladder.base.level, fit.pooled, True, factor
                )
                unit = estimate - ladder.heights(at)[0]
            return Linearised(estimate, e.bias * unit, e.loadings * unit[:, None], e.curvature)

        return bands.continued_expansion(
            fit, fit.sample.design.clamp(points) if target.kind == "index" else points, inside
        )

    def _term_edf(self) -> dict[str, Array]:
        return {"edf": self._fitted.fit.direct.term_edf()}

    def _facts(self) -> dict[str, Any]:
        fit, ladder = self._fitted.fit, self._ladder
        name = "normalised Hill" if ladder.normalise else "Hill as printed"
        return {
            "estimate": "extrapolated" if self._is_extrapolated(self._target()) else "fitted directly",
            "ladder": f"{self.k_} levels from {self.levels_[-1]:.6g} to {self.levels_[0]:.6g}",
            "base_quantile": float(self._user_levels(np.array([1 - ladder.base.level]))[0]),
            "index": f"{'pooled' if fit.pooled else 'local'}, {name}, from {'the median' if ladder.centre else 'zero'}",
            "pooled_index": self.pooled_index_,
            "smoothing": self._main_curve().describe_smoothing(),
            **solver_facts(self.certificates_),
        }


def _why_nan(ladder: Ladder) -> str:
    if ladder.centre:
        return (
            "A curve of the ladder does not clear the median there, so it has no logarithm; lower k, or use TailSpline."
        )
    return (
        "A curve of the ladder is at or on the wrong side of zero there, so it has no logarithm; "
        "use center='median', or TailSpline."
    )


def _ladder_tails(n: int, k: int, offset: int, centred: bool) -> Array:
    if k > MAX_RUNGS:
        raise ValueError(f"k is {k:,} and the limit is {MAX_RUNGS:,}; lower it.")
    needed = (k + offset) * (2 if centred else 1)
    if needed > n:
        raise ValueError(
            f"X has too few rows for the ladder: k={k} and offset={offset} need {needed} rows"
            f"{' to stay above the median' if centred else ''}, and there are {n}. Lower k or offset, or add data."
        )
    return hill.ladder_tails(n, k, offset)
