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
        """The extreme value index at each row: positive for a heavy tail, negative for a bounded one."""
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
        """A band for the tail index; the options are those of `band`."""
        options = BandOptions(confidence, simultaneous, method, n_boot, random_state, self.n_jobs)
        return bands.band(self._model, self._model.points(X), Target("index"), options)

    def expected_shortfall(self, X: Any, confidence: float = 0.95, *, quantile: float | None = None) -> Band:
        """The mean of y beyond the quantile, with its interval. Infinite where the index is 1 or more."""
        return bands.shortfall(self._model, self._model.points(X), quantile, self._pointwise(confidence))

    def exceedance_probability(self, X: Any, value: Any, confidence: float = 0.95) -> Band:
        """P(y > value | x), or P(y < value | x) for a model of the lower tail, with its interval.

        The interval holds every probability whose quantile band contains `value`.
        """
        return probabilities.exceedance_probability(self._model, X, value, self._pointwise(confidence))

    def return_level(self, X: Any, period: float, *, per_year: float | None = None, confidence: float = 0.95) -> Band:
        """The level passed on average once in `period` years, if all `per_year` observations a year had this x.

        With a date covariate, `per_year` may be left for the dates to give.
        """
        return return_levels.conditional_level(self._model, X, period, per_year, self._pointwise(confidence))

    def overall_return_level(
        self, period: Any, *, per_year: float | None = None, dates: Any = None, confidence: float = 0.95
    ) -> Band:
        """The level passed on average once in each `period` of years, with x varying as it did in the data.

        `per_year` counts the observations in a year without gaps; for a record of one season, in that
        season. Given the training rows' `dates`, or a date covariate, it is inferred or checked, and
        months with more gaps are weighted up.
        """
        return return_levels.overall_level(self._model, period, per_year, dates, self._pointwise(confidence))

    def test_constant_index(self) -> IndexTest:
        """Test whether the tail index is the same at every x, as the paper assumes.

        It is a score test in a generalized Pareto fit to the top sixth or so of the data.
        """
        with single_threaded():
            return self._model.fit.index_test()

    def plot_diagnostics(self, **options: Any) -> "Figure":
        """A QQ plot of the excesses, the index's stability, exceedance rates along x, and return levels."""
        from xqcvx.plots import plot_diagnostics

        return plot_diagnostics(self._model, **options)
