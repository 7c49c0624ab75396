"""TailSpline: the recommended estimator, for any tail."""

from typing import Any

import numpy as np
import pandas as pd

from xqcvx._messages import THRESHOLD, Note
from xqcvx.data.checks import check_choice, check_level
from xqcvx.data.training import Training
from xqcvx.estimators.extrapolating import ExtrapolatingEstimator
from xqcvx.models.tail import TailFit, TailMethod, TailTuning, fit_notes
from xqcvx.problems.certificate import Certificate
from xqcvx.smoothing.selection import Rule

_MOST_THRESHOLDS = 10


class TailSpline(ExtrapolatingEstimator[TailFit]):
    """Extreme quantile curves for heavy, light and bounded tails, with nothing to tune.

    It fits the median and the spread to all the data, then several thresholds that borrow their
    shape from those, and a generalized Pareto tail above each. The tails are averaged with weights
    from the data. docs/tailspline.md states the model and where it fails.

    Args:
        quantile: the level; below 0.5 it asks for the lower tail.
        threshold: "auto", or the level (or levels) of the threshold curve, such as 0.9.
        index: "smooth" lets the tail index vary with x as far as the evidence goes; or "constant".
        knots: "auto" is "uniform", or "quantile" where the covariate crowds into a few segments.
        penalty, lam: as in QuantileSpline, for the median curve. The other curves always learn an l2 penalty.
        solver: "auto", or "clarabel" to send every convex problem through cvxpy.

    The other arguments are QuantileSpline's.
    """

    def __init__(
        self,
        quantile: float,
        *,
        threshold: Any = "auto",
        index: str = "smooth",
        terms: Any = None,
        n_segments: int = 40,
        knots: Any = "auto",
        degree: int = 3,
        order: int = 2,
        penalty: str = "l2",
        lam: float | str = "auto",
        solver: str = "auto",
        n_jobs: int | None = None,
    ) -> None:
        self.quantile = quantile
        self.threshold = threshold
        self.index = index
        self.terms = terms
        self.n_segments = n_segments
        self.knots = knots
        self.degree = degree
        self.order = order
        self.penalty = penalty
        self.lam = lam
        self.solver = solver
        self.n_jobs = n_jobs

    def _check_settings(self) -> None:
        check_choice(self.index, "index", ("smooth", "constant"))
        check_choice(self.solver, "solver", ("auto", "clarabel"))
        self._tails()

    def _tails(self) -> list[float] | None:
        if isinstance(self.threshold, str) and self.threshold == "auto":
            return None
        levels = [check_level(level, THRESHOLD) for level in np.ravel(self.threshold).tolist()]
        tails = sorted({level if self.quantile < 0.5 else 1 - level for level in levels}, reverse=True)
        if not 0 < len(tails) <= _MOST_THRESHOLDS or tails[0] >= 0.5:
            raise ValueError(
                THRESHOLD + f" takes up to {_MOST_THRESHOLDS} levels on the same side of 0.5 as the quantile, not "
                f"{self.threshold!r}; leave it out to have them chosen."
            )
        return tails

    def _fit(self, training: Training, rule: Rule) -> tuple[TailFit, list[Note]]:
        how = TailMethod(rule, self.index == "smooth", TailTuning())
        fit = TailFit.fit(training.sample, how, self._tails(), self.n_jobs)
        return fit, list(fit_notes(fit, training.response))

    @property
    def thresholds_(self) -> pd.DataFrame:
        """For each threshold: its level, its exceedances, its weight, and its tail's mean index over x."""
        return self._model.table(self._model.fit.threshold_table())

    @property
    def certificates_(self) -> dict[str, Certificate]:
        """The certificate of each convex problem behind the fit, in standardised units."""
        return self._model.fit.certificates

    def to_cvxpy(self) -> dict[str, Any]:
        """Each convex problem behind the fit as a fresh `cvxpy.Problem`, named as in `certificates_`."""
        return self._model.fit.cvxpy_problems()
