"""WeissmanSpline: the paper's Hill index and Weissman extrapolation."""

from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from xqcvx._messages import Note
from xqcvx._progress import working
from xqcvx._runtime import single_threaded
from xqcvx._types import Array
from xqcvx.basis.smooth import Smooth
from xqcvx.data.checks import check_choice, check_count, check_level
from xqcvx.data.layout import requested_terms
from xqcvx.data.training import Inputs, Training
from xqcvx.estimators.extrapolating import ExtrapolatingEstimator
from xqcvx.estimators.matrices import WithMatrices
from xqcvx.fitted.statement import CvxpyModel
from xqcvx.models.weissman import LadderOptions, WeissmanFit, fit_weissman, pose_ladder
from xqcvx.problems.certificate import Certificate
from xqcvx.smoothing.approximation import irls_settings
from xqcvx.solvers.irls import IRLS

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class WeissmanSpline(ExtrapolatingEstimator[WeissmanFit], WithMatrices[WeissmanFit]):
    r"""The paper's extreme quantile estimator, for heavy tails.

    Quantile curves :math:`q_j` are fitted at a ladder of levels :math:`\tau_j = 1 - (\text{offset} + j) / (n + 1)`,
    for j = 1..k. The local index :math:`\gamma` is the mean of :math:`\log(q_j / q_k)` over j < k, and the pooled
    index its mean over x. Levels below the ladder are fitted directly, and the others are

    .. math:: q(\tau) = \left(\frac{1 - \tau_I}{1 - \tau}\right)^\gamma q(\tau_I).

    Parameters
    ----------
    quantile : float
        The level. Below 0.5 it asks for the lower tail.
    k : int or "stable", optional
        The number of levels, by default [7.5 n^(1/3)]. "stable" takes it where the index's path is steadiest.
    offset : int, optional
        The paper's [n^eta], by default 2.
    index : {"pooled", "local"}, default "pooled"
        The paper's PSE-Ep, or its PSE-E.
    center : {None, "median"}, default None
        Measure quantiles from y = 0, as the paper does, or from the median curve.
    normalize : bool, default False
        Divide the index by what it returns on exact Pareto quantiles of index one.
    rearrange : bool, default False
        Sort the ladder's curves at each x before taking the index.
    base_quantile : float, optional
        The level tau_I to extrapolate from, by default tau_k.
    xi_threshold : float, optional
        Remark 3's rule: a level with n (1 - tau) at or above this is fitted directly.
    terms : sum of terms, optional
        From `smooth`, `cyclic`, `linear`, `factor` and `surface`, as in `QuantileSpline`.
    n_segments : int, default 40
        The segments of each spline, the paper's K.
    knots : {"uniform", "quantile", "auto"} or array-like, default "uniform"
        Their spacing, or their positions, as in `QuantileSpline`.
    degree : int, default 3
        The splines' degree, the paper's p.
    order : int, default 2
        The penalised derivative, the paper's m.
    penalty : {"l2", "l1"}, default "l2"
        Whether that derivative's square is penalised, or its absolute value.
    lam : float or {"auto", "gacv", "cv"}, default "auto"
        A number, in the units of x and y, serves all levels. "gacv" and "cv" choose at each. "auto" chooses at
        tau_k and scales by the root of 1 - tau.
    n_folds : int, default 5
        The folds of cross-validation.
    solver : {"auto", "clarabel", "irls", "nychka"} or IRLS, default "auto"
        As in `QuantileSpline`.
    n_jobs : int, optional
        The number of threads. Results do not depend on it.

    See Also
    --------
    TailSpline : For any tail, and the better choice outside research on the paper.

    Examples
    --------
    >>> import numpy as np
    >>> from xqcvx import WeissmanSpline
    >>> x, u = np.random.default_rng(0).random((2, 2000))
    >>> model = WeissmanSpline(0.999, normalize=True).fit(x, (1 + x) * u**-0.3)
    >>> model.k_
    94
    >>> print(f"{model.pooled_index_:.1f}")
    0.3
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

    def _fit(self, inputs: Inputs, defaults: Smooth) -> tuple[Training, WeissmanFit, list[Note]]:
        training = inputs.training(requested_terms(inputs.table, self.terms), defaults)
        response, base, rule = inputs.response, self.base_quantile, self._rule(training)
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
        return training, *fit_weissman(
            training.sample, response.tail(float(self.quantile)), rule, options, response, self.n_jobs
        )

    @property
    def k_(self) -> int:
        """The number of levels in the ladder."""
        return len(self._model.fit.ladder.rungs)

    @property
    def levels_(self) -> Array:
        """The ladder's levels tau_1, ..., tau_k."""
        return np.array(self._model.response.level(self._model.fit.ladder.tails))

    @property
    def pooled_index_(self) -> float:
        """The mean of the local index over the training x where it is defined."""
        return self._model.fit.pooled_index

    @property
    def certificates_(self) -> list[Certificate]:
        """The certificate of the curve at each of `levels_`."""
        return [self._model.certificate(rung.certificate) for rung in self._model.fit.ladder.rungs]

    @property
    def coef_(self) -> Array:
        """The ladder's B-spline coefficients in the user's units, with the columns of `to_cvxpy`."""
        return np.column_stack([self._model.coefficients(c.coefficients) for c in self._model.fit.ladder.stated])

    @property
    def lams_(self) -> pd.DataFrame:
        """Lambda in the user's units: a row for each column of `coef_`, by level, and a column for each penalty."""
        model, curves = self._model, self._model.fit.ladder.stated
        levels = pd.Index([model.response.level(1 - curve.level) for curve in curves], name="level")
        return pd.DataFrame([model.named_lams(curve) for curve in curves], levels)

    def to_cvxpy(self) -> CvxpyModel:
        """State the ladder's convex problems afresh in cvxpy, as one.

        Returns
        -------
        CvxpyModel
            With a column for each of `levels_`, and a last one for a `base_quantile` that is none of them. Its
            `refit` recomputes the index and the extrapolation.
        """
        return self._stated(pose_ladder(self._model.fit))

    def predict_ladder(self, X: Any) -> Array:
        """Evaluate the curves that the index is computed from.

        Parameters
        ----------
        X : array-like or data frame
            The covariates.

        Returns
        -------
        ndarray of shape (n_rows, k)
            A column for each of `levels_`.
        """
        centre, rungs, _ = self._model.fit.ladder.heights(self._model.points(X))
        return self._model.response.to_user(centre[:, None] + rungs)

    def index_path(self, max_k: int | None = None) -> pd.DataFrame:
        """Tabulate the pooled index for k = 2 to `max_k`.

        Parameters
        ----------
        max_k : int, optional
            The last k, by default twice `k_`.

        Returns
        -------
        DataFrame
            The columns `k`, `level`, `tail_index` and `share_undefined`, the share of x left out.
        """
        with single_threaded(), working("path of the index"):
            path = self._model.fit.index_path(np.ones_like, _checked(max_k), self.n_jobs)
        return self._model.table(path)[["k", "level", "tail_index", "share_undefined"]]

    def plot_index_path(self, ax: "Axes | None" = None, *, max_k: int | None = None) -> "Axes":
        """Draw the sample path of the pooled index over k, with the chosen k marked.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. The default is a new pyplot figure.
        max_k : int, optional
            The last k, by default twice `k_`.

        Returns
        -------
        matplotlib.axes.Axes
            The axes drawn on.
        """
        from xqcvx.plots import plot_index_path

        return plot_index_path(self._model, ax, max_k=_checked(max_k))


def _checked(max_k: int | None) -> int | None:
    return None if max_k is None else check_count(max_k, "max_k", 2)
