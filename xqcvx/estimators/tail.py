"""TailSpline: the recommended estimator, for any tail."""

from typing import Any

import numpy as np
import pandas as pd

from xqcvx._messages import THRESHOLD, Note
from xqcvx._progress import working
from xqcvx.basis.optional import optional
from xqcvx.basis.smooth import Smooth
from xqcvx.basis.term import Terms
from xqcvx.data.checks import check_choice, check_level
from xqcvx.data.layout import requested_terms
from xqcvx.data.training import Inputs, Training
from xqcvx.estimators.predictive import PredictiveEstimator
from xqcvx.models.tail import (
    SearchTuning,
    TailFit,
    TailMethod,
    TailTuning,
    choose_structure,
    fit_notes,
    pose_curve,
    refuse_unfit,
)
from xqcvx.problems.certificate import Certificate

_MOST_THRESHOLDS = 10
_OFF = (None, "none", False)


class TailSpline(PredictiveEstimator[TailFit]):
    """Extreme quantile curves for heavy, light and bounded tails, with nothing to tune.

    It fits the median and the spread to all the data, then several thresholds that borrow their shape from those,
    and a generalized Pareto tail above each. The tails are averaged with weights from the data. Each curve but the
    tail index solves a convex problem, given its penalty. docs/tailspline.md states the model and where it fails.

    Parameters
    ----------
    quantile : float
        The level. Below 0.5 it asks for the lower tail.
    threshold : "auto", float or sequence of float, default "auto"
        The level of the threshold curve, such as 0.9, or up to 10 levels.
    index : {"smooth", "constant"}, default "smooth"
        Whether the tail index may vary with x, as far as the evidence goes.
    interactions : {"auto", None}, default "auto"
        Whether to look for pairs of columns that interact, when `terms` is not given.
    transform : {"auto", "log", None}, default "auto"
        For a y that is never negative, "log" makes the terms multiply, and "auto" does so if the evidence favours
        it. Both keep the curve and its limits at or above zero. With None the terms add. Results are always of y.
    terms : sum of terms, optional
        From `smooth`, `cyclic`, `linear`, `factor` and `surface`; exactly these are fitted. By default the model
        finds the columns and pairs that matter, and `terms_` lists them.
    n_segments : int, default 40
        The segments of each spline.
    knots : {"auto", "uniform", "quantile"} or array-like, default "auto"
        Their spacing, or their positions. "auto" is "quantile" if one even segment would hold over 15% of the rows,
        after a skewed covariate has been spread out. Any other value leaves the covariate on its own scale.
    degree : int, default 3
        The splines' degree.
    order : int, default 2
        The penalised derivative.
    penalty : {"l2", "l1"}, default "l2"
        The median curve's penalty. The other curves always learn an l2 penalty.
    lam : float or {"auto", "gacv", "cv"}, default "auto"
        The median curve's lambda, as in `QuantileSpline`.
    solver : {"auto", "clarabel"}, default "auto"
        With "clarabel", every convex problem goes through cvxpy.
    n_jobs : int, optional
        Threads for the thresholds, cross-validation and the bootstrap. Results do not depend on it.

    Examples
    --------
    >>> from xqcvx import TailSpline, datasets
    >>> x, y = datasets.make_paper_data(2000, random_state=0)
    >>> model = TailSpline(0.999).fit(x, y)
    >>> band, truth = model.band([0.2, 0.8]), datasets.paper_quantile([0.2, 0.8], 0.999)
    >>> (band.lower < truth) & (truth < band.upper)
    array([ True,  True])
    >>> model.exceedance_probability([0.2, 0.8], 2.0).estimate < 0.01
    array([ True,  True])
    >>> model.overall_return_level([2, 10], per_year=365.25).estimate.shape
    (2,)
    """

    def __init__(
        self,
        quantile: float,
        *,
        threshold: Any = "auto",
        index: str = "smooth",
        interactions: str | None = "auto",
        transform: str | None = "auto",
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
        self.interactions = interactions
        self.transform = transform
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
        check_choice(self.interactions, "interactions", ("auto", *_OFF))
        self._checked_transform()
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

    def _fit(self, inputs: Inputs, defaults: Smooth) -> tuple[Training, TailFit, list[Note]]:
        terms = requested_terms(inputs.table, self.terms)
        training = inputs.training(list(map(optional, terms)) if self.terms is None else terms, defaults, warp=True)
        refuse_unfit(training.sample)
        transform, pairs = self._checked_transform(), self.interactions not in _OFF
        with working("choosing terms"):
            structure = choose_structure(training, transform, pairs, SearchTuning())
        chosen = training.terms if self.terms == Terms(()) else structure.terms
        training = inputs.reconsidered(training, chosen, defaults, structure.searched)
        how = TailMethod(self._rule(training), structure.link, self.index == "smooth", TailTuning())
        limits = training.limits if transform else (-np.inf, np.inf)
        fit = TailFit.fit(training.sample, how, self._tails(), limits, self.n_jobs)
        return training, fit, list(fit_notes(fit, inputs.response))

    @property
    def terms_(self) -> Terms:
        """The terms in use, which can be passed as `terms`. An empty sum means that no column matters."""
        return self._model.terms

    @property
    def thresholds_(self) -> pd.DataFrame:
        """For each threshold: its `level`, `exceedances` and `weight`, and its mean `tail_index` over x."""
        return self._model.table(self._model.fit.threshold_table())

    @property
    def certificates_(self) -> dict[str, Certificate]:
        """The certificate of each convex problem behind the fit, by the curve's name, in standardised units."""
        return self._model.fit.certificates

    def to_cvxpy(self, name: str | None = None) -> Any:
        """State the convex problems behind the fit afresh in cvxpy. The tail index has none.

        Parameters
        ----------
        name : str, optional
            One curve, named as in `certificates_`, such as "median" or "spread".

        Returns
        -------
        CvxpyModel or dict of str to cvxpy.Problem
            For a name, that curve's problem, whose `refit` reruns the steps after it. Otherwise every problem, in
            standardised units.
        """
        if name is None:
            return {name: self.to_cvxpy(name).problem for name in self.certificates_}
        return self._stated(pose_curve(self._model.fit, name, self._model.response))
