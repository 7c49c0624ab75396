"""Each of TailSpline's curves as a refit states it, and as the fitted model then answers for it."""

import numpy as np
from scipy.special import logit

from xqcvx._types import Array
from xqcvx.inference.continuation import continued
from xqcvx.inference.linearised import Target
from xqcvx.models.posed import Reading
from xqcvx.models.tail.model import TailFit
from xqcvx.smoothing.quantile_curve import Curve


def curve_of(fit: TailFit, name: str) -> Curve:
    return fit.floor.occurrence if fit.floor and name == "occurrence" else fit.curves.by_name[name]


def reading_of(fit: TailFit, name: str) -> Reading:
    """Return what the spline of this name stands for, given the curves before it."""
    curves, link = fit.curves, fit.curves.link
    if name == "occurrence":
        return Reading("plain")
    if name == "median":
        return (
            Reading("log value", -np.log(abs(link.rate)) - link.rate * link.centre, link.rate)
            if link.rate
            else Reading()
        )

    def varying(points: Array) -> tuple[Array, Array]:
        predictors = curves.predictors(fit.design.rows(points))
        median, spread, _, scales, _ = curves.parameters(predictors)
        if name.startswith("threshold"):
            return median, spread
        factor = 2.0 if name == "spread" else 1.0
        size = spread if name == "spread" else spread * scales[int(name.split()[1]) - curves.members[0].number]
        return np.log(size) - factor * predictors[name], np.full(len(points), factor)

    return Reading("value" if name.startswith("threshold") else "log distance", varying=varying)


def stated(fit: TailFit, name: str, points: Array) -> Array:
    """Return the v of the curve's `Reading` at the points, as its convex problem has it."""
    shift, factor = reading_of(fit, name).at(points)
    return shift + factor * curve_of(fit, name).at(fit.design.rows(points))


def predicted(fit: TailFit, name: str, points: Array) -> Array:
    """Return the same v from the model's answers.

    For a quantile these differ where thresholds cross or are averaged, where a shape or a limit of y is imposed, where
    y is constant, and outside the range of the data.
    """
    curves, (step, _, number) = fit.curves, name.partition(" ")
    if fit.floor and step == "occurrence":
        return logit(fit.floor.chance(points))
    if step in ("spread", "scale"):
        found = curves.parameters(curves.predictors(fit.design.rows(points)))
        return np.log(found.spread * (found.scales[int(number) - curves.members[0].number] if number else 1.0))
    target = Target("quantile", curves.thresholds[int(number)].tail if number else 0.5)
    if floor := fit.floor:
        # The curve is a quantile of the rows that clear the point mass, whose level in y changes from row to row.
        def inside(at: Array, rows: Array) -> Array:
            return fit.evaluate(at, Target("quantile", target.tail * floor.chance(at)))

        values = np.clip(continued(fit.design, points, inside), *fit.bounds)
    else:
        values = fit.values(points, target)
    if step == "median" and (zero := fit.zero_of_product) is not None:
        return np.log(np.maximum(np.sign(curves.link.rate) * (values - zero), 1e-300))
    return values
