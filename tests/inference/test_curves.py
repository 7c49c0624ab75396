"""The errors of quantile curves, against dense algebra in the B-spline basis with the true density."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from xqcvx import QuantileSpline, linear
from xqcvx.estimators.base import fitted_model
from xqcvx.inference.curves import plug_in_errors

pytestmark = pytest.mark.usefixtures("quiet")

SEED, KNOTS, GRID = 0, np.linspace(0, 1, 9), np.linspace(0.05, 0.95, 10)


def basis_at(model, x):
    return model.design.rows(model.points(x[:, None])) @ model.design.transform


def test_the_bias_and_error_are_those_of_smoothing_twice(oracle):
    rng, rows, level, lam, width = np.random.default_rng(SEED), 1000, 0.7, 0.02, 4.0
    x = np.linspace(0, 1, rows)
    estimator = QuantileSpline(level, knots=KNOTS, lam=lam).fit(x, np.sin(7 * x) + width * rng.random(rows))
    model = fitted_model(estimator)
    unit, design, at = model.response.scale, oracle.spline(KNOTS, 3)(x), oracle.spline(KNOTS, 3)(GRID)
    errors = plug_in_errors(model.fit.sample, [model.fit.curve], [np.full(rows, unit / width)])
    bias, loadings = errors.propagate(basis_at(model, GRID)[None])

    root, hessian = oracle.l2_root(KNOTS, 3, 2), design.T @ design / width
    penalty = 2 * lam * root.T @ root
    lost = np.linalg.solve(hessian + penalty, penalty)
    assert_allclose(unit * bias, -at @ lost @ np.linalg.lstsq(design, estimator.predict(x))[0], atol=1e-7)
    # The corrected fit is (I - lost^2) times the unpenalised one, and the truth is drawn from the penalty's prior.
    missed = lost @ lost
    kept = np.eye(len(lost)) - missed
    covariance = kept @ np.linalg.inv(hessian) @ kept.T + missed @ np.linalg.pinv(penalty, 1e-10) @ missed.T
    expected = level * (1 - level) * width * at @ covariance @ at.T
    assert_allclose(unit**2 * loadings @ loadings.T, expected, atol=1e-6 * expected.max())


def test_the_band_is_centred_nearer_the_truth_than_an_oversmoothed_curve():
    # Quasi-random rows leave the smoothing bias as nearly the whole error.
    x, u = stats.qmc.Sobol(2, seed=SEED).random(2**13).T
    band = QuantileSpline(0.5, knots=KNOTS, lam=0.1).fit(x, np.sin(7 * x) + 6 * (u - 0.5)).band(GRID)
    before, after = (np.linalg.norm(curve - np.sin(7 * GRID)) for curve in (band.estimate, band.estimate - band.bias))
    assert after < before / 2
    holds_estimate = np.abs(band.bias) < 1.9 * band.std_error
    assert holds_estimate.any()
    assert_allclose(((band.lower + band.upper) / 2)[holds_estimate], (band.estimate - band.bias)[holds_estimate])


@pytest.mark.parametrize("grouped", [False, True])
def test_levels_covary_as_sample_quantiles_do(grouped):
    rng, rows, levels = np.random.default_rng(SEED), 2000, np.array([0.3, 0.6, 0.8])
    x, y, groups = rng.random(rows), rng.exponential(size=rows), np.arange(rows) if grouped else None
    model = fitted_model(QuantileSpline(0.6, terms=linear(0)).fit(x[:, None], y, groups=groups))
    unit = model.response.scale
    curves = [model.fit.at(level).curve for level in levels.tolist()]
    errors = plug_in_errors(model.fit.sample, curves, [np.full(rows, unit * (1 - level)) for level in levels])
    # The answers are the three curves at the mean x, where each is as precise as a sample quantile.
    loadings = unit * errors.propagate(np.eye(3)[:, :, None] * basis_at(model, x.mean(keepdims=True)))[1]
    # Renyi: exponential order statistics have independent increments.
    lower = np.minimum.outer(levels, levels)
    expected = lower / (1 - lower) / rows
    # The rows that the curves pass through have no score, and with groups that costs a few parts in the 400 beyond.
    assert_allclose(loadings @ loadings.T, expected, rtol=0.05 if grouped else 1e-6)
