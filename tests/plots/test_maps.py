import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

from xqcvx import QuantileSpline, TailSpline, smooth, surface

pytestmark = pytest.mark.usefixtures("quiet")
RNG = np.random.default_rng(0)


def axes():
    return Figure().add_subplot()


def test_a_map_shows_the_quantile_and_is_blank_without_data():
    X = pd.DataFrame(np.sort(RNG.uniform(size=(600, 2)), axis=1), columns=["a", "b"])
    model = QuantileSpline(0.5, terms=surface("a", "b", n_segments=3)).fit(
        X, X.a + 2 * X.b + 0.01 * RNG.normal(size=600)
    )
    filled = model.plot(axes()).collections[0]
    for path, low, high in zip(filled.get_paths(), filled.levels[:-1], filled.levels[1:], strict=False):
        a, b = path.vertices.T
        assert (a < b + 0.1).all()
        assert (np.abs(a + 2 * b - (low + high) / 2) < (high - low) / 2 + 0.35).all()
    assert len(model.plot(axes(), term="b").lines) > 0
    with pytest.raises(ValueError, match="one level"):
        model.plot(axes(), quantiles=[0.5, 0.9])


def test_each_level_has_its_curve():
    X = pd.DataFrame({"a": RNG.uniform(size=400), "g": RNG.choice(["up", "$down"], 400)})
    y = np.where(X.g == "up", X.a, -X.a) + 0.01 * RNG.normal(size=400)
    ax = QuantileSpline(0.5, terms=smooth("a", by="g"), n_segments=4).fit(X, y).plot(axes())
    ax.figure.draw_without_rendering()
    ends = {line.get_label(): pd.Series(line.get_ydata()).dropna().iloc[-1] for line in ax.lines}
    assert ends == pytest.approx({"g = up": 1, "g = $down": -1}, abs=0.05)


def test_a_skewed_covariate_is_drawn_spread_out_with_its_own_values():
    x = np.exp(1.5 * RNG.normal(size=500))
    ax = TailSpline(0.99).fit(x, np.log(x) + RNG.normal(size=500)).plot(axes())
    ax.figure.draw_without_rendering()
    across = ax.transAxes.inverted().transform(ax.transData.transform([[np.median(x), 0]]))[0, 0]
    assert 0.25 < across < 0.75
    assert [float(label.get_text().replace(",", "")) for label in ax.get_xticklabels()] == pytest.approx(
        ax.get_xticks()
    )


def test_rows_of_a_product_are_drawn_by_their_ratio_to_the_curve():
    rng = np.random.default_rng(1)
    X = pd.DataFrame(rng.uniform(size=(500, 2)), columns=["a", "b"])
    y = np.exp(X.a + 4 * X.b) * rng.gamma(3, size=500)
    model = TailSpline(0.99, terms=smooth("a") + smooth("b"), transform="log", n_segments=4).fit(X, y)
    drawn = np.concatenate([line.get_ydata() for line in model.plot(axes()).lines if line.get_linestyle() == "None"])
    expected = y / model.predict(X) * model.predict(X.assign(b=X.b.median()))
    assert len(drawn) == 500
    np.testing.assert_allclose(np.sort(drawn)[:450], np.sort(expected)[:450], rtol=1e-6)
