import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

from xqcvx import QuantileSpline, TailSpline, WeissmanSpline, cyclic, factor, linear, smooth
from xqcvx.exceptions import DataWarning, DependenceWarning, ExtrapolationWarning, SparseTailWarning

GRID = np.linspace(0.05, 0.95, 19)
LAWS = {"heavy": stats.t(3), "light": stats.norm(), "skewed": stats.gamma(2), "bounded": stats.beta(2, 2)}


def location_scale(law):
    return lambda u, x: -5 + np.sin(5 * x) + (1 + x) * law.ppf(u)


def rain(u, x, driest=0.15):
    wet = driest + 0.3 * (1 + np.cos(2 * np.pi * x)) / 2
    return (2 + 2 * x) * stats.gamma.ppf(np.clip(1 - (1 - u) / wet, 0, 1), 0.8)


def draw(truth, n, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.random(n)
    return x, truth(rng.random(n), x)


def relative_error(estimate, truth, level):
    exact = truth(level, GRID)
    return np.sqrt(np.mean(((estimate - exact) / (exact - truth(0.5, GRID))) ** 2))


@pytest.mark.parametrize("law", LAWS)
def test_every_kind_of_tail_is_recovered_at_every_level(law):
    truth, levels = location_scale(LAWS[law]), [0.001, 0.05, 0.3, 0.6, 0.8, 0.95, 0.999]
    fitted = TailSpline(0.999).fit(*draw(truth, 30_000)).predict_quantiles(GRID, levels)
    # Judged in probability: at 0.999 there are 30 rows, so a factor of 1.8 is about three standard errors.
    for level, curve in zip(levels, fitted.T, strict=True):
        reached = LAWS[law].cdf((curve + 5 - np.sin(5 * GRID)) / (1 + GRID))
        beyond, wanted = (1 - reached, 1 - level) if level > 0.5 else (reached, level)
        if law == "skewed" and level == 0.001:
            continue  # a hard lower end, finer than the median curve's own error; see the next assertion
        assert abs(np.log(beyond.mean() / wanted)) < np.log(1.8 if wanted < 0.01 else 1.15)
    assert relative_error(fitted[:, 0], truth, 0.001) < 0.15


@pytest.mark.parametrize("index", [-0.3, 0.0, 0.5])
def test_the_index_band_holds_the_true_index(index):
    model = TailSpline(0.999).fit(*draw(location_scale(stats.genpareto(index)), 20_000))
    band = model.tail_index_band(GRID, 0.99, simultaneous=True)
    assert ((band.lower < index) & (index < band.upper)).all()
    assert np.abs(band.estimate - index).mean() < 0.06


def test_a_varying_index_is_followed():
    model = TailSpline(0.999).fit(*draw(lambda u, x: (1 - u) ** -(0.1 + 0.4 * x), 20_000))
    np.testing.assert_allclose(model.tail_index([0.2, 0.8]), [0.18, 0.42], atol=0.07)


@pytest.mark.slow
def test_bands_cover_and_are_no_wider_than_needed():
    truth, covered, ratios = location_scale(stats.t(5)), [], []
    for seed in range(40):
        band = TailSpline(0.995).fit(*draw(truth, 1000, seed)).band(GRID)
        exact = truth(0.995, GRID)
        covered.append((band.lower <= exact) & (exact <= band.upper))
        ratios.append((band.estimate - exact) / band.std_error)
        assert (band.upper - band.estimate > band.estimate - band.lower).all()
    assert np.mean(covered) > 0.9
    assert 0.6 < np.sqrt(np.mean(np.square(ratios))) < 1.3


def test_an_abrupt_upper_end_gets_a_tight_band():
    truth = location_scale(stats.uniform())
    band = TailSpline(0.999).fit(*draw(truth, 1500)).band(GRID)
    assert relative_error(band.estimate, truth, 0.999) < 0.06
    assert (band.upper - band.lower).max() < 0.4


def test_the_plug_in_error_agrees_with_the_bootstrap():
    model = TailSpline(0.995).fit(*draw(location_scale(stats.gamma(2)), 3000))
    ratio = model.band(GRID, method="bootstrap", n_boot=60).std_error / model.band(GRID).std_error
    assert 0.65 < np.median(ratio) < 1.35


def test_a_misleading_low_threshold_loses_its_weight():
    def contaminated(u, x):
        return np.where(u < 0.9, u, 0.9 - 2 * np.log((1 - u) / 0.1)) + x

    model = TailSpline(0.999).fit(*draw(contaminated, 8000))
    assert model.thresholds_.query("level < 0.9")["weight"].sum() < 0.01
    assert relative_error(model.predict(GRID), contaminated, 0.999) < 0.15


@pytest.mark.parametrize(("shift", "factor_y", "factor_x"), [(1e6, 1.0, 1.0), (0.0, 1e-9, 1e6), (-3e9, 1e9, 1e-6)])
@pytest.mark.parametrize("truth", [location_scale(stats.t(4)), rain], ids=["continuous", "rain"])
def test_units_change_nothing_but_the_units(truth, shift, factor_y, factor_x):
    x, y = draw(truth, 1500)
    model = TailSpline(0.999, transform=None if shift else "auto")  # a product of effects depends on where zero is
    plain = model.fit(x, y).band(GRID, simultaneous=True)
    moved = model.fit(x * factor_x, shift + factor_y * y).band(GRID * factor_x, simultaneous=True)
    for name in ("estimate", "lower", "upper"):
        np.testing.assert_allclose((getattr(moved, name) - shift) / factor_y, getattr(plain, name), atol=1e-4)


def test_the_lower_tail_mirrors_the_upper():
    x, y = draw(location_scale(stats.t(4)), 1500)
    upper, lower = TailSpline(0.995).fit(x, y).band(GRID), TailSpline(0.005).fit(x, -y).band(GRID)
    np.testing.assert_allclose([lower.estimate, lower.lower], [-upper.estimate, -upper.upper], atol=1e-6)


def test_results_ignore_row_order_threads_and_the_size_of_equal_weights():
    x, y = draw(location_scale(stats.t(4)), 1500)
    order, expected = np.random.default_rng(1).permutation(1500), TailSpline(0.999).fit(x, y).band(GRID)
    np.testing.assert_array_equal(TailSpline(0.999, n_jobs=2).fit(x, y).band(GRID).upper, expected.upper)
    weighted = TailSpline(0.999).fit(x, y, sample_weight=np.full(1500, 7.0))
    np.testing.assert_allclose(weighted.band(GRID).upper, expected.upper, rtol=1e-6)
    np.testing.assert_allclose(TailSpline(0.999).fit(x[order], y[order]).band(GRID).upper, expected.upper, rtol=1e-3)


def test_weights_undo_biased_sampling():
    truth = location_scale(stats.expon())
    x, y = draw(truth, 30_000)
    chance = np.where(y > truth(0.8, x), 1.0, 0.2)
    kept = np.random.default_rng(1).random(30_000) < chance
    model = TailSpline(0.99).fit(x[kept], y[kept], sample_weight=1 / chance[kept])
    assert relative_error(model.predict(GRID), truth, 0.99) < 0.06


@pytest.mark.parametrize("truth", [location_scale(stats.t(4)), location_scale(stats.beta(2, 3)), rain])
def test_each_fast_solution_matches_clarabel_on_the_cvxpy_statement(truth):
    model = TailSpline(0.999).fit(*draw(truth, 800))
    for name, problem in model.to_cvxpy().items():
        certificate = model.certificates_[name]
        assert problem.is_dcp() and certificate.certified and certificate.solver != "clarabel"
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Solution may be inaccurate")
            value = problem.solve(solver="CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
        assert value == pytest.approx(certificate.objective, rel=1e-7, abs=1e-7 * certificate.n_above), name


def test_clarabel_gives_the_same_curve():
    x, y = draw(location_scale(stats.t(4)), 500)
    slow = TailSpline(0.99, solver="clarabel").fit(x, y)
    assert {certificate.solver for certificate in slow.certificates_.values()} == {"clarabel"}
    np.testing.assert_allclose(slow.predict(GRID), TailSpline(0.99).fit(x, y).predict(GRID), atol=1e-3)


@pytest.mark.parametrize("truth", [location_scale(stats.t(4)), rain], ids=["continuous", "rain"])
def test_levels_never_cross_even_when_asked_for_one_by_one(truth):
    model = TailSpline(0.99).fit(*draw(truth, 1000))
    curves = [model.predict_quantiles(GRID, [level])[:, 0] for level in np.linspace(0.001, 0.999, 200)]
    assert np.diff(curves, axis=0).min() >= -1e-12


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("driest", [0.15, 0.001])
def test_dry_days(driest):
    def truth(u, x):
        return rain(u, x, driest)

    x, y = draw(truth, 15_000)
    model = TailSpline(0.99).fit(x, y)
    assert (model.predict_quantiles(GRID, [0.01, 0.45]) == 0).all()
    band = model.band(GRID, 0.99)
    assert band.lower.min() >= 0
    assert np.mean((band.lower <= truth(0.99, GRID)) & (truth(0.99, GRID) <= band.upper)) > 0.8
    for level in (0.9, 0.99):
        share = np.mean(y > model.predict_quantiles(x, [level])[:, 0])
        assert share == pytest.approx(
            np.minimum(1 - level, driest + 0.15 * (1 + np.cos(2 * np.pi * x))).mean(), rel=0.15
        )
    wet = model.exceedance_probability([0.1, 0.3], 0.0)
    np.testing.assert_allclose(wet.estimate, driest + 0.15 * (1 + np.cos([0.2 * np.pi, 0.6 * np.pi])), atol=0.03)


def test_the_low_quantile_of_dry_days_is_zero():
    with pytest.warns(DataWarning, match="limit or a cap"):
        model = TailSpline(0.01).fit(*draw(rain, 3000))
    np.testing.assert_array_equal(model.band(GRID).lower, 0.0)
    np.testing.assert_array_equal(model.predict(GRID), 0.0)


def test_a_capped_instrument_is_reported_and_respected():
    x, y = draw(location_scale(stats.expon()), 4000)
    with pytest.warns(DataWarning, match="limit or a cap"):
        model = TailSpline(0.999).fit(x, np.minimum(y, 0.0))
    assert model.band(GRID).upper.max() <= 1e-12
    assert relative_error(model.band(GRID, quantile=0.9).estimate, location_scale(stats.expon()), 0.9) < 0.12


def test_rounding_barely_moves_the_curve_and_few_values_are_reported():
    x, y = draw(lambda u, x: 3 * stats.gumbel_r.ppf(u) + 0 * x, 5000)
    exact, rounded = TailSpline(0.999).fit(x, y), TailSpline(0.999).fit(x, np.round(y))
    np.testing.assert_allclose(rounded.predict(GRID), exact.predict(GRID), rtol=0.04)
    with pytest.warns(DataWarning, match="distinct value"):
        TailSpline(0.99).fit(x, (y > 1) * 1.0)


def test_too_little_data_is_said():
    x, y = draw(location_scale(stats.norm()), 1000)
    with pytest.warns(SparseTailWarning, match="rows exceed the lowest threshold"):
        small = TailSpline(0.99).fit(x[:60], y[:60])
    assert "lowest threshold" in str(small.summary())
    with pytest.warns(SparseTailWarning, match="once in 1,000 samples"):
        TailSpline(0.99).fit(x, y).band(GRID, quantile=0.999999)


def test_the_curve_continues_linearly_with_a_growing_band():
    model = TailSpline(0.99).fit(*draw(location_scale(stats.t(4)), 1000))
    with pytest.warns(ExtrapolationWarning):
        band = model.band([1.1, 1.6, 2.1, 2.6])
    np.testing.assert_allclose(np.diff(band.estimate, 2), 0, atol=1e-5)
    assert (np.diff(band.upper - band.lower) > 0).all()


def test_an_unrecorded_season_is_reported():
    x, y = draw(location_scale(stats.norm()), 1000)
    model = TailSpline(0.99, terms=cyclic(0, period=2)).fit(x, y)
    with pytest.warns(ExtrapolationWarning, match="part of the cycle with no data"):
        model.predict([1.5])


@pytest.mark.parametrize("seed", range(60))
def test_awkward_samples_give_ordered_finite_bands(seed, quiet):
    rng = np.random.default_rng(seed)
    n = int(rng.choice([15, 30, 100, 700]))
    x = [rng.random(n), rng.integers(0, 3, n) * 1.0, np.exp(2 * rng.normal(size=n)), 1e14 + np.arange(n)][seed % 4]
    noise = [rng.standard_cauchy(n), rng.random(n), 1e-5 * rng.normal(size=n), rng.poisson(3, n), rng.pareto(0.7, n)][
        seed % 5
    ]
    y = stats.rankdata(x) / n * (seed % 3 or seed % 5 == 2) + noise
    band = TailSpline(rng.choice([0.01, 0.9, 0.999])).fit(x, y).band(x)
    assert np.isfinite([band.lower, band.upper]).all()
    assert (band.lower <= band.estimate).all() and (band.estimate <= band.upper).all()


@pytest.mark.parametrize(
    ("settings", "message"),
    [({"threshold": 0.3}, "threshold"), ({"threshold": 95}, "threshold"), ({"index": "local"}, "index")],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(ValueError, match=message):
        TailSpline(0.99, **settings).fit(*draw(location_scale(stats.norm()), 200))


def test_a_response_without_noise_has_no_tail():
    with pytest.raises(ValueError, match="no tail to fit"):
        TailSpline(0.99).fit(np.arange(200.0), 2 + np.arange(200.0))


def test_a_stretch_where_y_is_constant_is_reported():
    with pytest.warns(DataWarning, match="y is constant over about"):
        TailSpline(0.99).fit(*draw(lambda u, x: 1 + (x > 0.5) * stats.norm.ppf(u), 3000))


def test_a_given_threshold_and_a_constant_index_are_kept():
    x, y = draw(rain, 4000)
    model = TailSpline(0.999, threshold=0.95, index="constant").fit(x, y)
    assert model.thresholds_["level"].tolist() == pytest.approx([0.95])
    assert model.thresholds_["exceedances"][0] == pytest.approx(200, abs=8)
    assert np.ptp(model.tail_index(GRID)) < 1e-12


@pytest.mark.parametrize("estimator", [TailSpline(0.99), WeissmanSpline(0.99), QuantileSpline(0.95)], ids=repr)
@pytest.mark.slow
def test_repeating_rows_within_groups_adds_no_confidence(estimator, quiet):
    x, y = draw(lambda u, x: (1 + x) * (1 - u) ** -0.25, 600)
    options = {"method": "bootstrap", "n_boot": 12}
    once, resampled_once = estimator.fit(x, y).band(GRID).std_error, estimator.band(GRID, **options).std_error
    if isinstance(estimator, WeissmanSpline):
        estimator = WeissmanSpline(0.99, k=4 * estimator.k_, offset=8)
    repeated = estimator.fit(x.repeat(4), y.repeat(4), groups=np.arange(600).repeat(4))
    assert 0.75 < np.median(repeated.band(GRID).std_error / once) < 1.4
    assert 0.75 < np.median(repeated.band(GRID, **options).std_error / resampled_once) < 1.4


def test_serial_dependence_is_reported_unless_grouped():
    z = signal.lfilter([np.sqrt(0.19)], [1, -0.9], np.random.default_rng(0).normal(size=4000))
    x = np.arange(4000) % 365 / 365
    with pytest.warns(DependenceWarning, match="extremal index 0.[1-4]"):
        naive = TailSpline(0.99).fit(x, x + z)
    with warnings.catch_warnings():
        warnings.simplefilter("error", DependenceWarning)
        grouped = TailSpline(0.99).fit(x, x + z, groups=np.arange(4000) // 100)
    assert grouped.summary().terms["edf"][0] < naive.summary().terms["edf"][0] / 2


@pytest.mark.parametrize("shape", ["increasing", "decreasing", "convex", "concave"])
@pytest.mark.parametrize("estimator", [TailSpline, WeissmanSpline])
def test_an_extrapolated_curve_has_its_shape(estimator, shape, quiet):
    x, y = draw(lambda u, x: (3 + np.sin(7 * x)) * (1 - u) ** -0.2, 1000)
    options = {"index": "local"} if estimator is WeissmanSpline else {}
    model, fine = estimator(0.999, terms=smooth(0, shape=shape), **options).fit(x, y), np.linspace(-0.1, 1.1, 777)
    changes = np.diff(model.predict(fine), 1 if "creasing" in shape else 2)
    assert (changes * (1 if shape in ("increasing", "convex") else -1)).min() > -1e-7
    np.testing.assert_allclose(model.band(GRID).estimate, model.predict(GRID))


def test_additive_effects_are_recovered():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({name: rng.random(6000) for name in ("a", "hour", "idle")}).assign(
        site=rng.choice(["north", "south"], 6000)
    )
    y = 2 * X.a**2 + np.cos(2 * np.pi * X.hour) + (X.site == "south") + 0.3 * rng.standard_t(6, 6000)
    terms = smooth("a") + cyclic("hour", period=1) + linear("idle") + factor("site")
    effects = TailSpline(0.99, terms=terms).fit(X, y).partial_effects(0.99, simultaneous=True)
    a, hour, idle, site = effects.values()
    truths = 2 * a.a**2 - 2 / 3, np.cos(2 * np.pi * hour.hour), 0 * idle.idle, np.array([-0.5, 0.5])
    for table, truth in zip(effects.values(), truths, strict=True):
        assert ((table.lower <= truth) & (truth <= table.upper)).all()
        assert np.abs(table.estimate - truth).max() < 0.15
    assert site.site.tolist() == ["north", "south"]


def test_fort_collins_joins_smoothly_at_new_year(real_data):
    frame = real_data("fort_collins_tmax.csv").dropna().astype({"date": "datetime64[s]"})
    model = TailSpline(0.99, terms=cyclic("date", "year") + linear("date"))
    model.fit(frame, frame.tmax, groups=frame.date.dt.year)
    curve = model.predict(pd.DataFrame({"date": pd.date_range("1999-12-15", "2000-01-15")}))
    assert np.abs(np.diff(curve, 2)).max() < 0.01
    assert np.mean(frame.tmax > model.predict(frame)) == pytest.approx(0.01, rel=0.2)


@pytest.mark.parametrize("estimator", [TailSpline, WeissmanSpline])
def test_a_lower_tail_keeps_the_shape_that_was_asked_for(estimator):
    x, y = draw(lambda u, x: 2 * x - 10 + stats.norm.ppf(u), 4000)
    curve = estimator(0.01, terms=smooth(0, shape="increasing")).fit(x, y).predict(GRID)
    assert np.diff(curve).min() > -1e-9
    np.testing.assert_allclose(curve, 2 * GRID - 10 + stats.norm.ppf(0.01), atol=0.45)


@pytest.mark.parametrize("seed", range(4))
def test_a_rare_level_borrows_its_tail(seed, quiet):
    X, y = pd.DataFrame({"f": ["rare"] * 10 + ["common"] * 4990}), np.random.default_rng(seed).normal(size=5000)
    model = TailSpline(0.999).fit(X, y)
    assert model.predict(X[:1])[0] == pytest.approx(stats.norm.ppf(0.999), abs=1.5)
    assert np.ptp(model.tail_index(X[9:11])) < 0.05


def test_a_point_mass_that_moves_with_x():
    def truth(u, x):
        return 2 * x - np.log(np.minimum((1 - u) / 0.1, 1))

    assert relative_error(TailSpline(0.99).fit(*draw(truth, 5000)).predict(GRID), truth, 0.99) < 0.15


def test_a_skewed_covariate_gets_knots_where_the_data_are():
    rng = np.random.default_rng(0)
    x = rng.lognormal(0, 1.5, 3000)
    y, points = np.log(x) + 0.5 * rng.exponential(size=3000), np.quantile(x, GRID)
    np.testing.assert_allclose(TailSpline(0.99).fit(x, y).predict(points), np.log(points) + np.log(10), atol=0.5)
    with pytest.warns(DataWarning, match="fall in one segment"):
        QuantileSpline(0.9).fit(x, y)


def test_combinations_that_never_occur_are_reported():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"air": rng.random(1000)}).assign(dew=lambda frame: frame.air - 0.3 * rng.random(1000))
    model = TailSpline(0.99, terms=smooth("air") + smooth("dew")).fit(X, X.air + rng.normal(size=1000))
    with warnings.catch_warnings():
        warnings.simplefilter("error", ExtrapolationWarning)
        model.predict(X)
    with pytest.warns(ExtrapolationWarning, match="'air' and 'dew' that never occur together"):
        model.predict(pd.DataFrame({"air": [0.1], "dew": [0.8]}))


def test_a_negative_curve_for_a_positive_response_is_reported():
    x, y = draw(lambda u, x: np.exp(-9 * x) * (1 + u), 1000)
    with pytest.warns(ExtrapolationWarning, match="below zero"):
        QuantileSpline(0.6, terms=linear(0)).fit(x, y).predict([0.99])
