"""What all estimators share: `fit`, and the delegation of every answer to the fitted model."""

import copy
import os
from collections.abc import Sequence
from numbers import Real
from typing import TYPE_CHECKING, Any, Generic, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import check_is_fitted

from xqcvx import storage
from xqcvx._messages import TABLE, Note
from xqcvx._progress import working
from xqcvx._runtime import GLOBAL_STATE, single_threaded
from xqcvx._types import Array
from xqcvx.basis.smooth import Smooth
from xqcvx.data.arrays import warn_of_index_mismatch
from xqcvx.data.checks import check_count, check_flag, check_jobs, check_level
from xqcvx.data.response import read_response, read_weights
from xqcvx.data.training import Inputs, Training
from xqcvx.exceptions import warn
from xqcvx.fitted import bands, effects
from xqcvx.fitted.bands import BandOptions
from xqcvx.fitted.model import FittedModel, FitType, finish
from xqcvx.fitted.results import Band, Summary
from xqcvx.fitted.statement import CvxpyModel
from xqcvx.fitted.summary import summarise
from xqcvx.models.posed import Posed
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

    def _check_rows(self, count: int) -> None:
        if count < 3:
            raise ValueError(TABLE + f" has {count} sample(s) of positive weight; a curve needs at least 3 rows.")

    def _fit(self, inputs: Inputs, defaults: Smooth) -> tuple[Training, FitType, list[Note]]:
        """`defaults` carries the spline settings."""
        raise NotImplementedError

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Fit the model to covariates and a response.

        Rows are paired by position, with a warning if pandas indexes disagree. Missing and masked values are refused.

        Parameters
        ----------
        X : array-like, data frame or None
            The covariates: a vector, a matrix, or a pandas or polars object of numbers, dates or labels. With None
            there are none: every method then takes None for one row, and a date index of y gives the rows' dates.
        y : array-like of shape (n_rows,)
            The response.
        sample_weight : array-like of shape (n_rows,), optional
            Multiplies each row's loss. For bands and for the count n, weights are relative, like survey weights: a
            weight of 2 is not a second observation. Rows of weight 0 are left out altogether.
        groups : array-like of shape (n_rows,), optional
            Rows that share a label may be dependent. There should be 20 or more groups.

        Returns
        -------
        self
            The fitted estimator.

        Raises
        ------
        ValueError
            For bad data or settings.
        SolverError
            If a convex problem has no solution that can be certified.
        """
        self._refuse_refitted("fit")
        level = check_level(self.quantile)
        self._check_settings()
        check_jobs(self.n_jobs)
        defaults, lower_tail = self._spline_settings(), self._mirrors_lower_tail and level < 0.5
        notes: list[Note] = []
        try:
            with single_threaded(), working(f"fitting {type(self).__name__}"):
                inputs = Inputs.of(X, y, sample_weight, groups, lower_tail, self._check_rows, notes)
                self._fitted, notes = finish(type(self).__name__, level, *self._fit(inputs, defaults))
        finally:
            # The warnings that came before an error often name its cause.
            for category, message in dict.fromkeys(notes):
                warn(message, category)
        return self

    def _refuse_refitted(self, action: str) -> None:
        if self.__sklearn_is_fitted__() and self._fitted.fit.amendments:
            raise ValueError(
                f"This estimator came from a refit, and {action} would drop its constraints and penalty. Fit a new "
                f"{type(self).__name__}(**model.get_params()), and refit that."
            )

    def __sklearn_clone__(self) -> Self:
        self._refuse_refitted("clone")
        return super().__sklearn_clone__()

    def _stated(self, posed: Posed) -> CvxpyModel:
        kind, parameters = type(self), self.get_params(deep=False)
        # A refit is exact, whatever approximation made this fit.
        parameters["solver"] = "clarabel" if self.solver == "clarabel" else "auto"

        def build(model: FittedModel[Any]) -> Any:
            return holding(kind(**copy.deepcopy(parameters) | {"quantile": model.level}), model)

        return CvxpyModel(self._model, posed, build, self.n_jobs)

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
        """The number of columns of the training X."""
        return self._model.schema.n_columns

    @property
    def feature_names_in_(self) -> Array:
        """The names of the columns of the training X, if it had names."""
        if not self._model.schema.has_names:
            raise AttributeError("The model was fitted without column names.")
        return np.array(self._model.schema.names, dtype=object)

    @property
    def lam_(self) -> float | dict[str, float]:
        """Lambda in the user's units: a number for one spline term, and else a dict with one for each."""
        named = self._model.named_lams()
        return next(iter(named.values())) if len(named) == 1 else named

    @property
    def smoothing_path_(self) -> pd.DataFrame:
        """The search for lambda: `term`, `lam`, `criterion` (lower is better) and `df`. Empty if lambda was given."""
        return self._model.smoothing_path()

    def predict(self, X: Any) -> Array:
        """Estimate the quantile at each row.

        Outside the range of x the curve continues linearly, with a warning.

        Parameters
        ----------
        X : array-like or data frame
            The covariates. Columns are matched by name if both this and the training X have names.

        Returns
        -------
        ndarray of shape (n_rows,)
            The quantile at the model's level.
        """
        return self._model.predict(X)

    def predict_quantiles(self, X: Any, quantiles: Sequence[float]) -> Array:
        """Estimate several quantiles at each row, without crossing.

        Parameters
        ----------
        X : array-like or data frame
            The covariates.
        quantiles : sequence of float
            The levels, in any order.

        Returns
        -------
        ndarray of shape (n_rows, n_levels)
            The levels in the order given. Curves that would cross are sorted within each row.
        """
        return self._model.predict_quantiles(X, quantiles)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Measure the share of a constant quantile's check loss that the model removes.

        Parameters
        ----------
        X : array-like or data frame
            The covariates.
        y : array-like of shape (n_rows,)
            The response.
        sample_weight : array-like of shape (n_rows,), optional
            The rows' weights.

        Returns
        -------
        float
            The `d2_pinball_score` of scikit-learn at the model's level, or NaN if any prediction is.
        """
        predicted = self.predict(y if X is None and not self._model.schema.has_covariates else X)
        values, weights = read_response(y, len(predicted), False), read_weights(sample_weight, len(predicted))
        warn_of_index_mismatch(X=X, y=y, sample_weight=sample_weight)
        if np.isnan(predicted).any():
            return np.nan  # predict has said why
        with GLOBAL_STATE:
            from sklearn.metrics import d2_pinball_score  # slow to import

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
        """Give a confidence band for the quantile curve. It is not a band for new observations.

        Parameters
        ----------
        X : array-like or data frame
            The covariates.
        confidence : float, default 0.95
            The band's level.
        simultaneous : bool, default False
            Whether the band holds at all the rows of X at once.
        method : {"plugin", "printed", "bootstrap", "profile"}, default "plugin"
            The corrected asymptotic formulas; the paper's own, for its estimators; refits; or for MaximaSpline the
            profile likelihood.
            Under the l1 penalty the bootstrap replaces "plugin", with a warning.
        quantile : float, optional
            A level other than the model's.
        n_boot : int, default 200
            The bootstrap's number of refits.
        random_state : int, numpy.random.Generator or None, default 0
            The bootstrap's seed.

        Returns
        -------
        Band
            The estimate and its limits at each row.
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
        """Tabulate how the quantile moves with each term while the others stay at typical values.

        Parameters
        ----------
        confidence : float, default 0.95
            The bands' level.
        simultaneous : bool, default False
            Whether each band holds along its whole term.
        method : {"plugin", "bootstrap"}, default "plugin"
            As in `band`.
        n_points : int, default 100
            The steps along each term. A factor takes every level, and a surface at most 50 steps each way.

        Returns
        -------
        dict of str to DataFrame
            For each term: its covariates, then `estimate`, `lower` and `upper`, centred to average zero over the
            training rows. A column moves every term of two columns that it is part of.
        """
        options = BandOptions(confidence, simultaneous, method, n_jobs=self.n_jobs)
        return effects.partial_effects(self._model, options, n_points)

    def summary(self) -> Summary:
        """Describe the fit, its terms, and whatever looks wrong.

        Returns
        -------
        Summary
            It prints as text, and shows as HTML in a notebook.
        """
        return summarise(self._model)

    def plot(self, ax: "Axes | None" = None, **options: Any) -> "Axes":
        """Draw the data, the curve and its band along one term, with the others at typical values.

        With no covariate it draws the return levels.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. The default is a new pyplot figure.
        **options : dict
            Any of these keywords.

            - `term`: a term's label, column or position. The default is the first. A surface is drawn as a map,
              and a curve by levels as one curve for each.
            - `quantiles`: the levels to draw, in place of the model's.
            - `confidence`, `simultaneous`, `method`, `n_boot`, `random_state`: as in `band`.
            - `data`: whether to draw the rows, by default True.
            - `n_points`: the steps along the curve, by default 200.

        Returns
        -------
        matplotlib.axes.Axes
            The axes drawn on.
        """
        from xqcvx.plots import plot_fit

        return plot_fit(self._model, ax, n_jobs=self.n_jobs, **options)

    def plot_partial_effects(self, **options: Any) -> "Figure":
        """Draw each term's effect in its own panel, all on one scale.

        Parameters
        ----------
        **options : dict
            Any of these keywords.

            - `confidence`, `simultaneous`, `method`, `n_points`: as in `partial_effects`.
            - `figure`: a matplotlib Figure to draw on, in place of a new pyplot one.

        Returns
        -------
        matplotlib.figure.Figure
            The figure drawn on.
        """
        from xqcvx.plots import plot_partial_effects

        return plot_partial_effects(self._model, n_jobs=self.n_jobs, **options)

    def plot_smoothing_path(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the criterion against lambda, with the choice marked.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. The default is a new pyplot figure.

        Returns
        -------
        matplotlib.axes.Axes
            The axes drawn on.
        """
        from xqcvx.plots import plot_smoothing_path

        return plot_smoothing_path(self._model, ax)

    def save(self, path: str | os.PathLike[str], data: bool = True) -> None:
        """Write the model to a file that `xqcvx.load` reads, in this release and later ones.

        Parameters
        ----------
        path : str or path-like
            The file. An earlier one is replaced only once the new one is complete.
        data : bool, default True
            Whether the file holds the training rows. Without them a model still predicts and gives plug-in bands
            and its summary. Whatever refits or averages over the rows then raises a ValueError that says so: the
            bootstrap, direct fits at other levels, partial effects, overall return levels, diagnostics, `to_cvxpy`.
        """
        storage.save(self._model, self.get_params(deep=False), path, check_flag(data, "data"))


def fitted_model(estimator: SplineEstimator[FitType]) -> FittedModel[FitType]:
    """For the package's own use: the model inside a fitted estimator."""
    return estimator._model


def holding(estimator: SplineEstimator[Any], model: FittedModel[Any]) -> Any:
    """For the package's own use: the estimator, now fitted as `model`."""
    estimator._fitted = model
    return estimator
