"""Responses that are constant in part, capped or rounded."""

import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

from benchmarks import awkward
from xqcvx import TailSpline, WeissmanSpline, load
from xqcvx.exceptions import ApproximationWarning, DataWarning
from xqcvx.models.tail import excesses

pytestmark = pytest.mark.usefixtures("quiet")
RNG = np.random.default_rng(0)
X, NOISE = RNG.random((3000, 2)), RNG.normal(size=3000)
TRUTH = stats.norm.ppf(0.99)
REGIONS = {
    "one side": lambda X: X[:, 0] < 0.5,
    "the middle": lambda X: np.abs(X[:, 0] - 0.4) < 0.1,
    "both ends": lambda X: np.abs(X[:, 0] - 0.5) > 0.35,
    "a corner": lambda X: (X > 0.4).all(axis=1),
}


@pytest.mark.parametrize(
    ("region", "value"),
    [("one side", 0.0), ("one side", 9.0), ("the middle", -9.0), ("both ends", 1.0), ("a corner", 0.0)],
)
def test_where_y_is_constant_so_is_the_curve(region, value, tmp_path):
    inside = REGIONS[region](X)
    with pytest.warns(DataWarning, match=f"y is constant over about {inside.mean():.0%}"):
        TailSpline(0.99, n_segments=8).fit(X, np.where(inside, value, NOISE)).save(tmp_path / "model")
    model = load(tmp_path / "model")
    band = model.band(X)
    np.testing.assert_allclose(np.array([band.lower, band.upper])[:, inside], value, atol=1e-9)
    assert np.abs(band.estimate[~inside] - TRUTH).mean() < 0.2
    chance = model.exceedance_probability(X[[inside.argmax(), inside.argmin()]], 0.5).estimate
    np.testing.assert_allclose(chance, [value > 0.5, stats.norm.sf(0.5)], atol=0.05)
    assert not any("uneven" in warning for warning in model.summary().warnings)


def test_a_stuck_level_of_a_factor():
    frame = pd.DataFrame({"site": np.resize(list("abcdef"), 3000)})
    y = np.where(frame.site == "c", 0.0, NOISE)
    np.testing.assert_allclose(TailSpline(0.01).fit(frame, y).predict(frame[:6]), -TRUTH * (y[:6] != 0), atol=0.35)
    with pytest.warns(DataWarning, match="One pooled index"):
        WeissmanSpline(0.999).fit(frame, 5 + y)


@pytest.mark.parametrize("seed", range(3))
def test_dry_spells_and_dry_seasons_are_not_constant_regions(seed):
    rng, time = np.random.default_rng(seed), np.linspace(0, 1, 3000)
    spells = np.maximum(signal.lfilter([0.2], [1, -0.98], rng.normal(size=3000)) - 0.8, 0)
    season = rng.gamma(0.8, size=3000) * (rng.random(3000) < 0.002 + 0.15 * (1 + np.cos(2 * np.pi * time)))
    for y in (spells, season):
        assert not any("y is constant" in warning for warning in TailSpline(0.99).fit(time, y).summary().warnings)


@pytest.mark.parametrize("step", [1, 5])
@pytest.mark.parametrize("cap", [85, 100])
def test_rounded_values_under_a_cap(cap, step):
    x = X[:, 0]
    model = TailSpline(0.999).fit(x, np.minimum(step * np.round((75 + 10 * x + 10 * NOISE) / step), cap))
    assert model.band([0.1, 0.9]).upper == pytest.approx(cap)
    assert model.predict([0.1, 0.9]) == pytest.approx(cap)
    assert model.predict_quantiles([0.1], [0.6])[0, 0] == pytest.approx(76 + 10 * stats.norm.ppf(0.6), abs=1.5)


def test_an_index_that_does_not_converge_is_held_and_reported(monkeypatch):
    maximise = excesses.Likelihood.maximise
    monkeypatch.setattr(excesses.Likelihood, "maximise", lambda *arguments: (maximise(*arguments)[0], False))
    with pytest.warns(ApproximationWarning, match="did not converge"):
        model = TailSpline(0.99).fit(X[:, 0], NOISE)
    with pytest.warns(ApproximationWarning, match="other side of the median"):
        curves = model.predict_quantiles([0.3, 0.7], [0.01, 0.99])
    np.testing.assert_allclose(curves, [[-TRUTH, TRUTH]] * 2, atol=0.25)
    assert all(certificate.certified for certificate in model.certificates_.values())


# The later seeds once failed.
@pytest.mark.parametrize("seed", [*range(48), 53, 150, 169, 349, 394, 498])
def test_an_awkward_sample_is_fitted_and_answers_at_every_level(seed):
    assert awkward.fault(seed) is None
