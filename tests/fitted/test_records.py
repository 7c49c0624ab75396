"""No covariate, periods of events, and the reverse questions."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import xqcvx
from xqcvx import MaximaSpline, QuantileSpline, TailSpline, WeissmanSpline, linear, load
from xqcvx.exceptions import DataWarning, DependenceWarning, UndefinedResultWarning

pytestmark = pytest.mark.filterwarnings("ignore::xqcvx.exceptions.XqcvxWarning")
Y = np.random.default_rng(0).random(3001) ** -0.25


@pytest.mark.parametrize("kind", [QuantileSpline, WeissmanSpline, TailSpline, MaximaSpline])
def test_every_estimator_fits_with_no_covariate(kind, tmp_path):
    y = Y[:3000].reshape(-1, 30).max(axis=1) if kind is MaximaSpline else Y
    model, truth = kind(0.99).fit(None, y), (1 - 0.99 ** (1 / 30 if kind is MaximaSpline else 1)) ** -0.25
    band = model.band(None)
    assert band.estimate.shape == (1,) and band.lower < truth < band.upper
    assert model.summary().terms.empty and model.partial_effects() == {} and model.n_features_in_ == 0
    assert abs(model.score(None, y)) < 0.2
    for data in (True, False):
        model.save(tmp_path / "model", data=data)
        loaded = load(tmp_path / "model")
        assert_array_equal(loaded.band(None).upper, band.upper)
        assert loaded.plot(Figure().add_subplot()).get_xlabel().startswith("return period")


def test_with_no_covariate_the_papers_estimators_are_the_order_statistics_formulas():
    top = np.sort(Y)[::-1]
    assert_allclose(QuantileSpline(0.9).fit(None, Y).predict(None), top[300])
    model = WeissmanSpline(0.9999, k=50).fit(None, Y)
    assert_allclose(model.pooled_index_, np.log(top[2:51] / top[51]).mean(), rtol=1e-6)


def test_englands_rain_is_comparable_with_coles(real_data):
    band = TailSpline(0.999).fit(None, real_data("england_rain.csv")["rain"]).return_level(None, 100, per_year=365)
    assert band.lower < 106.3 < band.upper and 80.8 < band.estimate < 185


def test_several_periods_and_a_date_index():
    model = TailSpline(0.999).fit(None, pd.Series(Y, pd.date_range("2000", periods=len(Y))))
    one = [model.return_level(None, period, per_year=365.2425).upper[0] for period in (0.004, 10)]
    assert_allclose(model.return_level(None, [0.004, 10]).upper, one)
    assert_allclose(model.overall_return_level(10).upper, one[1])
    wide = model.return_level(np.zeros((3, 0)), [1, 10])
    assert wide.upper.shape == (3, 2) and wide.to_frame().loc[(2, 1), "upper"] == pytest.approx(one[1])


def test_a_value_held_for_five_days_is_one_event():
    y, days = Y.repeat(5), pd.date_range("2000", periods=5 * len(Y))
    order = np.random.default_rng(0).permutation(len(y))
    model = TailSpline(0.999).fit(None, pd.Series(y, days).iloc[order], groups=order // 100)
    events = model.return_level(None, 20, events=True)
    # The annual maximum is that of 73 distinct values.
    assert_allclose(events.estimate, model.predict_quantiles(None, [0.95 ** (5 / 365.2425)])[0], rtol=0.01)
    assert events.lower < (1 - 0.95 ** (5 / 365.2425)) ** -0.25 < events.upper
    assert events.estimate < 0.8 * model.return_level(None, 20).estimate
    assert_allclose(model.overall_return_level(20, events=True).to_frame(), events.to_frame(), rtol=1e-6)
    assert_allclose(model.return_period(None, events.estimate, events=True).estimate, 20, rtol=1e-4)
    with pytest.warns(DependenceWarning, match="too narrow"):
        TailSpline(0.999).fit(None, y).return_level(None, 20, per_year=365, events=True)


def test_the_interval_of_events_adds_the_error_of_their_size():
    rng = np.random.default_rng(0)
    sizes = rng.choice([1, 1, 1, 12], 600)
    model = TailSpline(0.999).fit(None, (rng.random(600) ** -0.25).repeat(sizes) + 1e-6 * rng.random(sizes.sum()))
    events = model.return_level(None, 20, per_year=365, events=True)
    tail = model.exceedance_probability(None, events.estimate).estimate[0]
    known = model.band(None, quantile=1 - tail)
    assert events.lower < known.lower and known.upper < events.upper
    # About 30 clusters reach the upper curve, and their sizes have a coefficient of variation of 1.3. The level moves
    # by a quarter of any relative error in their mean, and further as that is carried out to this tail.
    added = np.sqrt(events.std_error**2 - known.std_error**2) / events.estimate
    assert 0.5 < added / (0.25 * 1.3 / np.sqrt(30)) < 6


def test_extracted_rows_bring_their_own_rate(tmp_path):
    days = pd.date_range("1990", periods=3001)
    y = pd.Series(np.tile(Y, 2), days.append(days))[:5000]
    peaks = xqcvx.independent_peaks(y, gap=3, by=np.arange(5000) // 3001)
    table, model = peaks.table, TailSpline(0.99).fit(None, 1000 * peaks.y)
    band = model.return_level(None, 100, events=True)
    assert band.rests_on.startswith(f"{peaks.per_year:.1f} peaks a year: {len(table)} in 13.7 years of record")
    assert_allclose(band.estimate, model.predict_quantiles(None, [1 + np.log(0.99) / peaks.per_year])[0])
    model.save(tmp_path / "model", data=False)
    assert load(tmp_path / "model").return_level(None, 100, events=True).rests_on == band.rests_on
    with pytest.warns(DataWarning, match="counts peaks, and not the observations"):
        model.return_level(None, 100, per_year=365)

    second = xqcvx.fit_each(TailSpline(0.99), None, peaks.y, by=table["series"])[1]
    assert " in 5.47 years of record" in second.return_level(None, 100).rests_on
    with pytest.raises(ValueError, match="per_year is needed, as 200 rows were fitted"):
        TailSpline(0.99).fit(None, peaks.y[:200]).return_level(None, 100)
    with pytest.raises(ValueError, match="peaks of events, and not the maxima"):
        MaximaSpline(0.99).fit(None, peaks.y)
    # Their dates look like no regular series, and are not asked.
    dated = TailSpline(0.99, terms=linear("date")).fit(table, peaks.y)
    assert dated.overall_return_level(100).rests_on == band.rests_on


def test_events_need_one_series_in_order():
    with pytest.raises(ValueError, match="in order of y"):
        TailSpline(0.99).fit(None, np.sort(Y)).return_level(None, 10, per_year=365, events=True)
    model, twice = TailSpline(0.99).fit(None, Y[:3000]), pd.date_range("2000", periods=1500).repeat(2)
    with pytest.raises(ValueError, match="dates repeat"):
        model.overall_return_level(10, per_year=730, dates=twice, events=True)
    with pytest.raises(ValueError, match="ask for over 1"):
        model.return_level(None, 1, per_year=365, events=True)


@pytest.mark.parametrize("kind", [TailSpline, MaximaSpline])
def test_a_return_period_inverts_the_level_and_its_interval(kind):
    x, options = np.linspace(0, 1, 300), {"per_year": 3}
    model = kind(0.99, terms=linear(0)).fit(x, x + Y[:300])
    pairs = (
        (
            lambda period: model.return_level([0.8], period, **options),
            lambda v: model.return_period([0.8], v, **options),
        ),
        (
            lambda period: model.overall_return_level(period, **options),
            lambda v: model.overall_return_period(v, **options),
        ),
    )
    for level, period in pairs:
        value = level(20).estimate
        found = period(value)
        assert_allclose(found.estimate, 20, rtol=1e-4)
        assert_allclose([level(found.lower[0]).upper, level(found.upper[0]).lower], [value, value], rtol=5e-3)


def test_a_ratio_has_the_closed_form_and_the_error_of_a_gumbel_trend():
    x = np.linspace(0, 1, 2000)
    model = MaximaSpline(0.99, terms=linear(0), scale="constant", prior=False)
    model.fit(x, x + np.random.default_rng(1).gumbel(size=2000))
    band, at = model.probability_ratio([1.0, 0.0], [0.0], 2.0), model.parameters([1.0, 0.0])
    chances = stats.genextreme.sf(2.0, -at["index"], at["location"], at["scale"])
    assert_allclose(band.estimate, chances / chances[1])
    assert_allclose([band.lower[1], band.upper[1]], 1)
    # The slope's standard error is root(12 / n), and each end takes half of it, times the hazard there.
    hazard = np.mean(stats.gumbel_r.pdf([1.0, 2.0]) / stats.gumbel_r.sf([1.0, 2.0]))
    assert np.log(band.upper[0] / band.lower[0]) == pytest.approx(3.92 * hazard * np.sqrt(12 / 2000), rel=0.15)


def test_beyond_the_end_of_the_tail_nothing_is_called_impossible():
    x = np.linspace(0, 1, 80)
    y = 3 * x + stats.genextreme.ppf(np.random.default_rng(0).random(80), 0.3)
    model = MaximaSpline(0.99, terms=linear(0), prior=False).fit(x, y)
    with pytest.warns(UndefinedResultWarning, match="not impossible"):
        assert np.isinf(model.return_period([0.0], 30.0).estimate)
    end = model.predict_quantiles([0.0], [1 - 1e-12])[0, 0]
    with pytest.warns(UndefinedResultWarning, match="see their limits"):
        ratio = model.probability_ratio([1.0], [0.0], end + 0.1)
    assert np.isinf(ratio.estimate) and 1 < ratio.lower < np.inf


def test_a_lower_limit_does_not_fall_with_the_period():
    model = MaximaSpline(0.99).fit(None, Y[:900].reshape(30, 30).max(axis=1))
    lower = model.return_level(None, 10.0 ** np.arange(1, 8)).lower
    assert np.diff(lower).min() >= 0 and lower[1] > lower[0]
    with pytest.warns(DataWarning, match="1 block"):
        model.return_level(None, 100, per_year=365)
    with pytest.raises(ValueError, match="must be None and not 100"):
        model.return_level(100, None)


def test_a_ratios_interval_allows_for_a_trend_in_the_scale_alone():
    x, rng = np.linspace(0, 1, 100), np.random.default_rng(0)
    truth = np.divide(*stats.gumbel_r.sf(4.0, 0, np.exp([0.2, 0.6])))
    fits = (MaximaSpline(0.99).fit(x, np.exp(0.8 * x) * rng.gumbel(size=100)) for _ in range(15))
    bands = [model.probability_ratio([0.25], [0.75], 4.0) for model in fits]
    assert sum(band.lower[0] < truth < band.upper[0] for band in bands) >= 13


def test_a_band_continues_outside_the_range_where_only_some_points_use_the_lower_half():
    rng = np.random.default_rng(0)
    x = rng.random(600)
    model = TailSpline(0.99, terms=linear(0)).fit(x, rng.exponential(size=600) * (rng.random(600) < 0.2 + 0.75 * x))
    both, alone = (model.band(at, quantile=0.6, simultaneous=len(at) > 1) for at in ([1.2, 0.45], [1.2]))
    assert_allclose(both.std_error[0], alone.std_error[0], rtol=1e-5)


def forty_years(scale=10.0):
    days = pd.date_range("1980", "2019-12-31")
    return pd.Series(np.random.default_rng(0).exponential(size=len(days)), days) * scale


def test_peaks_of_no_weight_are_peaks_left_out():
    peaks = xqcvx.independent_peaks(forty_years(), gap=3).y
    rate = re.escape(f"{(peaks > 30).sum() / 40:.3g}"[:-1])
    for model in (TailSpline(0.99).fit(None, peaks, peaks > 30), TailSpline(0.99).fit(None, peaks[peaks > 30])):
        with pytest.raises(ValueError, match=f"per_year is needed.*a year has {rate}.*peaks in a year.$"):
            model.return_level(None, 10)


def test_minima_in_a_model_of_the_upper_tail_are_reported_unless_they_were_negated():
    minima = xqcvx.annual_maxima(forty_years(), minima=True).y
    with pytest.warns(DataWarning, match=r"extracted as minima.*below 0\.5"):
        MaximaSpline(0.99).fit(None, minima).return_level(None, 10)
    with warnings.catch_warnings(record=True, action="always") as caught:
        MaximaSpline(0.01).fit(None, minima).return_level(None, 10)
        MaximaSpline(0.99).fit(None, -minima).return_level(None, 10)
    assert not any("extracted as" in str(warning.message) for warning in caught)


def test_stations_that_are_read_at_different_hours_are_not_merged_without_a_word():
    y = forty_years()[:4000]
    later = y.sample(frac=1, random_state=0).set_axis(y.index + pd.Timedelta("1h"))
    for extract in (xqcvx.annual_maxima, lambda y: xqcvx.independent_peaks(y, gap=3)):
        with pytest.warns(DataWarning, match="taken as one series.*name them with by"):
            extract(pd.concat([y, later]))
    labelled = pd.concat({"a": y, "b": later.shift(11, "h")}, names=["station", "date"])
    with pytest.raises(ValueError, match=r"index level 'station'.*365\.2.*730\.5"):
        TailSpline(0.999).fit(None, labelled).return_level(None, 10)


def test_a_short_season_of_extremes_is_reported_for_a_model_with_no_season():
    day = forty_years().index.day_of_year.to_numpy()
    with pytest.warns(DataWarning, match=r"extremes keep to about.*cyclic"):
        TailSpline(0.999).fit(None, forty_years(1 + 4 * np.exp(-(((day - 135) / 15) ** 2)))).return_level(None, 10)
    with warnings.catch_warnings(action="error", category=DataWarning):
        TailSpline(0.999).fit(None, forty_years(2 + np.cos(day / 58.1))).return_level(None, 10)


def test_a_number_of_rows_a_year_that_the_dates_of_events_deny_is_reported():
    peaks = xqcvx.independent_peaks(forty_years(), gap=3).table.set_index("date")["value"]
    model = TailSpline(0.99).fit(None, pd.Series(peaks.to_numpy(), peaks.index))
    with pytest.warns(DataWarning, match=r"per_year is 365.*fall in 4[01] years"):
        model.return_level(None, 10, per_year=365)
    with warnings.catch_warnings(action="error", category=DataWarning):
        model.return_level(None, 10, per_year=len(peaks) / 40)


def test_gathered_levels_say_what_each_rests_on():
    y = np.random.default_rng(0).gumbel(size=70)
    fits = xqcvx.fit_each(MaximaSpline(0.99), None, y, by=np.repeat(["Avon", "Exe"], [30, 40]))
    table = fits.table(lambda model: model.return_level(None, 100))
    assert [words.split(" years")[0] for words in table.iloc[:, -1]] == [
        f"1 maximum a year: {n} in {n}.0" for n in (30, 40)
    ]
