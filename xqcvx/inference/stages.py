"""The joint error of all of TailSpline's curves.

Each curve solves an estimating equation that involves the curves before it. Stacked, they give
error = A^-1 (score noise + prior noise), with A block lower triangular. The score noise is measured
on the rows, or on the groups. The prior noise is the pull of each penalty on the true curve, which
makes the bands carry smoothing bias (Nychka 1988).
"""

from collections.abc import Iterator

import numpy as np
from scipy import linalg

from xqcvx._types import Array
from xqcvx.basis.design import Columns
from xqcvx.smoothing.density import density_at_curve
from xqcvx.smoothing.dependence import group_scores
from xqcvx.smoothing.log_linear import root_distances
from xqcvx.smoothing.selection import quantile_scores
from xqcvx.smoothing.shrinkage import Shrunk
from xqcvx.solvers.newton import solve_positive
from xqcvx.tails.model import TailModel
from xqcvx.tails.pareto import calibrated_scores, fisher_information, index_link
from xqcvx.tails.thresholds import beyond

_MEDIAN, _SPREAD, _FIRST_THRESHOLD = 0, 1, 2
_WANDER = 0.1  # the index's further standard error, for each unit of spread in the log-scale


class _System:
    """The stacked equations. `blocks[s, t]` is minus the derivative of stage s's score in stage t's theta."""

    def __init__(self, model: TailModel) -> None:
        self.model, self.sample = model, model.sample
        self.columns = [Columns(self.sample.rows, transform) for transform, _ in model.stages]
        self.predictors = model.predictors(self.sample.points)
        self.scores = np.zeros_like(self.predictors)
        self.blocks: dict[tuple[int, int], Array] = {}
        self.precision: dict[int, Array] = {}
        self.pull: dict[int, Array] = {}
        self.edf: dict[int, float] = {}
        self.residuals = self.sample.response - self.predictors[_MEDIAN]
        self.spread = np.exp(2 * self.predictors[_SPREAD])
        self.z = self.residuals / self.spread
        self._add_bulk()
        self._add_thresholds()
        self._add_paretos()

    def _depend(self, stage: int, slopes: dict[int, Array]) -> None:
        for other, slope in slopes.items():
            self.blocks[stage, other] = self.columns[stage].gram(self.sample.weights * slope, self.columns[other])

    def _record(self, stage: int, curve: Shrunk, edf: float) -> None:
        self.precision[stage], self.pull[stage] = curve.precision, curve.precision * np.sqrt(curve.doubt)
        self.edf[stage] = edf

    def _shift(self, stage: int) -> dict[int, Array]:
        """How each curve moves a threshold, in units of z."""
        return {_MEDIAN: 1 / self.spread, _SPREAD: 2 * self.predictors[stage], stage: np.ones(len(self.z))}

    def _add_bulk(self) -> None:
        sample, model = self.sample, self.model
        self.scores[_MEDIAN] = quantile_scores(self.residuals, 0.5)
        self._depend(_MEDIAN, {_MEDIAN: density_at_curve(sample, self.residuals, 0.5)})
        hessian = self.blocks[_MEDIAN, _MEDIAN]
        # The faint ridge gives a vast variance to a direction that nothing else holds.
        self.precision[_MEDIAN] = 2 * sample.ridge(model.median.lams) + 1e-11 * hessian[0, 0]
        inverse = solve_positive(hessian + np.diag(self.precision[_MEDIAN]), np.eye(len(hessian)))
        self.edf[_MEDIAN] = float(np.sum(inverse * hessian))
        noise = self.score_root([_MEDIAN])
        dispersion = np.sum((inverse @ noise) * noise) / self.edf[_MEDIAN]
        self.pull[_MEDIAN] = np.sqrt(dispersion * self.precision[_MEDIAN])

        self.scores[_SPREAD] = root_distances(self.residuals) / np.sqrt(self.spread) - 1
        tilt = np.average(np.sqrt(np.abs(self.z + 0.1)) - np.sqrt(np.abs(self.z - 0.1)), weights=sample.weights) / 0.2
        self._depend(_SPREAD, {_MEDIAN: tilt / self.spread, _SPREAD: np.ones(len(sample))})
        hessian = self.blocks[_SPREAD, _SPREAD]
        self._record(
            _SPREAD, model.spread, np.trace(solve_positive(hessian + np.diag(model.spread.precision), hessian))
        )

    def _add_thresholds(self) -> None:
        scales = self.model.unpack(self.predictors)[3]
        for j, threshold in enumerate(self.model.thresholds):
            # The density on a threshold is inversely proportional to the scale above it.
            stage, relative = _FIRST_THRESHOLD + j, 1 / scales[max(j - self.model.n_body, 0)]
            density = threshold.density * relative / np.average(relative, weights=self.sample.weights)
            self.scores[stage] = quantile_scores(self.z - self.predictors[stage], 1 - threshold.tail)
            self._depend(stage, {other: density * move for other, move in self._shift(stage).items()})
            self._record(stage, threshold.curve, threshold.edf.sum())

    def pareto_stages(self) -> Iterator[tuple[int, int, int]]:
        """The stages of each member's threshold, log-scale and index."""
        count, first_scale = len(self.model.paretos), _FIRST_THRESHOLD + len(self.model.thresholds)
        return ((stage - count, stage, stage + count) for stage in range(first_scale, first_scale + count))

    def _add_paretos(self) -> None:
        for pareto, (threshold, scale, shape) in zip(self.model.paretos, self.pareto_stages(), strict=True):
            excess = self.z - self.predictors[threshold]
            above = beyond(self.sample, excess, self.model.mass)
            stretch, by_threshold = self.model.thresholds[threshold - _FIRST_THRESHOLD].stretch(
                self.predictors[threshold]
            )
            index, slope = index_link(self.predictors[shape])
            sigma, lever = stretch * np.exp(self.predictors[scale] + pareto.lever * index), pareto.lever * slope
            by_scale, by_index = calibrated_scores(
                excess[above] / sigma[above], index[above], self.sample.weights[above]
            )
            self.scores[scale, above] = by_scale
            self.scores[shape, above] = lever[above] * by_scale + slope[above] * by_index

            # How each curve moves the log-scale from its true value. Raising the threshold by e makes
            # the true scale sigma + index * e.
            moves = {other: -index / sigma * move for other, move in self._shift(threshold).items()}
            moves[_SPREAD] += 2
            moves[threshold] += by_threshold
            moves[scale], moves[shape] = np.ones(len(sigma)), lever
            own, mixed, of_index = (above * entry for entry in fisher_information(index))
            for stage, (on_scale, on_index) in {
                scale: (own, mixed),
                shape: (lever * own + slope * mixed, lever * mixed + slope * of_index),
            }.items():
                slopes = {other: on_scale * move for other, move in moves.items()}
                slopes[shape] += on_index * slope
                self._depend(stage, slopes)
            self._record(scale, pareto.scale, pareto.edf.sum())
            self._record(shape, pareto.index, pareto.edf.sum())

    def score_root(self, stages: list[int]) -> Array:
        """A root of the covariance of these stages' scores; with groups, one column a group.

        A fit absorbs part of its own scores, which is put back.
        """
        weighted, groups = self.scores[stages] * self.sample.weights, self.sample.groups
        if groups is not None:
            totals = (group_scores(self.columns[s], weighted[i], groups, self.edf[s]) for i, s in enumerate(stages))
            return np.hstack(list(totals)).T
        rows = [[np.zeros(0)] * len(stages) for _ in stages]
        for i, s in enumerate(stages):
            informative = min(2 * int(np.sum(weighted[i] > 0)), int(np.count_nonzero(weighted[i])))
            weighted[i] /= np.sqrt(1 - min(self.edf[s] / max(informative, 1), 0.5))
            for j, t in enumerate(stages[: i + 1]):
                rows[i][j] = self.columns[s].gram(weighted[i] * weighted[j], self.columns[t])
                rows[j][i] = rows[i][j].T
        covariance = np.block(rows)
        scale = np.sqrt(np.maximum(np.diag(covariance), 1e-12 * np.diag(covariance).max() + 1e-300))
        return scale[:, None] * np.linalg.cholesky(covariance / np.outer(scale, scale) + 1e-9 * np.eye(len(scale)))


def stage_loadings(model: TailModel) -> list[Array]:
    """For each stage, the matrix that turns shared standard normals into its theta's error."""
    system = _System(model)
    stages = list(range(len(model.stages)))
    thresholds = list(range(_FIRST_THRESHOLD, _FIRST_THRESHOLD + len(model.thresholds)))
    _, scales, shapes = zip(*system.pareto_stages(), strict=True)
    # Whatever one threshold's curves miss, the others' miss too, so each family shares its prior noise.
    families = ([_MEDIAN], [_SPREAD], thresholds, scales, shapes)
    pulls = linalg.block_diag(*(np.vstack([np.diag(system.pull[s]) for s in family]) for family in families))
    ends = np.cumsum([len(theta) for _, theta in model.stages])
    noise = np.split(np.hstack([system.score_root(stages), pulls]), ends[:-1])

    loadings: dict[int, Array] = {}
    for unit in [*((s,) for s in (_MEDIAN, _SPREAD, *thresholds)), *zip(scales, shapes, strict=True)]:
        own = np.block([[system.blocks[s, t] for t in unit] for s in unit])
        own += np.diag(np.concatenate([system.precision[s] for s in unit]))
        pushed = [
            noise[s] - sum(system.blocks[s, t] @ loadings[t] for t in loadings if (s, t) in system.blocks) for s in unit
        ]
        solved = solve_positive(own, np.eye(len(own))) @ np.vstack(pushed)
        loadings.update(zip(unit, np.split(solved, [len(noise[unit[0]])]), strict=False))
    wander = {s: np.zeros((len(loadings[s]), 1)) for s in stages}
    log_scales = np.log(model.unpack(system.predictors)[3])
    for pareto, log_scale, scale, shape in zip(model.paretos, log_scales, scales, shapes, strict=True):
        # Where the tail's scale departs from the bulk's, that departure may go on changing beyond the data.
        wander[shape][0] = _WANDER * np.sqrt(np.cov(log_scale, aweights=model.sample.weights, bias=True))
        wander[scale][0] = -pareto.lever * index_link(pareto.index.theta[0])[1] * wander[shape][0]
    return [np.hstack([loadings[s], wander[s]]) for s in stages]
