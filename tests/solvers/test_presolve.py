"""The form in which a user's constraints reach a solver has the same solutions, and no equality twice."""

import numpy as np
from numpy.testing import assert_allclose

from xqcvx.problems.amendment import Amendment
from xqcvx.solvers.presolve import presolved


def test_repeated_equalities_become_independent_ones_with_the_same_solutions():
    rng = np.random.default_rng(0)
    rows, solution = rng.normal(size=(40, 3)) @ rng.normal(size=(3, 7)), rng.normal(size=7)
    found = presolved(Amendment.empty(7).with_own("zero", rows, rows @ solution))
    matrix = found.matrix.toarray()
    assert_allclose(matrix @ matrix.T, np.eye(3), atol=1e-12)
    assert_allclose(matrix @ solution, found.offsets, atol=1e-12)
    assert_allclose(rows @ matrix.T @ matrix, rows, atol=1e-12)
