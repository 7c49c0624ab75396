"""The lambdas worth trying for one penalty of a quantile curve."""

from dataclasses import replace

import numpy as np

from xqcvx._types import Array
from xqcvx.data.sample import Sample, thinning
from xqcvx.smoothing.density import ENOUGH_ROWS, pooled_density
from xqcvx.smoothing.tuning import SmoothingTuning
from xqcvx.solvers.newton import solve_positive

_GRID_SIZE = 21


def lam_grid(sample: Sample, level: float, penalty: int, tuning: SmoothingTuning) -> Array:
    """Falling lambdas that take a block from its polynomial to nearly unpenalised."""
    if sample.design.is_l1[penalty]:
        return _l1_grid(sample, level, penalty)
    log_lams, edf, rank = _edf_path(sample, level, [penalty], tuning)
    ends = np.interp([0.01, min(0.95 * rank, len(sample) / 2)], edf, log_lams)
    return np.exp(np.linspace(ends[0], ends[1], _GRID_SIZE))


def lam_for_edf(sample: Sample, level: float, penalties: list[int], tuning: SmoothingTuning, edf: float) -> float:
    log_lams, reached, rank = _edf_path(sample, level, penalties, tuning)
    return float(np.exp(np.interp(min(edf, 0.8 * rank), reached, log_lams)))


def _edf_path(sample: Sample, level: float, penalties: list[int], tuning: SmoothingTuning) -> tuple[Array, Array, int]:
    """Falling log-lambdas, the degrees of freedom that each should give, and the most that the rows allow."""
    design = sample.design
    block, roughness = int(design.penalty_owner[penalties[0]]), design.penalties[penalties].sum(axis=0)
    mine = np.flatnonzero(np.isin(design.owner, (block, -1)))
    penalised = roughness[mine] > 0
    gram = sample.gram[np.ix_(mine, mine)]
    cross = gram[~penalised][:, penalised]
    own = gram[penalised][:, penalised] - cross.T @ solve_positive(gram[~penalised][:, ~penalised], cross)
    root = roughness[mine][penalised] ** -0.5
    strengths = np.maximum(np.linalg.eigvalsh(own * np.outer(root, root)), 1e-14 * gram[0, 0] * root.max() ** 2)

    # Neighbouring rows show the noise alone, and the marginal spread shows noise plus signal.
    some = thinning(len(sample), ENOUGH_ROWS) if len(sample) > ENOUGH_ROWS else slice(None)
    response, along = sample.response[some], sample.points[some, design.margins_of(block)[0]]
    shuffle = np.arange(len(response)) * 0.618034 % 1
    steps, scrambled = (
        np.abs(np.diff(response[order])) for order in (np.lexsort((shuffle, along)), np.argsort(shuffle))
    )
    sharpening = np.clip((np.median(scrambled) + 1e-6) / (np.median(steps) + 1e-6), 1.0, 1e6)
    density = min(pooled_density(sample.response, sample.weights, level, tuning)[0], 10 * level * (1 - level))
    strengths = strengths * density * 4.0 ** np.floor(np.log(sharpening) / np.log(4.0)) / 2

    lams = np.geomspace(1e3 * strengths.max(), 1e-3 * strengths.min(), 200)
    edf = (strengths / (strengths + lams[:, None])).sum(axis=1)
    return np.log(lams), edf, int(np.count_nonzero(strengths > 1e-12 * strengths.max()))


def _l1_grid(sample: Sample, level: float, penalty: int) -> Array:
    """From a lambda that surely gives the polynomial down to one that frees nearly every knot."""
    design = sample.design
    penalised = design.penalties[penalty] > 0
    columns = replace(sample.columns, transform=design.transform[:, penalised])
    # The scores cannot pull on any kink harder than the sum of their sizes times their leverage.
    kinks = np.linalg.pinv(design.l1_rows[penalty][:, penalised])
    leverage = np.sqrt(np.diag(kinks.T @ columns.gram(sample.weights) @ kinks).max() / sample.weights.sum())
    variance = level * (1 - level)
    highest = 4 * variance * sample.weights.sum() * max(leverage, 1e-12)
    lowest = 0.1 * min(np.sqrt(variance), variance * len(sample)) / np.abs(design.l1_rows[penalty]).max()
    return np.geomspace(highest, min(lowest, highest / 1e3), _GRID_SIZE)
