"""What the estimators of a whole distribution add: levels for new observations."""

from collections.abc import Sequence
from typing import Any

from xqcvx._types import Array
from xqcvx.estimators.extrapolating import ExtrapolatingEstimator, TailType


class PredictiveEstimator(ExtrapolatingEstimator[TailType]):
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
