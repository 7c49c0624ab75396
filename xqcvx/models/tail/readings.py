"""Each of TailSpline's curves as a refit states it, and as the fitted model then answers for it."""

import numpy as np
from scipy.special import logit

from xqcvx._types import Array
from xqcvx.data.arrays import distinct_rows
from xqcvx.inference.continuation import continued
from xqcvx.inference.linearised import Target
from xqcvx.inference.shapes import shaped_blocks
from xqcvx.models.posed import Reading
from xqcvx.models.tail.model import TailFit
from xqcvx.smoothing.quantile_curve import Curve

_DIFFERENCES = {"increasing": (1, 1), "decreasing": (1, -1), "convex": (2, 1), "concave": (2, -1)}  # order and sign
_NODES, _MOST_LINES = 201, 100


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


def shape_rows(fit: TailFit, name: str, points: Array) -> tuple[Array, Array]:
    """Return C and d for which C @ theta >= d gives a threshold the terms' shapes, along lines through the points."""
    design, reading = curve_of(fit, name).design, reading_of(fit, name)
    rows, bounds = [np.zeros((0, design.size))], [np.zeros(0)]
    for j in shaped_blocks(fit.design):
        (order, sign), along = _DIFFERENCES[str(fit.design.blocks[j].shape)], fit.design.margins_of(j)[0]
        others = fit.design.clamp(points) * (np.arange(points.shape[1]) != along)
        for setting in distinct_rows(others)[0][:_MOST_LINES]:
            line = np.tile(setting, (_NODES, 1))
            line[:, along] = np.linspace(0, 1, _NODES)
            (shift, factor), unit = reading.at(line), sign * (_NODES / 10) ** order
            rows.append(unit * np.diff(factor[:, None] * (design.rows(line) @ design.transform), order, axis=0))
            bounds.append(-unit * np.diff(shift, order))
    return np.vstack(rows), np.concatenate(bounds)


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
