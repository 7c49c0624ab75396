"""One replication of each method of the paper's Section 4. Curves are levels by GRID."""

import numpy as np

from paper_replication import competitors
from paper_replication.design import EXTREME, GRID, KNOTS, LEVELS, Array, Result, sample, truth
from paper_replication.scores import filled, ise
from paper_replication.splines import Ladder, gacv_ladder, local_and_pooled, local_index, pooled_index
from xqcvx import QuantileSpline, TailSpline
from xqcvx.asymptotics import ladder_levels

BANDWIDTHS = np.geomspace(0.01, 0.32, 11)
SHARES = np.array([0.02, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4])  # FNS-E's k / m
ALPHAS = np.linspace(0.1, 0.9, 17)  # KSE-E's intermediate tail


def pse_direct(model: str, n: int, replication: int) -> Result:
    x, y = sample(model, n, replication)
    fits = [QuantileSpline(level, knots=KNOTS, lam="gacv").fit(x, y) for level in LEVELS]
    return {
        "PSE-I": np.array([fit.predict(GRID) for fit in fits]),
        "lam": np.array([fit.lam_ for fit in fits]),
        "lam_is_least": np.array([np.isclose(fit.lam_ / fit.smoothing_path_["lam"].min(), 1) for fit in fits]),
    }


def pse_extrapolated(model: str, n: int, replication: int) -> Result:
    x, y = sample(model, n, replication)
    ladder = gacv_ladder(x, y, GRID)
    median = QuantileSpline(0.5, knots=KNOTS, lam="gacv").fit(x, y)
    return {
        **extrapolations(ladder, ""),
        **extrapolations(ladder, " centred", median.predict(x), median.predict(GRID)),
        "lam": ladder.lams,
    }


def extrapolations(ladder: Ladder, suffix: str, at_rows: Array | float = 0.0, at_grid: Array | float = 0.0) -> Result:
    """PSE-E, PSE-Ep, and the pooled index with the share of rows that it leaves out."""
    local, pooled, index = local_and_pooled(ladder, LEVELS[EXTREME], at_rows, at_grid)
    left_out = np.isnan(local_index((ladder.at_rows.T - at_rows).T)).mean()
    return {f"PSE-E{suffix}": local, f"PSE-Ep{suffix}": pooled, f"index{suffix}": np.array([index, left_out])}


def index_path(model: str, n: int, replication: int) -> Result:
    """The pooled index from k = 2 to twice the paper's k."""
    x, y = sample(model, n, replication)
    chosen = len(ladder_levels(n))
    rungs, ks = gacv_ladder(x, y, GRID, 2 * chosen).at_rows, np.arange(2, 2 * chosen + 1)
    centred = rungs - QuantileSpline(0.5, knots=KNOTS, lam="gacv").fit(x, y).predict(x)[:, None]
    return {
        "k": ks,
        "chosen": np.array(chosen),
        "index": np.array([pooled_index(rungs[:, :k]) for k in ks]),
        "index centred": np.array([pooled_index(centred[:, :k]) for k in ks]),
    }


def tail_spline(model: str, n: int, replication: int) -> Result:
    return {"TailSpline": TailSpline(0.999).fit(*sample(model, n, replication)).predict_quantiles(GRID, LEVELS).T}


def local_methods(model: str, n: int, replication: int) -> Result:
    """FNS and KSE as the data tune them and, under "... grid", their errors at every setting (settings by levels)."""
    x, y = sample(model, n, replication)
    tails, far, true = 1 - LEVELS, 1 - LEVELS[EXTREME], truth(model)
    # No window may be empty, so that FNS-I and KSE-I always have a value.
    bandwidths = np.maximum(BANDWIDTHS, 1.001 * np.abs(GRID[:, None] - x).min(axis=1).max())
    nears = [competitors.windows(x, y, GRID, h) for h in bandwidths]
    fns_h, kse_h = _cross_validated(x, y, bandwidths)

    fns = np.array([competitors.fns_intermediate(near, tails) for near in nears])
    kse = np.array([competitors.kse_intermediate(near, tails) for near in nears])
    (hill, zipf), centred = (
        np.swapaxes([competitors.fns_extreme(near, SHARES, far, centre) for near in nears], 0, 1)
        for centre in (False, True)
    )
    pickands = np.array([[competitors.kse_extreme(near, ALPHAS, far, J) for J in (3, 4)] for near in nears])
    stable = competitors.most_stable(np.moveaxis(pickands, 2, 0))
    kse_settings = np.concatenate([pickands, stable[:, :, None]], axis=2)

    def errors(curves: Array, direct: Array) -> Array:
        by_bandwidth = curves.reshape(len(bandwidths), -1, len(far), len(GRID))
        return ise(filled(by_bandwidth, direct[:, None, EXTREME]), true[EXTREME]).reshape(-1, len(far))

    return {
        "FNS-I": fns[fns_h],
        "KSE-I": kse[kse_h],
        "FNS-E": _best_agreeing(hill, zipf),
        "FNS-E centred": _best_agreeing(*centred),
        "FNS-E CV": _best_agreeing(hill[fns_h], zipf[fns_h]),
        "KSE-E": stable[kse_h, 0],
        "FNS-I grid": ise(fns, true),
        "KSE-I grid": ise(kse, true),
        "FNS-E grid": errors(hill, fns),
        "KSE-E grid": errors(kse_settings, kse),
        "bandwidths": bandwidths[[fns_h, kse_h]],
    }


def _cross_validated(x: Array, y: Array, bandwidths: Array) -> tuple[int, int]:
    """The position of the best bandwidth for the uniform and for the triweight kernel."""
    scores: list[list[float]] = []
    for h in bandwidths:
        score = competitors.cross_validation_score(x, y, h)
        scores.append([score["uniform"], score["triweight"]])
        # Wide windows cost the most, so stop once both kernels have got worse twice running.
        if len(scores) > 2 and (np.diff(scores[-3:], axis=0) > 0).all():
            break
    uniform, triweight = np.argmin(scores, axis=0).tolist()
    return uniform, triweight


def _best_agreeing(hill: Array, zipf: Array) -> Array:
    """At each level, Hill's version at the setting (leading axes) where Zipf's is closest to it."""
    hill, zipf = (curves.reshape(-1, *curves.shape[-2:]) for curves in (hill, zipf))
    return hill[competitors.disagreement(hill, zipf).argmin(axis=0), np.arange(hill.shape[1])]
