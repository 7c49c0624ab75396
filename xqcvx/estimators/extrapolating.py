"""What the estimators of a whole tail add: its index, probabilities, shortfall and return levels."""

from typing import TYPE_CHECKING, Any, TypeVar

from xqcvx._progress import working
from xqcvx._runtime import single_threaded
from xqcvx._types import Array
from xqcvx.estimators.base import SplineEstimator
from xqcvx.fitted import bands, probabilities, return_levels, return_periods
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
        method : {"plugin", "printed", "bootstrap", "profile"}, default "plugin"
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
        value : float or array-like
            One value of y, or one for each row; for one row, any number.
        confidence : float, default 0.95
            The intervals' level.

        Returns
        -------
        Band
            The probability at each row. Its interval holds every probability whose quantile band contains `value`.
        """
        return probabilities.exceedance_probability(self._model, X, value, self._pointwise(confidence))

    def return_level(
        self,
        X: Any,
        period: Any,
        *,
        per_year: float | None = None,
        confidence: float = 0.95,
        events: bool = False,
        method: str = "plugin",
    ) -> Band:
        """Estimate the level passed on average once in `period` years, if every observation had this x.

        Parameters
        ----------
        X : array-like, data frame or None
            The covariates.
        period : float or sequence of float
            The return periods, in years. Each must span more than one observation or block.
        per_year : float, optional
            The observations in a year. It may be left out for maxima, or if the model's dates support inferring it.
        confidence : float, default 0.95
            The intervals' level.
        events : bool, default False
            Give the level that the annual maximum passes once in `period` years, allowing for runs of exceedances.
            The rows must be one series, with dates or in order of time. Otherwise single observations count.
        method : {"plugin", "profile", "bootstrap", "printed"}, default "plugin"
            As in `band`.

        Returns
        -------
        Band
            The level and its limits at each row, with a column for each of several periods. If X is None, they have
            one entry for each period.
        """
        options = BandOptions(confidence, method=method, n_jobs=self.n_jobs)
        return return_levels.conditional_level(self._model, X, period, per_year, events, options)

    def overall_return_level(
        self,
        period: Any,
        *,
        per_year: float | None = None,
        dates: Any = None,
        confidence: float = 0.95,
        events: bool = False,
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
        events : bool, default False
            As in `return_level`.

        Returns
        -------
        Band
            The level and its limits for each period.
        """
        return return_levels.overall_level(self._model, period, per_year, dates, events, self._pointwise(confidence))

    def return_period(
        self, X: Any, value: Any, *, per_year: float | None = None, confidence: float = 0.95, events: bool = False
    ) -> Band:
        """Estimate how many years pass on average between exceedances of a value, if every observation had this x.

        Parameters
        ----------
        X : array-like, data frame or None
            The covariates.
        value : float or array-like
            One value of y, or one for each row; for one row, any number.
        per_year : float, optional
            As in `return_level`.
        confidence : float, default 0.95
            The intervals' level.
        events : bool, default False
            As in `return_level`.

        Returns
        -------
        Band
            The period in years. Its interval holds every period whose return level's interval contains `value`, and
            has no upper end if the tail may stop short of it.
        """
        return return_periods.conditional_period(self._model, X, value, per_year, events, self._pointwise(confidence))

    def overall_return_period(
        self,
        value: Any,
        *,
        per_year: float | None = None,
        dates: Any = None,
        confidence: float = 0.95,
        events: bool = False,
    ) -> Band:
        """Estimate the return period of a value, with x varying as it did in the data.

        Parameters
        ----------
        value : float or sequence of float
            Values of y.
        per_year : float, optional
            As in `overall_return_level`.
        dates : array-like of dates, optional
            As in `overall_return_level`.
        confidence : float, default 0.95
            The intervals' level.
        events : bool, default False
            As in `return_level`.

        Returns
        -------
        Band
            The period in years, and its limits, for each value.
        """
        return return_periods.overall_period(self._model, value, per_year, dates, events, self._pointwise(confidence))

    def probability_ratio(self, X: Any, reference: Any, value: Any, confidence: float = 0.95) -> Band:
        """Estimate how many times likelier a value is to be passed at each row than at a reference row.

        Parameters
        ----------
        X : array-like or data frame
            The covariates, such as the year 2020.
        reference : array-like or data frame
            One row to compare with, such as the year 1950, or one for each row of X.
        value : float or array-like
            As in `return_period`.
        confidence : float, default 0.95
            The intervals' level.

        Returns
        -------
        Band
            The ratio. Its interval allows for the errors that the two probabilities share. It reaches zero or infinity
            if the tail may stop short of the value.
        """
        return return_periods.probability_ratio(self._model, X, reference, value, self._pointwise(confidence))

    def test_constant_index(self) -> IndexTest:
        """Test whether the tail index is the same at every x, as the paper assumes.

        Returns
        -------
        IndexTest
            A score test in a generalized Pareto fit to the top sixth or so of the data, or in the fit to maxima.
        """
        with single_threaded(), working("testing the index"):
            return self._model.fit.index_test()

    def plot_diagnostics(self, **options: Any) -> "Figure":
        """Draw a QQ plot of the excesses, the index's stability, return levels, and exceedance rates along x.

        For maxima, a histogram of the residuals takes the place of the index's stability.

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
