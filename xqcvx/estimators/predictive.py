"""What the estimators of a whole distribution add: a choice of link, and levels for new observations."""

from collections.abc import Sequence
from typing import Any

from xqcvx._types import Array
from xqcvx.data.checks import check_choice
from xqcvx.estimators.extrapolating import ExtrapolatingEstimator, TailType


class PredictiveEstimator(ExtrapolatingEstimator[TailType]):
    # scikit-learn takes anything with an attribute of this name for a transformer, so the argument is write-only.
    transform = property(
        None,
        lambda self, value: setattr(self, "_transform", value),
        doc="The argument of this name. Read it with `get_params`.",
    )
    _transform: str | None

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Give the constructor's arguments.

        Parameters
        ----------
        deep : bool, default True
            It has no effect, as none of them is an estimator.

        Returns
        -------
        dict
            Their values, by name.
        """
        return {name: getattr(self, "_transform" if name == "transform" else name) for name in self._get_param_names()}

    def _checked_transform(self) -> str | None:
        """Return "auto", "log" or None."""
        check_choice(self._transform, "transform", ("auto", "log", None, "none", False))
        return None if self._transform in (None, "none", False) else self._transform

    def predict(self, X: Any, *, predictive: bool = False) -> Array:
        """Estimate the quantile at each row.

        Outside the range of x the curve continues linearly, with a warning.

        Parameters
        ----------
        X : array-like or data frame
            The covariates. Columns are matched by name if both this and the training X have names.
        predictive : bool, default False
            Give the level that a new observation passes at the stated rate, with the error of the estimate
            averaged in. Use it to set a limit: the estimate itself is passed more often than its level says.

        Returns
        -------
        ndarray of shape (n_rows,)
            The quantile at the model's level.
        """
        return self._model.predict(X, predictive)

    def predict_quantiles(self, X: Any, quantiles: Sequence[float], *, predictive: bool = False) -> Array:
        """Estimate several quantiles at each row, without crossing.

        Parameters
        ----------
        X : array-like or data frame
            The covariates.
        quantiles : sequence of float
            The levels, in any order.
        predictive : bool, default False
            As in `predict`.

        Returns
        -------
        ndarray of shape (n_rows, n_levels)
            The levels in the order given.
        """
        return self._model.predict_quantiles(X, quantiles, predictive)
