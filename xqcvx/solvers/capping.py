"""Exact solutions when some rows outweigh the others, or the penalty, by more than a solver can resolve.

Capping the slopes of a row's loss can only lower the objective, and leaves it unchanged wherever that
row is on the curve. So a minimiser of the capped problem that passes through the capped rows also
minimises the original. Heavy rows that cannot all be met are first solved alone. Subtracting their
multipliers from their slopes changes the objective by a constant, and makes the side that each takes free.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from xqcvx._types import Array
from xqcvx.exceptions import SolverError
from xqcvx.problems.certificate import Solution
from xqcvx.problems.quantile import Dual, QuantileProblem
from xqcvx.solvers.conditioning import polish_dual

CertifiedSolver = Callable[[QuantileProblem], tuple[Solution, Dual]]

_CAPS = 10.0 * 100.0 ** np.arange(6)  # in multiples of the total weight that must be resolved
_TIER = 1e6  # the range of heavy weights that are solved together
_EPSILON = float(np.finfo(float).eps)


@dataclass(frozen=True)
class _Slopes:
    """The cost of a unit residual above the curve and below it, and of a unit margin in each constraint."""

    above: Array
    below: Array
    constraints: Array


def solve_capped(problem: QuantileProblem, light: float, solver: CertifiedSolver) -> Solution:
    """The minimiser, certified on the scale of the total weight `light`."""
    slopes = _Slopes(*problem.slopes(), np.zeros(len(problem.constraints)))
    reason = "the weights span too wide a range for the lightest rows to be resolved"

    def try_caps(slopes: _Slopes, caps: Array) -> Solution | None:
        nonlocal reason
        for cap in caps * light:
            try:
                if solution := _try_cap(problem, slopes, light, cap, solver):
                    return solution
            except SolverError as error:
                reason = f"with the heaviest rows capped, {error}"
                break
        return None

    if solution := try_caps(slopes, _CAPS[:1]):
        return solution
    # A constraint's price becomes an l1 row, which has no room for a bound other than zero.
    reduced = slopes if np.any(problem.bounds) else _reduced_slopes(problem, slopes, _CAPS[0] * light, solver)
    if solution := try_caps(reduced, _CAPS[1:] if reduced is slopes else _CAPS):
        return solution
    raise SolverError(reason)


def _try_cap(
    problem: QuantileProblem, slopes: _Slopes, light: float, cap: float, solver: CertifiedSolver
) -> Solution | None:
    """The original problem's solution, if the cap turns out not to bind."""
    unit, priced = light / len(problem), slopes.constraints > 0
    # A feasible margin is its own absolute value, so its cost is one more l1 row.
    margins = (np.minimum(slopes.constraints, cap)[:, None] * problem.constraints)[priced]
    with np.errstate(over="ignore"):
        ridge, lasso = problem.ridge / unit, np.vstack([problem.lasso, margins]) / unit
    if max(ridge.max(), np.abs(lasso).max(initial=0.0)) > 1e100:
        return None
    capped = _with_slopes(problem, np.minimum(slopes.above, cap) / unit, np.minimum(slopes.below, cap) / unit)
    solution = solver(replace(capped, ridge=ridge, lasso=lasso))[0]

    theta, residuals = solution.theta, problem.residuals(solution.theta)
    rounding = 1e-9 + 16 * _EPSILON * np.abs(theta).max()
    binding = np.where(residuals > 0, slopes.above, slopes.below) > cap
    missed = np.concatenate([residuals[binding], problem.constraints[slopes.constraints > cap] @ theta])
    if np.abs(missed).max(initial=0.0) > rounding:
        return None
    # A vast weight times the rounding error in its residual would otherwise be the whole objective.
    met = (np.maximum(slopes.above, slopes.below) > cap) & (np.abs(residuals) <= rounding)
    objective = problem.loss(np.where(met, 0.0, residuals)) + problem.penalty(theta)
    gap = min(solution.certificate.duality_gap * unit, objective)
    return Solution(theta, replace(solution.certificate, objective=objective, duality_gap=gap))


def _reduced_slopes(problem: QuantileProblem, slopes: _Slopes, cap: float, solver: CertifiedSolver) -> _Slopes:
    """Subtract the multipliers that the rows heavier than `cap` have among themselves, a tier at a time."""
    waiting = problem.weights > cap
    while waiting.any():
        top = problem.weights[waiting].max()
        heavy = problem.weights > max(top / _TIER, cap)
        slopes = _reduce_tier(problem, slopes, np.flatnonzero(heavy), top, solver)
        waiting &= ~heavy
    return slopes


def _reduce_tier(
    problem: QuantileProblem, slopes: _Slopes, index: Array, top: float, solver: CertifiedSolver
) -> _Slopes:
    # Heavier tiers take part with what is left of their slopes, capped so as not to swamp this one.
    above, below, margins = (
        np.minimum(values, 1e3 * top) for values in (slopes.above[index], slopes.below[index], slopes.constraints)
    )
    priced = margins > 0
    tier = _with_slopes(problem.take(index), above / top, below / top)
    tier = replace(tier, ridge=0 * problem.ridge, lasso=(margins[:, None] / top * problem.constraints)[priced])
    solution, found = solver(tier)
    residuals, theta = tier.residuals(solution.theta), solution.theta
    if tier.loss(np.where(np.abs(residuals) > 1e-9, residuals, 0.0)) + tier.penalty(theta) == 0:
        return slopes

    # Complementary slackness must hold exactly: even rounding error in a vast slope outweighs the light rows.
    for tolerance in (1e-6, 1e-3):
        over, under, active = residuals > tolerance, residuals < -tolerance, problem.constraints @ theta <= tolerance
        data = np.where(over, tier.slopes()[0], np.where(under, -tier.slopes()[1], found.data))
        signs = np.where(active[priced], found.lasso, -1.0)
        dual = polish_dual(tier, theta, Dual(data, signs, found.constraints * active))
        if np.abs(tier.dual_residual(theta, dual)).max() <= 64 * _EPSILON * max(np.abs(dual.data).sum(), 1.0):
            break
    else:
        raise SolverError("the heaviest rows conflict, and their multipliers could not be balanced")

    change = np.where(over, above, np.where(under, -below, np.clip(top * dual.data, -below, above)))
    reduced = _Slopes(slopes.above.copy(), slopes.below.copy(), slopes.constraints + top * dual.constraints)
    reduced.above[index] -= change
    reduced.below[index] += change
    reduced.constraints[priced] += margins[priced] * dual.lasso
    return reduced


def _with_slopes(problem: QuantileProblem, above: Array, below: Array) -> QuantileProblem:
    weights = np.maximum(above + below, 1e-100)  # the interior point divides by them
    return replace(problem, weights=weights, level=np.minimum(above / weights, 1.0))
