"""What the three estimators share: fitting, prediction, bands, summaries and partial effects."""

import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import astuple, dataclass, replace
from numbers import Real
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.metrics import d2_pinball_score
from sklearn.utils.validation import check_is_fitted

from xqcvx._runtime import single_threaded
from xqcvx._types import Array
from xqcvx.basis.terms import Term
from xqcvx.estimators import effects
from xqcvx.estimators.assembly import Note, Units, assemble, check_choice, check_count, check_level
from xqcvx.estimators.results import Band, Summary
from xqcvx.estimators.state import State
from xqcvx.exceptions import DependenceWarning, ExtrapolationWarning, UndefinedResultWarning, XqcvxWarning, warn
from xqcvx.inference.bands import Limits, bootstrap_limits, plug_in_limits
from xqcvx.inference.clustering import clustering
from xqcvx.inference.linearised import Fit, Linearised, Target
from xqcvx.problems.certificate import Certificate
from xqcvx.smoothing.sample import Sample
from xqcvx.smoothing.selection import Curve, Rule

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class BandOptions:
    confidence: float = 0.95
    simultaneous: bool = False
    method: str = "plugin"
    n_boot: int = 200
    random_state: Any = 0

    def __post_init__(self) -> None:
        check_level(self.confidence, "confidence")
        check_choice(self.method, "method", ("plugin", "printed", "bootstrap"))
        check_count(self.n_boot, "n_boot", 10)


class SplineEstimator(RegressorMixin, BaseEstimator):
    quantile: float
    terms: Any
    n_segments: int
    knots: Any
    degree: int
    order: int
    penalty: str
    lam: Any
    solver: Any
    n_jobs: int | None

    _state: State
    _flips = False  # whether a level below one half is reached by negating y

    def _fit_sample(self, sample: Sample, units: Units, rule: Rule, tail: float, notes: list[Note]) -> Any:
        raise NotImplementedError

    def _main_curve(self) -> Curve:
        """The curve whose lambda and certificate stand for the fit."""
        raise NotImplementedError

    def _exceedances(self, fit: Any) -> Array:
        """Which training rows lie beyond a curve that has enough of them to show clustering."""
        raise NotImplementedError

    def _facts(self) -> dict[str, Any]:
        raise NotImplementedError

    def _term_edf(self) -> dict[str, Array]:
        """Effective degrees of freedom by block, under the name of each curve that has them."""
        raise NotImplementedError

    def _exact_solver(self) -> str:
        check_choice(self.solver, "solver", ("auto", "clarabel"))
        return self.solver

    def _check_settings(self) -> None:
        """Refuse bad arguments before any work is done."""

    def _support_notes(self, fit: Any, tail: float) -> Iterator[Note]:
        """Reasons why the data cannot support this tail probability."""
        return iter(())

    def _findings(self) -> list[str]:
        """What the diagnostics find wrong, in words."""
        return []

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Fit to covariates X (a vector, a matrix, or a pandas or polars object) and the response y.

        `sample_weight` multiplies each row's loss. For bands the weights are relative: a weight of 2
        is not a second observation. Rows that share a `groups` label may be dependent.
        """
        level = check_level(self.quantile)
        self._check_settings()
        if self.n_jobs is not None and not (isinstance(self.n_jobs, int | np.integer) and self.n_jobs != 0):
            raise ValueError(f"n_jobs must be None or a whole number other than 0, not {self.n_jobs!r}.")
        is_rule = isinstance(self.lam, str)
        if self.lam not in ("auto", "gacv", "cv") if is_rule else not isinstance(self.lam, Real):
            raise ValueError(f"lam must be a number, 'auto', 'gacv' or 'cv', not {self.lam!r}.")
        for name in ("n_segments", "knots", "degree", "order", "penalty"):
            if getattr(self, name) is None:
                raise ValueError(f"{name} cannot be None; leave it out to get the default.")
        settings = self.n_segments, self.knots, self.degree, self.order, self.penalty
        defaults = Term("smooth", 0, None, *settings, None if is_rule else self.lam)
        flip = self._flips and level < 0.5
        tail = level if flip else 1 - level

        with single_threaded():
            schema, units, sample, days, notes = assemble(
                X, y, sample_weight, groups, self.terms, defaults, flip, self._exact_solver()
            )
            blocks = sample.design.blocks
            lams = np.array([np.nan if block.term.lam is None else block.term.lam for block in blocks])
            folds = check_count(getattr(self, "n_folds", 5), "n_folds", 2)
            rule = Rule(self.lam if is_rule else "auto", lams * units.lam_factors(blocks), folds)
            fit = self._fit_sample(sample, units, rule, tail, notes)
            notes.extend(self._support_notes(fit, tail))
            if groups is None and (index := clustering(sample, self._exceedances(fit))) is not None:
                message = (
                    f"Exceedances cluster in row order (extremal index {index:.2f}, where 1 means independent), "
                    "so the bands are too narrow and the curve may be too rough. Pass groups that keep "
                    "dependent rows together (on the command line, --groups COLUMN or --block ROWS)."
                )
                notes.append((DependenceWarning, message))
        self._state = State(schema, units, level, fit, days, tuple(message for _, message in notes))
        for category, message in notes:
            warn(message, category)
        return self

    def __sklearn_is_fitted__(self) -> bool:
        return "_state" in self.__dict__

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.regressor_tags.poor_score = True  # a quantile curve does not aim at the mean
        return tags

    @property
    def _fitted(self) -> State:
        check_is_fitted(self)
        return self._state

    @property
    def n_features_in_(self) -> int:
        return self._fitted.schema.n_columns

    @property
    def feature_names_in_(self) -> Array:
        names = self._fitted.schema.names
        if names is None or all(name.isdigit() for name in names):
            raise AttributeError("The model was fitted without column names.")
        return np.array(names, dtype=object)

    @property
    def lam_(self) -> float | dict[str, float]:
        """Lambda in the user's units: a number for one spline term, and else one for each by name."""
        blocks = self._fitted.fit.sample.design.blocks
        lams = self._main_curve().lams / self._fitted.units.lam_factors(blocks)
        named = {block.label: float(lam) for block, lam in zip(blocks, lams, strict=True) if block.is_spline}
        return next(iter(named.values())) if len(named) == 1 else named

    @property
    def smoothing_path_(self) -> pd.DataFrame:
        """The criterion along each term's search (lower is better). Empty if lambda was given."""
        blocks, curve, units = self._fitted.fit.sample.design.blocks, self._main_curve(), self._fitted.units
        unit = 1.0 if curve.criterion == "marginal likelihood" else abs(units.scale)
        unit *= units.mean_weight if curve.criterion == "GACV" else 1.0
        rows = [
            (blocks[path.block].label, lam / units.lam_factors(blocks)[path.block], value * unit, df)
            for path in curve.paths
            for lam, value, df in zip(path.lams[::-1], path.criterion[::-1], path.df[::-1], strict=True)
        ]
        return pd.DataFrame(rows, columns=["term", "lam", "criterion", "df"])

    def _user_certificate(self, certificate: Certificate) -> Certificate:
        return certificate.rescaled(self._fitted.units.scale * self._fitted.units.mean_weight)

    def _points(self, X: Any) -> Array:
        return self._fitted.points(X, type(self).__name__)

    def _target(self, quantile: float | None = None, kind: str = "quantile") -> Target:
        state = self._fitted
        level = state.level if quantile is None else check_level(quantile)
        tail = level if state.units.scale < 0 else 1 - level
        if level != state.level:
            self._check_support(tail)
        return Target(kind, tail)

    def _check_support(self, tail: float) -> None:
        for category, message in self._support_notes(self._fitted.fit, tail):
            if message not in self._fitted.warnings:
                warn(message, category)

    def _evaluate(self, fit: Fit, points: Array, target: Target) -> Array:
        return fit.evaluate(points, target)

    def _linearise(self, points: Array, target: Target) -> Linearised:
        return self._fitted.fit.linearise(points, target)

    def _printed(self, points: Array, target: Target) -> Linearised:
        raise ValueError("method='printed' is the paper's, which does not cover this estimator; use 'plugin'.")

    def _bounds(self) -> tuple[float, float]:
        """The standardised values that y cannot pass."""
        return -np.inf, np.inf

    def _explain_undefined(self, values: Array) -> None:
        """Warn, once, if part of a result is not finite."""

    def _values(self, points: Array, target: Target) -> Array:
        with single_threaded():
            return self._evaluate(self._fitted.fit, points, target)

    def predict(self, X: Any) -> Array:
        """The fitted quantile at each row."""
        values = self._values(self._points(X), self._target())
        self._explain_undefined(values)
        self._check_sign(values)
        return self._fitted.units.to_user(values)

    def _check_sign(self, values: Array) -> None:
        """An upper quantile below zero, for a response that never is."""
        state = self._fitted
        zero = state.units.to_standard(0.0)
        if state.level > 0.5 and (values < zero - 0.01).any() and state.fit.sample.response.min() >= zero:
            warn(
                "The curve is below zero at some rows, although y never is. Fit log y, and exponentiate the "
                "quantiles and their limits.",
                ExtrapolationWarning,
            )

    def predict_quantiles(self, X: Any, quantiles: Sequence[float]) -> Array:
        """Rows by levels, in the order given. Curves that would cross are sorted within each row."""
        points, levels = self._points(X), self._levels(quantiles)
        distinct, position = np.unique(levels, return_inverse=True)
        values = np.column_stack([self._values(points, self._target(level)) for level in distinct.tolist()])
        self._explain_undefined(values)
        values = self._fitted.units.to_user(values)
        ordered = np.sort(values, axis=1)
        values[~np.isnan(values)] = ordered[~np.isnan(ordered)]
        return values[:, position]

    @staticmethod
    def _levels(quantiles: Any) -> list[float]:
        if np.size(quantiles) == 0:
            raise ValueError("quantiles is empty; pass one or more levels.")
        return [check_level(level, "quantiles") for level in np.ravel(quantiles).tolist()]

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The share of a constant quantile's check loss that the model removes."""
        predicted = self.predict(X)
        if np.isnan(predicted).any():
            return np.nan  # predict has said why
        return float(d2_pinball_score(y, predicted, sample_weight=sample_weight, alpha=self._fitted.level))

    def band(
        self,
        X: Any,
        confidence: float = 0.95,
        *,
        simultaneous: bool = False,
        method: str = "plugin",
        quantile: float | None = None,
        n_boot: int = 200,
        random_state: Any = 0,
    ) -> Band:
        """A confidence band for the quantile curve, at the model's level or at `quantile`.

        A `simultaneous` band holds at all the rows of X at once. `method` is "plugin" (the asymptotic
        formulas, corrected), "printed" (as the paper has them) or "bootstrap" (`n_boot` refits).
        """
        options = BandOptions(confidence, simultaneous, method, n_boot, random_state)
        return self._band(self._points(X), self._target(quantile), options)

    def _band(self, points: Array, target: Target, options: BandOptions) -> Band:
        distinct, position = np.unique(points, axis=0, return_inverse=True)
        expand = self._printed if options.method == "printed" else self._linearise
        limits, method = self._limits(
            len(distinct),
            lambda rows: expand(distinct[rows], target),
            lambda fit: self._evaluate(fit, distinct, target),
            options,
        )
        limits = Limits(*(array[position] for array in astuple(limits)))
        return self._user_band(limits, options, method, in_y_units=target.kind != "index")

    def _user_band(self, limits: Limits, options: BandOptions, method: str, in_y_units: bool = True) -> Band:
        estimate, lower, upper, bias, std_error = astuple(limits)
        self._explain_undefined(np.where(np.isfinite(estimate), std_error, estimate))
        if in_y_units:
            self._check_sign(np.clip(estimate, *self._bounds()))
            units = self._fitted.units
            estimate, lower, upper = (units.to_user(np.clip(v, *self._bounds())) for v in (estimate, lower, upper))
            lower, upper = (lower, upper) if units.scale > 0 else (upper, lower)
            bias, std_error = bias * units.scale, std_error * abs(units.scale)
        return Band(estimate, lower, upper, bias, std_error, options.confidence, options.simultaneous, method)

    def _limits(
        self,
        count: int,
        linearise: Callable[[Array], Linearised] | None,
        evaluate: Callable[[Fit], Array],
        options: BandOptions,
    ) -> tuple[Limits, str]:
        fit = self._fitted.fit
        if options.method == "plugin" and fit.sample.is_l1.any():
            warn("The theorems do not cover the l1 penalty, so this band is method='bootstrap'.", XqcvxWarning)
            options = replace(options, method="bootstrap")
        with single_threaded():
            if linearise and options.method != "bootstrap":
                rows = np.arange(count)
                limits = plug_in_limits(linearise, rows, fit.sample, options.confidence, options.simultaneous)
                return limits, options.method
            rng = np.random.default_rng(options.random_state)
            limits, lost = bootstrap_limits(
                fit, evaluate, options.confidence, options.simultaneous, options.n_boot, rng, self.n_jobs
            )
        if lost.any():
            warn(
                f"At {np.mean(lost > 0):.0%} of x, up to {lost.max():.0%} of the bootstrap refits were not finite "
                "and were left out, so the band is too narrow there.",
                UndefinedResultWarning,
            )
        return limits, options.method

    def partial_effects(
        self,
        confidence: float = 0.95,
        *,
        simultaneous: bool = False,
        method: str = "plugin",
        n_points: int = 100,
    ) -> dict[str, pd.DataFrame]:
        """For each term, how the quantile moves with it while the other terms stay at typical values.

        Each table has the covariate, then `estimate`, `lower` and `upper`, centred to average zero
        over the training rows.
        """
        check_choice(method, "method", ("plugin", "bootstrap"))
        options = BandOptions(confidence, simultaneous, method)
        return effects.partial_effects(self, options, check_count(n_points, "n_points", 2))

    def summary(self) -> Summary:
        """The fit, its terms, and whatever looks wrong, as text (`print`) or HTML (in a notebook)."""
        state = self._fitted
        sample = state.fit.sample
        blocks = sample.design.blocks
        facts: dict[str, Any] = {"quantile": state.level, "rows": len(sample)}
        if sample.groups is not None:
            facts["groups"] = int(sample.groups.max()) + 1
        facts["expected_rows_beyond"] = len(sample) * min(state.level, 1 - state.level)
        with single_threaded():
            lams = self._main_curve().lams / state.units.lam_factors(blocks)
            terms = pd.DataFrame({"term": [block.label for block in blocks], **self._term_edf()})
            terms["lam"] = np.where([block.is_spline for block in blocks], lams, np.nan)
            facts |= self._facts()
            findings = self._findings()
        title = f"{type(self).__name__}: the {state.level:.10g} quantile of {state.units.name}"
        return Summary(title, facts, terms, (*state.warnings, *findings))

    def plot(self, ax: "Axes | None" = None, **options: Any) -> "Axes":
        """The data, the curve and its band, along the first term or the one that `term=` names."""
        from xqcvx.plots import plot_fit

        return plot_fit(self, ax, **options)

    def plot_partial_effects(self, **options: Any) -> "Figure":
        """A panel for each term; `options` are those of `partial_effects`."""
        from xqcvx.plots import plot_partial_effects

        return plot_partial_effects(self, **options)

    def plot_smoothing_path(self, ax: "Axes | None" = None) -> "Axes":
        """The criterion against lambda, with the choice marked."""
        from xqcvx.plots import plot_smoothing_path

        return plot_smoothing_path(self, ax)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model, training data included, to a file that `xqcvx.load` reads."""
        from xqcvx.storage import save

        save(self, path)
