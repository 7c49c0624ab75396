"""Slices through a fitted model: one term varies while the others stay at typical values."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from xqcvx._types import Array
from xqcvx.basis.margins import Levels, in_gaps
from xqcvx.data.checks import check_choice, check_count
from xqcvx.data.sample import representative
from xqcvx.fitted import bands
from xqcvx.fitted.bands import BandOptions
from xqcvx.fitted.model import FittedModel
from xqcvx.inference.linearised import Linearised, Target
from xqcvx.models.base import Fit

RESULTS = ("estimate", "lower", "upper")
_AVERAGING_POINTS, _MOST_SURFACE_STEPS = 200, 50


def term_grid(model: FittedModel[Fit], term: int, n_points: int) -> Array:
    """Every level of a factor, or even steps over the range or the cycle: places by the term's margins."""
    margins = model.design.blocks[term].margins
    is_surface = sum(not isinstance(margin, Levels) for margin in margins) == 2
    axes = [margin.grid(min(n_points, _MOST_SURFACE_STEPS) if is_surface else n_points) for margin in margins]
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


def slice_points(model: FittedModel[Fit], margins: Sequence[int], places: Array) -> Array:
    """Typical points, but for these margins and the others that measure the same thing."""
    points, leaders = np.tile(model.support.typical, (len(places), 1)), np.array(model.leaders)
    for j, unit in zip(margins, places.reshape(len(places), len(margins)).T, strict=True):
        for k in np.flatnonzero(leaders == leaders[j]):
            points[:, k] = unit if k == j else model.design.margins[k].to_unit(model.design.margins[j].from_unit(unit))
    return points


def term_band(model: FittedModel[Fit], term: int, n_points: int, target: Target, options: BandOptions) -> Array:
    """The estimate and its two limits on the term's grid."""
    points = slice_points(model, model.design.margins_of(term), term_grid(model, term, n_points))
    found = bands.band(model, points, target, options)
    return np.array([found.estimate, found.lower, found.upper])


def unsupported(model: FittedModel[Fit], pair: tuple[int, int], places: Array, margin: float) -> Array:
    """Which places along two margins lie in an unrecorded part of a cycle, or outside the rows' hull."""
    support, points = model.support, slice_points(model, pair, places)
    outside = in_gaps(places[:, 0], support.gaps[pair[0]]) | in_gaps(places[:, 1], support.gaps[pair[1]])
    leaders = model.leaders
    for hull in support.hulls:
        if {leaders[j] for j in hull} == {leaders[j] for j in pair}:
            outside |= support.outside_hull(hull, points[:, hull], margin)
    return outside


def partial_effects(model: FittedModel[Fit], options: BandOptions, n_points: int) -> dict[str, pd.DataFrame]:
    check_choice(options.method, "method", ("plugin", "bootstrap"))
    n_points = check_count(n_points, "n_points", 2)
    blocks = model.design.blocks if model.schema.has_covariates else ()
    return {block.label: _effect(model, j, options, n_points) for j, block in enumerate(blocks)}


def _effect(model: FittedModel[Fit], term: int, options: BandOptions, n_points: int) -> pd.DataFrame:
    margins, target, grid = model.design.margins_of(term), model.target(), term_grid(model, term, n_points)
    seen, shares = _distribution(model.fit.rows_for("Centring the partial effects").points[:, margins])
    defined = np.isfinite(model.values(slice_points(model, margins, seen), target))
    seen, shares = seen[defined], shares[defined] / max(shares[defined].sum(), 1e-300)

    def with_reference(rows: Array) -> Array:
        return slice_points(model, margins, np.concatenate([grid[rows], seen]))

    def evaluate(fit: Fit) -> Array:
        values = fit.values(with_reference(np.arange(len(grid))), target)
        return values[: len(grid)] - shares @ values[len(grid) :]

    def expand(rows: Array) -> Linearised:
        both, count = model.fit.expansion(with_reference(rows), target), len(rows)
        # The reference's own errors may be undefined where its value is not.
        centred = (a[:count] - shares @ np.nan_to_num(a[count:]) for a in (both.estimate, both.bias, both.loadings))
        estimate, bias, loadings = centred
        return Linearised(estimate, bias, loadings, np.zeros(count))

    values = np.zeros((3, len(grid)))
    if model.design.blocks[term].size:
        found, _ = bands.limits(model, len(grid), expand, evaluate, options)
        model.explain_undefined(found.std_error)
        values = model.response.scale * np.array([found.estimate, found.lower, found.upper])
    table: dict[str, Array] = {}
    for j, unit in zip(margins, grid.T, strict=True):
        covariate = model.schema.covariates[j]
        name = f"{covariate.name} (x)" if covariate.name in (*RESULTS, *table) else covariate.name
        table[name] = covariate.decode(model.design.margins[j].from_unit(unit))
    lower, upper = np.sort(values[1:], axis=0)
    return pd.DataFrame(table | {"estimate": values[0], "lower": lower, "upper": upper})


def _distribution(places: Array) -> tuple[Array, Array]:
    """The distinct places and their shares; along one margin with many, the means of equal slices."""
    if places.shape[1] > 1 or len(np.unique(places)) <= _AVERAGING_POINTS:
        return representative(places, np.ones(len(places)), _AVERAGING_POINTS)
    slices = np.array_split(np.sort(places[:, 0]), _AVERAGING_POINTS)
    values, counts = np.array([[part.mean(), len(part)] for part in slices]).T
    return values[:, None], counts / counts.sum()
