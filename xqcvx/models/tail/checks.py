"""What a fresh TailSpline fit has to tell its user."""

from collections.abc import Iterator

import numpy as np

from xqcvx._messages import QUANTILE_SPLINE, Note
from xqcvx.basis.margins import Levels
from xqcvx.data.response import Response
from xqcvx.data.sample import Sample
from xqcvx.exceptions import ApproximationWarning, DataWarning, SparseTailWarning
from xqcvx.inference import shapes
from xqcvx.models.base import refuse_dominated
from xqcvx.models.tail.model import TailFit

_FEW_EXCESSES = 50
_FEW_VALUES = 15


def refuse_unfit(sample: Sample) -> None:
    shapes.shaped_blocks(sample.design)
    refuse_dominated(sample)
    if np.ptp(sample.response) == 0:
        raise ValueError("y is constant, so it has no tail to fit; check that it is the right column.")


def fit_notes(fit: TailFit, response: Response) -> Iterator[Note]:
    sample, beyond, weights = fit.sample, fit.exceedances(0), fit.curves.weights
    for value in sorted({region.value for region in fit.regions}):
        rows = sum(region.n_rows for region in fit.regions if region.value == value)
        yield Note(
            DataWarning,
            f"y is constant over about {rows / len(sample):.0%} of the data, at {response.to_user(value):.6g}. There "
            f"every quantile is that value, and the tail comes from the other rows. If those {rows:,} rows are a "
            "stuck instrument or a code for missing data, drop them.",
        )
    if fit.curves.convergence_warning:
        yield Note(ApproximationWarning, fit.curves.convergence_warning)
    if beyond.sum() < _FEW_EXCESSES:
        yield Note(
            SparseTailWarning,
            f"Only {beyond.sum()} rows exceed the lowest threshold. With under {_FEW_EXCESSES} the tail index "
            "comes largely from its prior, and the bands may cover too little; add data.",
        )
    if np.isfinite(fit.ceiling):
        yield Note(
            DataWarning,
            f"{np.sum(sample.response == fit.ceiling):,} rows equal the most extreme value of y, "
            f"{response.to_user(fit.ceiling):.6g}, which looks like a limit or a cap. Quantiles stop there, "
            "and the tail index means little. If it is a code for missing data, drop those rows.",
        )
    distinct = len(np.unique(sample.response[beyond if np.isinf(fit.ceiling) else fit.cleared]))
    if distinct < min(_FEW_VALUES, beyond.sum() / 2):
        yield Note(
            DataWarning,
            f"y takes only {distinct} distinct value(s) in its tail. They are treated as rounded, so a "
            "quantile may be off by half a step between values, which the band leaves out. For counts or "
            "categories, " + QUANTILE_SPLINE + " needs no such assumption.",
        )
    continuous = fit.continuous.upper.sample
    spread = np.exp(2 * fit.curves.spread.at(continuous.rows))
    if (
        frozen := np.mean((continuous.response == fit.curves.mass) & (spread < 0.05 * np.quantile(spread, 0.9)))
    ) > 0.05:
        yield Note(
            DataWarning,
            f"y is nearly always one value in about {frozen:.0%} of the data, with no clear edge. The curve and its "
            "band can be far too extreme there; fit the other rows alone.",
        )
    beyond = fit.exceedances(int(np.flatnonzero(weights >= 0.1 * weights.max())[-1]))
    for label, margin, unit in zip(fit.design.margin_labels, fit.design.margins, sample.points.T, strict=True):
        if isinstance(margin, Levels) and (
            bare := np.sum(np.bincount(unit.astype(int), beyond | ~fit.has_tail(sample.points)) == 0)
        ):
            yield Note(
                DataWarning,
                f"{bare} level(s) of {label} have no exceedance of a threshold in use, so their tail is pooled with "
                "the others'.",
            )
