import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

from xqcvx import QuantileSpline, linear, smooth
from xqcvx.estimators.base import fitted_model
from xqcvx.smoothing.learning import Quadratic, diagonalise, log_evidence, marginalise
from xqcvx.smoothing.log_linear import fit_spread
from xqcvx.smoothing.shrinkage import ShrinkagePrior
from xqcvx.smoothing.tuning import Method, SmoothingTuning

pytestmark = pytest.mark.usefixtures("quiet")

SEED = 0


def sample_of(X, terms):
    y = np.random.default_rng(SEED).normal(size=len(X))
    return fitted_model(QuantileSpline(0.5, terms=terms, lam=1).fit(X, y)).fit.sample


def test_the_evidence_is_the_marginal_likelihood_of_a_normal_linear_model():
    rng, mine = np.random.default_rng(SEED), np.array([1, 3, 4])
    design, y, variances = rng.normal(1, 1, (12, 5)), rng.normal(size=12), rng.uniform(0.2, 2, 5)
    own = marginalise(design.T @ design, design.T @ y, 1 / variances, mine)

    def exact(multiple):
        prior = variances * np.where(np.isin(np.arange(5), mine), multiple, 1.0)
        return stats.multivariate_normal.logpdf(y, cov=np.eye(12) + design * prior @ design.T)

    multiples = np.array([0.01, 1.0, 50.0])
    expected = [exact(multiple) - exact(0.0) for multiple in multiples]
    assert_allclose(log_evidence(*diagonalise(*own, variances[mine]), multiples), expected, atol=1e-8)


@pytest.mark.parametrize("terms", [1, 2])
@pytest.mark.parametrize("t_value", [0.5, 2.0, 6.0])
def test_a_slope_is_shrunk_to_its_posterior_mean(t_value, terms):
    X = np.random.default_rng(SEED).random((50, terms))
    design = sample_of(X, linear(0) if terms == 1 else linear(0) + linear(1)).design
    typical, dispersion, error = 0.3, 2.5, 0.1
    tuning = SmoothingTuning(amplitude_prior=(1.5, 0.8), band_amplitude_prior=(2.0, 1.2))
    # In units where the term's mean square over its coefficients is one.
    size = np.sqrt(np.mean(design.transform[design.span(0), 1] ** 2))
    information = dispersion * (size / error) ** 2 * np.eye(design.size)
    prior = ShrinkagePrior([(design, typical)], tuning)
    prior.update(Quadratic(information, information[1] * t_value * error / size, dispersion))

    def share_kept(power, scale):
        amplitudes = np.geomspace(1e-5, 1e4, 4001)
        variances = (amplitudes * typical) ** 2 / terms
        density = amplitudes**power * (1 + (amplitudes / scale) ** 2 / 3) ** -2.0
        density *= stats.norm.pdf(t_value * error, scale=np.sqrt(variances + error**2))
        return integrate.trapezoid(density * variances / (variances + error**2)) / integrate.trapezoid(density)

    # The package's grid starts at an amplitude of 0.01, below which lies about 0.01^1.5 of this prior.
    kept = information[1, 1] / (information[1, 1] + prior.penalty[1])
    assert kept == pytest.approx(share_kept(*tuning.amplitude_prior), rel=0.01)
    band_variance = prior.band_variance[1] * size**2
    assert band_variance / (band_variance + error**2) == pytest.approx(share_kept(*tuning.band_amplitude_prior), 0.01)
    assert prior.penalty[0] == 0


@pytest.mark.parametrize(("amplitude", "most"), [(0.0, 0.25), (0.5, 0.9)], ids=["constant", "wavy"])
def test_a_shrunk_spread_beats_an_unpenalised_one(amplitude, most):
    rng, rows = np.random.default_rng(SEED), 1000
    sample = sample_of(rng.random((rows, 1)), smooth(0))
    design, log_root = sample.design.smoothest(16), amplitude * np.sin(7 * sample.points[:, 0])
    mean, square = (stats.halfnorm.expect(lambda z, power=power: z**power) for power in (0.5, 1))
    errors = [
        fit_spread(sample, design, np.exp(2 * log_root) * noise, Method()).at(sample.rows) - log_root - np.log(mean)
        for noise in rng.standard_normal((30, rows))
    ]
    # Without a penalty each coordinate adds the squared coefficient of variation of sqrt|z|, over the rows. A constant
    # needs one of the 18 coordinates and the wave about half; thirty samples measure each share to about 0.04.
    assert np.mean(np.square(errors)) < most * design.size * (square / mean**2 - 1) / rows
