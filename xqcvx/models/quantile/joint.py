"""Curves at one level or several as one problem, in which they may not cross, perhaps with a user's amendment."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from xqcvx._types import Array
from xqcvx.basis.design import MAX_COEFFICIENTS, Design
from xqcvx.data.sample import Sample
from xqcvx.models.posed import Amended
from xqcvx.problems.amendment import Amendment
from xqcvx.problems.quantile import QuantileProblem, joint_problem, on_curve_tolerance
from xqcvx.smoothing.quantile_curve import QuantileCurve, quantile_problem
from xqcvx.solvers.amended import solve_amended


def check_joint_size(design: Design, n_levels: int) -> None:
    if n_levels * design.size > MAX_COEFFICIENTS:
        raise ValueError(
            f"A joint fit of {n_levels} levels passes the limit of {MAX_COEFFICIENTS:,} coefficients; "
            "use fewer quantiles or segments."
        )


def ordered_problem(sample: Sample, curves: Sequence[QuantileCurve]) -> tuple[QuantileProblem, Array]:
    """At the curves' rising levels and their lambdas, and the curves themselves as its theta."""
    problems, design = [quantile_problem(sample, curve.level, curve.lams) for curve in curves], sample.design
    if len(problems) == 1:
        return problems[0], curves[0].theta
    bounds = [block.lower_bounds() @ design.transform[design.span(j)] for j, block in enumerate(design.blocks)]
    problem, theta = joint_problem(problems, bounds), np.concatenate([curve.theta for curve in curves])
    return problem, np.pad(theta, (0, len(problem.ridge) - len(theta)))


def solve_ordered(
    sample: Sample, curves: Sequence[QuantileCurve], amendment: Amendment, solver: str
) -> tuple[tuple[QuantileCurve, ...], Amended]:
    """Each curve carries the whole problem's certificate, with its own counts of rows."""
    problem, start = ordered_problem(sample, curves)
    (solution,), x = solve_amended([problem], amendment, solver, [start], None)
    found = []
    for curve, theta in zip(
        curves, np.split(solution.theta[: sum(len(c.theta) for c in curves)], len(curves)), strict=True
    ):
        r = sample.response - sample.columns @ theta
        above, below = (int(np.count_nonzero(side > on_curve_tolerance(r))) for side in (r, -r))
        certificate = replace(solution.certificate, n_above=above, n_on=len(r) - above - below, n_below=below)
        found.append(replace(curve, theta=theta, certificate=certificate))
    return tuple(found), Amended.at(amendment, x)
