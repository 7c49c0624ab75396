import numpy as np
import pandas as pd
import pytest
from scipy import stats

from xqcvx import TailSpline, WeissmanSpline
from xqcvx.estimators.base import fitted_model
from xqcvx.fitted import diagnostics, findings

pytestmark = pytest.mark.filterwarnings("ignore::xqcvx.exceptions.XqcvxWarning")
N = 3000


def pareto(seed=0):
    rng = np.random.default_rng(seed)
    x = rng.uniform(size=N)
    return x, (2 + x) * rng.uniform(size=N) ** -0.3


@pytest.fixture(scope="module")
def model():
    return TailSpline(0.999).fit(*pareto())


def excesses(model):
    return diagnostics.excesses(fitted_model(model))


def found(model):
    return " ".join(findings.findings(fitted_model(model)))


def test_weissman_excesses_match_the_closed_form():
    x, y = pareto()
    model = WeissmanSpline(0.999, k=60).fit(x, y)
    beyond = excesses(model)
    base = model.predict_ladder(x)[:, -1]
    assert set(beyond.rows) == set(np.flatnonzero(y > base + 1e-6))
    np.testing.assert_allclose(beyond.sizes, np.log(y / base)[beyond.rows] / model.pooled_index_, atol=1e-7)


def test_the_envelope_holds_simulated_order_statistics(model):
    table = diagnostics.qq(excesses(model), 0.9)
    draws = -np.sort(-np.random.default_rng(0).exponential(size=(4000, len(table))), axis=1)
    held = ((draws >= table["lower"].to_numpy()) & (draws <= table["upper"].to_numpy())).mean(axis=0)
    assert np.abs(held - 0.9).max() < 0.025


def test_rates_are_the_counts_in_each_bin(model):
    (x, y), beyond = pareto(), excesses(model)
    table = diagnostics.rates(beyond, 0)
    hits = (y > model.predict_quantiles(x, [beyond.level])[:, 0])[np.argsort(x)]
    np.testing.assert_allclose(table["rate"], [part.mean() for part in np.split(hits, table["rows"].cumsum()[:-1])])
    np.testing.assert_allclose(table["upper"] * table["rows"], stats.binom.ppf(0.975, table["rows"], beyond.tail))


@pytest.mark.parametrize("declared", [True, False])
def test_rows_repeated_four_times_double_the_limits(declared):
    x, y = (np.repeat(values[:1500], 4) for values in pareto())
    beyond = excesses(TailSpline(0.999).fit(x, y, groups=np.arange(6000) // 4 if declared else None))
    table = diagnostics.rates(beyond, 0)
    independent = 2 * 1.96 * np.sqrt(beyond.tail * (1 - beyond.tail) / table["rows"])
    assert np.mean((table["upper"] - table["lower"]) / independent) == pytest.approx(2, rel=0.2)
    assert ("groups" if declared else "blocks") in beyond.dependence


@pytest.mark.slow
def test_return_periods_count_observations_or_years(model):
    plain = diagnostics.return_levels(fitted_model(model))
    yearly = diagnostics.return_levels(fitted_model(model), dates=pd.date_range("2000-01-01", periods=N))
    assert plain.per_year is None
    assert yearly.per_year == pytest.approx(365.2425)
    assert plain.observed.iloc[0].tolist() == pytest.approx([2 * N, pareto()[1].max()])
    # P(y > v) is E[(2 + x)^p] / v^p with p = 1 / 0.3.
    p = 1 / 0.3
    truth = (plain.fitted["period"] * (3 ** (p + 1) - 2 ** (p + 1)) / (p + 1)) ** 0.3
    assert (np.abs(plain.fitted["estimate"] - truth) < 3 * plain.fitted["std_error"]).all()


def test_the_lower_tail_mirrors_the_upper(model):
    x, y = pareto()
    upper, lower = excesses(model), excesses(TailSpline(0.001).fit(x, -y))
    assert lower.level == pytest.approx(1 - upper.level)
    np.testing.assert_allclose(lower.sizes, upper.sizes, atol=1e-5)


@pytest.mark.slow
def test_right_models_seldom_get_a_finding():
    models = [TailSpline(0.999), WeissmanSpline(0.999, normalize=True)]
    assert sum(bool(found(model.fit(*pareto(seed)))) for model in models for seed in range(4)) <= 1


def test_a_bounded_tail_is_found():
    x, _ = pareto()
    y = 2 + x + np.random.default_rng(1).beta(2, 2, N)
    assert "heavy tail is doubtful" in found(WeissmanSpline(0.999).fit(x, y))


def test_a_missed_bump_is_located():
    x, y = pareto()
    text = found(TailSpline(0.999, n_segments=1, degree=1, order=1).fit(x, y + 3 * (np.abs(x - 0.54) < 0.04)))
    assert "uneven along smooth(x): at 0." in text
    assert 0.4 < float(text.split(": at ")[1].split()[0]) < 0.58


def test_a_tail_that_changes_form_is_found():
    rng = np.random.default_rng(0)
    x, y = rng.uniform(size=20_000), rng.exponential(size=20_000)
    assert "too light" in found(TailSpline(0.999, threshold=0.6).fit(x, y * np.where(y > 5, 10, 1)))
    assert "drifts" in found(
        WeissmanSpline(0.999, k=400, lam=10.0, n_segments=3).fit(x[:2000], np.exp(y[:2000] ** 2 / 4))
    )


def test_a_varying_index_is_found_only_where_it_is_assumed_constant():
    rng = np.random.default_rng(0)
    x = rng.uniform(size=10_000)
    y = stats.genpareto.rvs(0.9 * x - 0.3, random_state=rng)
    assert "varies with x" in found(TailSpline(0.999, index="constant").fit(x, y))
    assert "varies with x" not in found(TailSpline(0.999).fit(x, y))


@pytest.mark.parametrize(
    "spoil",
    [lambda y: y[:30], lambda y: np.minimum(y, 6), lambda y: np.maximum(y - 4, 0), np.round, lambda y: -y],
    ids=["few", "capped", "dry", "rounded", "negative"],
)
@pytest.mark.parametrize("model", [TailSpline(0.99), WeissmanSpline(0.99, k=20)], ids=["tail", "weissman"])
def test_awkward_data_can_be_checked(model, spoil):
    x, y = pareto()
    y = spoil(y[:600])
    assert "could not" not in found(model.fit(x[: len(y)], y))


def test_a_failing_check_is_reported(model, monkeypatch):
    def fail(*_):
        raise np.linalg.LinAlgError("Singular matrix")

    monkeypatch.setattr(findings, "rates", fail)
    assert "exceedance rates could not be run: Singular matrix" in found(model)
