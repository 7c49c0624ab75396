"""The matrices of the paper's problem, for those who write a solver of their own."""

from typing import Any

from scipy import sparse

from xqcvx.estimators.base import SplineEstimator
from xqcvx.fitted import statement
from xqcvx.fitted.model import FitType


class WithMatrices(SplineEstimator[FitType]):
    def design_matrix(self, X: Any) -> sparse.csr_array:
        """Evaluate the B-splines of every term.

        Parameters
        ----------
        X : array-like or data frame
            The covariates.

        Returns
        -------
        scipy.sparse.csr_array
            Z, such that the curve is `Z @ coef_`.
        """
        return statement.design_matrix(self._model, X)

    def penalty_matrix(self) -> sparse.csr_array:
        """Give the penalty's matrix in the user's units, without lambda.

        Returns
        -------
        scipy.sparse.csr_array
            P for the l2 penalty `b @ P @ b`, or A for the l1 penalty `abs(A @ b).sum()`.
        """
        return statement.penalty_matrix(self._model)
