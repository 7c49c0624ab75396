"""Shape constraints on an extrapolated curve, which is not linear in any constrained coefficients."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.interpolate import RegularGridInterpolator
from scipy.optimize import isotonic_regression

from xqcvx._types import Array
from xqcvx.basis.design import Design
from xqcvx.data.arrays import distinct_rows

_GRID_SIZES = {1: 401, 2: 61, 3: 21}
_CURVED = ("convex", "concave")


def shaped_blocks(design: Design) -> list[int]:
    """Monotone terms first: a convex hull taken afterwards keeps them monotone."""
    shaped = [j for j, block in enumerate(design.blocks) if block.shape]
    if len(shaped) > len(_GRID_SIZES) or sum(design.blocks[j].shape in _CURVED for j in shaped) > 1:
        raise ValueError(
            f"An extrapolated curve can take at most {len(_GRID_SIZES)} shapes in terms, and only one that is "
            "convex or concave; drop a shape, or use QuantileSpline."
        )
    return sorted(shaped, key=lambda j: design.blocks[j].shape in _CURVED)


def projected(design: Design, points: Array, evaluate: Callable[[Array], Array]) -> Array:
    """Evaluate on a grid of the shaped covariates, give that surface its shapes, and interpolate it."""
    shaped = shaped_blocks(design)
    if not shaped:
        return evaluate(points)
    axes = [np.linspace(0, 1, _GRID_SIZES[len(shaped)])] * len(shaped)
    grid = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    others = points.copy()
    along = [design.margins_of(j)[0] for j in shaped]
    others[:, along] = 0.0
    settings, setting_of = distinct_rows(others)
    values = np.empty(len(points))
    for number, setting in enumerate(settings):
        nodes = np.tile(setting, (grid[..., 0].size, 1))
        nodes[:, along] = grid.reshape(-1, len(shaped))
        surface = evaluate(nodes).reshape(grid.shape[:-1])
        for axis, j in enumerate(shaped):
            impose = partial(_impose, shape=design.blocks[j].shape, recentre=len(shaped) == 1)
            surface = np.apply_along_axis(impose, axis, surface)
        mine = setting_of == number
        values[mine] = RegularGridInterpolator(axes, surface)(points[mine][:, along])
    return values


def _impose(line: Array, shape: str | None, recentre: bool) -> Array:
    defined, line = np.flatnonzero(np.isfinite(line)), line.copy()
    if len(defined) < 2:
        return line
    values = line[defined]
    if shape not in _CURVED:
        line[defined] = isotonic_regression(values, increasing=shape == "increasing").x
        return line
    steps = np.diff(defined)
    slopes = isotonic_regression(np.diff(values) / steps, weights=steps, increasing=shape == "convex").x
    hull = values[0] + np.append(0.0, np.cumsum(slopes * steps))
    line[defined] = hull + (np.mean(values - hull) if recentre else 0.0)
    return line
