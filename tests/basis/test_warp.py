import numpy as np
import pytest

from xqcvx.basis.warp import find_warp

SKEWED = {
    "lognormal": lambda rng: np.exp(1.5 * rng.normal(size=2000)),
    "mirrored": lambda rng: 5 - np.exp(1.5 * rng.normal(size=2000)),
    "both tails": lambda rng: rng.standard_cauchy(2000),
    "counts": lambda rng: np.floor(rng.random(2000) ** -1.2),
    "one outlier": lambda rng: np.append(rng.random(1999), 1e6),
}


@pytest.mark.parametrize("name", SKEWED)
def test_a_warp_rises_spreads_the_rows_and_can_be_undone(name):
    values = np.sort(SKEWED[name](np.random.default_rng(0)))
    warp = find_warp(values)
    unit = warp.to_unit(values)
    assert unit[[0, -1]] == pytest.approx([0, 1], abs=1e-9)
    assert (np.diff(unit)[np.diff(values) > 0] > 0).all()
    assert unit[-20] - unit[20] > 0.4
    probes = np.concatenate([values, values[[0, -1]] + np.ptp(values) * np.array([-1, 1])])
    np.testing.assert_allclose(warp.from_unit(warp.to_unit(probes)), probes, rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize("law", ["uniform", "normal", "logistic"])
def test_a_well_spread_covariate_is_left_alone(law):
    assert find_warp(getattr(np.random.default_rng(0), law)(size=2000)) is None


def test_a_warp_ignores_the_unit_and_goes_on_straight():
    values = SKEWED["lognormal"](np.random.default_rng(1))
    warp = find_warp(values)
    np.testing.assert_allclose(find_warp(1e6 * values).to_unit(1e6 * values), warp.to_unit(values), atol=1e-9)
    assert np.diff(warp.to_unit(values.max() * np.array([1.0, 2.0, 3.0])), 2) == pytest.approx(0, abs=1e-9)


def test_a_lumpy_covariate_with_no_far_values_is_left_alone():
    assert find_warp(np.random.default_rng(0).beta(0.9, 0.5, 2000)) is None
