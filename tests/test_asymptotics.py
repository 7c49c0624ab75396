"""The theorems against direct transcriptions of their formulas, closed forms and simulation."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from xqcvx import QuantileSpline, TailSpline, WeissmanSpline
from xqcvx import asymptotics as theory
from xqcvx.exceptions import UndefinedResultWarning

N, GAMMA, LAM = 800, 0.3, 0.002
KNOTS, GRID = np.array([0, 0.1, 0.35, 0.5, 0.8, 1]), np.linspace(0.05, 0.95, 7)
X = np.random.default_rng(0).beta(1.5, 1, N)
LEVELS = 1 - np.arange(3, 13) / (N + 1)


def big_h(x):
    return (2 + np.sin(5 * x)) / np.mean(2 + np.sin(5 * X))


def q(tau):
    return (1 - tau) ** -GAMMA


def q_y(tau, x):
    return 1 + x**2 + big_h(x) ** GAMMA * q(tau)


SETTING = theory.Setting(X, KNOTS, q_y, GAMMA, LAM, location=lambda x: 1 + x**2)


@pytest.fixture
def paper(oracle):
    basis, (nodes, weights) = oracle.spline(KNOTS, 3), oracle.gauss(KNOTS, 20)
    penalty = oracle.l2_root(KNOTS, 3, 2).T @ oracle.l2_root(KNOTS, 3, 2)

    def gram(h=1.0):
        return basis(nodes).T * weights * h @ basis(nodes)

    def b_0(tau):
        return np.linalg.solve(gram(), basis(nodes).T @ (weights * q_y(tau, nodes)))

    def big_lambda(tau):
        return gram(big_h(nodes) ** -GAMMA) / GAMMA + LAM * q(tau) / ((1 - tau) * N) * penalty

    def hessian(tau):
        density = (1 - tau) / (GAMMA * big_h(X) ** GAMMA * q(tau))
        return basis(X).T * density @ basis(X) + 2 * LAM * penalty

    def error(tau, x, printed):
        """The bias of the curve, and its loadings on a standardised score."""
        if printed:
            left = basis(x) @ np.linalg.inv(big_lambda(tau))
            bias = LAM * q(tau) / ((1 - tau) * N) * left @ penalty @ b_0(tau)
            return bias, q(tau) / np.sqrt((1 - tau) * N) * left @ np.linalg.cholesky(gram())
        left = basis(x) @ np.linalg.inv(hessian(tau))
        root = np.linalg.cholesky(basis(X).T @ basis(X))
        return -2 * LAM * left @ penalty @ b_0(tau), np.sqrt(tau * (1 - tau)) * left @ root

    return SimpleNamespace(gram=gram, nodes=nodes, big_lambda=big_lambda, hessian=hessian, error=error)


def test_matrices_and_rates(paper):
    assert_allclose(theory.gram_matrix(SETTING), paper.gram(), atol=1e-14)
    assert_allclose(theory.gram_matrix(SETTING, np.exp), paper.gram(np.exp(paper.nodes)), atol=1e-14)
    assert_allclose(theory.lambda_matrix(SETTING, 0.95, printed=True), paper.big_lambda(0.95), atol=1e-11)
    assert_allclose(theory.lambda_matrix(SETTING, 0.95), paper.hessian(0.95) * q(0.95) / (0.05 * N), atol=1e-11)
    assert_allclose(theory.knot_regime(SETTING, 0.95), 5 * (LAM * q(0.95) / (0.05 * N)) ** 0.25)
    assert_allclose(theory.optimal_lam(SETTING, 0.95), (0.05 * N) ** 0.2 / q(0.95))


@pytest.mark.parametrize("printed", [True, False])
def test_theorems_1_and_2(paper, printed):
    bias, loadings = paper.error(0.95, GRID, printed)
    moments = theory.quantile_moments(SETTING, GRID, 0.95, printed=printed)
    assert_allclose(moments, [bias, np.sum(loadings**2, axis=1)], rtol=1e-7)


@pytest.mark.parametrize("pooled", [False, True])
@pytest.mark.parametrize("printed", [True, False])
def test_theorems_3_and_4(paper, printed, pooled):
    def relative(tau, x):
        return np.column_stack(paper.error(tau, x, printed)) / q_y(tau, x)[:, None]

    def moments(terms, levels):
        deviations = np.sqrt(levels * (1 - levels))
        correlation = (np.minimum.outer(levels, levels) - np.outer(levels, levels)) / np.outer(deviations, deviations)
        correlation = np.ones_like(correlation) if printed else correlation
        return terms[..., 0].sum(axis=0), np.einsum("ij,ixa,jxa->x", correlation, terms[..., 1:], terms[..., 1:])

    terms = np.array(
        [relative(tau, X).mean(axis=0) + 0 * GRID[:, None] if pooled else relative(tau, GRID) for tau in LEVELS]
    )
    terms = np.concatenate([terms[:-1] / 9, -terms[-1:]])
    options = {"pooled": pooled, "printed": printed}
    assert_allclose(theory.index_moments(SETTING, GRID, LEVELS, **options), moments(terms, LEVELS), rtol=1e-6)
    for given, base in [(None, LEVELS[-1]), (0.97, 0.97)]:
        both = np.concatenate([terms * np.log((1 - base) / 1e-4), [relative(base, GRID)]])
        found = theory.extrapolation_moments(SETTING, GRID, 0.9999, LEVELS, base_quantile=given, **options)
        assert_allclose(found, moments(both, np.append(LEVELS, base)), rtol=1e-6)


@pytest.mark.parametrize("printed", [True, False])
def test_moments_follow_the_units(printed):
    moved = theory.Setting(
        5 + 10 * X,
        5 + 10 * KNOTS,
        lambda tau, x: 7 * q_y(tau, (x - 5) / 10),
        GAMMA,
        LAM * 1000 / 7,
        lambda x: 7 * SETTING.location((x - 5) / 10),
    )
    bias, variance = theory.quantile_moments(SETTING, GRID, 0.95, printed=printed)
    assert_allclose(theory.quantile_moments(moved, 5 + 10 * GRID, 0.95, printed=printed), [7 * bias, 49 * variance])
    assert_allclose(theory.knot_regime(moved, 0.95), theory.knot_regime(SETTING, 0.95))
    assert_allclose(theory.optimal_lam(moved, 0.95), theory.optimal_lam(SETTING, 0.95) * 1000 / 7)


def flat_pareto(n):
    """At the middle of x, a straight line has the variance of a sample quantile."""
    return theory.Setting(
        (np.arange(n) + 0.5) / n, [0, 1], lambda tau, x: (1 - tau) ** -0.4 + 0 * x, 0.4, 0, degree=1, order=1
    )


def test_variance_of_a_sample_quantile():
    setting = flat_pareto(5000)
    assert_allclose(
        theory.quantile_moments(setting, [0.5], 0.99).variance, 0.99 * 0.01 / (5000 * (0.01**1.4 / 0.4) ** 2)
    )
    given = replace(setting, density=lambda tau, x: 2 + 0 * x)
    assert_allclose(theory.quantile_moments(given, [0.5], 0.5).variance, 0.25 / (5000 * 4))


def test_hills_deviation_on_pareto_needs_the_covariance_between_levels():
    # Renyi: the logarithms of the top order statistics are spaced by independent exponentials over their rank.
    spacings = np.random.default_rng(0).standard_exponential((20_000, 127)) / np.arange(3, 130)
    simulated = np.std(0.4 * np.cumsum(spacings[:, ::-1], axis=1).mean(axis=1))
    setting, levels = flat_pareto(5000), theory.ladder_levels(5000)
    right, printed = (np.sqrt(theory.index_moments(setting, [0.5], levels, printed=p).variance) for p in (False, True))
    assert_allclose(right, simulated, rtol=0.02)
    assert_allclose(printed, 0.4 * (np.mean(np.arange(3, 130) ** -0.5) - 130**-0.5), rtol=1e-3)
    assert printed < 0.85 * simulated


def test_corrected_moments_match_simulated_fits():
    rng, x, at = np.random.default_rng(0), np.linspace(0, 1, 2000), [0.25, 0.5]
    setting = theory.Setting(
        x, KNOTS, lambda tau, x: np.sin(6 * x) + 6 * tau, 1.0, 0.03, density=lambda tau, x: 1 / 6 + 0 * x
    )
    model = QuantileSpline(0.6, knots=KNOTS, lam=0.03)
    fits = np.array([model.fit(x, np.sin(6 * x) + 6 * rng.random(2000)).predict(at) for _ in range(200)])
    bias, variance = theory.quantile_moments(setting, at, 0.6)
    error = np.sqrt(variance / 200)
    assert bias[0] < -10 * error[0]
    assert (np.abs(fits.mean(axis=0) - setting.quantile_function(0.6, np.array(at)) - bias) < 3 * error).all()
    assert_allclose(fits.std(axis=0), np.sqrt(variance), rtol=0.15)


def test_printed_bands_are_the_theorems_at_the_plug_in_setting(heavy_data):
    (x, y), grid = heavy_data(400), np.linspace(2.5, 6.5, 5)
    model = QuantileSpline(0.9, n_segments=6, lam=0.5).fit(x, y)
    setting, band = theory.plug_in(model), model.band(grid, method="printed")
    assert_allclose(setting.lam(0.9), 0.5)
    assert_allclose(setting.quantile_function(0.9, grid), band.estimate)
    assert_allclose([band.bias, band.std_error**2], theory.quantile_moments(setting, grid, 0.9, printed=True))

    model = WeissmanSpline(0.999, k=15, n_segments=6, lam=0.5).fit(x, y)
    setting, options = theory.plug_in(model), {"pooled": True, "printed": True}
    band, index = model.band(grid, method="printed"), model.tail_index_band(grid, method="printed")
    assert setting.gamma == model.pooled_index_
    assert_allclose([index.bias, index.std_error**2], theory.index_moments(setting, grid, model.levels_, **options))
    assert_allclose(
        [band.bias / band.estimate, (band.std_error / band.estimate) ** 2],
        theory.extrapolation_moments(setting, grid, 0.999, model.levels_, **options),
    )


def test_ladder_and_xi_rule():
    assert_allclose(theory.ladder_levels(1000), 1 - np.arange(3, 78) / 1001)
    assert [theory.is_extreme(1000, level) for level in (0.97, 0.971, 0.029, 0.5)] == [False, True, True, False]


def test_a_quantile_below_zero_gives_nan_and_a_warning():
    setting = replace(SETTING, quantile_function=lambda tau, x: (x - 0.4) * q(tau), location=None)
    with pytest.warns(UndefinedResultWarning, match="43% of x"):
        assert (np.isnan(theory.index_moments(setting, GRID, LEVELS).variance) == (GRID < 0.4)).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: replace(SETTING, gamma=0), "gamma must"),
        (lambda: replace(SETTING, knots=[1, 0]), "knots must"),
        (lambda: replace(SETTING, x=[np.nan]), "x must"),
        (lambda: replace(SETTING, order=4), "order must"),
        (lambda: replace(SETTING, lam=-1), "lam must"),
        (lambda: replace(SETTING, x=X + 1), "x must lie within the knots"),
        (lambda: theory.quantile_moments(SETTING, [np.nan], 0.9), "x has 1 NaN"),
        (lambda: theory.quantile_moments(SETTING, GRID, 95), "quantile must"),
        (lambda: theory.index_moments(SETTING, GRID, LEVELS[::-1]), "falling levels"),
        (lambda: theory.ladder_levels(10), "lower k"),
        (lambda: theory.plug_in(TailSpline(0.99)), "cover no other"),
        (lambda: theory.plug_in(QuantileSpline(0.9, penalty="l1", lam=1).fit(X, 1 + X)), "l2 penalty"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
