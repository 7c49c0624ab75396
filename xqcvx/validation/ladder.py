"""An approximate ladder, and what it does to the paper's conclusions."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from xqcvx._progress import progress
from xqcvx._types import Array
from xqcvx.data.sample import representative
from xqcvx.fitted import bands
from xqcvx.fitted.bands import BandOptions
from xqcvx.fitted.model import FittedModel
from xqcvx.inference.linearised import Target
from xqcvx.models.weissman import WeissmanFit
from xqcvx.smoothing.approximation import irls_history
from xqcvx.smoothing.quantile_curve import solve_curve
from xqcvx.solvers.irls import IRLS
from xqcvx.validation.curve import Comparison, CrossCheck, compare, coordinates

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_POINTS = 500


@dataclass(frozen=True, eq=False, repr=False)
class LadderCheck(CrossCheck):
    """How far an approximate ladder is from the exact one, and whether that changes the index or the extrapolation.

    Attributes
    ----------
    objective, exact_objective, excess_objective : float
        As in `CrossCheck`, for the sum over the levels.
    max_distance : float
        The largest at any level.
    share_above, exact_share_above : float
        Their means over the levels.
    constraint_violation : float
        The largest at any level.
    history : DataFrame
        The same for each iterate. A level that stopped early keeps its last.
    coef, exact_coef : ndarray
        The two ladders, with a column for each level.
    levels : DataFrame
        For each `level`: the `objective`, `excess_objective`, `max_distance`, `share_above` and `exact_share_above`.
    index, exact_index, index_std_error : float
        The pooled tail index from each ladder, and the exact one's standard error.
    curve : DataFrame
        At up to 500 of the rows: the covariates, the model's quantile from each ladder as `approximate` and `exact`,
        the exact one's `std_error`, and their difference in standard errors as `shift`.

    Examples
    --------
    >>> import numpy as np
    >>> from xqcvx import WeissmanSpline, cross_check
    >>> x, u = np.random.default_rng(0).random((2, 500))
    >>> model = WeissmanSpline(0.999, k=20, n_segments=8).fit(x, (1 + x) * u**-0.3)
    >>> check = cross_check(model, 1.1 * model.coef_)
    >>> print(len(check.levels), np.isclose(check.index, check.exact_index), (check.curve["shift"] > 0).all())
    20 True True
    """

    levels: pd.DataFrame
    index: float
    exact_index: float
    index_std_error: float
    curve: pd.DataFrame
    _approximate: FittedModel[WeissmanFit]

    def __repr__(self) -> str:
        excess, shifts = 100 * self.levels["excess_objective"], self.curve["shift"].abs()
        moved = (self.index - self.exact_index) / self.index_std_error
        lines = [
            f"Cross-check of a ladder of {len(excess)} levels against the exact one",
            f"  excess objective    {100 * self.excess_objective:.3g}% in all; {excess.min():.3g}% to "
            f"{excess.max():.3g}%, most at the level {self.levels['level'][excess.idxmax()]:.6g}",
            f"  pooled index        {self.index:.4g} (exact {self.exact_index:.4g}, standard error "
            f"{self.index_std_error:.2g}): off by {moved:+.2g} standard errors",
            f"  {self._model.level:<.6g} quantile".ljust(22) + f"off by a median of {shifts.median():.2g} standard "
            f"errors, and at most {shifts.max():.2g}",
        ]
        if undefined := shifts.isna().mean():
            lines.append(f"  one of the two curves is undefined on {undefined:.0%} of x, which is left out")
        if self.constraint_violation > 0:
            lines.append(f"  breaks a shape constraint by {self.constraint_violation:.3g}")
        return "\n".join(lines)

    def plot(self) -> "Figure":
        """Draw the two extrapolated curves with the exact one's band, and the excess objective at each level.

        Returns
        -------
        matplotlib.figure.Figure
            A new pyplot figure.
        """
        from xqcvx.plots import plot_ladder_check

        return plot_ladder_check(self._model, self._approximate, self.levels)


def check_ladder(model: FittedModel[WeissmanFit], approximation: IRLS | Array) -> LadderCheck:
    fit, ladder = model.fit, model.fit.ladder
    if fit.own_curve:
        raise ValueError("This model's level lies below the ladder and is fitted directly; check a QuantileSpline.")
    given, found = approximation if isinstance(approximation, IRLS) else _own_iterates(model, approximation), []
    for j, curve in enumerate(progress(ladder.stated, "level")):
        if curve.certificate.solver == "irls":
            curve = solve_curve(fit.sample, curve.level, curve.lams, fit.rule.method.solver)
        iterates = irls_history(fit.sample, curve, given, model.response) if isinstance(given, IRLS) else given[:, j]
        found.append(compare(model, curve, iterates))
    exact, approximate = (
        replace(model, fit=fit.with_ladder(ladder.with_stated(curves)))
        for curves in ([part.exact for part in found], [part.last for part in found])
    )
    pooled = replace(exact, fit=replace(exact.fit, pooled=True))
    index_error = bands.band(pooled, fit.sample.points[:1], Target("index"), BandOptions()).std_error[0]

    levels = pd.DataFrame([part.history.iloc[-1] for part in found]).reset_index(drop=True)
    levels.insert(0, "level", [model.response.level(1 - part.exact.level) for part in found])
    levels["exact_share_above"] = [part.exact_row["share_above"] for part in found]
    best = sum(part.exact_row["objective"] for part in found)
    history = _totals(found, best)
    return LadderCheck(
        **history.iloc[-1].to_dict(),
        exact_objective=best,
        exact_share_above=float(levels["exact_share_above"].mean()),
        constraint_violation=max(part.violation for part in found),
        history=history,
        coef=np.column_stack([model.coefficients(part.last.coefficients) for part in found]),
        exact_coef=np.column_stack([model.coefficients(part.exact.coefficients) for part in found]),
        _model=exact,
        levels=levels,
        index=approximate.fit.pooled_index,
        exact_index=exact.fit.pooled_index,
        # A band's error is that of the normalised index.
        index_std_error=float(index_error * ladder.pareto_share),
        curve=_curves(exact, approximate),
        _approximate=approximate,
    )


def _own_iterates(model: FittedModel[WeissmanFit], given: Array) -> Array:
    """theta, by iterate and by level."""
    shape = len(model.design.transform), len(model.fit.ladder.stated)
    if given.ndim not in (2, 3) or given.shape[-2:] != shape or given.size == 0:
        raise ValueError(
            f"approximation has shape {given.shape}; it needs that of model.coef_, {shape}, with a column for each "
            "level. Transpose it if its rows are the levels."
        )
    rows = np.swapaxes(given, -1, -2).reshape(-1, shape[0])
    return coordinates(model, rows).reshape(-1, shape[1], model.design.size)


def _totals(found: list[Comparison], best: float) -> pd.DataFrame:
    steps = pd.RangeIndex(max(len(part.history) for part in found), name="iteration")
    every = pd.concat(part.history.reindex(steps, method="ffill") for part in found).groupby("iteration")
    totals = every.agg({"objective": "sum", "excess_objective": "max", "max_distance": "max", "share_above": "mean"})
    return totals.assign(excess_objective=totals["objective"] / max(best, 1e-300) - 1)


def _curves(exact: FittedModel[WeissmanFit], approximate: FittedModel[WeissmanFit]) -> pd.DataFrame:
    sample, target = exact.fit.sample, exact.target()
    points = representative(sample.points, sample.weights, _MOST_POINTS)[0]
    band, values = bands.band(exact, points, target, BandOptions()), approximate.values(points, target)
    results = {"approximate": exact.response.to_user(values), "exact": band.estimate, "std_error": band.std_error}
    results["shift"] = (results["approximate"] - band.estimate) / band.std_error
    covariates = {
        f"{covariate.name} (x)" if covariate.name in results else covariate.name: covariate.decode(
            margin.from_unit(unit)
        )
        for covariate, margin, unit in zip(exact.schema.covariates, exact.design.margins, points.T, strict=True)
    }
    return pd.DataFrame(covariates | results)
