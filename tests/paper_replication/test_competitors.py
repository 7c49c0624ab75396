import numpy as np
import pytest
from scipy import stats

from paper_replication import competitors
from paper_replication.competitors import Windows, windows

TAILS = np.array([0.3, 0.05, 0.001])


def one_window(values):
    return windows(np.zeros(len(values)), np.asarray(values, dtype=float), np.zeros(1), 1.0)


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    x = rng.uniform(size=80)
    return x, 3 + x + rng.standard_t(5, size=80) / 3


def kernel_weights(kernel, u):
    return (np.abs(u) <= 1) * (1.0 if kernel == "uniform" else (1 - u**2) ** 3)


def test_fns_intermediate_is_an_order_statistic_of_the_window(data):
    x, y = data
    points = np.array([0.0, 0.4, 0.97])
    estimates = competitors.fns_intermediate(windows(x, y, points, 0.2), TAILS)
    for point, estimate in zip(points, estimates.T, strict=True):
        rising = np.sort(y[np.abs(x - point) <= 0.2])
        m = len(rising)
        assert estimate.tolist() == [rising[min(m - int(m * tail) + 1, m) - 1] for tail in TAILS]


def test_fns_indices_are_hills_and_the_weighted_spacings(data):
    logs, k = np.log(np.sort(data[1])[::-1]), 12
    hill, zipf = competitors.fns_indices(one_window(data[1]), np.array([k]))
    i = np.arange(1, k + 1)
    assert hill == pytest.approx(logs[:k].mean() - logs[k])
    assert zipf == pytest.approx(np.average(i * (logs[:k] - logs[1 : k + 1]), weights=-np.log(i / k)))


@pytest.mark.parametrize("gamma", [0.2, 0.5])
def test_fns_extreme_recovers_pareto_quantiles(gamma):
    m = 20_000
    near = one_window((np.arange(1, m + 1) / m) ** -gamma)
    for estimate in competitors.fns_extreme(near, np.array([0.2]), TAILS):
        np.testing.assert_allclose(estimate[0, :, 0], TAILS**-gamma, rtol=0.02)


def test_only_the_centred_fns_survives_a_shift(data):
    y, share = data[1], np.array([0.2])
    assert np.isnan(competitors.fns_extreme(one_window(y - 100), share, TAILS)).all()
    shifted, plain = (competitors.fns_extreme(one_window(v), share, TAILS, centred=True) for v in (y - 100, y))
    np.testing.assert_allclose(np.array(shifted) + 100, plain, equal_nan=False)


@pytest.mark.parametrize("size", [1, 2])
def test_fns_extreme_is_undefined_without_k_plus_one_rows(size):
    assert np.isnan(competitors.fns_extreme(one_window([2.0, 1.0][:size]), np.array([0.2]), TAILS)).all()


def test_kse_intermediate_inverts_the_weighted_survival_function(data):
    x, y = data
    points = np.array([0.0, 0.4, 0.97])
    estimates = competitors.kse_intermediate(windows(x, y, points, 0.2), TAILS)
    for point, estimate in zip(points, estimates.T, strict=True):
        weights = kernel_weights("triweight", (x - point) / 0.2)
        np.testing.assert_array_equal(estimate, np.quantile(y, 1 - TAILS, weights=weights, method="inverted_cdf"))


def test_an_empty_window_gives_no_estimate(data):
    near = windows(*data, np.array([5.0, 0.5]), 0.2)
    for estimator in (competitors.fns_intermediate, competitors.kse_intermediate):
        assert np.isnan(estimator(near, TAILS)).tolist() == [[True, False]] * len(TAILS)


@pytest.mark.parametrize("n_levels", [3, 4])
@pytest.mark.parametrize("gamma", [-0.3, 0.0, 0.5])
def test_refined_pickands_is_exact_on_generalized_pareto_quantiles(gamma, n_levels):
    law = stats.genpareto(gamma, loc=-4, scale=2)
    quantiles = law.isf(0.3 / float(n_levels) ** np.arange(n_levels))
    assert competitors.refined_pickands(quantiles, 0.3 / TAILS) == pytest.approx(law.isf(TAILS), rel=1e-9)


def test_kse_extreme_recovers_generalized_pareto_quantiles_from_a_window():
    law, m = stats.genpareto(0.3, loc=1), 50_000
    estimates = competitors.kse_extreme(one_window(law.isf((np.arange(m) + 0.5) / m)), np.array([0.2, 0.6]), TAILS)
    np.testing.assert_allclose(estimates[..., 0], [law.isf(TAILS)] * 2, rtol=0.01)


def test_tied_quantiles_leave_kse_extreme_undefined():
    near = Windows(np.array([[2.0, 1.0, np.nan]]), np.array([[0.0, 0.0, np.nan]]))
    assert np.isnan(competitors.kse_extreme(near, np.array([0.6]), TAILS)).all()


@pytest.mark.parametrize("h", [0.005, 0.15])
@pytest.mark.parametrize("kernel", ["uniform", "triweight"])
def test_cross_validation_score_is_the_double_sum(data, kernel, h):
    x, y = data
    at_least, total = 1.0 * (y[:, None] >= y), 0.0
    for i in range(len(x)):
        weights = kernel_weights(kernel, (x - x[i]) / h) * (np.arange(len(x)) != i)
        total += np.sum((at_least[i] - np.average(at_least, axis=0, weights=weights if weights.any() else None)) ** 2)
    assert competitors.cross_validation_score(x, y, h)[kernel] == pytest.approx(total)


def test_most_stable_takes_the_middle_of_the_flattest_defined_run():
    path = np.array([9, 1, 5.0, 5.1, 5.2, 5.1, 5.0, 8, np.nan, 7, 7, 7, 7])
    np.testing.assert_array_equal(competitors.most_stable(np.column_stack([path, path * np.nan])), [5.2, np.nan])
