"""MaximaSpline: the generalized extreme value model for block maxima."""

from typing import Any

import numpy as np
import pandas as pd

from xqcvx._messages import Note
from xqcvx.basis.design import Design
from xqcvx.basis.smooth import Smooth
from xqcvx.basis.term import Term, Terms
from xqcvx.data.checks import check_flag, check_positive
from xqcvx.data.layout import requested_terms
from xqcvx.data.training import Inputs, Training
from xqcvx.estimators.predictive import PredictiveEstimator
from xqcvx.models.maxima import MaximaFit, MaximaTuning, fit_maxima, fit_notes, refuse_few, refuse_unfit
from xqcvx.models.tail import MedianLink, candidate_links
from xqcvx.smoothing.tuning import SmoothingTuning


class MaximaSpline(PredictiveEstimator[MaximaFit]):
    r"""The generalized extreme value model for block maxima, such as each year's highest sea level.

    .. math:: P(y \le v \mid x) = \exp\left(-\left(1 + \gamma \frac{v - \mu}{\sigma}\right)^{-1 / \gamma}\right)

    The location, the logarithm of the scale, and if asked the index are splines, with their smoothness learnt. The
    likelihood is not concave, so the fit is a local maximum, checked from several starts.
    docs/maxima.md has the model.

    Parameters
    ----------
    quantile : float
        The level: 0.99 is the 100-year level of annual maxima. Below 0.5, y holds block minima.
    terms : sum of terms, optional
        The location's, from `smooth`, `cyclic`, `linear`, `factor` and `surface`. By default each numeric or date
        column gets a smooth, and each other column a factor.
    scale : {"smooth", "constant"} or sum of terms, default "smooth"
        The log-scale takes the location's terms, none, or its own.
    index : {"constant", "smooth"} or sum of terms, default "constant"
        The same for the tail index, which is positive for a heavy tail.
    prior : bool, default True
        Whether a weak prior steadies the index, and the scale and index leave a constant only on evidence. False is
        plain maximum likelihood, penalised only for a spline's roughness.
    per_year : float, default 1
        The blocks in a year, such as 12 for monthly maxima.
    transform : {"auto", "log", None}, default "auto"
        With "log" the location's terms multiply the location and the scale. "auto" chooses that if y is never negative,
        the scale has the location's terms, and the fit is clearly better. With either, the answers for a y that is
        never negative are not either. With None the terms add, and answers may pass zero.
    n_segments : int, default 12
        The segments of each spline.
    knots : {"auto", "uniform", "quantile"} or array-like, default "auto"
        Their spacing, or their positions, as in `TailSpline`.
    degree : int, default 3
        The splines' degree.
    order : int, default 2
        The penalised derivative.
    n_jobs : int, optional
        Threads for the bootstrap. Results do not depend on it.

    See Also
    --------
    annual_maxima : From a daily or hourly series to its maxima.

    Examples
    --------
    >>> import numpy as np
    >>> from xqcvx import MaximaSpline
    >>> y = np.random.default_rng(0).gumbel(50, 10, 60)
    >>> model = MaximaSpline(0.99).fit(None, y)
    >>> list(model.parameters(None))
    ['location', 'scale', 'index']
    >>> band = model.return_level(None, [10, 100], method="profile")
    >>> (band.lower < [72.5, 96.0]) & ([72.5, 96.0] < band.upper)
    array([ True,  True])
    """

    # A term may fix its own lambda. Otherwise there is one rule for it, one penalty and one solver.
    lam, penalty, solver = "auto", "l2", "auto"

    def __init__(
        self,
        quantile: float,
        *,
        terms: Any = None,
        scale: Any = "smooth",
        index: Any = "constant",
        prior: bool = True,
        per_year: float = 1,
        transform: str | None = "auto",
        n_segments: int = 12,
        knots: Any = "auto",
        degree: int = 3,
        order: int = 2,
        n_jobs: int | None = None,
    ) -> None:
        self.quantile = quantile
        self.terms = terms
        self.scale = scale
        self.index = index
        self.prior = prior
        self.per_year = per_year
        self.transform = transform
        self.n_segments = n_segments
        self.knots = knots
        self.degree = degree
        self.order = order
        self.n_jobs = n_jobs

    def _check_settings(self) -> None:
        for name, value in (("scale", self.scale), ("index", self.index)):
            if not isinstance(value, Term | Terms) and not (isinstance(value, str) and value in ("smooth", "constant")):
                raise ValueError(f"{name} must be 'smooth', 'constant' or a sum of terms, not {value!r}.")
        check_flag(self.prior, "prior")
        self._checked_transform()
        check_positive(self.per_year, "per_year")

    def _check_rows(self, count: int) -> None:
        refuse_few(count)

    def _fit(self, inputs: Inputs, defaults: Smooth) -> tuple[Training, MaximaFit, list[Note]]:
        location = requested_terms(inputs.table, self.terms)
        scale, index = (
            location * (value == "smooth") if isinstance(value, str) else requested_terms(inputs.table, value)
            for value in (self.scale, self.index)
        )
        terms = list(dict.fromkeys([*location, *scale, *index]))
        training = inputs.training(terms, defaults, warp=True, blocks_a_year=float(self.per_year))
        refuse_unfit(training)
        sample, tuning, smoothing, unit = (
            training.sample,
            MaximaTuning(),
            SmoothingTuning(),
            abs(inputs.response.scale),
        )
        designs = (
            training.design_of(location),
            training.design_of(scale).smoothest(tuning.scale_dimension),
            training.design_of(index).smoothest(tuning.index_dimension),
        )
        links, prior = self._links(training, designs), bool(self.prior)
        estimate = fit_maxima(sample, designs, links, self._rule(training).lams * unit, prior, smoothing, tuning)
        limits = training.limits if self._checked_transform() else (-np.inf, np.inf)
        fit = MaximaFit(sample, estimate, prior, float(self.per_year), unit, smoothing, tuning, limits)
        return training, fit, list(fit_notes(fit, inputs.response, inputs.response.tail(self.quantile)))

    def _links(self, training: Training, designs: tuple[Design, ...]) -> list[MedianLink]:
        """Return the links to try. A scale that the user has set, and the textbook's model, stay as they were asked."""
        transform, (location, scale, _) = self._checked_transform(), designs
        is_free = location.size > 1 and set(location.owner) <= set(scale.owner)
        if transform == "auto" and not (is_free and (self.prior or location.penalties.any())):
            transform = None
        return candidate_links(training, training.sample, transform)

    @property
    def log_likelihood_(self) -> float:
        """The log-likelihood at the fit, in the units of y and without any penalty or prior."""
        return self._model.fit.log_likelihood(self._model.response, self._model.support.n_rows)

    def parameters(self, X: Any) -> pd.DataFrame:
        """Tabulate the distribution's parameters.

        Parameters
        ----------
        X : array-like, data frame or None
            The covariates. Outside their range the scale and the index keep their values at the edge.

        Returns
        -------
        DataFrame
            The `location`, `scale` and `index` at each row. The index is minus SciPy's `c`. For minima, -y has the
            location's negative, with this scale and index.
        """
        (location, scale, index), response = self._model.fit.parameters(self._model.points(X)), self._model.response
        return pd.DataFrame(
            {"location": response.to_user(location), "scale": abs(response.scale) * scale, "index": index}
        )
