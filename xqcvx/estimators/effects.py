"""Slices through a fitted model: one term varies while the others stay at typical values."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from xqcvx._types import Array
from xqcvx.inference.linearised import Fit, Linearised
from xqcvx.smoothing.sample import Sample

if TYPE_CHECKING:
    from xqcvx.estimators.base import BandOptions, SplineEstimator

_AVERAGING_POINTS = 200


def typical_point(sample: Sample) -> Array:
    """The median of each term's covariate, or its most common level."""
    return np.array(
        [
            np.median(column) if block.levels is None else np.bincount(column.astype(int), sample.weights).argmax()
            for block, column in zip(sample.design.blocks, sample.points.T, strict=True)
        ],
        dtype=float,
    )


def term_grid(sample: Sample, term: int, n_points: int) -> Array:
    """Every level of a factor, or even steps over the range or the cycle."""
    block = sample.design.blocks[term]
    return np.linspace(0.0, 1.0, n_points) if block.levels is None else np.arange(block.size, dtype=float)


def slice_points(sample: Sample, term: int, unit: Array) -> Array:
    points = np.tile(typical_point(sample), (len(unit), 1))
    points[:, term] = unit
    return points


def partial_effects(model: "SplineEstimator", options: "BandOptions", n_points: int) -> dict[str, pd.DataFrame]:
    blocks = model._fitted.fit.sample.design.blocks
    return {block.label: _effect(model, j, options, n_points) for j, block in enumerate(blocks)}


def _effect(model: "SplineEstimator", term: int, options: "BandOptions", n_points: int) -> pd.DataFrame:
    state, target = model._fitted, model._target()
    sample, covariate = state.fit.sample, state.schema.covariates[term]
    grid, (seen, shares) = term_grid(sample, term, n_points), _distribution(sample.points[:, term])
    defined = np.isfinite(model._values(slice_points(sample, term, seen), target))
    seen, shares = seen[defined], shares[defined] / max(shares[defined].sum(), 1e-300)

    def with_reference(rows: Array) -> Array:
        return slice_points(sample, term, np.concatenate([grid[rows], seen]))

    def evaluate(fit: Fit) -> Array:
        values = model._evaluate(fit, with_reference(np.arange(len(grid))), target)
        return values[: len(grid)] - shares @ values[len(grid) :]

    def linearise(rows: Array) -> Linearised:
        both, count = model._linearise(with_reference(rows), target), len(rows)
        # The reference's own errors may be undefined where its value is not.
        centred = (a[:count] - shares @ np.nan_to_num(a[count:]) for a in (both.estimate, both.bias, both.loadings))
        estimate, bias, loadings = centred
        return Linearised(estimate, bias, loadings, np.zeros(count))

    limits, _ = model._limits(len(grid), linearise, evaluate, options)
    model._explain_undefined(limits.std_error)
    lower, upper = np.sort(state.units.scale * np.array([limits.lower, limits.upper]), axis=0)
    values = covariate.decode(sample.design.blocks[term].from_unit(grid))
    name = covariate.name if covariate.name not in ("estimate", "lower", "upper") else f"{covariate.name} (x)"
    return pd.DataFrame({name: values, "estimate": state.units.scale * limits.estimate, "lower": lower, "upper": upper})


def _distribution(column: Array) -> tuple[Array, Array]:
    """The distinct values and their shares, or the means of equal slices if there are many."""
    values, counts = np.unique(column, return_counts=True)
    if len(values) > _AVERAGING_POINTS:
        slices = np.array_split(np.sort(column), _AVERAGING_POINTS)
        values, counts = np.array([[part.mean(), len(part)] for part in slices]).T
    return values, counts / counts.sum()
