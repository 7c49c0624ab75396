"""MaximaSpline against published fits, SciPy's optimiser, and data whose truth is known."""

import warnings

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats

from xqcvx import MaximaSpline, TailSpline, linear, load, smooth
from xqcvx.exceptions import ApproximationWarning, DataWarning, ExtrapolationWarning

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


def test_plug_in_errors_are_those_of_the_observed_information():
    y = record(200)[1]
    model = MaximaSpline(0.99, prior=False).fit(None, y)
    best, steps = model.parameters(None).iloc[0].to_numpy(), 1e-4 * np.eye(3)

    def slopes(function, at):
        return np.array([(function(at + step) - function(at - step)) / 2e-4 for step in steps])

    information = slopes(lambda p: slopes(lambda q: -stats.genextreme.logpdf(y, -q[2], *q[:2]).sum(), p), best)
    gradient = slopes(lambda p: stats.genextreme.ppf(0.99, -p[2], *p[:2]), best)
    std_error = np.sqrt(gradient @ np.linalg.solve(information, gradient))
    band, narrow = model.band(None), model.band(None, 0.1)
    assert band.std_error[0] == pytest.approx(std_error, rel=1e-3)
    assert (narrow.upper - narrow.lower)[0] == pytest.approx(2 * stats.norm.ppf(0.55) * std_error, rel=0.01)
    # On a long record the prior and the allowances for small samples fade.
    assert MaximaSpline(0.99).fit(None, y).band(None).std_error[0] == pytest.approx(std_error, rel=0.1)


def test_it_keeps_the_higher_of_two_maxima_of_the_likelihood():
    # Two clusters can be read as a bounded tail, or as a heavy one.
    y = np.concatenate([np.linspace(0, 1, 8), np.linspace(9, 12, 8)])
    model = MaximaSpline(0.99, prior=False).fit(None, y)

    def loss(p):
        return min(-stats.genextreme.logpdf(y, -p[2], p[0], p[1]).sum(), 1e9) if p[2] > -0.9 else 1e9

    bounded, heavy = least(loss, [5, 6, -0.6]).fun, least(loss, [1, 1.5, 1.2]).fun
    assert abs(bounded - heavy) > 0.3 and "5 of 5" not in model.summary().facts["maximum"]
    assert -model.log_likelihood_ == pytest.approx(min(bounded, heavy), abs=0.1)


@pytest.mark.parametrize("kind", [MaximaSpline, TailSpline])
@pytest.mark.parametrize(("rows", "side"), [(8, 1), (60, 1), (60, -1)])
def test_a_curve_does_not_swing_between_a_few_uneven_values_of_x(kind, rows, side):
    hours = np.array([0.1, 0.25, 0.5, 1, 3, 12, 48])
    x, between = hours.repeat(rows), (hours[1:] + hours[:-1]) / 2
    model = kind(0.9).fit(side * x, x**-0.6 * np.random.default_rng(0).gumbel(20, 5, len(x)))
    assert_allclose(model.predict(side * between), between**-0.6 * stats.gumbel_r.ppf(0.9, 20, 5), rtol=0.3)


def test_montreals_rain_between_the_observed_durations(real_data):
    wide = (
        real_data("montreal_idf.csv")
        .drop(columns="Year")
        .set_axis([1 / 12, 1 / 6, 1 / 4, 0.5, 1, 2, 6, 12, 24], axis=1)
    )
    rows = wide.melt().dropna().astype(float)
    model = MaximaSpline(0.99).fit(rows["variable"], rows["value"])
    assert_allclose(model.predict([1.5, 4, 9]), [35.9, 17.4, 9.4], rtol=0.1)


@pytest.mark.parametrize("level", [0.98, 0.02])
def test_terms_that_multiply_maximise_that_likelihood(level, tmp_path):
    x, sign = np.linspace(0, 1, 150), np.sign(level - 0.5)
    y = np.exp(2 * x) * (10 + sign * stats.genextreme.ppf(np.random.default_rng(0).random(150), 0.1))
    model = MaximaSpline(level, terms=linear(0), scale="constant", prior=False, transform="log").fit(x, y)

    def loss(p, at=x):
        return -stats.genextreme.logpdf(
            sign * y, -p[3], sign * p[0] * np.exp(p[1] * at), p[2] * np.exp(p[1] * at)
        ).sum()

    best = least(loss, [10, 2, 1, -0.05])
    assert_allclose(
        [*model.parameters([0.0]).iloc[0], -model.log_likelihood_], [*best.x[[0, 2, 3]], best.fun], atol=1e-4
    )
    plug_in, profile = (model.band([0.9], method=method) for method in ("plugin", "profile"))
    assert_allclose(plug_in.upper - plug_in.lower, profile.upper - profile.lower, rtol=0.15)
    model.save(tmp_path / "model", data=False)
    assert_array_equal(load(tmp_path / "model").band([0.9, 1.2]).to_frame(), model.band([0.9, 1.2]).to_frame())
    assert MaximaSpline(level).fit(x, y).summary().facts["effects"] == "multiply"
    assert MaximaSpline(level, terms=linear(0), prior=False).fit(x, y).summary().facts["effects"] == "add"


def test_minima_stop_at_zero_with_a_warning_unless_y_may_pass_it():
    y = np.abs(6 - np.random.default_rng(0).gumbel(0, 1.5, 40))
    model, free = (MaximaSpline(0.001, transform=transform).fit(None, y) for transform in ("auto", None))
    with pytest.warns(ExtrapolationWarning, match="cut off at zero.*transform=None"):
        assert model.predict(None) == pytest.approx(0, abs=1e-12) and free.predict(None) < -1
    levels = (np.arange(4000) + 0.5) / 4000 * 0.2
    location, scale, index = free.parameters(None).iloc[0]
    beyond = np.maximum(-stats.genextreme.isf(levels, -index, -location, scale), 0)
    assert model.expected_shortfall(None, quantile=0.2).estimate[0] == pytest.approx(beyond.mean(), rel=1e-4)


def warnings_of(X, y, groups=None, **settings):
    return " ".join(MaximaSpline(0.99, **settings).fit(X, y, groups=groups).summary().warnings)


def test_a_trend_that_the_model_ignores_is_reported():
    x, y = record(60)
    rising, years = y + 6 * x, pd.date_range("1950", periods=60, freq="YS")
    assert "more extreme in the order of the rows" in warnings_of(None, rising)
    assert "less extreme over the years" in warnings_of(
        None, pd.Series(rising[::-1], years).sample(frac=1, random_state=0)
    )
    assert "Kendall" not in warnings_of(x, rising) + warnings_of(None, y - 3 * x) + warnings_of(None, np.sort(y))


def test_a_prior_that_the_data_contradict_is_reported_with_both_levels():
    y = 20 + 5 * stats.genextreme.ppf((np.random.default_rng(0).permutation(35) + 0.5) / 35, -0.9)
    with_prior, without = (MaximaSpline(0.99, prior=prior).fit(None, y).predict(None)[0] for prior in (True, False))
    said = warnings_of(None, y)
    assert "contradict the prior" in said and f"at {without:.0f}"[:5] in said and f"and {with_prior:.4g}" in said
    assert "contradict" not in warnings_of(None, record(35)[1])


def test_rows_that_are_not_one_a_year_are_reported_and_a_grid_is_not():
    rng, years = np.random.default_rng(0), np.arange(1980, 2010)
    five = -np.sort(-rng.gumbel(size=(30, 100)))[:, :5].ravel()
    for X in (None, pd.DataFrame({"year": years.repeat(5)})):
        assert "several rows in one block: 5 rows" in warnings_of(X, five, years.repeat(5))
    monthly = rng.gumbel(size=180) + 2 * np.tile(np.sin(np.arange(12) / 2), 15)
    assert "every twelve rows" in warnings_of(None, monthly) and "twelve" not in warnings_of(None, monthly, per_year=12)
    assert "a record of 240 years" in warnings_of(None, rng.gumbel(size=240))
    summers = pd.Series(rng.gumbel(size=90), pd.date_range("1980", periods=360, freq="MS")[np.arange(360) % 12 < 3])
    assert "per_year is 12, but most years have no more than 3" in warnings_of(None, summers, per_year=12)

    # Storms span neighbouring cells, so each row follows the one before.
    grid = pd.DataFrame({"lon": np.tile(np.arange(16) % 4, 30), "lat": np.tile(np.arange(16) // 4, 30)})
    y = rng.gumbel(size=30).repeat(16) + 0.3 * rng.normal(size=480)
    for X in (grid, grid.assign(warming=np.sqrt(years).repeat(16)), grid.assign(year=years.repeat(16))):
        said = warnings_of(X, y, terms=sum(map(linear, X.columns[1:]), linear("lon")))
        assert "look like" not in said and "several rows" not in said


def test_years_of_no_flow_are_reported():
    y = np.random.default_rng(0).gamma(3, 10, 30)
    with pytest.warns(DataWarning, match=r"20% of the rows have the least extreme value, 0.*TailSpline"):
        MaximaSpline(0.99).fit(None, np.where(np.arange(30) % 5 == 0, 0.0, y))


def test_a_dry_rivers_period_of_no_flow_is_that_of_reaching_zero():
    y = np.maximum(np.random.default_rng(0).weibull(1.5, 40) - 0.35, 0)
    with pytest.warns(DataWarning, match="have the most extreme value, 0"):
        model = MaximaSpline(0.01).fit(None, y)
    location, scale, index = model.parameters(None).iloc[0]
    chance = stats.genextreme.sf(0, -index, -location, scale)
    assert model.return_period(None, 0).estimate[0] == pytest.approx(1 / chance, rel=1e-4)


@pytest.mark.parametrize("seed", range(8))
def test_floods_follow_a_power_of_the_area_at_and_between_a_few_dozen_catchments(seed):
    rng = np.random.default_rng(seed)
    area, law = np.exp(rng.normal(5, 1.8, 25)).repeat(20), stats.genextreme(-0.1, 1, 0.3)
    model, grid = MaximaSpline(0.99).fit(area, area**0.7 * law.rvs(500, rng)), np.geomspace(area.min(), area.max(), 9)
    assert_allclose(model.predict(grid), grid**0.7 * law.ppf(0.99), rtol=0.3)


@pytest.mark.parametrize("name", [None, "date", "Jahr"])
def test_any_index_of_years_shows_several_rows_a_year(name):
    y = pd.Series(np.random.default_rng(0).gumbel(size=120), pd.Index(np.arange(1980, 2020).repeat(3), name=name))
    with pytest.warns(DataWarning, match="3 rows have the index 1980"):
        MaximaSpline(0.99).fit(None, y)


def test_maxima_of_five_years_each():
    y = pd.Series(np.random.default_rng(0).gumbel(size=24), pd.date_range("1900", periods=24, freq="5YS"))
    with pytest.warns(DataWarning, match=r"about 5 years apart.*per_year as 0\.2"):
        MaximaSpline(0.99).fit(None, y)
    with warnings.catch_warnings(action="error"):
        model = MaximaSpline(0.95, per_year=0.2).fit(None, y)
    assert_allclose(model.return_level(None, 100).estimate, model.predict(None))


def test_a_bootstrap_that_cannot_reach_past_its_estimate_says_so():
    # The prior lengthens the short tail of these minima, and the refits, whose prior is weaker, cannot follow it.
    model = MaximaSpline(0.001, transform=None).fit(None, stats.weibull_min.ppf(np.linspace(0.08, 0.99, 40), 1.5))
    with pytest.warns(ApproximationWarning, match="one limit is the estimate itself"):
        band = model.band(None, method="bootstrap", n_boot=20)
    assert band.lower == band.estimate
