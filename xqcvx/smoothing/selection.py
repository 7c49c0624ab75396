"""The rules that choose lambda for a quantile curve: marginal likelihood, GACV and cross-validation."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from xqcvx._runtime import parallel_map, progress
from xqcvx._types import Array
from xqcvx.problems.certificate import Solution
from xqcvx.problems.quantile import on_curve_tolerance
from xqcvx.smoothing.density import density_at_curve, pooled_density
from xqcvx.smoothing.dependence import design_effect
from xqcvx.smoothing.evidence import Component, Prior
from xqcvx.smoothing.sample import Sample
from xqcvx.solvers.exact import solve_path
from xqcvx.solvers.newton import solve_positive

_GRID_SIZE = 21
_FAR = 1e4
_FAINT_LAM = 1e-6
Criterion = Callable[[list[Array]], tuple[Array, Array]]


@dataclass(frozen=True)
class Rule:
    """`name` is "auto", "gacv" or "cv". `lams` is NaN for each block that the rule must choose."""

    name: str
    lams: Array
    n_folds: int = 5


@dataclass(frozen=True)
class Path:
    """A criterion along one block's lambda, with the other blocks held at their chosen values."""

    block: int
    lams: Array
    criterion: Array
    df: Array


@dataclass(frozen=True)
class Curve:
    level: float
    lams: Array
    solution: Solution
    criterion: str = "fixed"
    paths: tuple[Path, ...] = ()

    @property
    def theta(self) -> Array:
        return self.solution.theta

    def describe_smoothing(self) -> str:
        at_end = any(self.lams[path.block] <= path.lams.min() for path in self.paths)
        return self.criterion + ", which chose the roughest curve that it was offered" * at_end


def fit_curve(sample: Sample, level: float, rule: Rule, n_jobs: int | None = None) -> Curve:
    design = sample.design
    penalised = np.isin(np.arange(len(design.blocks)), design.owner[design.roughness > 0])
    undecided, lams = np.isnan(rule.lams) & penalised, np.nan_to_num(rule.lams)
    for j in np.flatnonzero(undecided).tolist():
        if _too_few_values(sample, j):
            # Every lambda gives the same polynomial. A faint one leaves the band wide between the values.
            undecided[j], lams[j] = False, 1.0 if sample.is_l1[j] else _FAINT_LAM
    free = np.flatnonzero(undecided)
    if len(free) == 0:
        return Curve(level, lams, sample.solve(level, lams))
    if rule.name == "auto" and not sample.is_l1.any():
        return _by_evidence(sample, level, lams, free)
    if rule.name == "gacv":
        return _by_search(sample, level, lams, free, "GACV", partial(_gacv, sample, level))
    held_out = partial(_held_out_loss, sample, level, folds(sample, rule.n_folds), n_jobs)
    return _by_search(sample, level, lams, free, "cross-validation", held_out)


def _too_few_values(sample: Sample, block: int) -> bool:
    """Whether the block's unpenalised polynomial can already take any value at each distinct x."""
    free = 1 + int(np.sum((sample.design.owner == block) & (sample.design.roughness == 0)))
    column = sample.points[:, block]
    return len(np.unique(column[:1000])) <= free and len(np.unique(column)) <= free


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


def quantile_scores(residuals: Array, level: float) -> Array:
    """The slope of the check loss, taken as zero on the curve itself."""
    return np.where(np.abs(residuals) <= on_curve_tolerance(residuals), 0.0, level - (residuals < 0))


def _by_evidence(sample: Sample, level: float, lams: Array, free: Array) -> Curve:
    design, columns, weights = sample.design, sample.columns, sample.weights
    indices = [np.flatnonzero((design.owner == j) & (design.roughness > 0)) for j in free]
    components = [Component(index, design.roughness[index]) for index in indices]
    fixed = 2 * sample.ridge(lams)
    # Start rough: a fit that is too smooth hides the very detail that would justify less smoothing.
    first_edf = min(2 + np.sqrt(len(sample) * level * (1 - level)), len(sample) / (5 * len(free)))
    lams[free] = [_lam_grid(sample, level, j, np.array([first_edf]))[0] for j in free]
    variance = level * (1 - level) * columns.gram(weights**2)
    solution = sample.solve(level, lams)
    for _ in range(6):
        residuals = sample.response - columns @ solution.theta
        hessian = columns.gram(weights * density_at_curve(sample, residuals, level))
        penalty = 2 * sample.ridge(lams)
        # The check loss over this dispersion behaves like a negative log-likelihood.
        inverse = solve_positive(hessian + np.diag(penalty), np.eye(design.size))
        dispersion = np.sum(inverse * variance) / np.sum(inverse * hessian)
        scores = weights * quantile_scores(residuals, level)
        dispersion *= design_effect(columns, scores, sample.groups, hessian, penalty)
        prior = Prior(components, fixed / dispersion, dispersion / (2 * lams[free]))
        target = hessian @ solution.theta + penalty * solution.theta
        change = prior.update(hessian / dispersion, target / dispersion, len(sample) / (3 * len(free)))
        lams[free] = dispersion / (2 * prior.variances)
        solution = sample.solve(level, lams, solution.theta)
        if change < 0.2:
            break
    paths = tuple(
        Path(int(j), dispersion / (2 * e.variances), e.log_likelihood.max() - e.log_likelihood, e.edf)
        for j, e in zip(free, prior.evidence, strict=True)
    )
    return Curve(level, lams, solution, "marginal likelihood", paths)


def _by_search(sample: Sample, level: float, lams: Array, free: Array, name: str, score: Criterion) -> Curve:
    """Search each block's grid in turn; with several blocks, go round twice."""
    grids = {int(j): _l1_grid(sample, level, j) if sample.is_l1[j] else _lam_grid(sample, level, j) for j in free}
    lams[free] = [grid[len(grid) // 2] for grid in grids.values()]
    paths = {}
    for j in progress(list(grids) * min(len(free), 2), "smoothing"):
        candidates = [np.where(np.arange(len(lams)) == j, lam, lams) for lam in grids[j]]
        values, df = score(candidates)
        # Of equally good fits take the smoothest, so that rounding error cannot decide.
        lams = candidates[int(np.argmax(values <= values.min() * (1 + 1e-7) + 1e-11))]
        paths[j] = Path(j, grids[j], values, df)
    return Curve(level, lams, sample.solve(level, lams), name, tuple(paths.values()))


def _lam_grid(sample: Sample, level: float, block: int, edf: Array | None = None) -> Array:
    """Falling lambdas that take a block from its polynomial to nearly unpenalised, or that give `edf`."""
    design = sample.design
    mine = np.flatnonzero(np.isin(design.owner, (block, -1)))
    wiggly = design.roughness[mine] > 0
    gram = sample.columns.gram(sample.weights)[np.ix_(mine, mine)]
    cross = gram[~wiggly][:, wiggly]
    own = gram[wiggly][:, wiggly] - cross.T @ solve_positive(gram[~wiggly][:, ~wiggly], cross)
    root = design.roughness[mine][wiggly] ** -0.5
    strengths = np.maximum(np.linalg.eigvalsh(own * np.outer(root, root)), 1e-14 * gram[0, 0] * root.max() ** 2)

    # Neighbouring rows show the noise alone, and the marginal spread shows noise plus signal.
    by_x = np.lexsort((np.arange(len(sample)) * 0.618034 % 1, sample.points[:, block]))
    steps = np.abs(np.diff(sample.response[by_x]))
    scrambled = np.abs(np.diff(sample.response[np.argsort(np.arange(len(sample)) * 0.618034 % 1)]))
    sharpening = np.clip((np.median(scrambled) + 1e-6) / (np.median(steps) + 1e-6), 1.0, 1e6)
    density = min(pooled_density(sample.response, sample.weights, level)[0], 10 * level * (1 - level))
    strengths = strengths * density * 4.0 ** np.floor(np.log(sharpening) / np.log(4.0)) / 2

    lams = np.geomspace(1e3 * strengths.max(), 1e-3 * strengths.min(), 200)
    reached = (strengths / (strengths + lams[:, None])).sum(axis=1)
    rank = np.count_nonzero(strengths > 1e-12 * strengths.max())
    if edf is not None:
        return np.exp(np.interp(np.minimum(edf, 0.8 * rank), reached, np.log(lams)))
    ends = np.interp([0.01, min(0.95 * rank, len(sample) / 2)], reached, np.log(lams))
    return np.exp(np.linspace(ends[0], ends[1], _GRID_SIZE))


def _l1_grid(sample: Sample, level: float, block: int) -> Array:
    """From a lambda that surely gives the polynomial down to one that frees nearly every knot."""
    wiggly = (sample.design.owner == block) & (sample.design.roughness > 0)
    columns = replace(sample.columns, transform=sample.design.transform[:, wiggly])
    # The scores cannot pull on any kink harder than the sum of their sizes times their leverage.
    kinks = np.linalg.pinv(sample.l1_rows[block][:, wiggly])
    leverage = np.sqrt(np.diag(kinks.T @ columns.gram(sample.weights) @ kinks).max() / sample.weights.sum())
    tail = level * (1 - level)
    highest = 4 * tail * sample.weights.sum() * max(leverage, 1e-12)
    lowest = 0.1 * min(np.sqrt(tail), tail * len(sample)) / np.abs(sample.l1_rows[block]).max()
    return np.geomspace(highest, min(lowest, highest / 1e3), _GRID_SIZE)


def interpolated_points(sample: Sample, residuals: Array) -> int:
    """The degrees of freedom of an exact fit: the distinct points that it passes through."""
    on_curve = sample.points[np.abs(residuals) <= on_curve_tolerance(residuals)]
    distinct = len(set(on_curve[:, 0].tolist())) if on_curve.shape[1] == 1 else len(np.unique(on_curve, axis=0))
    return min(distinct, sample.design.size)


def _gacv(sample: Sample, level: float, candidates: list[Array]) -> tuple[Array, Array]:
    problems = [sample.problem(level, lams) for lams in candidates]
    values, dfs = [], []
    for problem, solution in zip(problems, solve_path(problems, sample.solver), strict=True):
        residuals = problem.residuals(solution.theta)
        dfs.append(interpolated_points(sample, residuals))
        cost = dfs[-1] * _group_inflation(sample, residuals, level)
        values.append(problem.loss(residuals) / (len(sample) - cost) if cost < len(sample) else np.inf)
    return np.array(values), np.array(dfs, dtype=float)


def _group_inflation(sample: Sample, residuals: Array, level: float) -> float:
    """Dependence makes each degree of freedom fit this many times more noise."""
    if sample.groups is None:
        return 1.0
    columns = replace(sample.columns, transform=sample.design.smoothest(4).transform)
    scores, gram = sample.weights * quantile_scores(residuals, level), columns.gram(sample.weights)
    return design_effect(columns, scores, sample.groups, gram, np.full(len(gram), 1e-9 * len(sample)))


def _held_out_loss(
    sample: Sample, level: float, assignment: Array, n_jobs: int | None, candidates: list[Array]
) -> tuple[Array, Array]:
    def one_fold(fold: int) -> Array:
        train = sample.take(np.flatnonzero(assignment != fold))
        test = sample.problem(level, candidates[0]).take(np.flatnonzero(assignment == fold))
        share = train.weights.sum() / sample.weights.sum()
        solutions = solve_path([train.problem(level, lams * share) for lams in candidates], sample.solver)
        fitted = [train.response - train.columns @ solution.theta for solution in solutions]
        curves = np.array([test.rows @ (test.transform @ solution.theta) for solution in solutions])
        # Rows far beyond every curve add one constant to all the losses; a vast one would hide their differences.
        response = np.clip(test.response, curves.min(axis=0) - _FAR, curves.max(axis=0) + _FAR)
        losses = [test.loss(response - curve) for curve in curves]
        return np.array([losses, [interpolated_points(train, residuals) for residuals in fitted]])

    results = np.array(parallel_map(one_fold, np.unique(assignment).tolist(), n_jobs, "folds"))
    return results[:, 0].sum(axis=0) / sample.weights.sum(), results[:, 1].mean(axis=0)
