"""Beyond the range of the data, a curve and its error continue along their tangents."""

from collections.abc import Callable

import numpy as np

from xqcvx._types import Array
from xqcvx.basis.design import Design
from xqcvx.inference.linearised import Linearised

_STEP = 1e-6


def _continuation(design: Design, points: Array) -> tuple[Array, Array, Array, Array]:
    """The nearest points in range; which were moved; points just inside those; and how many such steps out they lie."""
    inside = design.clamp(points)
    distance = np.abs(points - inside).max(axis=1)
    outside = np.flatnonzero(distance > 0)
    steps = distance[outside] / _STEP
    return inside, outside, inside[outside] - (points - inside)[outside] / steps[:, None], steps


def continued(design: Design, points: Array, evaluate: Callable[[Array, Array], Array]) -> Array:
    """Values that continue along their tangent outside the range. `evaluate` also gets the row numbers.

    It may give a row of values for each point.
    """
    inside, outside, behind, steps = _continuation(design, points)
    values = evaluate(inside, np.arange(len(points)))
    finite = np.isfinite(values[outside]).all(axis=tuple(range(1, values.ndim)))
    if finite.any():
        outside = outside[finite]
        values[outside] += (steps[finite] * (values[outside] - evaluate(behind[finite], outside)).T).T
    return values


def continued_expansion(design: Design, points: Array, linearise: Callable[[Array, Array], Linearised]) -> Linearised:
    inside, outside, behind, steps = _continuation(design, points)
    edge = linearise(inside, np.arange(len(points)))
    if len(outside):
        inner = linearise(behind, outside)
        with np.errstate(invalid="ignore"):
            edge.estimate[outside] += np.nan_to_num(steps * (edge.estimate[outside] - inner.estimate))
            edge.bias[outside] += steps * (edge.bias[outside] - inner.bias)
            before = edge.std_error[outside]
            # The further columns of a model's other half are zero for points that do not use it.
            width = inner.loadings.shape[1]
            edge.loadings[outside, :width] += steps[:, None] * (edge.loadings[outside, :width] - inner.loadings)
        # Keep the band's lopsidedness as it is at the edge.
        edge.curvature[outside] *= before / np.maximum(edge.std_error[outside], 1e-300)
    return edge
