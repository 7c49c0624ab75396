"""Whether any curve meets an amendment's constraints, and if none does, which of them conflict.

A solver's own verdict of "infeasible" is not trusted. Instead we ask how far the constraints must be relaxed for some
curve to meet them. That problem always has a solution, however the constraints repeat or touch each other.
"""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from xqcvx._runtime import GLOBAL_STATE
from xqcvx._types import Array
from xqcvx.problems.amendment import MODELS_OWN, Amendment, Cone
from xqcvx.solvers import clarabel
from xqcvx.solvers.projection import FEASIBILITY

_MOST_SUSPECTS = 20


def refuse_infeasible(amendment: Amendment, own: Any, start: Array) -> None:
    """Raise a ValueError if no theta meets both the amendment and own @ theta >= 0. `start` meets the second."""
    own = sparse.csr_array(own)
    whole = amendment.with_own("nonnegative", -own, np.zeros(own.shape[0]))
    numbers = list(range(amendment.n_constraints))
    if not is_infeasible(whole, start):
        return
    for number in numbers[:_MOST_SUSPECTS]:
        if is_infeasible(whole.only(rest := [other for other in numbers if other != number]), start):
            numbers = rest
    named = f"constraint{'s' * (len(numbers) != 1)} {' and '.join(map(str, numbers[:_MOST_SUSPECTS]))} (counted from 0)"
    if not numbers:
        named = "the domains of the atoms (a logarithm, for one, needs a positive argument)"
    if not is_infeasible(amendment.with_rows(amendment.owner != MODELS_OWN).only(numbers), start):
        named += " and the model's own (a shape, or the order of its levels)"
    raise ValueError(
        f"The request is infeasible: no curve of this model meets {named}. Relax or drop a constraint; if it asks for "
        "detail, fit with more segments."
    )


def is_infeasible(amendment: Amendment, start: Array) -> bool:
    """Return True only if that is proved. In any doubt, the solve itself will succeed or report the failure."""
    x = np.pad(start, (0, amendment.width - len(start)))
    if amendment.slack(x).min(initial=0.0) >= 0:
        return False
    # The solver sees the move from the start, in units of the largest violation there.
    left, is_equality = amendment.offsets - amendment.matrix @ x, amendment.is_kind("zero")
    unit = max(1.0, float(np.where(amendment.is_kind("nonnegative"), -left, np.abs(left)).max()))
    shrink = np.where(amendment.is_kind("nonnegative"), 1 / np.maximum(left / unit, 1.0), 1.0)
    matrix, left = sparse.csr_array(sparse.diags_array(shrink) @ amendment.matrix), shrink * left / unit

    cones = [Cone("nonnegative", cone.size) if cone.kind == "zero" else cone for cone in amendment.cones]
    twice = np.flatnonzero(is_equality)
    rows = sparse.vstack([matrix, -matrix[twice]])
    relaxation = np.concatenate([amendment.interior() + is_equality, np.ones(len(twice))])
    relaxed = replace(
        Amendment.empty(amendment.width + 1),
        matrix=sparse.csr_array(sparse.hstack([rows, sparse.csr_array(-relaxation[:, None])])),
        offsets=np.concatenate([left, -left[twice]]),
        cones=(*cones, *[Cone("nonnegative", len(twice))] * (len(twice) > 0)),
    )
    with GLOBAL_STATE:
        import cvxpy as cp

        move = cp.Variable(relaxed.width)
        problem = cp.Problem(cp.Minimize(move[-1]), [move[-1] >= 0, *relaxed.to_cvxpy(move).constraints])
    with suppress(clarabel.NoSolution):
        for outcome in clarabel.outcomes(problem, tightest=1e-10):
            if move.value[-1] <= FEASIBILITY:
                return False
            if outcome.dual_residual < 1e-8 and move.value[-1] - outcome.gap > FEASIBILITY:
                return True
    return False
