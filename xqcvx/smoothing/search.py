"""Choose a quantile curve's lambdas on a grid, by GACV or by cross-validation."""

from collections.abc import Callable

import numpy as np

from xqcvx._progress import progress
from xqcvx._runtime import parallel_map
from xqcvx._types import Array
from xqcvx.data.arrays import distinct_rows
from xqcvx.data.sample import Sample
from xqcvx.problems.quantile import on_curve_tolerance
from xqcvx.smoothing.dependence import design_effect
from xqcvx.smoothing.grids import lam_grid
from xqcvx.smoothing.quantile_curve import Path, QuantileCurve, quantile_problem, quantile_scores, solve_curve
from xqcvx.smoothing.tuning import Method
from xqcvx.solvers.exact import solve_path

_FAR = 1e4
Criterion = Callable[[list[Array]], tuple[Array, Array]]  # candidate lambdas -> their scores and degrees of freedom


def fit_by_search(
    sample: Sample, level: float, lams: Array, free: Array, method: Method, name: str, score: Criterion
) -> QuantileCurve:
    """Search each penalty's grid in turn; with several, go round twice."""
    grids = {int(j): lam_grid(sample, level, j, method.tuning) for j in free}
    lams[free] = [grid[len(grid) // 2] for grid in grids.values()]
    paths = {}
    for j in progress(list(grids) * min(len(free), 2), "smoothing"):
        candidates = [np.where(np.arange(len(lams)) == j, lam, lams) for lam in grids[j]]
        values, df = score(candidates)
        # Of equally good fits take the smoothest, so that rounding error cannot decide.
        lams = candidates[int(np.argmax(values <= values.min() * (1 + 1e-7) + 1e-11))]
        paths[j] = Path(j, grids[j], values, df)
    return solve_curve(sample, level, lams, method.solver).chosen_by(name, paths.values())


def folds(sample: Sample, n_folds: int) -> Array:
    """Deal whole groups, or else the rows in order of x, to the folds in turn."""
    if sample.groups is not None:
        return sample.groups % n_folds
    # Tied x are shuffled by a fixed rule, as dealing them in order of y would match the folds too well.
    by_value = np.lexsort((sample.response, *sample.points.T[::-1]))
    shuffle = np.random.default_rng(0).random(len(sample))
    order = by_value[np.lexsort((shuffle, sample.points[by_value, 0]))]
    assignment = np.empty(len(sample), dtype=int)
    assignment[order] = np.arange(len(sample)) % n_folds
    return assignment


def interpolated_points(sample: Sample, residuals: Array) -> int:
    """The degrees of freedom of an exact fit: the distinct points that it passes through."""
    on_curve = sample.points[np.abs(residuals) <= on_curve_tolerance(residuals)]
    return min(len(distinct_rows(on_curve)[0]), sample.design.size)


def gacv(sample: Sample, level: float, solver: str, candidates: list[Array]) -> tuple[Array, Array]:
    problems = [quantile_problem(sample, level, lams) for lams in candidates]
    values, dfs = [], []
    for problem, solution in zip(problems, solve_path(problems, solver), strict=True):
        residuals = problem.residuals(solution.theta)
        dfs.append(interpolated_points(sample, residuals))
        cost = dfs[-1] * _group_inflation(sample, residuals, level)
        values.append(problem.loss(residuals) / (len(sample) - cost) if cost < len(sample) else np.inf)
    return np.array(values), np.array(dfs, dtype=float)


def _group_inflation(sample: Sample, residuals: Array, level: float) -> float:
    """Dependence makes each degree of freedom fit this many times more noise."""
    if sample.groups is None:
        return 1.0
    columns = sample.columns_of(sample.design.smoothest(4))
    scores, gram = sample.weights * quantile_scores(residuals, level), columns.gram(sample.weights)
    return design_effect(columns, scores, sample.groups, gram, np.full(len(gram), 1e-9 * len(sample)))


def held_out_loss(
    sample: Sample, level: float, solver: str, assignment: Array, n_jobs: int | None, candidates: list[Array]
) -> tuple[Array, Array]:
    def one_fold(fold: int) -> Array:
        train = sample.take(np.flatnonzero(assignment != fold))
        test = quantile_problem(sample, level, candidates[0]).take(np.flatnonzero(assignment == fold))
        share = train.weights.sum() / sample.weights.sum()
        solutions = solve_path([quantile_problem(train, level, lams * share) for lams in candidates], solver)
        fitted = [train.response - train.columns @ solution.theta for solution in solutions]
        curves = np.array([test.rows @ (test.transform @ solution.theta) for solution in solutions])
        # Rows far beyond every curve add one constant to all the losses; a vast one would hide their differences.
        response = np.clip(test.response, curves.min(axis=0) - _FAR, curves.max(axis=0) + _FAR)
        losses = [test.loss(response - curve) for curve in curves]
        return np.array([losses, [interpolated_points(train, residuals) for residuals in fitted]])

    results = np.array(parallel_map(one_fold, np.unique(assignment).tolist(), n_jobs, "folds"))
    return results[:, 0].sum(axis=0) / sample.weights.sum(), results[:, 1].mean(axis=0)
