"""MaximaSpline against published fits, SciPy's optimiser, and data whose truth is known."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats

from xqcvx import MaximaSpline, TailSpline, linear, load, smooth
from xqcvx.exceptions import DataWarning

pytestmark = pytest.mark.filterwarnings("ignore::xqcvx.exceptions.XqcvxWarning")


def record(n=60, index=0.1, seed=0):
    x = np.linspace(0, 1, n)
    return x, 20 + 3 * x + 2 * stats.genextreme.ppf(np.random.default_rng(seed).random(n), -index)


def least(function, start):
    return optimize.minimize(
        function, start, method="Nelder-Mead", options={"xatol": 1e-8, "fatol": 1e-10, "maxiter": 5000}
    )


def test_port_pirie_as_in_coles(real_data):
    model = MaximaSpline(0.99, prior=False).fit(None, real_data("port_pirie.csv")["SeaLevel"])
    assert_allclose(
        [*model.parameters(None).iloc[0], model.log_likelihood_], [3.8747, 0.1980, -0.0501, 4.3391], atol=1e-4
    )
    band = model.return_level(None, 100, method="profile")
    assert_allclose([band.estimate[0], band.lower[0], band.upper[0]], [4.688, 4.490, 5.261], atol=1e-3)


def test_fremantle_as_in_coles(real_data):
    data = real_data("fremantle.csv")
    for terms, expected in ((linear("Year"), 49.91), (linear("Year") + linear("SOI"), 53.90)):
        model = MaximaSpline(0.99, terms=terms, scale="constant", prior=False).fit(data, data["SeaLevel"])
        assert model.log_likelihood_ == pytest.approx(expected, abs=0.005)


@pytest.mark.parametrize("index", [-0.2, 0.3])
def test_without_the_prior_it_is_maximum_likelihood_with_its_profile(index):
    x, y = record(index=index)
    model = MaximaSpline(0.98, terms=linear(0), prior=False).fit(x, y)

    def loss(p):
        return -stats.genextreme.logpdf(y, -p[4], p[0] + p[1] * (x - 1), np.exp(p[2] + p[3] * (x - 1))).sum()

    best = least(loss, [23, 3, 0.7, 0, 0.01])
    assert_allclose(
        [*model.parameters([1.0]).iloc[0], -model.log_likelihood_],
        [best.x[0], np.exp(best.x[2]), best.x[4], best.fun],
        atol=1e-4,
    )
    band = model.band([1.0], method="profile")
    for limit in (band.lower[0], band.upper[0]):

        def held(p, limit=limit):
            return min(
                loss([p[0], p[1], np.log(max(limit - p[0], 1e-9) / stats.genextreme.ppf(0.98, -p[3])), p[2], p[3]]), 1e9
            )

        assert 2 * (least(held, [best.x[0], 3, 0, 0.05]).fun - best.fun) == pytest.approx(
            stats.chi2.ppf(0.95, 1), abs=2e-3
        )


def test_the_prior_is_the_stated_one():
    y = record(25, 0.5)[1]
    best = least(
        lambda p: ((p[2] - 0.08) / 0.2) ** 2 / 2 - stats.genextreme.logpdf(y, -p[2], p[0], p[1]).sum(), [21, 2, 0.2]
    )
    assert_allclose(MaximaSpline(0.99).fit(None, y).parameters(None).iloc[0], best.x, atol=1e-4)


def test_a_fixed_lambda_is_in_the_users_units(oracle):
    (x, y), knots = record(80), np.linspace(0, 5, 4)
    model = MaximaSpline(0.9, terms=smooth(0, knots=knots, lam=0.7), scale="constant", prior=False).fit(5 * x, y)
    basis, root = oracle.spline(knots, 3)(5 * x), oracle.l2_root(knots, 3, 2)

    def objective(p):
        return 0.7 * np.sum((root @ p[:6]) ** 2) - stats.genextreme.logpdf(y, -p[7], basis @ p[:6], p[6]).sum()

    best = optimize.minimize(
        objective, [*[21.0] * 6, 2.5, 0.01], method="SLSQP", options={"ftol": 1e-12, "maxiter": 500}
    )
    assert_allclose(model.parameters(5 * x)["location"], basis @ best.x[:6], atol=2e-3)
    assert model.lam_ == pytest.approx(0.7)


def test_minima_mirror_maxima_in_any_units():
    x, y = record()
    upper, lower = MaximaSpline(0.99).fit(x, y), MaximaSpline(0.01).fit(1e3 * x, 5 - 1e6 * y)
    for method in ("plugin", "profile"):
        high, low = upper.return_level([0.5], 50, method=method), lower.return_level([500], 50, method=method)
        assert_allclose(
            [low.estimate, low.lower, low.upper], 5 - 1e6 * np.array([high.estimate, high.upper, high.lower]), rtol=1e-4
        )
    assert lower.log_likelihood_ == pytest.approx(upper.log_likelihood_ - 60 * np.log(1e6))


def test_each_parameter_takes_its_own_terms_and_finds_its_curve():
    rng = np.random.default_rng(1)
    X = pd.DataFrame(rng.random((3000, 3)), columns=list("abc"))
    truth = pd.DataFrame(
        {"location": 3 * np.sin(6 * X["a"]), "scale": np.exp(X["b"] ** 2), "index": 0.4 * X["c"] - 0.1}
    )
    y = stats.genextreme.ppf(rng.random(3000), -truth["index"], truth["location"], truth["scale"])
    model = MaximaSpline(0.99, terms=smooth("a"), scale=smooth("b"), index=linear("c")).fit(X, y)
    assert ((model.parameters(X) - truth).abs().mean() < [0.12, 0.08, 0.04]).all()
    edf = model.summary().terms[["edf_location", "edf_scale", "edf_index"]].to_numpy()
    assert_array_equal(edf > 0, np.eye(3))
    assert "index varies" in str(MaximaSpline(0.99).fit(X, y).summary())


def test_a_shape_holds_in_the_location():
    x, y = record(200)
    y, grid = y - 8 * np.maximum(x - 0.6, 0), np.linspace(0, 1, 50)
    free, shaped = (
        MaximaSpline(0.9, terms=smooth(0, shape=s)).fit(x, y).parameters(grid) for s in (None, "increasing")
    )
    assert np.diff(free["location"]).min() < -0.01 and np.diff(shaped["location"]).min() > -1e-8


@pytest.mark.parametrize("method", ["plugin", "profile"])
def test_copies_of_a_row_in_one_group_add_nothing(method):
    y = record(150)[1]
    once = MaximaSpline(0.9).fit(None, y).band(None, method=method)
    copied = MaximaSpline(0.9).fit(None, y.repeat(4), groups=np.arange(600) // 4).band(None, method=method)
    assert_allclose(copied.upper - copied.lower, once.upper - once.lower, rtol=0.15)


def test_it_saves_plots_and_resamples(tmp_path):
    from matplotlib.figure import Figure

    x, y = record()
    model = MaximaSpline(0.99, index="smooth").fit(x, y)
    for data in (False, True):
        model.save(tmp_path / "model", data=data)
        loaded = load(tmp_path / "model")
        assert_array_equal(loaded.return_level(x, [10, 100]).to_frame(), model.return_level(x, [10, 100]).to_frame())
        assert loaded.log_likelihood_ == model.log_likelihood_ and str(loaded.summary()) == str(model.summary())
    assert len(loaded.plot_diagnostics(figure=Figure()).axes) == 4
    plain, resampled = (loaded.band([0.5], quantile=0.5, method=m, n_boot=60) for m in ("plugin", "bootstrap"))
    assert_allclose(resampled.std_error, plain.std_error, rtol=0.4)
    assert (model.predict(x, predictive=True) > model.predict(x)).all()


def test_blocks_shorter_than_a_year():
    model = MaximaSpline(0.99, per_year=12).fit(None, record(240)[1])
    levels = [model.return_level(None, 2, events=events).estimate for events in (False, True)]
    assert_allclose(np.ravel(levels), model.predict_quantiles(None, [1 - 1 / 24, 0.5 ** (1 / 12)])[0])
    assert_allclose(model.return_period(None, levels[1], events=True).estimate, 2)


def test_bad_input():
    x, y = record()
    days = pd.date_range("2001", periods=3000)
    daily = np.random.default_rng(0).exponential(size=3000)
    for arguments, settings, message in [
        ((None, y[:9]), {}, "only 9 maxima.*longer record"),
        ((pd.DataFrame({"Year": 1950 + np.arange(60) // 2}), y), {}, "several rows in one block.*annual_maxima"),
        ((pd.Series(days[(3000 * np.random.default_rng(0).random(60)).astype(int)]), y), {}, "60 rows fall in 9 years"),
        ((None, pd.Series(daily, days)), {}, "daily values.*annual_maxima"),
        ((None, y.round(-1)), {}, "under 4 distinct"),
        ((None, np.maximum(daily - 1, 0)), {}, "look like daily values.*annual_maxima"),
        ((x, y), {"terms": smooth(0, penalty="l1")}, "l2 penalty"),
        ((x, 2 * x), {}, "no scatter"),
        ((x, y), {"scale": "linear"}, "scale must be"),
        ((None, y), {"terms": linear(0)}, "X is None"),
    ]:
        with pytest.raises(ValueError, match=message):
            MaximaSpline(0.99, **settings).fit(*arguments)
    with pytest.warns(DataWarning, match="look like daily values"):
        MaximaSpline(0.99).fit(None, daily)
    model = MaximaSpline(0.99).fit(x, y)
    assert np.isfinite(model.return_level([0.5], 1.01).upper).all()
    for ask, message in [
        (lambda: model.return_level([0.5], [10, 1]), "Ask for a period of over 1 year"),
        (lambda: model.predict(None), "fitted with covariates"),
        (lambda: model.band([0.5], method="profile", simultaneous=True), "one at a time"),
        (lambda: TailSpline(0.9).fit(None, y).band(None, method="profile"), "need the likelihood of MaximaSpline"),
    ]:
        with pytest.raises(ValueError, match=message):
            ask()


def test_values_heaped_on_a_round_number_leave_every_block_in_the_diagnostics():
    y = np.random.default_rng(0).gumbel(30, 10, 300)
    y[np.abs(y - 40) < 1.5] = 40
    ax = MaximaSpline(0.99).fit(None, y).plot_diagnostics(figure=Figure()).axes[0]
    assert max(len(line.get_xdata()) for line in ax.lines) == 300
