"""What the estimators of a whole tail add: its index, probabilities, shortfall and return levels."""

from typing import TYPE_CHECKING, Any, TypeVar

from xqcvx._runtime import single_threaded
from xqcvx._types import Array
from xqcvx.estimators.base import SplineEstimator
from xqcvx.fitted import bands, probabilities, return_levels
from xqcvx.fitted.bands import BandOptions
from xqcvx.fitted.results import Band
from xqcvx.inference.index_test import IndexTest
from xqcvx.inference.linearised import Target
from xqcvx.models.base import ExtrapolatingFit

if TYPE_CHECKING:
    from matplotlib.figure import Figure

TailType = TypeVar("TailType", bound=ExtrapolatingFit, covariant=True)


class ExtrapolatingEstimator(SplineEstimator[TailType]):
    _mirrors_lower_tail = True

    def _pointwise(self, confidence: float) -> BandOptions:
        return BandOptions(confidence, n_jobs=self.n_jobs)

    def tail_index(self, X: Any) -> Array:
        """Estimate the extreme value index: positive for a heavy tail, and negative for a bounded one.

        Parameters
        ----------
        X : array-like or data frame
            The covariates. Outside their training range the index keeps its value at the edge.

        Returns
        -------
        ndarray of shape (n_rows,)
            The index at each row.
        """
        return self._model.tail_index(X)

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
        """Give a confidence band for the tail index.

        Parameters
        ----------
        X : array-like or data frame
            The covariates.
        confidence : float, default 0.95
            The band's level.
        simultaneous : bool, default False
            Whether the band holds at all the rows of X at once.
        method : {"plugin", "printed", "bootstrap"}, default "plugin"
            As in `band`.
        n_boot : int, default 200
            The bootstrap's number of refits.
        random_state : int, numpy.random.Generator or None, default 0
            The bootstrap's seed.

        Returns
        -------
        Band
            The index and its limits at each row.
        """
        options = BandOptions(confidence, simultaneous, method, n_boot, random_state, self.n_jobs)
        return bands.band(self._model, self._model.points(X), Target("index"), options)

    def expected_shortfall(self, X: Any, confidence: float = 0.95, *, quantile: float | None = None) -> Band:
        """Estimate the mean of y beyond the quantile.

        Parameters
        ----------
        X : array-like or data frame
            The covariates.
        confidence : float, default 0.95
            The intervals' level.
        quantile : float, optional
            A level other than the model's, in the same tail.

        Returns
        -------
        Band
            The mean and its limits at each row. It is infinite, with a warning, where the index is 1 or more.
        """
        return bands.shortfall(self._model, self._model.points(X), quantile, self._pointwise(confidence))

    def exceedance_probability(self, X: Any, value: Any, confidence: float = 0.95) -> Band:
        """Estimate P(y > value | x), or P(y < value | x) for a model of the lower tail.

        Parameters
        ----------
        X : array-like or data frame
            The covariates.
        value : float or array-like of shape (n_rows,)
            One value of y, or one for each row.
        confidence : float, default 0.95
            The intervals' level.

        Returns
        -------
        Band
            The probability at each row. Its interval holds every probability whose quantile band contains `value`.
        """
        return probabilities.exceedance_probability(self._model, X, value, self._pointwise(confidence))

    def return_level(self, X: Any, period: float, *, per_year: float | None = None, confidence: float = 0.95) -> Band:
        """Estimate the level passed on average once in `period` years, if every observation had this x.

        Parameters
        ----------
        X : array-like or data frame
            The covariates.
        period : float
            The return period, in years.
        per_year : float, optional
            The observations in a year. It may be left out if a date covariate supports inferring it.
        confidence : float, default 0.95
            The intervals' level.

        Returns
        -------
        Band
            The level and its limits at each row.
        """
        return return_levels.conditional_level(self._model, X, period, per_year, self._pointwise(confidence))

    def overall_return_level(
        self, period: Any, *, per_year: float | None = None, dates: Any = None, confidence: float = 0.95
    ) -> Band:
        """Estimate the level passed on average once in `period` years, with x varying as it did in the data.

        Parameters
        ----------
        period : float or sequence of float
            The return periods, in years.
        per_year : float, optional
            The observations in a year without gaps; for a record of one season, in that season. It is inferred, or
            checked, if the dates keep one time step and fill two thirds or more of those steps.
        dates : array-like of dates, optional
            One for each training row of positive weight. The default is the first date covariate. With such
            regular dates, months with more gaps are weighted up.
        confidence : float, default 0.95
            The intervals' level.

        Returns
        -------
        Band
            The level and its limits for each period.
        """
        return return_levels.overall_level(self._model, period, per_year, dates, self._pointwise(confidence))

    def test_constant_index(self) -> IndexTest:
        """Test whether the tail index is the same at every x, as the paper assumes.

        Returns
        -------
        IndexTest
            A score test in a generalized Pareto fit to the top sixth or so of the data.
        """
        with single_threaded():
            return self._model.fit.index_test()

    def plot_diagnostics(self, **options: Any) -> "Figure":
        """Draw a QQ plot of the excesses, the index's stability, return levels, and exceedance rates along x.

        Parameters
        ----------
        **options : dict
            Any of these keywords.

            - `confidence`: the level of all limits, by default 0.95.
            - `term`: the one term to show rates along, by label, column or position. The default is all.
            - `per_year`, `dates`: as in `overall_return_level`. If neither is known, periods count observations.
            - `figure`: a matplotlib Figure to draw on, in place of a new pyplot one.

        Returns
        -------
        matplotlib.figure.Figure
            The figure drawn on.
        """
        from xqcvx.plots import plot_diagnostics

        return plot_diagnostics(self._model, **options)
