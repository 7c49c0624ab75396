"""Limits that are held on a ladder of tail probabilities, against the running maximum on a fine grid."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from xqcvx.inference.rising import RisingLimits

TAILS = np.geomspace(0.5, 1e-9, 2000)
SHAPES = {
    "one peak": lambda t: -((t - 6) ** 2) / 50,
    "a dip": lambda t: t / 10 + np.exp(-((t - 7) ** 2) / 8),
    "undefined for a while": lambda t: np.where(np.abs(t - 9) < 1, np.nan, t),
}


def held(shape):
    def plain(rows, tails):
        return np.array([shape(-np.log(tails)) + 0 * rows, 9 - np.log(tails) + 0 * rows])

    rows = np.zeros(len(TAILS), dtype=int)
    return plain(rows, TAILS), RisingLimits(plain, 1, 0.1).held(plain(rows, TAILS), rows, TAILS)


@pytest.mark.parametrize("name", SHAPES)
def test_a_limit_is_held_at_the_highest_that_a_milder_level_reached(name):
    plain, found = held(SHAPES[name])
    known = ~np.isnan(plain[0])
    assert np.isnan(found[0, ~known]).all() and (np.diff(found[0, known]) >= 0).all()
    # The rungs are log 2 apart, so the ladder misses a peak by at most its curvature times log(2)^2 / 8.
    assert_allclose(found[0, known], np.maximum.accumulate(plain[0, known]), atol=0.015)


def test_a_limit_that_rises_is_left_exactly_as_it_is():
    plain, found = held(SHAPES["one peak"])
    assert_array_equal(found[1], plain[1])
    assert_array_equal(found[0, np.exp(-5) < TAILS], plain[0, np.exp(-5) < TAILS])


def test_each_rung_is_worked_out_once_for_each_answer():
    asked = []

    def plain(rows, tail):
        asked.extend((row, tail) for row in rows)
        return np.zeros((2, len(rows)))

    ladder = RisingLimits(plain, 3, 0.5)
    for rows, tails in (([0, 1], [0.1, 0.6]), ([0, 2], [0.05, 0.3])):
        ladder.held(np.zeros((2, 2)), np.array(rows), np.array(tails))
    assert sorted(asked) == sorted([*((0, 0.5**j) for j in range(1, 6)), (2, 0.5), (2, 0.25)])
