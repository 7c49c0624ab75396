"""The paper's Section 5: the 0.999 quantile of PM2.5 given temperature, a year at a time."""

import numpy as np

from paper_replication.design import Array, Result
from paper_replication.splines import Ladder, local_and_pooled, local_index
from paper_replication.variants import APPENDIX_A
from xqcvx import WeissmanSpline

LEVEL = 0.999
LOWEST_LEVEL = 0.978
PRINTED_INDEX = {2011: 0.220, 2012: 0.226, 2013: 0.260, 2014: 0.231}
PRINTED_ROWS = {2011: 8032, 2012: 8295, 2013: 8678, 2014: 8661}


def stated_ladder(n: int) -> tuple[int, int]:
    """The offset [n^0.4], and the k that takes the ladder down to the level 0.978."""
    offset = int(n**0.4)
    return offset, int((1 - LOWEST_LEVEL) * (n + 1)) - offset


def one_year(year: int, max_k: int, x: Array, y: Array) -> Result:
    offset, k = stated_ladder(len(x))
    grid = np.linspace(x.min(), x.max(), 200)
    fit = WeissmanSpline(LEVEL, k=k, offset=offset, lam="gacv").fit(x, y)
    ladder = Ladder(fit.levels_, fit.predict_ladder(x), fit.predict_ladder(grid), np.full(k, np.nan))
    local, pooled, index = local_and_pooled(ladder, np.array([LEVEL]))
    path = fit.index_path(max_k)
    approximate = WeissmanSpline(LEVEL, k=k, offset=offset, lam="gacv", solver=APPENDIX_A).fit(x, y)
    return {
        "year": np.array(year),
        "x": x,
        "y": y,
        "grid": grid,
        "k": np.array(k),
        "PSE-E": local[0],
        "PSE-Ep": pooled[0],
        "index": np.array(index),
        "local index": local_index(ladder.at_points),
        "left out": np.isnan(local_index(ladder.at_rows)).mean(),
        "pareto factor": local_index(1 / (1 - fit.levels_[None]))[0],
        "path k": path["k"].to_numpy(),
        "path": path["tail_index"].to_numpy(),
        "share above": np.mean(y > fit.predict(x)),
        "index IRLS": np.array(approximate.pooled_index_),
        "share above IRLS": np.mean(y > approximate.predict(x)),
    }
