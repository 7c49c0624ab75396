"""The joint error of all of TailSpline's curves.

Each curve solves an estimating equation that involves the curves before it. Stacked, they give
error = A^-1 (score noise + prior noise), with A block lower triangular. The score noise is measured
on the rows, or on the groups. The prior noise is the pull of each penalty on the true curve, which
makes the bands carry smoothing bias (Nychka 1988).
"""

from collections.abc import Iterator

import numpy as np

from xqcvx._types import Array
from xqcvx.basis.design import Columns
from xqcvx.problems.quantile import on_curve_tolerance
from xqcvx.smoothing.density import density_at_curve
from xqcvx.smoothing.dependence import group_scores
from xqcvx.smoothing.log_linear import root_distances
from xqcvx.smoothing.selection import quantile_scores
from xqcvx.solvers.newton import solve_positive
from xqcvx.tails.model import TailModel
from xqcvx.tails.pareto import fisher_information, index_link, regular_scores

_MEDIAN, _SPREAD, _FIRST_THRESHOLD = 0, 1, 2


class _System:
    """The stacked equations. `blocks[s, t]` is minus the derivative of stage s's score in stage t's theta."""

    def __init__(self, model: TailModel) -> None:
        self.model, self.sample = model, model.sample
        self.columns = [Columns(self.sample.rows, transform) for transform, _ in model.stages]
        self.predictors = model.predictors(self.sample.points)
        self.scores = np.zeros_like(self.predictors)
        self.blocks: dict[tuple[int, int], Array] = {}
        self.precision: dict[int, Array] = {}
        self.dispersion: dict[int, float] = {}
        self.edf: dict[int, float] = {}
        self.residuals = self.sample.response - self.predictors[_MEDIAN]
        self.spread = np.exp(2 * self.predictors[_SPREAD])

    def depend(self, stage: int, slopes: dict[int, Array], weight: Array | float) -> None:
        for other, slope in slopes.items():
            block = self.columns[stage].gram(self.sample.weights * weight * slope, self.columns[other])
            self.blocks[stage, other] = self.blocks.get((stage, other), 0.0) + block

    def shift(self, stage: int) -> dict[int, Array]:
        """How each curve moves a threshold, in units of z."""
        return {
            _MEDIAN: 1 / self.spread,
            _SPREAD: 2 * self.predictors[stage],
            stage: np.ones(len(self.spread)),
        }

    def add_bulk(self) -> None:
        sample, model, ones = self.sample, self.model, np.ones(len(self.sample))
        self.scores[_MEDIAN] = quantile_scores(self.residuals, 0.5)
        self.depend(_MEDIAN, {_MEDIAN: ones}, density_at_curve(sample, self.residuals, 0.5))
        hessian = self.blocks[_MEDIAN, _MEDIAN]
        # The faint ridge gives a vast variance to a direction that nothing else holds.
        self.precision[_MEDIAN] = 2 * sample.ridge(model.median.lams) + 1e-11 * hessian[0, 0]
        inverse = solve_positive(hessian + np.diag(self.precision[_MEDIAN]), np.eye(len(hessian)))
        self.edf[_MEDIAN] = float(np.sum(inverse * hessian))
        self.dispersion[_MEDIAN] = float(np.sum(inverse * self.meat([_MEDIAN]))) / self.edf[_MEDIAN]

        z = self.residuals / self.spread
        self.scores[_SPREAD] = root_distances(self.residuals) / np.sqrt(self.spread) - 1
        by_median = np.average(np.sqrt(np.abs(z + 0.1)) - np.sqrt(np.abs(z - 0.1)), weights=sample.weights) / 0.2
        self.depend(_SPREAD, {_MEDIAN: by_median / self.spread, _SPREAD: ones}, 1.0)
        hessian = self.blocks[_SPREAD, _SPREAD]
        self.precision[_SPREAD], self.dispersion[_SPREAD] = model.spread.precision, model.spread.dispersion
        self.edf[_SPREAD] = float(np.trace(solve_positive(hessian + np.diag(model.spread.precision), hessian)))

    def add_thresholds(self) -> None:
        for stage, threshold in enumerate(self.model.thresholds, _FIRST_THRESHOLD):
            excess = self.residuals / self.spread - self.predictors[stage]
            self.scores[stage] = quantile_scores(excess, 1 - threshold.tail)
            self.depend(stage, self.shift(stage), threshold.density)
            self.precision[stage], self.dispersion[stage] = (
                threshold.curve.precision,
                threshold.curve.dispersion,
            )
            self.edf[stage] = threshold.edf.sum()

    def pareto_stages(self) -> Iterator[tuple[int, int, int]]:
        """The stages of each member's threshold, log-scale and index."""
        count, first_scale = len(self.model.paretos), _FIRST_THRESHOLD + len(self.model.thresholds)
        return ((stage - count, stage, stage + count) for stage in range(first_scale, first_scale + count))

    def add_paretos(self) -> None:
        for pareto, (threshold, scale, shape) in zip(self.model.paretos, self.pareto_stages(), strict=True):
            excess = self.residuals / self.spread - self.predictors[threshold]
            above = (excess > on_curve_tolerance(excess)) & (self.sample.response != self.model.mass)
            sigma, (index, slope) = np.exp(self.predictors[scale]), index_link(self.predictors[shape])
            by_scale, by_index = regular_scores(excess[above] / sigma[above], index[above])
            self.scores[scale, above], self.scores[shape, above] = by_scale, by_index * slope[above]

            # Raising the threshold by e makes the true scale sigma + index * e.
            scale_error = {other: -index / sigma * move for other, move in self.shift(threshold).items()}
            scale_error[_SPREAD] += 2
            scale_error[scale] = np.ones(len(sigma))
            information = fisher_information(index)
            self.depend(scale, scale_error, above * information[0])
            self.depend(scale, {shape: slope}, above * information[1])
            self.depend(shape, scale_error, above * information[1] * slope)
            self.depend(shape, {shape: slope}, above * information[2] * slope)
            for stage, curve in ((scale, pareto.scale), (shape, pareto.index)):
                self.precision[stage], self.dispersion[stage] = curve.precision, curve.dispersion
                self.edf[stage] = pareto.edf.sum()

    def meat(self, stages: list[int]) -> Array:
        """The covariance of these stages' scores. A fit absorbs part of its scores, which is put back."""
        weighted, groups = self.scores * self.sample.weights, self.sample.groups
        if groups is not None:
            totals = np.hstack([group_scores(self.columns[s], weighted[s], groups, self.edf[s]) for s in stages])
            return totals.T @ totals
        rows = [[np.zeros(0)] * len(stages) for _ in stages]
        for i, s in enumerate(stages):
            informative = min(2 * int(np.sum(self.scores[s] > 0)), int(np.count_nonzero(self.scores[s])))
            weighted[s] /= np.sqrt(1 - min(self.edf[s] / max(informative, 1), 0.5))
            for j, t in enumerate(stages[: i + 1]):
                rows[i][j] = self.columns[s].gram(weighted[s] * weighted[t], self.columns[t])
                rows[j][i] = rows[i][j].T
        return np.block(rows)


def stage_loadings(model: TailModel) -> list[Array]:
    """For each stage, the matrix that turns shared standard normals into its theta's error."""
    system = _System(model)
    system.add_bulk()
    system.add_thresholds()
    system.add_paretos()
    stages = list(range(len(model.stages)))
    ends = np.cumsum([len(theta) for _, theta in model.stages])
    spans = [np.arange(end - len(theta), end) for end, (_, theta) in zip(ends, model.stages, strict=True)]

    noise = system.meat(stages)
    thresholds = list(range(_FIRST_THRESHOLD, _FIRST_THRESHOLD + len(model.thresholds)))
    _, scales, shapes = zip(*system.pareto_stages(), strict=True)
    # Whatever one threshold's curves miss, the others' miss too, so each family shares its prior noise.
    for family in ([_MEDIAN], [_SPREAD], thresholds, scales, shapes):
        pulls = {s: np.sqrt(system.dispersion[s] * system.precision[s]) for s in family}
        for s in family:
            for t in family:
                noise[spans[s], spans[t]] += pulls[s] * pulls[t]
    scale = np.sqrt(np.maximum(np.diag(noise), 1e-300))
    root = scale[:, None] * np.linalg.cholesky(noise / np.outer(scale, scale) + 1e-9 * np.eye(len(scale)))

    loadings: dict[int, Array] = {}
    for unit in [[s] for s in (_MEDIAN, _SPREAD, *thresholds)] + [
        list(pair) for pair in zip(scales, shapes, strict=True)
    ]:
        own = np.block([[system.blocks[s, t] for t in unit] for s in unit])
        own += np.diag(np.concatenate([system.precision[s] for s in unit]))
        pushed = [
            root[spans[s]] - sum(system.blocks[s, t] @ loadings[t] for t in loadings if (s, t) in system.blocks)
            for s in unit
        ]
        solved = solve_positive(own, np.eye(len(own))) @ np.vstack(pushed)
        loadings.update(zip(unit, np.split(solved, [len(spans[unit[0]])]), strict=False))
    return [loadings[s] for s in stages]
