import dataclasses

import numpy as np
import pytest

from xqcvx import cyclic, factor, linear, smooth


def test_terms_add_up_in_order_and_print_as_written():
    terms = smooth("a", lam=2.0) + cyclic("hour", period=24) + (linear(2) + factor("wind"))
    assert repr(terms) == "smooth('a', lam=2.0) + cyclic('hour', period=24) + linear(2) + factor('wind')"


def test_terms_are_immutable_values():
    knots = np.array([1.0, 2.0])
    term = smooth("a", knots=knots)
    knots[0] = 0
    assert {term} == {smooth("a", knots=[1, 2])}
    with pytest.raises(dataclasses.FrozenInstanceError):
        term.lam = 1


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("n_segments", 0),
        ("n_segments", 2.5),
        ("degree", -1),
        ("order", 0),
        ("penalty", "l0"),
        ("shape", "wavy"),
        ("lam", -1),
        ("lam", np.nan),
        ("knots", "even"),
        ("knots", [0, np.inf]),
    ],
)
def test_bad_setting_is_named(name, value):
    with pytest.raises(ValueError, match=f"^{name} must"):
        smooth("a", **{name: value})


@pytest.mark.parametrize("period", [0, -1, np.inf, "month", None])
def test_bad_period_is_named(period):
    with pytest.raises(ValueError, match=r"^period must"):
        cyclic("a", period)
