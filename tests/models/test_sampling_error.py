"""The sampling part of TailSpline's bands, against the spread of refits to fresh data."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from xqcvx import TailSpline, linear
from xqcvx.estimators.base import fitted_model
from xqcvx.models.tail import TailTuning
from xqcvx.models.tail.errors import StackedEquations
from xqcvx.models.tail.resampling import refitted, refitted_median

pytestmark = pytest.mark.usefixtures("quiet")

SEED, ROWS, REFITS = 0, 4096, 300
POINTS = np.array([[0.1], [0.5], [0.9]])
# Four standard errors, of the logarithm of a standard deviation and of Fisher's transform of a correlation.
SPREAD_ERROR, CORRELATION_ERROR = 4 / np.sqrt(2 * REFITS), 4 / np.sqrt(REFITS)


def solved_again(curves, sample, method):
    return refitted(curves, sample, refitted_median(curves, sample, None, method), None, method)


def truth(u, x):
    return 2 * x - 2 + np.exp(0.3 * x) * stats.genpareto.ppf(u, 0.15)


def sampling_loadings(half, split_by_curve):
    equations = StackedEquations(half.curves, half.sample, half.how.rule.method)
    return equations.solve(split_by_curve(half.curves, equations.score_root(list(half.curves.by_name))))


def fit_half(x, u, **options):
    # With one threshold there is no disagreement between thresholds in the band.
    model = fitted_model(TailSpline(0.99, terms=linear(0), threshold=0.75).fit(x[:, None], truth(u, x), **options))
    return model, model.fit.continuous.upper


@pytest.fixture(scope="module")
def study(split_by_curve):
    # Quasi-random rows give the sandwich of the law itself, so only the refits have Monte Carlo error.
    x, u = stats.qmc.Sobol(2, seed=SEED).random(ROWS).T
    model, half = fit_half(x, u)
    rng, method = np.random.default_rng(SEED), half.how.rule.method
    same_penalties = replace(method, tuning=replace(method.tuning, undersmoothing=1.0))
    samples = (half.sample.with_response(model.response.to_standard(truth(rng.random(ROWS), x))) for _ in range(REFITS))
    refits = [solved_again(half.curves, sample, same_penalties) for sample in samples]
    return SimpleNamespace(x=x, u=u, half=half, loadings=sampling_loadings(half, split_by_curve), refits=refits)


def parameters(curves):
    """The median, log-spread, thresholds, log-scale and index, by points."""
    median, spread, thresholds, scales, indices = curves.parameters(
        curves.predictors(curves.median.design.rows(POINTS))
    )
    return np.vstack([median, np.log(spread), thresholds, np.log(scales), indices])


def parameter_loadings(curves, loadings, moved):
    columns = range(loadings["median"].shape[1])
    steps = ({name: 1e-4 * own[:, k] for name, own in loadings.items()} for k in columns)
    return np.stack([(parameters(moved(curves, step)) - parameters(curves)) / 1e-4 for step in steps], axis=-1)


def test_the_parameters_vary_and_covary_as_the_sandwich_says(study, moved):
    stated = parameter_loadings(study.half.curves, study.loadings, moved)
    simulated = np.stack([parameters(refit) for refit in study.refits], axis=-1)
    errors, pairs = np.linalg.norm(stated, axis=-1), np.triu_indices(len(stated), 1)
    assert np.abs(np.log(errors / simulated.std(axis=-1, ddof=1))).max() < SPREAD_ERROR
    middle = stated[:, 1] / errors[:, 1, None]
    difference = np.arctanh((middle @ middle.T)[pairs]) - np.arctanh(np.corrcoef(simulated[:, 1])[pairs])
    assert np.abs(difference).max() < CORRELATION_ERROR


# Near the threshold the errors of the earlier curves largely cancel, so that is where passing them on matters most.
@pytest.mark.parametrize("tail", [0.2, 0.05, 0.002])
def test_the_quantile_varies_as_the_sandwich_says(study, tail):
    half, tails = study.half, np.full(len(POINTS), tail)
    stated = replace(half, saved_loadings=study.loadings).linearise(POINTS, "quantile", tails).std_error
    answers = [replace(half, curves=refit).evaluate(POINTS, "quantile", tails) for refit in study.refits]
    assert np.abs(np.log(stated / np.std(answers, axis=0, ddof=1))).max() < SPREAD_ERROR


def test_the_band_adds_to_the_sampling_error_and_never_takes_from_it(study):
    sampling, whole = (
        np.vstack([part[name] for name in study.loadings]) for part in (study.loadings, study.half.loadings)
    )
    scale = np.linalg.norm(sampling, axis=1)
    added = (whole @ whole.T - sampling @ sampling.T) / np.outer(scale, scale)
    assert np.linalg.eigvalsh(added).min() > -1e-8


def test_copies_of_a_row_within_a_group_add_no_precision(study, split_by_curve):
    # Shuffled, as groups are merged by their numbers, and quasi-random rows a fixed step apart are not independent.
    groups = np.random.default_rng(SEED).permutation(ROWS).repeat(3)
    half = fit_half(study.x.repeat(3), study.u.repeat(3), groups=groups)[1]
    stated = replace(half, saved_loadings=sampling_loadings(half, split_by_curve))
    for tail in (np.full(len(POINTS), 0.2), np.full(len(POINTS), 0.002)):
        answers = [replace(study.half, curves=refit).evaluate(POINTS, "quantile", tail) for refit in study.refits]
        ratio = stated.linearise(POINTS, "quantile", tail).std_error / np.std(answers, axis=0, ddof=1)
        assert np.abs(np.log(ratio)).max() < SPREAD_ERROR


def test_the_small_sample_bias_of_an_exponential_tail_is_that_of_maximum_likelihood(monkeypatch):
    # At an index of zero, Cox and Snell's formula gives -3 / k from k excesses. The index's own error, of under
    # 1 / sqrt(k), moves the stated value by twice as much.
    x, u = stats.qmc.Sobol(2, seed=SEED).random(2**14).T
    model = TailSpline(0.99, terms=linear(0), threshold=0.75, index="constant")

    def stated_bias(drift):
        monkeypatch.setattr("xqcvx.estimators.tail.TailTuning", lambda: TailTuning(band_index_drift=drift))
        half = fitted_model(model.fit(x[:, None], x - 1 - np.log(u))).fit.continuous.upper
        return half.linearise(POINTS, "index", np.full(len(POINTS), 0.5)).bias

    bias, count = stated_bias(0.0), model.thresholds_["exceedances"][0]
    # The scale's slope adds up to one degree of freedom, and so up to -1 / k.
    margin = 1 + 2 / np.sqrt(count)
    assert ((3 / margin < -count * bias) & (-count * bias < 4 * margin)).all()
    # A drift counts in standard errors, and this index's is 1 / sqrt(k).
    np.testing.assert_allclose(bias - stated_bias(1.0), 1 / np.sqrt(count), rtol=0.05)
