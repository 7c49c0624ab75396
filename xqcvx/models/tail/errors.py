"""The joint error of all of TailSpline's curves.

Each curve solves an estimating equation that involves the curves before it. Stacked, they give
error = A^-1 (score noise + smoothing bias), with A block lower triangular. The score noise is measured
on the rows, or on the groups. The smoothing bias is each penalty's gradient at the true curve, which
is random under the prior (Nychka 1988).
"""

import numpy as np
from scipy import linalg

from xqcvx._types import Array
from xqcvx.data.sample import Sample
from xqcvx.inference.linearised import covariance_root
from xqcvx.models.tail.curves import Member, TailCurves
from xqcvx.models.tail.pareto import calibrated_scores, fisher_information
from xqcvx.models.tail.point_mass import PointMass
from xqcvx.models.tail.thresholds import beyond
from xqcvx.models.tail.tuning import TailTuning
from xqcvx.smoothing.density import density_at_curve
from xqcvx.smoothing.dependence import group_scores
from xqcvx.smoothing.learning import coordinate_edf
from xqcvx.smoothing.log_linear import root_distances
from xqcvx.smoothing.quantile_curve import quantile_scores
from xqcvx.smoothing.shrinkage import ShrunkCurve
from xqcvx.smoothing.tuning import Method
from xqcvx.solvers.newton import solve_positive


class StackedEquations:
    """Keyed by the curves' names. `jacobian[s, t]` is minus the expected derivative of s's score in t's theta."""

    def __init__(self, curves: TailCurves, sample: Sample, method: Method) -> None:
        self.curves, self.sample, self.method = curves, sample, method
        self.columns = {name: sample.columns_of(curve.design) for name, curve in curves.by_name.items()}
        self.predictors = curves.predictors(sample.rows)
        self.parameters = curves.parameters(self.predictors)
        self.scores = {name: np.zeros(len(sample)) for name in curves.by_name}
        self.jacobian: dict[tuple[str, str], Array] = {}
        self.precision: dict[str, Array] = {}
        self.smoothing_bias: dict[str, Array] = {}
        self.edf: dict[str, float] = {}
        self.residuals = curves.link.residuals(sample.response, self.predictors["median"])
        self.spread = np.exp(2 * self.predictors["spread"])
        self.z = self.residuals / self.spread
        self._add_median()
        self._add_spread()
        self._add_thresholds()
        for member in curves.members:
            self._add_pareto(member)

    def _depend(self, name: str, slopes: dict[str, Array]) -> None:
        for other, slope in slopes.items():
            self.jacobian[name, other] = self.columns[name].gram(self.sample.weights * slope, self.columns[other])

    def _record(self, name: str, curve: ShrunkCurve, edf: float) -> None:
        self.precision[name], self.smoothing_bias[name], self.edf[name] = curve.precision, curve.smoothing_bias, edf

    def _shift(self, threshold: str) -> dict[str, Array]:
        """How each curve moves a threshold, in units of z."""
        height = self.predictors[threshold]
        return {
            "median": 1 / self.spread + self.curves.link.rate * height,
            "spread": 2 * height,
            threshold: np.ones(len(height)),
        }

    def _add_median(self) -> None:
        median = self.curves.median
        self.scores["median"] = quantile_scores(self.residuals, 0.5)
        self._depend("median", {"median": density_at_curve(self.sample, self.residuals, 0.5, self.method)})
        hessian = self.jacobian["median", "median"]
        # The faint ridge gives a vast variance to a direction that nothing else holds.
        self.precision["median"] = 2 * median.design.ridge(median.lams) + 1e-11 * hessian[0, 0]
        inverse = solve_positive(hessian + np.diag(self.precision["median"]), np.eye(len(hessian)))
        self.edf["median"] = float(np.sum(inverse * hessian))
        noise = self.score_root(["median"])
        dispersion = np.sum((inverse @ noise) * noise) / self.edf["median"]
        self.smoothing_bias["median"] = np.sqrt(dispersion * self.precision["median"])

    def _add_spread(self) -> None:
        spread, z = self.curves.spread, self.z
        self.scores["spread"] = root_distances(self.residuals, self.method.tuning) / np.sqrt(self.spread) - 1
        tilt = np.average(np.sqrt(np.abs(z + 0.1)) - np.sqrt(np.abs(z - 0.1)), weights=self.sample.weights) / 0.2
        self._depend("spread", {"median": tilt / self.spread + self.curves.link.rate / 2, "spread": np.ones(len(z))})
        self._record("spread", spread, coordinate_edf(self.jacobian["spread", "spread"], spread.precision).sum())

    def _add_thresholds(self) -> None:
        for j, threshold in enumerate(self.curves.thresholds):
            # The density on a threshold is inversely proportional to the scale above it.
            name, relative = f"threshold {j}", 1 / self.parameters.scales[max(j - self.curves.members[0].number, 0)]
            density = threshold.density * relative / np.average(relative, weights=self.sample.weights)
            self.scores[name] = quantile_scores(self.z - self.predictors[name], 1 - threshold.tail)
            self._depend(name, {other: density * move for other, move in self._shift(name).items()})
            self._record(name, threshold.curve, threshold.edf.sum())

    def _add_pareto(self, member: Member) -> None:
        (of_threshold, of_scale, of_index), pareto = member.names, member.pareto
        excess = self.z - self.predictors[of_threshold]
        above = beyond(self.sample, excess, self.curves.mass)
        height, by_threshold = member.threshold.relative_height(self.predictors[of_threshold])
        index, slope = pareto.link(self.predictors[of_index])
        sigma, depth = height * np.exp(self.predictors[of_scale] + pareto.depth * index), pareto.depth * slope
        by_scale, by_index = calibrated_scores(excess[above] / sigma[above], index[above], self.sample.weights[above])
        self.scores[of_scale][above] = by_scale
        self.scores[of_index][above] = depth[above] * by_scale + slope[above] * by_index

        # How each curve moves the log-scale from its true value. Raising the threshold by e makes
        # the true scale sigma + index * e.
        moves = {other: -index / sigma * move for other, move in self._shift(of_threshold).items()}
        moves["median"] += self.curves.link.rate
        moves["spread"] += 2
        moves[of_threshold] += by_threshold
        moves[of_scale], moves[of_index] = np.ones(len(sigma)), depth
        scale_scale, scale_index, index_index = (above * entry for entry in fisher_information(index))
        for name, (on_scale, on_index) in {
            of_scale: (scale_scale, scale_index),
            of_index: (depth * scale_scale + slope * scale_index, depth * scale_index + slope * index_index),
        }.items():
            slopes = {other: on_scale * move for other, move in moves.items()}
            slopes[of_index] += on_index * slope
            self._depend(name, slopes)
        self._record(of_scale, pareto.scale, pareto.edf.sum())
        self._record(of_index, pareto.index, pareto.edf.sum())

    def score_root(self, names: list[str]) -> Array:
        """A root of the covariance of these curves' scores; with groups, one column a group.

        A fit absorbs part of its own scores, which is put back.
        """
        weighted, groups = {s: self.scores[s] * self.sample.weights for s in names}, self.sample.groups
        if groups is not None:
            return np.hstack([group_scores(self.columns[s], weighted[s], groups, self.edf[s]) for s in names]).T
        blocks = {}
        for i, s in enumerate(names):
            informative = min(2 * int(np.sum(weighted[s] > 0)), int(np.count_nonzero(weighted[s])))
            weighted[s] /= np.sqrt(1 - min(self.edf[s] / max(informative, 1), 0.5))
            for t in names[: i + 1]:
                blocks[s, t] = self.columns[s].gram(weighted[s] * weighted[t], self.columns[t])
                blocks[t, s] = blocks[s, t].T
        covariance = np.block([[blocks[s, t] for t in names] for s in names])
        scale = np.sqrt(np.maximum(np.diag(covariance), 1e-12 * np.diag(covariance).max() + 1e-300))
        return scale[:, None] * np.linalg.cholesky(covariance / np.outer(scale, scale) + 1e-9 * np.eye(len(scale)))

    def solve(self, noise: dict[str, Array]) -> dict[str, Array]:
        """Each theta's response to noise in the scores, passed on from curve to curve."""
        alone = [(name,) for name in self.curves.by_name if not name.startswith(("scale", "index"))]
        errors: dict[str, Array] = {}
        for unit in [*alone, *(member.names[1:] for member in self.curves.members)]:
            own = np.block([[self.jacobian[s, t] for t in unit] for s in unit])
            own += np.diag(np.concatenate([self.precision[s] for s in unit]))
            pushed = [
                noise[s] - sum(self.jacobian[s, t] @ errors[t] for t in errors if (s, t) in self.jacobian) for s in unit
            ]
            solved = solve_positive(own, np.eye(len(own))) @ np.vstack(pushed)
            errors.update(zip(unit, np.split(solved, [len(noise[unit[0]])]), strict=False))
        return errors


def curve_loadings(curves: TailCurves, sample: Sample, method: Method, tuning: TailTuning) -> dict[str, Array]:
    """For each curve, the matrix that turns shared standard normals into its theta's error."""
    equations, names = StackedEquations(curves, sample, method), list(curves.by_name)
    # Whatever one threshold's curves miss, the others' miss too, so each family shares its smoothing bias.
    families: dict[str, list[Array]] = {}
    for name in names:
        families.setdefault(name.split()[0], []).append(np.diag(equations.smoothing_bias[name]))
    noise = np.hstack([equations.score_root(names), linalg.block_diag(*map(np.vstack, families.values()))])
    ends = np.cumsum([len(curve.theta) for curve in curves.by_name.values()])
    loadings = equations.solve(dict(zip(names, np.split(noise, ends[:-1]), strict=True)))

    beyond_data = {name: np.zeros((len(loadings[name]), 1)) for name in names}
    for member, scales in zip(curves.members, equations.parameters.scales, strict=True):
        (_, scale, index), pareto = member.names, member.pareto
        departure = np.sqrt(np.cov(np.log(scales), aweights=sample.weights, bias=True))
        beyond_data[index][0] = tuning.band_extrapolation_error * departure
        beyond_data[scale][0] = -pareto.depth * pareto.link(pareto.index.theta[0])[1] * beyond_data[index][0]
    return {name: np.hstack([loadings[name], beyond_data[name]]) for name in names}


def occurrence_loadings(floor: PointMass, sample: Sample) -> Array:
    """The same for the log-odds of clearing a point mass. With groups it too begins with one column a group."""
    curve, problem = floor.occurrence, floor.problem(sample)
    columns = problem.columns
    first, second = problem.slopes(columns @ curve.theta)
    information = columns.gram(sample.weights * second)
    inverse = solve_positive(information + np.diag(curve.precision), np.eye(len(information)))
    if sample.groups is None:
        noise = covariance_root(columns.gram(sample.weights**2 * second))
    else:
        noise = group_scores(columns, -sample.weights * first, sample.groups, np.sum(inverse * information)).T
    return inverse @ np.hstack([noise, np.diag(curve.smoothing_bias)])
