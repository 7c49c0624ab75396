"""The error that the chance of clearing a point mass adds to a quantile."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

from xqcvx import TailSpline, linear
from xqcvx.estimators.base import fitted_model
from xqcvx.inference.linearised import Target
from xqcvx.models.tail.errors import occurrence_loadings

pytestmark = pytest.mark.usefixtures("quiet")

SEED, ROWS = 0, 1500
POINTS = np.array([[0.2], [0.5], [0.9]])


def fit_rain(copies=1, grouped=False):
    rng = np.random.default_rng(SEED)
    x = rng.random(ROWS)
    y = -1 + rng.exponential(size=ROWS) * (rng.random(ROWS) < expit(3 * x - 2))
    model = TailSpline(0.99, terms=linear(0), threshold=0.9)
    groups = np.arange(ROWS).repeat(copies) if grouped else None
    return fitted_model(model.fit(x.repeat(copies)[:, None], y.repeat(copies), groups=groups)).fit


# Scores summed by group measure a standard error to about 1 / sqrt(ROWS), and this is four times that.
@pytest.mark.parametrize(("copies", "grouped", "tolerance"), [(1, False, 1e-6), (3, True, 4 / np.sqrt(ROWS))])
def test_the_log_odds_have_the_errors_of_logistic_regression(copies, grouped, tolerance):
    fit = fit_rain(copies, grouped)
    curve = fit.floor.occurrence
    free = replace(fit.floor, occurrence=replace(curve, precision=0 * curve.precision))
    stated = curve.design.rows(POINTS) @ curve.design.transform @ occurrence_loadings(free, fit.sample)
    x = fit.sample.points[::copies]
    design, at, chance = np.c_[np.ones(ROWS), x], np.c_[np.ones(len(POINTS)), POINTS], fit.floor.chance(x)
    covariance = at @ np.linalg.inv(design.T * chance * (1 - chance) @ design) @ at.T
    assert_allclose(np.linalg.norm(stated, axis=1), np.sqrt(np.diag(covariance)), rtol=tolerance)


@pytest.mark.parametrize("grouped", [False, True])
@pytest.mark.parametrize("kind", ["quantile", "shortfall"])
def test_both_parts_errors_reach_the_answer(moved, split_by_curve, kind, grouped):
    fit, rng, target = fit_rain(grouped=grouped), np.random.default_rng(SEED), Target(kind, 0.01)
    half, odds = fit.continuous.upper, fit.floor.occurrence
    # Without a bias to remove, the expansion is about the estimate itself.
    tails = [t.pareto and replace(t.pareto, bias=0 * t.pareto.bias) for t in half.curves.thresholds]
    curves = replace(
        half.curves, thresholds=tuple(replace(t, pareto=p) for t, p in zip(half.curves.thresholds, tails, strict=True))
    )
    size, shared = sum(len(curve.theta) for curve in curves.by_name.values()), ROWS * grouped
    # One source of error in each part. With groups it is the first group, which moves both parts at once.
    of_curves, of_odds = 0.01 * rng.standard_normal(size), 0.1 * rng.standard_normal(len(odds.theta))
    first = np.eye(1, shared + 1)

    def changed(by_curves, by_odds):
        loadings = split_by_curve(curves, of_curves[:, None] * first)
        steps = split_by_curve(curves, by_curves * of_curves)
        upper = replace(half, curves=moved(curves, steps), saved_loadings=loadings)
        occurrence = replace(odds, theta=odds.theta + by_odds * of_odds)
        floor = replace(fit.floor, occurrence=occurrence, saved_loadings=of_odds[:, None] * first)
        return replace(fit, continuous=replace(fit.continuous, upper=upper), floor=floor)

    a, b = (
        (changed(*step).evaluate(POINTS, target) - changed(*-step).evaluate(POINTS, target)) / 2e-5
        for step in 1e-5 * np.eye(2)
    )
    # The package differences the chance in steps of 5%, which errs by under 0.05^2.
    expected, stated = np.abs(a + b) if grouped else np.hypot(a, b), changed(0, 0).linearise(POINTS, target).std_error
    assert_allclose(stated, expected, atol=0.05**2 * np.abs(b).max())


def test_a_group_has_the_same_column_and_sign_in_both_parts():
    # Otherwise a wet spell's two effects would cancel where they should add. Each row here is its own group.
    fit = fit_rain(grouped=True)
    wet, half = np.flatnonzero(fit.cleared), fit.continuous.upper
    assert np.corrcoef(fit.floor_loadings[0, :ROWS], fit.cleared - fit.floor.chance(fit.sample.points))[0, 1] > 0.9
    above = np.sign(half.curves.median.residuals(half.sample))
    assert np.corrcoef(half.loadings["median"][0, wet], above)[0, 1] > 0.5
