"""Damped Newton steps for smooth problems, and certified solutions of them."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import linalg

from xqcvx._messages import CONSTANT_INDEX, THRESHOLD
from xqcvx._runtime import GLOBAL_STATE
from xqcvx._types import Array
from xqcvx.exceptions import SolverError
from xqcvx.problems.certificate import Solution
from xqcvx.problems.smooth import SmoothProblem
from xqcvx.solvers import clarabel

NAME = "newton"


def solve_positive(matrix: Array, right: Array) -> Array:
    """Solve with a positive semi-definite matrix whose diagonal may span many orders of magnitude."""
    if len(matrix) == 0:
        return right
    _, solution, failed = linalg.lapack.dposv(matrix, right)
    if not failed:
        return solution
    scale = 1 / np.sqrt(np.maximum(np.diag(matrix), 1e-300))
    return (scale[:, None] * linalg.pinvh(matrix * np.outer(scale, scale)) * scale) @ right


def minimise(
    objective: Callable[[Array], float],
    derivatives: Callable[[Array], tuple[Array, Array]],
    theta: Array,
    tolerance: float = 1e-9,
    most_steps: int = 300,
) -> tuple[Array, bool]:
    """Descend from a point where the objective is finite, until a step promises less than `tolerance`.

    `derivatives` gives the gradient and a positive definite Hessian. Also returns whether that point came.
    """
    value = objective(theta)
    for _ in range(most_steps):
        gradient, hessian = derivatives(theta)
        step = -solve_positive(hessian, gradient)
        promised = -gradient @ step
        for _ in range(60):
            trial = objective(theta + step)
            if trial <= value + 1e-13 * abs(value):
                theta, value = theta + step, trial
                break
            step = step / 2
        if promised < tolerance + 1e-13 * abs(value):
            return theta, True
    return theta, False


def solve_smooth(problem: SmoothProblem, start: Array, solver: str = "auto") -> Solution:
    """The objective must be finite at `start`."""
    fallback = None
    if solver != clarabel.NAME:
        theta = minimise(problem.objective, problem.derivatives, start, 1e-12)[0]
        certificate = problem.certify(theta, NAME)
        if certificate.certified:
            return Solution(theta, certificate)
        fallback = f"{NAME} stopped at a duality gap of {certificate.duality_gap:.1e}"

    with GLOBAL_STATE:
        stated, variable = problem.to_cvxpy()
    status = clarabel.run(stated).status
    theta = np.asarray(variable.value, dtype=float)
    # An exponential-cone solve is good to about the root of its gap in theta, too coarse to certify itself.
    if np.isfinite(problem.objective(theta)):
        theta = minimise(problem.objective, problem.derivatives, theta, 1e-12)[0]
    certificate = replace(problem.certify(theta, clarabel.NAME), fallback=fallback)
    if not certificate.certified:
        raise SolverError(
            f"A smooth curve of the fit could not be certified (Clarabel's status {status}, duality gap "
            f"{certificate.duality_gap:.1e}); try a lower " + THRESHOLD + " or " + CONSTANT_INDEX + "."
        )
    return Solution(theta, certificate)
