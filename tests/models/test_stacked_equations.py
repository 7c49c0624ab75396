"""The algebra of TailSpline's sandwich, against estimating equations that are written afresh here."""

from dataclasses import replace
from functools import cache
from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

from xqcvx import TailSpline, smooth
from xqcvx.estimators.base import fitted_model
from xqcvx.models.tail.errors import StackedEquations

pytestmark = pytest.mark.usefixtures("quiet")

SEED = 0
INDICES = {"heavy": lambda x: 0.3 + 0 * x, "short": lambda x: -0.15 + 0 * x, "varying": lambda x: 0.1 + 0.4 * x}
POINTS = np.linspace(0.05, 0.95, 7)[:, None]


def law(case, x):
    """Skewed, and exactly generalized Pareto above every threshold, so the model holds."""
    return stats.genpareto(INDICES[case](x), loc=2 * x**2 - 2, scale=np.exp(x - 0.5))


@cache
def fitted(case):
    """Quasi-random rows make the sums over rows nearly the expectations."""
    x, u = stats.qmc.Sobol(2, seed=SEED).random(2**15).T
    weights = 0.5 + x  # unequal, so that a block which forgets them is wrong
    model = TailSpline(0.999, terms=smooth(0, n_segments=2), threshold=[0.8, 0.9])
    return fitted_model(model.fit(x[:, None], law(case, x).ppf(u), sample_weight=weights))


def stacked(half):
    return StackedEquations(half.curves, half.sample, half.how.rule.method)


def gauss(count):
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


def expected_scores(curves, response, truth, values):
    """Each curve's mean score at each x under the true law, when the curves take these values."""
    t, dt = (array[:, None] for array in gauss(48))

    def cdf(y):
        return truth.cdf(response.to_user(y))

    def beyond(share):
        """Nodes for the values in a top `share` of the law, crowded at both ends, and their probabilities."""
        tail = share * (1 - t**2) ** 3
        return response.to_standard(truth.isf(tail)), share * 6 * t * (1 - t**2) ** 2 * dt

    median, spread = values["median"], np.exp(2 * values["spread"])
    below = cdf(median)
    high, mass = beyond(1 - below)
    low = response.to_standard(truth.ppf(below * (1 - t**2)))
    root = np.sum(mass * np.sqrt(high - median) + 2 * below * t * dt * np.sqrt(median - low), axis=0)
    scores = {"median": 0.5 - below, "spread": root / np.sqrt(spread) - 1}
    for j, threshold in enumerate(curves.thresholds):
        height = values[f"threshold {j}"]
        share = 1 - cdf(median + spread * height)
        scores[f"threshold {j}"] = share - threshold.tail
        if threshold.pareto:
            y, mass = beyond(share)
            excess = (y - median) / spread - height

            def likelihood(a, b, threshold=threshold, height=height, excess=excess, mass=mass):
                index = threshold.pareto.link(b.real)[0]
                index = index + 1j * b.imag * link_slope(threshold.pareto.link, b.real)
                scale = threshold.relative_height(height)[0] * np.exp(a) * (0.5 / threshold.tail) ** index
                return np.sum(mass * (-np.log(scale) - (1 + 1 / index) * np.log(1 + index * excess / scale)), axis=0)

            # Complex steps give the scores to full precision, so that they can be differenced again.
            a, b = values[f"scale {j}"] + 0j, values[f"index {j}"] + 0j
            scores[f"scale {j}"] = likelihood(a + 1e-20j, b).imag / 1e-20
            scores[f"index {j}"] = likelihood(a, b + 1e-20j).imag / 1e-20
    return scores


def link_slope(link, b):
    return (link(b + 1e-4)[0] - link(b - 1e-4)[0]) / 2e-4


def at_the_truth(model, case, moved, bent):
    """The fitted curves moved onto the true ones, where the expected Jacobian is defined, and free of shrinkage."""
    curves, x = model.fit.curves, gauss(24)[0]
    rows, truth, response = model.design.rows(model.points(x[:, None])), law(case, x), model.response
    if bent:  # the link's curved part otherwise serves only tails that are too short to be regular
        tails = [t.pareto and replace(t.pareto, link=replace(t.pareto.link, knee=0.5)) for t in curves.thresholds]
        curves = replace(
            curves, thresholds=tuple(replace(t, pareto=p) for t, p in zip(curves.thresholds, tails, strict=True))
        )
    values = curves.predictors(rows) | {"median": response.to_standard(truth.median())}
    values["spread"] += np.log1p(expected_scores(curves, response, truth, values)["spread"])
    spread, grid = np.exp(2 * values["spread"]), np.linspace(-2, 2, 4001)
    for j, threshold in enumerate(curves.thresholds):
        level = truth.isf(threshold.tail)
        values[f"threshold {j}"] = height = (response.to_standard(level) - values["median"]) / spread
        if threshold.pareto:
            scale, index = threshold.tail / truth.pdf(level) / (response.scale * spread), INDICES[case](x)
            values[f"scale {j}"] = np.log(scale / threshold.relative_height(height)[0] * (2 * threshold.tail) ** index)
            values[f"index {j}"] = np.interp(index, threshold.pareto.link(grid)[0], grid)
    steps = {
        name: np.linalg.lstsq(rows @ curve.design.transform, values[name])[0] - curve.theta
        for name, curve in curves.by_name.items()
    }
    return replace(model.fit.continuous.upper, curves=moved(curves, steps))


def blocks(case, moved, bent):
    """For each pair of curves, the stated and the differenced block, per row and in orthonormal bases."""
    model, (x, dx), step = fitted(case), gauss(24), 1e-4
    half = at_the_truth(model, case, moved, bent)
    curves, jacobian, truth = half.curves, stacked(half).jacobian, law(case, x)
    rows, mass = model.design.rows(model.points(x[:, None])), (dx * (0.5 + x))[:, None]
    bases = {name: rows @ curve.design.transform for name, curve in curves.by_name.items()}
    values = {name: bases[name] @ curve.theta for name, curve in curves.by_name.items()}
    whiten = {name: np.linalg.inv(np.linalg.cholesky(basis.T @ (mass * basis))) for name, basis in bases.items()}
    for t in bases:
        # A score depends on the curves only at its own x, so one difference serves every coordinate.
        up, down = (expected_scores(curves, model.response, truth, values | {t: values[t] + h}) for h in (step, -step))
        for s in bases:
            differenced = bases[s].T * (down[s] - up[s]) / (2 * step) @ (mass * bases[t])
            stated = jacobian.get((s, t), 0 * differenced) / half.sample.weights.sum()
            yield s, t, whiten[s] @ stated @ whiten[t].T, whiten[s] @ differenced @ whiten[t].T


def depends(s, t):
    """A tail involves its own threshold and no other."""
    order = {"median": 0, "spread": 1, "threshold": 2, "scale": 3, "index": 3}
    (kind, *number), (other, *other_number) = s.split(), t.split()
    return order[other] <= order[kind] and other_number in ([], number)


@pytest.mark.parametrize(("case", "bent"), [("heavy", False), ("short", False), ("varying", False), ("heavy", True)])
def test_each_block_of_the_jacobian_is_the_slope_of_the_expected_scores(moved, case, bent):
    for s, t, stated, differenced in blocks(case, moved, bent):
        if not depends(s, t):
            assert not stated.any() and not differenced.any(), (s, t)
            continue
        # No block is zero by symmetry, so dropping one errs by 100%, and flipping it by 200%.
        assert np.linalg.norm(differenced, 2) > 1e-3, (s, t)
        assert np.linalg.norm(stated - differenced) < tolerance(case, s, t) * np.linalg.norm(differenced), (s, t)


def tolerance(case, s, t):
    """The rows enter through densities, which 1,400 or more independent rows would measure to under 3%.

    Two slopes are approximate when the shape of z varies with x: the spread's in the median, which is pooled over
    x, and the density on a curve below the first tail, which borrows that tail's scale. For them this pins only the
    sign and rough size, and the laws of constant shape do the rest.
    """
    return 1 / 3 if case == "varying" and ((s, t) == ("spread", "median") or s == "threshold 0") else 0.05


def test_solve_is_one_dense_solve_of_the_whole_system(split_by_curve):
    half = fitted("varying").fit.continuous.upper
    equations, sizes = stacked(half), {name: len(curve.theta) for name, curve in half.curves.by_name.items()}
    dense = np.block([[equations.jacobian.get((s, t), np.zeros((sizes[s], sizes[t]))) for t in sizes] for s in sizes])
    dense += np.diag(np.concatenate([equations.precision[name] for name in sizes]))
    noise = np.random.default_rng(SEED).standard_normal((len(dense), 3))
    errors = equations.solve(split_by_curve(half.curves, noise))
    for name, expected in split_by_curve(half.curves, linalg.solve(dense, noise)).items():
        assert_allclose(errors[name], expected, atol=1e-6 * np.abs(expected).max(), err_msg=name)


@pytest.mark.parametrize(
    ("kind", "tail"), [*product(["quantile", "shortfall"], [0.4, 0.15, 1e-3]), ("index", 0.5)], ids=str
)
def test_the_delta_method_follows_differences_of_the_answer(moved, split_by_curve, kind, tail):
    half, tails, step = fitted("varying").fit.continuous.upper, np.full(len(POINTS), tail), 1e-6
    size = sum(len(curve.theta) for curve in half.curves.by_name.values())
    directions = np.random.default_rng(SEED).standard_normal((size, 4))
    given = replace(half, saved_loadings=split_by_curve(half.curves, 1e-3 * directions))
    expansion = given.linearise(POINTS, kind, tails)
    centre = moved(half.curves, {name: -bias for name, bias in half.curves.small_sample_bias.items()})

    def answer(change):
        return replace(half, curves=moved(centre, split_by_curve(centre, change))).evaluate(POINTS, kind, tails)

    slopes = np.column_stack([(answer(step * d) - answer(-step * d)) / (2 * step) for d in directions.T])
    assert_allclose(expansion.loadings[:, :4], 1e-3 * slopes, atol=1e-8 * np.abs(slopes).max())
    assert_allclose(expansion.estimate, half.evaluate(POINTS, kind, tails), atol=1e-10)
    assert_allclose(expansion.estimate - expansion.bias, answer(np.zeros(size)), atol=1e-10)
    # The curvature is the second derivative along the steepest direction, in units of the answer.
    for i, slope in enumerate(slopes):
        along = 1e-3 * directions @ slope / np.linalg.norm(slope)
        down, middle, up = (answer(sign * along)[i] for sign in (-1, 0, 1))
        assert expansion.curvature[i] == pytest.approx(4 * (up - 2 * middle + down) / (up - down) ** 2, 0.01, 1e-5)
