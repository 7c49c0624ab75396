"""WeissmanSpline: the paper's Hill index and Weissman extrapolation."""

from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from xqcvx._messages import Note
from xqcvx._runtime import single_threaded
from xqcvx._types import Array
from xqcvx.data.checks import check_choice, check_count, check_level
from xqcvx.data.training import Training
from xqcvx.estimators.extrapolating import ExtrapolatingEstimator
from xqcvx.models.weissman import LadderOptions, WeissmanFit, fit_weissman
from xqcvx.problems.certificate import Certificate
from xqcvx.smoothing.approximation import irls_settings
from xqcvx.smoothing.selection import Rule
from xqcvx.solvers.irls import IRLS

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class WeissmanSpline(ExtrapolatingEstimator[WeissmanFit]):
    """The paper's extreme quantile estimator, for heavy tails.

    Quantile curves q_j are fitted at the levels tau_j = 1 - (offset + j) / (n + 1), j = 1..k. The
    local index is the mean of log(q_j / q_k) over j < k, and the pooled index its mean over x. Then
    q(tau) = ((1 - tau_I) / (1 - tau))^index * q(tau_I). Levels below the ladder are fitted directly.

    Args:
        quantile: the level; below 0.5 it asks for the lower tail.
        k: the number of levels. None is [7.5 n^(1/3)]; "stable" is where the index's path is steadiest.
        offset: the paper's [n^eta]. None is 2.
        index: "pooled" (PSE-Ep) or "local" (PSE-E).
        center: None measures quantiles from y = 0, as the paper does; "median" from the median curve.
        normalize: divide the index by what it returns on exact Pareto quantiles of index one.
        rearrange: sort the ladder's curves at each x before taking the index.
        base_quantile: tau_I. None is tau_k.
        xi_threshold: Remark 3's rule. A level with n (1 - tau) at or above this is fitted directly.
        lam: as in QuantileSpline. A number serves all levels; "gacv" and "cv" choose at each; "auto"
            chooses at tau_k and scales by the root of 1 - tau.

    The other arguments are QuantileSpline's.
    """

    def __init__(
        self,
        quantile: float,
        *,
        k: int | str | None = None,
        offset: int | None = None,
        index: str = "pooled",
        center: str | None = None,
        normalize: bool = False,
        rearrange: bool = False,
        base_quantile: float | None = None,
        xi_threshold: float | None = None,
        terms: Any = None,
        n_segments: int = 40,
        knots: Any = "uniform",
        degree: int = 3,
        order: int = 2,
        penalty: str = "l2",
        lam: float | str = "auto",
        n_folds: int = 5,
        solver: str | IRLS = "auto",
        n_jobs: int | None = None,
    ) -> None:
        self.quantile = quantile
        self.k = k
        self.offset = offset
        self.index = index
        self.center = center
        self.normalize = normalize
        self.rearrange = rearrange
        self.base_quantile = base_quantile
        self.xi_threshold = xi_threshold
        self.terms = terms
        self.n_segments = n_segments
        self.knots = knots
        self.degree = degree
        self.order = order
        self.penalty = penalty
        self.lam = lam
        self.n_folds = n_folds
        self.solver = solver
        self.n_jobs = n_jobs

    def _check_settings(self) -> None:
        irls_settings(self.solver)
        check_choice(self.index, "index", ("pooled", "local"))
        check_choice(self.center, "center", (None, "median"))
        if isinstance(self.k, str):
            check_choice(self.k, "k", ("stable",))
        elif self.k is not None:
            check_count(self.k, "k", 2)
        if self.offset is not None:
            check_count(self.offset, "offset", 0)
        if self.base_quantile is not None and (check_level(self.base_quantile, "base_quantile") < 0.5) != (
            self.quantile < 0.5
        ):
            raise ValueError("base_quantile must lie on the same side of 0.5 as quantile.")
        if self.xi_threshold is not None and not (isinstance(self.xi_threshold, Real) and self.xi_threshold > 0):
            raise ValueError(f"xi_threshold must be a positive number such as 30, not {self.xi_threshold!r}.")

    def _fit(self, training: Training, rule: Rule) -> tuple[WeissmanFit, list[Note]]:
        response, base = training.response, self.base_quantile
        options = LadderOptions(
            k=self.k,
            offset=2 if self.offset is None else self.offset,
            pooled=self.index == "pooled",
            centred=self.center is not None,
            normalise=bool(self.normalize),
            rearrange=bool(self.rearrange),
            base_level=1 - base if base is not None and response.is_mirrored else base,
            xi_threshold=self.xi_threshold,
            irls=irls_settings(self.solver),
        )
        return fit_weissman(training.sample, response.tail(float(self.quantile)), rule, options, response, self.n_jobs)

    @property
    def k_(self) -> int:
        return len(self._model.fit.ladder.rungs)

    @property
    def levels_(self) -> Array:
        """tau_1, ..., tau_k."""
        return np.array(self._model.response.level(self._model.fit.ladder.tails))

    @property
    def pooled_index_(self) -> float:
        return self._model.fit.pooled_index

    @property
    def certificates_(self) -> list[Certificate]:
        """One for each of `levels_`."""
        return [self._model.certificate(rung.certificate) for rung in self._model.fit.ladder.rungs]

    def predict_ladder(self, X: Any) -> Array:
        """The curves at `levels_` that the index is computed from: rows by levels."""
        centre, rungs, _ = self._model.fit.ladder.heights(self._model.points(X))
        return self._model.response.to_user(centre[:, None] + rungs)

    def index_path(self, max_k: int | None = None) -> pd.DataFrame:
        """The pooled index for k = 2 to `max_k`, with the share of x left out. The default is twice k_."""
        with single_threaded():
            path = self._model.fit.index_path(np.ones_like, _checked(max_k), self.n_jobs)
        return self._model.table(path)[["k", "level", "tail_index", "share_undefined"]]

    def plot_index_path(self, ax: "Axes | None" = None, *, max_k: int | None = None) -> "Axes":
        """The sample path of the pooled index over k, with the chosen k marked."""
        from xqcvx.plots import plot_index_path

        return plot_index_path(self._model, ax, max_k=_checked(max_k))


def _checked(max_k: int | None) -> int | None:
    return None if max_k is None else check_count(max_k, "max_k", 2)
