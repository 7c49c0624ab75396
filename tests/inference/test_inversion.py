"""The level over all x, by either search, against a mixture whose distribution is known."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from xqcvx.inference import inversion

POINTS, SHARES = np.array([[0.0], [1.0], [4.0]]), np.array([0.7, 0.29, 0.01])


def shifted(distribution):
    return SimpleNamespace(evaluate=lambda points, target: points[:, 0] + distribution.isf(target.tail))


@pytest.mark.parametrize("search", [inversion._by_tangents, inversion._by_bracketing])
@pytest.mark.parametrize("distribution", [stats.norm(), stats.pareto(2), stats.expon()], ids=lambda d: d.dist.name)
@pytest.mark.parametrize("tail", [0.2, 1e-3, 1e-9])
def test_the_mixture_passes_the_value_with_the_given_probability(search, distribution, tail):
    value, _ = search(shifted(distribution), POINTS, SHARES, tail)
    assert SHARES @ distribution.sf(value - POINTS[:, 0]) == pytest.approx(tail, rel=1e-6)


def test_quantiles_that_jump_fall_back_on_the_slower_search():
    counts = stats.poisson(3)
    value, _ = inversion.overall_value(shifted(counts), POINTS, SHARES, 0.01)
    below, above = (SHARES @ counts.sf(value + step - POINTS[:, 0]) for step in (-1e-6, 1e-6))
    assert below >= 0.01 >= above
