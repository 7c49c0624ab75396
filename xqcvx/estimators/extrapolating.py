"""What the two extrapolating estimators add: the tail index, and answers that follow from a whole tail."""

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from xqcvx._runtime import single_threaded
from xqcvx._types import Array
from xqcvx.estimators.assembly import Note
from xqcvx.estimators.base import BandOptions, SplineEstimator
from xqcvx.estimators.covariates import as_numbers
from xqcvx.estimators.probabilities import exceedance_limits
from xqcvx.estimators.results import Band
from xqcvx.estimators.return_levels import return_tail, typical_year
from xqcvx.exceptions import SparseTailWarning, UndefinedResultWarning, warn
from xqcvx.inference import bands, inversion, shapes
from xqcvx.inference.hurdle import fit_tail
from xqcvx.inference.index_test import IndexTest, constant_index_test
from xqcvx.inference.linearised import Fit, Linearised, Target
from xqcvx.smoothing.selection import Rule

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FAR_BEYOND = 20  # record lengths


class ExtrapolatingEstimator(SplineEstimator):
    _flips = True

    def _largest_modelled_tail(self) -> float:
        """Above this tail probability the model has no formula to invert."""
        return 1.0

    def _median_rule(self) -> Rule:
        """How to smooth a median curve of these data."""
        raise NotImplementedError

    def _support_notes(self, fit: Any, tail: float) -> Iterator[Note]:
        records = 1 / (fit.sample.effective_size * min(tail, 1 - tail))
        if records > _FAR_BEYOND:
            yield (
                SparseTailWarning,
                (
                    f"A tail probability of {min(tail, 1 - tail):.3g} is reached once in {records:,.0f} samples "
                    "of this size. The answer rests on the tail keeping its form far beyond the data, which no band "
                    "can check."
                ),
            )

    def _is_extrapolated(self, target: Target) -> bool:
        return True

    def _evaluate(self, fit: Fit, points: Array, target: Target) -> Array:
        design = fit.sample.design
        if target.kind == "index":
            return fit.evaluate(design.clamp(points), target)

        def inside(at: Array, rows: Array) -> Array:
            if np.ndim(target.tail):
                return fit.evaluate(at, replace(target, tail=target.tail[rows]))
            if target.kind == "quantile" and self._is_extrapolated(target):
                return shapes.projected(design, at, lambda nodes: fit.evaluate(nodes, target))
            return fit.evaluate(at, target)

        return np.clip(bands.continued(fit, points, inside), *self._bounds())

    def _linearise(self, points: Array, target: Target) -> Linearised:
        fit = self._fitted.fit
        if target.kind == "index":
            return fit.linearise(fit.sample.design.clamp(points), target)

        def inside(at: Array, rows: Array) -> Linearised:
            return fit.linearise(at, replace(target, tail=target.tail[rows]) if np.ndim(target.tail) else target)

        expansion = bands.continued_expansion(fit, points, inside)
        if not shapes.shaped_blocks(fit.sample.design) or target.kind != "quantile":
            return expansion
        # The shape moves the estimate, and leaves the limits where they were.
        shaped = self._evaluate(fit, points, target)
        return replace(expansion, estimate=shaped, bias=expansion.bias + shaped - expansion.estimate)

    def _explain_undefined(self, values: Array) -> None:
        if np.isinf(values).any():
            warn(
                f"The result is infinite at {np.isinf(values).mean():.0%} of x, where the tail index is 1 or more "
                "and the tail has no mean. Report a quantile there.",
                UndefinedResultWarning,
            )
        elif np.isnan(values).any():
            warn(
                f"The result is NaN at {np.isnan(values).mean():.0%} of x. {self._why_nan()}",
                UndefinedResultWarning,
            )

    def _findings(self) -> list[str]:
        from xqcvx.estimators.diagnostics import findings

        return findings(self)

    def _why_nan(self) -> str:
        return "The tail index is too near 1 there for the shortfall to have a standard error."

    def tail_index(self, X: Any) -> Array:
        """The extreme value index at each row: positive for a heavy tail, negative for a bounded one."""
        values = self._values(self._points(X), Target("index"))
        self._explain_undefined(values)
        return values

    def tail_index_band(
        self,
        X: Any,
        confidence: float = 0.95,
        *,
        simultaneous: bool = False,
        method: str = "plugin",
        n_boot: int = 200,
        random_state: Any = 0,
    ) -> Band:
        """A band for the tail index; the options are those of `band`."""
        options = BandOptions(confidence, simultaneous, method, n_boot, random_state)
        return self._band(self._points(X), Target("index"), options)

    def expected_shortfall(self, X: Any, confidence: float = 0.95, *, quantile: float | None = None) -> Band:
        """The mean of y beyond the quantile, with its interval. Infinite where the index is 1 or more."""
        target, points = self._target(quantile, "shortfall"), self._points(X)
        limit = min(self._largest_modelled_tail(), 0.5)
        if target.tail > limit + 1e-12:
            raise ValueError(
                f"quantile leaves {target.tail:.3g} of the probability beyond it, and this model's tail covers "
                f"at most {limit:.3g}; ask for a more extreme quantile, in the tail that was fitted."
            )
        band, options = self._band(points, target, BandOptions(confidence)), BandOptions(confidence)
        with np.errstate(invalid="ignore"):
            unbounded = np.isinf(band.estimate) | np.isnan(band.std_error) & ~np.isnan(band.estimate)
        if np.isinf(self._bounds()[1]):
            index = self._limits(
                len(points),
                lambda rows: self._linearise(points[rows], Target("index")),
                lambda fit: self._evaluate(fit, points, Target("index")),
                options,
            )[0]
            unbounded |= index.upper >= 1
        if not unbounded.any():
            return band
        if np.isfinite(band.std_error[unbounded]).all():
            message = f"At {unbounded.mean():.0%} of x the tail index may be 1 or more, so the interval is unbounded."
            warn(message, UndefinedResultWarning)
        # The shortfall lies beyond the quantile, so that band's near limit holds for it too.
        inner = self._band(points, replace(target, kind="quantile"), options)
        if self._fitted.units.scale > 0:
            return replace(band, lower=np.fmax(band.lower, inner.lower), upper=np.where(unbounded, np.inf, band.upper))
        return replace(band, lower=np.where(unbounded, -np.inf, band.lower), upper=np.fmin(band.upper, inner.upper))

    def exceedance_probability(self, X: Any, value: Any, confidence: float = 0.95) -> Band:
        """P(y > value | x), or P(y < value | x) for a model of the lower tail, with its interval.

        The interval holds every probability whose quantile band contains `value`.
        """
        state, points = self._fitted, self._points(X)
        values = as_numbers(np.full(len(points), value) if np.ndim(value) == 0 else value, "value")
        if len(values) != len(points):
            raise ValueError(f"X has {len(points):,} rows but value has {len(values):,}; pass one value, or one a row.")
        distinct, position = np.unique(np.column_stack([points, values]), axis=0, return_inverse=True)
        points, values = distinct[:, :-1], state.units.to_standard(distinct[:, -1])
        estimate, low, high, method = exceedance_limits(self, points, values, BandOptions(confidence))
        if (inside := estimate > self._largest_modelled_tail() * (1 + 1e-6)).any():
            warn(
                f"The result is NaN at {inside.mean():.0%} of x, where value lies short of the modelled tail; "
                "raise k, or use TailSpline.",
                UndefinedResultWarning,
            )
        else:
            self._explain_undefined(estimate)
        estimate[inside] = np.nan
        low, high = np.minimum(low, estimate)[position], np.maximum(high, estimate)[position]
        std_error = (high - low) / (2 * bands.pointwise_critical(confidence))
        return Band(estimate[position], low, high, 0 * std_error, std_error, confidence, False, method)

    def return_level(self, X: Any, period: float, *, per_year: float | None = None, confidence: float = 0.95) -> Band:
        """The level passed on average once in `period` years, if all `per_year` observations a year had this x.

        With a date covariate, `per_year` may be left for the dates to give.
        """
        if np.ndim(period):
            raise ValueError("period must be one number of years here; call return_level once for each.")
        tail = return_tail(period, typical_year(self._fitted, None, None)[0] if per_year is None else per_year)
        return self.band(X, confidence, quantile=tail if self._fitted.units.scale < 0 else 1 - tail)

    def overall_return_level(
        self, period: Any, *, per_year: float | None = None, dates: Any = None, confidence: float = 0.95
    ) -> Band:
        """The level passed on average once in each `period` of years, with x varying as it did in the data.

        `per_year` counts the observations in a year without gaps; for a record of one season, in that
        season. Given the training rows' `dates`, or a date covariate, it is inferred or checked, and
        months with more gaps are weighted up.
        """
        state, options = self._fitted, BandOptions(confidence)
        per_year, shares = typical_year(state, per_year, dates)
        tails = [return_tail(years, per_year) for years in np.ravel(period).tolist()]
        if not tails:
            raise ValueError("period is empty; pass one or more numbers of years.")
        self._check_support(min(tails))
        points = state.fit.sample.points
        heights = self._values(points, Target("quantile", np.full(len(points), min(tails))))
        if np.isnan(heights).any():
            raise ValueError(f"The overall level needs the tail at every observed x. {self._why_nan()}")
        points, shares = inversion.averaging_points(points, shares, heights)

        def overall(fit: Fit, tail: float) -> Linearised:
            expansion, conditional = inversion.overall_quantile(fit, points, shares, tail)
            outside = shares @ (conditional * (conditional > self._largest_modelled_tail())) / tail
            if outside > 0.05 and fit is state.fit:
                message = f"{outside:.0%} of this level's exceedances occur where it lies short of the modelled tail."
                warn(f"{message} Raise k, or use TailSpline.", SparseTailWarning)
            return expansion

        def one(tail: float) -> tuple[bands.Limits, str]:
            return self._limits(1, lambda _: overall(state.fit, tail), lambda fit: overall(fit, tail).estimate, options)

        results = [one(tail) for tail in tails]
        arrays = (np.concatenate([getattr(limits, name) for limits, _ in results]) for name in vars(results[0][0]))
        return self._user_band(bands.Limits(*arrays), options, results[0][1])

    def test_constant_index(self) -> IndexTest:
        """Test whether the tail index is the same at every x, as the paper assumes.

        It is a score test in a generalized Pareto fit to the top sixth or so of the data.
        """
        sample = self._fitted.fit.sample
        with single_threaded():
            return constant_index_test(fit_tail(sample, self._median_rule(), "single", False, None).model)

    def plot_diagnostics(self, **options: Any) -> "Figure":
        """A QQ plot of the excesses, the index's stability, exceedance rates along x, and return levels."""
        from xqcvx.plots import plot_diagnostics

        return plot_diagnostics(self, **options)
