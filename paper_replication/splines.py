"""PSE-E and PSE-Ep in all their variants, from one ladder of fitted curves."""

from typing import NamedTuple

import numpy as np

from paper_replication.design import KNOTS, OFFSET, Array
from xqcvx import QuantileSpline, WeissmanSpline
from xqcvx.asymptotics import ladder_levels


class Ladder(NamedTuple):
    """Curves at `levels` (falling), as points by levels, with the lambda of each."""

    levels: Array
    at_rows: Array
    at_points: Array
    lams: Array


def lam_candidates(x: Array, y: Array, levels: Array) -> Array:
    """Rising lambdas for each level, as candidates by levels.

    They are QuantileSpline's own grid at the two ends of the ladder, interpolated between and rounded to one
    lattice, so that neighbouring levels share their lambdas.
    """
    top, foot = (
        np.log(QuantileSpline(level, knots=KNOTS, lam="gacv").fit(x, y).smoothing_path_["lam"].to_numpy())
        for level in levels[[0, -1]]
    )
    step, log_tails = top[1] - top[0], np.log1p(-levels)
    first = np.round(np.interp(log_tails, log_tails[[0, -1]], [0, (foot[0] - top[0]) / step]))
    return np.exp(top[0] + step * (first + np.arange(len(top))[:, None]))


def gacv_ladder(x: Array, y: Array, points: Array, k: int | None = None) -> Ladder:
    """The paper's ladder, each level at the one of its `lam_candidates` that minimises GACV.

    The loss cannot fall as lambda rises, so once loss / n passes the best loss / (n - df) no larger lambda can
    win. Stopping there is exact, and skips most of the fits that WeissmanSpline(lam="gacv") makes.
    """
    n, levels = len(x), ladder_levels(len(x), k, OFFSET)
    candidates, everywhere = lam_candidates(x, y, levels), np.concatenate([x, points])
    curves, lams = np.full((len(everywhere), len(levels)), np.nan), np.full(len(levels), np.nan)
    best, settled = np.full(len(levels), np.inf), np.zeros(len(levels), dtype=bool)
    for lam in np.unique(candidates):
        wanted = np.flatnonzero((candidates == lam).any(axis=0) & ~settled)
        if len(wanted) == 0:
            continue
        start = min(int(wanted[0]), len(levels) - 2)
        count = max(int(wanted[-1]) + 1 - start, 2)
        model = WeissmanSpline(levels[0], k=count, offset=OFFSET + start, knots=KNOTS, lam=float(lam)).fit(x, y)
        fitted = model.predict_ladder(everywhere)[:, wanted - start]
        df = np.array([certificate.n_on for certificate in model.certificates_])[wanted - start]
        residuals = y[:, None] - fitted[:n]
        loss = (residuals * (levels[wanted] - (residuals < 0))).sum(axis=0)
        score = loss / (n - df)
        # As in the package, the smoothest of equally good fits wins.
        better = score <= best[wanted] * (1 + 1e-7)
        curves[:, wanted[better]], lams[wanted[better]] = fitted[:, better], lam
        best[wanted] = np.minimum(best[wanted], score)
        settled[wanted] = loss / n > best[wanted]
    return Ladder(levels, curves[:n], curves[n:], lams)


def positive_log(values: Array) -> Array:
    return np.log(values, out=np.full(values.shape, np.nan), where=values > 0)


def local_index(heights: Array) -> Array:
    """The paper's Hill-type index at each point; NaN where a curve is not positive."""
    logs = positive_log(heights)
    return logs[:, :-1].mean(axis=1) - logs[:, -1]


def pooled_index(heights_at_rows: Array) -> float:
    """The mean of the local index over the rows where it is defined."""
    index = local_index(heights_at_rows)
    return float(np.nanmean(index)) if not np.isnan(index).all() else np.nan


def extrapolate(base: Array, base_level: float, index: Array | float, levels: Array) -> Array:
    """Weissman's formula, as levels by points; NaN where the base curve is not positive."""
    return np.exp(positive_log(base) + index * np.log((1 - base_level) / (1 - levels))[:, None])


def local_and_pooled(
    ladder: Ladder, levels: Array, centre_at_rows: Array | float = 0.0, centre_at_points: Array | float = 0.0
) -> tuple[Array, Array, float]:
    """PSE-E and PSE-Ep as levels by points, and the pooled index, with heights measured from a centre."""
    heights = (ladder.at_points.T - centre_at_points).T
    pooled = pooled_index((ladder.at_rows.T - centre_at_rows).T)
    local_curves, pooled_curves = (
        centre_at_points + extrapolate(heights[:, -1], ladder.levels[-1], index, levels)
        for index in (local_index(heights), pooled)
    )
    return local_curves, pooled_curves, pooled
