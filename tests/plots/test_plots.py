import io

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import dates, pyplot
from matplotlib.figure import Figure
from matplotlib.text import Text

from xqcvx import QuantileSpline, TailSpline, WeissmanSpline, cross_check, cyclic, factor, linear

pytestmark = [
    pytest.mark.filterwarnings("error::UserWarning"),
    pytest.mark.filterwarnings("ignore::xqcvx.exceptions.XqcvxWarning"),
]
NOT_MATHS = r"$\nonsense{$ in US$"


def axes():
    return Figure(layout="constrained").add_subplot()


def words(figure):
    figure.savefig(io.BytesIO(), format="png", dpi=30)
    return " ".join(" ".join(text.get_text().split()) for text in figure.findobj(Text))


def heavy(n=800, index=0.3):
    rng = np.random.default_rng(0)
    x = rng.uniform(size=n)
    return x, (2 + x) * rng.uniform(size=n) ** -index


@pytest.fixture(scope="module")
def additive():
    rng = np.random.default_rng(0)
    days = pd.date_range("2001-01-01", "2006-12-31")
    X = pd.DataFrame({"day": days[(days.month >= 4) & (days.month <= 9)]})
    X[NOT_MATHS] = rng.choice(["$a^$", "_b"], len(X))
    y = pd.Series(rng.gumbel(size=len(X)) + (X[NOT_MATHS] == "_b"), name=NOT_MATHS + " y")
    return TailSpline(0.995, terms=cyclic("day", "year") + linear("day") + factor(NOT_MATHS), n_segments=8).fit(X, y)


@pytest.mark.parametrize("level", [0.95, 0.05])
def test_the_figure_holds_the_models_numbers(level):
    x, y = heavy()
    y = y if level > 0.5 else -y
    model = TailSpline(level).fit(x, y)
    ax = model.plot(axes(), confidence=0.8)
    grid, curve = ax.lines[0].get_data()
    band = model.band(grid, 0.8)
    np.testing.assert_allclose(curve, band.estimate)
    outline = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert (outline.min(), outline.max()) == pytest.approx((band.lower.min(), band.upper.max()))
    count = np.sum(np.abs(y) > np.abs(model.predict(x)))
    assert f"{count} {'above' if level > 0.5 else 'below'} the {level} curve" in words(ax.figure)


def test_an_outlier_does_not_squash_the_picture_and_is_reported():
    x, y = heavy()
    y[0] = 1e6
    ax = QuantileSpline(0.95).fit(x, y).plot(axes())
    top = ax.get_ylim()[1]
    assert top < 30
    assert f"{np.sum(y > top)} rows lie above the axes (to 1e+06)" in words(ax.figure)


def test_tiny_units_are_readable_from_the_ticks_alone():
    x, y = heavy()
    ax = QuantileSpline(0.95).fit(x, y * 1e-9).plot(axes())
    ticks = [float(tick.get_text().replace("\N{MINUS SIGN}", "-")) for tick in ax.get_yticklabels()]
    np.testing.assert_allclose(ticks, ax.get_yticks(), rtol=1e-9)


def test_many_rows_are_thinned_but_no_extreme_is_lost():
    x, y = heavy(120_000, 0.05)
    ax = QuantileSpline(0.999, lam=1.0, n_segments=4).fit(x, y).plot(axes())
    drawn = np.concatenate([line.get_ydata() for line in ax.lines[1:]])
    assert len(drawn) < 0.8 * len(y)
    extremes = np.sort(y[y < ax.get_ylim()[1]])[-50:]
    assert np.abs(drawn[:, None] - extremes).min(axis=0).max() < 1e-9


def test_an_undefined_stretch_is_a_gap_with_a_note():
    x, y = heavy()
    model = WeissmanSpline(0.999, k=30).fit(x, y - 14 * x)
    ax = model.plot(axes())
    assert f"undefined on {np.isnan(ax.lines[0].get_ydata()).mean():.0%}" in words(ax.figure)
    text = words(model.plot_diagnostics(figure=Figure()))
    assert "k = 30" in text
    assert "needs the tail at every observed x" in text


def test_names_dates_and_levels_reach_the_axes(additive):
    season, trend, levels = additive.plot_partial_effects(figure=Figure()).axes
    assert NOT_MATHS + " y" in words(season.figure)
    assert [tick.get_text() for tick in levels.get_xticklabels()] == ["$a^$", "_b"]
    assert [dates.num2date(end).year for end in trend.lines[1].get_xdata()[[0, -1]]] == [2001, 2006]
    drawn = season.lines[1].get_xdata()
    assert 88 < drawn.min() < 95 and 268 < drawn.max() < 275  # April to September only
    effects = additive.partial_effects()[f"factor({NOT_MATHS})"]
    np.testing.assert_allclose(levels.lines[1].get_ydata(), effects["estimate"])


def test_a_slice_says_what_it_holds_fixed(additive):
    assert "At day (time of year) = " in words(additive.plot(axes(), term=NOT_MATHS).figure)
    with pytest.raises(ValueError, match=r"cyclic\(day\)"):
        additive.plot(axes(), term="absent")


def test_diagnostics_have_a_rate_panel_for_each_term(additive):
    figure = additive.plot_diagnostics(figure=Figure())
    assert len(figure.axes) == 6
    assert "183.0 observations a year" in words(figure)


def test_tuning_plots_mark_the_choice_and_change_no_setting():
    pyplot.close(pyplot.figure())  # lets pyplot settle its backend
    before = dict(matplotlib.rcParams)
    model = QuantileSpline(0.9, n_segments=10).fit(*heavy())
    ax, check = model.plot_smoothing_path(), cross_check(model)
    assert ax.lines[1].get_xdata()[0] == model.lam_
    figure = check.plot()
    np.testing.assert_allclose(figure.axes[1].lines[0].get_ydata(), check.history["excess_objective"])
    assert "approximation" in words(figure)
    pyplot.close("all")
    assert dict(matplotlib.rcParams) == before
    with pytest.raises(ValueError, match="No lambda was searched"):
        model.set_params(lam=1.0).fit(*heavy()).plot_smoothing_path(axes())
