"""Curves from Appendix A's iteration, judged against the exact ones."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from xqcvx._messages import Note
from xqcvx._types import Array
from xqcvx.data.response import Response
from xqcvx.data.sample import Sample
from xqcvx.exceptions import ApproximationWarning
from xqcvx.problems.certificate import GAP_TOLERANCE, Certificate
from xqcvx.problems.quantile import on_curve_tolerance
from xqcvx.smoothing.quantile_curve import QuantileCurve, quantile_problem
from xqcvx.solvers.irls import IRLS, iterate

_NOTABLE_EXCESS = 1e-3


def irls_settings(solver: object) -> IRLS | None:
    """The settings that a `solver` argument names, or None for an exact route."""
    if isinstance(solver, IRLS):
        return solver
    if solver not in ("auto", "clarabel", "irls", "nychka"):
        raise ValueError(f"solver must be 'auto', 'clarabel', 'irls', 'nychka' or an IRLS object, not {solver!r}.")
    return {"irls": IRLS(), "nychka": IRLS.nychka()}.get(str(solver))


def irls_history(sample: Sample, curve: QuantileCurve, settings: IRLS, response: Response) -> Array:
    if sample.design.is_l1.any() or len(sample.design.shape_constraints):
        raise ValueError("Appendix A's iteration covers neither penalty='l1' nor shapes; use solver='auto'.")
    return iterate(quantile_problem(sample, curve.level, curve.lams), settings, response.scale, response.mean_weight)


def approximate(sample: Sample, exact: QuantileCurve, settings: IRLS, response: Response) -> QuantileCurve:
    """The iteration's curve, with its gap to the exact fit's dual bound."""
    theta = irls_history(sample, exact, settings, response)[-1]
    problem, best = quantile_problem(sample, exact.level, exact.lams), exact.certificate
    objective, residuals = problem.objective(theta), problem.residuals(theta)
    gap, tolerance = objective - best.objective + best.duality_gap, on_curve_tolerance(residuals)
    above, below = int(np.sum(residuals > tolerance)), int(np.sum(residuals < -tolerance))
    certified = bool(gap <= GAP_TOLERANCE * objective)
    certificate = Certificate(objective, gap, certified, above, len(sample) - above - below, below, "irls")
    return replace(exact, theta=theta, certificate=certificate)


def approximation_notes(curves: Sequence[QuantileCurve]) -> Iterator[Note]:
    worst = max((c.certificate.relative_gap for c in curves if c.certificate.solver == "irls"), default=0.0)
    if worst > _NOTABLE_EXCESS:
        yield Note(
            ApproximationWarning,
            f"The reweighted least squares stopped short: {worst:.1%} of its objective is excess over the "
            "minimum. xqcvx.cross_check shows the difference; solver='auto' is exact.",
        )
