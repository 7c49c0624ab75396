"""What all estimators share: `fit`, and the delegation of every answer to the fitted model."""

import os
from collections.abc import Sequence
from numbers import Real
from typing import TYPE_CHECKING, Any, Generic, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.metrics import d2_pinball_score
from sklearn.utils.validation import check_is_fitted

from xqcvx import storage
from xqcvx._messages import Note
from xqcvx._runtime import single_threaded
from xqcvx._types import Array
from xqcvx.basis.smooth import Smooth
from xqcvx.data.arrays import warn_of_index_mismatch
from xqcvx.data.checks import check_choice, check_count, check_level
from xqcvx.data.layout import requested_terms
from xqcvx.data.response import read_response, read_weights
from xqcvx.data.training import Records, Training
from xqcvx.exceptions import warn
from xqcvx.fitted import bands, effects
from xqcvx.fitted.bands import BandOptions
from xqcvx.fitted.model import FittedModel, FitType, finish
from xqcvx.fitted.results import Band, Summary
from xqcvx.fitted.summary import summarise
from xqcvx.smoothing.selection import Rule
from xqcvx.smoothing.tuning import Method

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class SplineEstimator(RegressorMixin, BaseEstimator, Generic[FitType]):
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

    _fitted: FittedModel[FitType]
    _mirrors_lower_tail = False  # whether a level below one half is reached by negating y

    def _check_settings(self) -> None:
        """Refuse bad arguments before any work is done."""
        raise NotImplementedError

    def _training(self, records: Records, defaults: Smooth) -> Training:
        return records.training(requested_terms(records.table, self.terms), defaults)

    def _fit(self, training: Training, rule: Rule) -> tuple[FitType, list[Note]]:
        raise NotImplementedError

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Fit to covariates X (a vector, a matrix, or a pandas or polars object) and the response y.

        `sample_weight` multiplies each row's loss. For bands the weights are relative: a weight of 2
        is not a second observation. Rows that share a `groups` label may be dependent.
        """
        level = check_level(self.quantile)
        self._check_settings()
        if self.n_jobs is not None and not (isinstance(self.n_jobs, int | np.integer) and self.n_jobs != 0):
            raise ValueError(f"n_jobs must be None or a whole number other than 0, not {self.n_jobs!r}.")
        defaults, lower_tail = self._spline_settings(), self._mirrors_lower_tail and level < 0.5
        with single_threaded():
            training = self._training(Records.of(X, y, sample_weight, groups, lower_tail), defaults)
            self._fitted, notes = finish(
                type(self).__name__, level, training, *self._fit(training, self._rule(training))
            )
        for category, message in notes:
            warn(message, category)
        return self

    def _spline_settings(self) -> Smooth:
        is_rule = isinstance(self.lam, str)
        if self.lam not in ("auto", "gacv", "cv") if is_rule else not isinstance(self.lam, Real):
            raise ValueError(f"lam must be a number, 'auto', 'gacv' or 'cv', not {self.lam!r}.")
        settings = {name: getattr(self, name) for name in ("n_segments", "knots", "degree", "order", "penalty")}
        for name, value in settings.items():
            if value is None:
                raise ValueError(f"{name} cannot be None; leave it out to get the default.")
        return Smooth(0, lam=None if is_rule else self.lam, **settings)

    def _rule(self, training: Training) -> Rule:
        design = training.sample.design
        lams = np.array([np.nan if lam is None else lam for block in design.blocks for lam in block.lams])
        return Rule(
            self.lam if isinstance(self.lam, str) else "auto",
            lams * training.response.lam_factors(design),
            check_count(getattr(self, "n_folds", 5), "n_folds", 2),
            Method("clarabel" if self.solver == "clarabel" else "auto"),
        )

    def __sklearn_is_fitted__(self) -> bool:
        return "_fitted" in self.__dict__

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.regressor_tags.poor_score = True  # a quantile curve does not aim at the mean
        return tags

    @property
    def _model(self) -> FittedModel[FitType]:
        check_is_fitted(self)
        return self._fitted

    @property
    def n_features_in_(self) -> int:
        return self._model.schema.n_columns

    @property
    def feature_names_in_(self) -> Array:
        if not self._model.schema.has_names:
            raise AttributeError("The model was fitted without column names.")
        return np.array(self._model.schema.names, dtype=object)

    @property
    def lam_(self) -> float | dict[str, float]:
        """Lambda in the user's units: a number for one spline term, and else one for each by name."""
        named = self._model.named_lams()
        return next(iter(named.values())) if len(named) == 1 else named

    @property
    def smoothing_path_(self) -> pd.DataFrame:
        """The criterion along each term's search (lower is better). Empty if lambda was given."""
        return self._model.smoothing_path()

    def predict(self, X: Any) -> Array:
        """The fitted quantile at each row."""
        return self._model.predict(X)

    def predict_quantiles(self, X: Any, quantiles: Sequence[float]) -> Array:
        """Rows by levels, in the order given. Curves that would cross are sorted within each row."""
        return self._model.predict_quantiles(X, quantiles)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The share of a constant quantile's check loss that the model removes."""
        predicted = self.predict(X)
        values, weights = read_response(y, len(predicted), False), read_weights(sample_weight, len(predicted))
        warn_of_index_mismatch(X=X, y=y, sample_weight=sample_weight)
        if np.isnan(predicted).any():
            return np.nan  # predict has said why
        weights_given = None if sample_weight is None else weights
        return float(d2_pinball_score(values, predicted, sample_weight=weights_given, alpha=self._model.level))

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
        options = BandOptions(confidence, simultaneous, method, n_boot, random_state, self.n_jobs)
        return bands.band(self._model, self._model.points(X), self._model.target(quantile), options)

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
        options = BandOptions(confidence, simultaneous, method, n_jobs=self.n_jobs)
        return effects.partial_effects(self._model, options, n_points)

    def summary(self) -> Summary:
        """The fit, its terms, and whatever looks wrong, as text (`print`) or HTML (in a notebook)."""
        return summarise(self._model)

    def plot(self, ax: "Axes | None" = None, **options: Any) -> "Axes":
        """The data, the curve and its band, along the first term or the one that `term=` names."""
        from xqcvx.plots import plot_fit

        return plot_fit(self._model, ax, n_jobs=self.n_jobs, **options)

    def plot_partial_effects(self, **options: Any) -> "Figure":
        """A panel for each term; `options` are those of `partial_effects`."""
        from xqcvx.plots import plot_partial_effects

        return plot_partial_effects(self._model, n_jobs=self.n_jobs, **options)

    def plot_smoothing_path(self, ax: "Axes | None" = None) -> "Axes":
        """The criterion against lambda, with the choice marked."""
        from xqcvx.plots import plot_smoothing_path

        return plot_smoothing_path(self._model, ax)

    def save(self, path: str | os.PathLike[str], data: bool = True) -> None:
        """Write the model to a file that `xqcvx.load` reads, with the training rows unless `data` is false."""
        check_choice(data, "data", (True, False))
        storage.save(self._model, self.get_params(deep=False), path, data)


def fitted_model(estimator: SplineEstimator[FitType]) -> FittedModel[FitType]:
    """For the package's own use: the model inside a fitted estimator."""
    return estimator._model


def holding(estimator: SplineEstimator[Any], model: FittedModel[Any]) -> Any:
    """For the package's own use: the estimator, now fitted as `model`."""
    estimator._fitted = model
    return estimator
