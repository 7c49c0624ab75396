"""Critical values, against closed forms."""

from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from xqcvx import QuantileSpline, linear
from xqcvx.inference.bands import bootstrap_draws, limits_of, percentile_limits, plug_in_limits
from xqcvx.inference.linearised import Linearised

pytestmark = pytest.mark.usefixtures("quiet")

SEED = 0
ANGLES = np.linspace(0, np.pi, 1200)


def share_error(draws):
    """Four standard errors of the coverage of a simulated 90% point."""
    return 4 * np.sqrt(0.9 * 0.1 / draws)


def simultaneous_critical(directions, n_groups=None):
    sizes = np.linspace(0.1, 5, len(directions))

    def linearise(rows):
        zeros = np.zeros(len(rows))
        return Linearised(zeros, zeros, (sizes[:, None] * directions)[rows], zeros)

    critical = plug_in_limits(linearise, np.arange(len(sizes)), n_groups, 0.9, True).upper / sizes
    assert_allclose(critical, critical[0])
    return critical[0]


# There are enough points to be taken in several parts, none of which sees every direction.
@pytest.mark.parametrize(
    ("directions", "coverage"),
    [
        (np.ones((1200, 1)), lambda c: 2 * stats.norm.cdf(c) - 1),
        (np.eye(12).repeat(100, axis=0), lambda c: (2 * stats.norm.cdf(c) - 1) ** 12),
        (np.c_[np.cos(ANGLES), np.sin(ANGLES)], stats.chi(2).cdf),
    ],
    ids=["one error", "Sidak", "Scheffe"],
)
def test_the_simultaneous_band_has_its_coverage(directions, coverage):
    assert coverage(simultaneous_critical(directions)) == pytest.approx(0.9, abs=share_error(4000))


def test_few_groups_widen_the_simultaneous_band_to_the_same_tail_of_students_t():
    normal, student = (simultaneous_critical(np.eye(12), n_groups) for n_groups in (None, 6))
    assert stats.t.sf(student, 5) == pytest.approx(stats.norm.sf(normal))


@pytest.mark.parametrize("n_groups", [None, 4, 30])
def test_a_pointwise_band_uses_students_t_for_groups(n_groups):
    rng, groups = np.random.default_rng(SEED), n_groups and np.arange(600) % n_groups
    model = QuantileSpline(0.5, terms=linear(0)).fit(rng.random((600, 1)), rng.normal(size=600), groups=groups)
    band, law = model.band([[0.3], [0.6]], 0.9), stats.t(n_groups - 1) if n_groups else stats.norm()
    assert_allclose(band.upper - band.lower, 2 * law.ppf(0.95) * band.std_error)


def test_a_curved_band_is_exact_for_a_lognormal_estimate():
    estimate, deviation = np.array([3.0]), 0.4
    found = limits_of(Linearised(estimate, np.zeros(1), deviation * estimate[:, None], 1 / estimate), 1.5)
    assert_allclose(np.r_[found.lower, found.upper], 3 * np.exp([-1.5 * deviation, 1.5 * deviation]))


@dataclass
class Means:
    """Of the columns of a table, as a fit that the bootstrap can repeat."""

    values: np.ndarray
    sample: SimpleNamespace
    weights: np.ndarray | None = None

    def resampled(self, counts, rng):
        return Means(self.values, self.sample, counts)


def bootstrap_of_means(totals, simultaneous, n_boot=2000):
    groups = np.arange(len(totals)).repeat(3)
    fit, rng = Means(totals[groups], SimpleNamespace(groups=groups, n_groups=len(totals))), np.random.default_rng(SEED)
    draws = bootstrap_draws(fit, lambda fit: np.average(fit.values, axis=0, weights=fit.weights), n_boot, rng, None)
    return percentile_limits(totals.mean(axis=0), draws, len(totals), 0.9, simultaneous, "weibull", False)[0]


@pytest.mark.parametrize("simultaneous", [False, True])
def test_the_bootstrap_band_of_independent_means_has_its_coverage(simultaneous):
    totals = np.random.default_rng(SEED).normal(size=(1000, 8))
    found = bootstrap_of_means(totals, simultaneous)
    each = 2 * stats.norm.cdf((found.upper - found.lower) / 2 / stats.sem(totals)) - 1
    assert (each.prod() if simultaneous else each.mean()) == pytest.approx(0.9, abs=share_error(2000))


def test_the_bootstrap_band_uses_students_t_for_few_groups():
    # With two groups the resampled mean is uniform between theirs, so its central 90% is 0.9 wide.
    found = bootstrap_of_means(np.array([[0.0], [1.0]]), False)
    stretch = stats.t.ppf(0.95, 1) / stats.norm.ppf(0.95)
    assert (found.upper - found.lower)[0] / stretch == pytest.approx(0.9, abs=share_error(2000))
