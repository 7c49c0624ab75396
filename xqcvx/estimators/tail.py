"""TailSpline: the recommended estimator, for any tail."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from xqcvx._types import Array
from xqcvx.basis.design import Columns
from xqcvx.estimators.assembly import Note, Units, check_choice, check_level
from xqcvx.estimators.extrapolating import ExtrapolatingEstimator
from xqcvx.estimators.results import solver_facts
from xqcvx.exceptions import DataWarning, SparseTailWarning
from xqcvx.inference import shapes
from xqcvx.inference.hurdle import TailFit, fit_tail
from xqcvx.inference.linearised import Target
from xqcvx.inference.quantile import QuantileFit
from xqcvx.problems.certificate import Certificate
from xqcvx.smoothing.sample import Sample
from xqcvx.smoothing.selection import Curve, Rule
from xqcvx.solvers.newton import solve_positive
from xqcvx.tails import fitting
from xqcvx.tails.model import TailModel

_FEW_EXCESSES = 50
_FEW_VALUES = 15
_MOST_THRESHOLDS = 10


class TailSpline(ExtrapolatingEstimator):
    """Extreme quantile curves for heavy, light and bounded tails, with nothing to tune.

    It fits the median and the spread to all the data, then several thresholds that borrow their
    shape from those, and a generalized Pareto tail above each. The tails are averaged with weights
    from the data. docs/tailspline.md states the model and where it fails.

    Args:
        quantile: the level; below 0.5 it asks for the lower tail.
        threshold: "auto", or the level (or levels) of the threshold curve, such as 0.9.
        index: "smooth" lets the tail index vary with x as far as the evidence goes; or "constant".
        knots: "auto" is "uniform", or "quantile" where the covariate crowds into a few segments.
        penalty, lam: as in QuantileSpline, for the median curve. The other curves always learn an l2 penalty.
        solver: "auto", or "clarabel" to send every convex problem through cvxpy.

    The other arguments are QuantileSpline's.
    """

    def __init__(
        self,
        quantile: float,
        *,
        threshold: Any = "auto",
        index: str = "smooth",
        terms: Any = None,
        n_segments: int = 40,
        knots: Any = "auto",
        degree: int = 3,
        order: int = 2,
        penalty: str = "l2",
        lam: float | str = "auto",
        solver: str = "auto",
        n_jobs: int | None = None,
    ) -> None:
        self.quantile = quantile
        self.threshold = threshold
        self.index = index
        self.terms = terms
        self.n_segments = n_segments
        self.knots = knots
        self.degree = degree
        self.order = order
        self.penalty = penalty
        self.lam = lam
        self.solver = solver
        self.n_jobs = n_jobs

    def _check_settings(self) -> None:
        check_choice(self.index, "index", ("smooth", "constant"))
        self._tails()

    def _tails(self) -> list[float] | str:
        if isinstance(self.threshold, str) and self.threshold == "auto":
            return "auto"
        levels = [check_level(level, "threshold") for level in np.ravel(self.threshold).tolist()]
        tails = sorted({level if self.quantile < 0.5 else 1 - level for level in levels}, reverse=True)
        if not 0 < len(tails) <= _MOST_THRESHOLDS or tails[0] >= 0.5:
            raise ValueError(
                f"threshold must be 'auto', or up to {_MOST_THRESHOLDS} levels on the same side of 0.5 as "
                f"quantile, not {self.threshold!r}."
            )
        return tails

    def _fit_sample(self, sample: Sample, units: Units, rule: Rule, tail: float, notes: list[Note]) -> TailFit:
        shapes.shaped_blocks(sample.design)
        if np.ptp(sample.response) == 0:
            raise ValueError("y is constant, so it has no tail to fit; check that it is the right column.")
        fit = fit_tail(sample, rule, self._tails(), self.index == "smooth", self.n_jobs)
        notes.extend(_fit_notes(fit, units))
        return fit

    @property
    def _model(self) -> TailModel:
        return self._fitted.fit.model

    def _main_curve(self) -> Curve:
        return self._model.median

    def _median_rule(self) -> Rule:
        return Rule("auto", self._model.median.lams)

    def _bounds(self) -> tuple[float, float]:
        return self._fitted.fit.floor, self._fitted.fit.ceiling

    def _exceedances(self, fit: TailFit) -> Array:
        return fit.exceedances((len(fit.model.paretos) - 1) // 2)

    @property
    def thresholds_(self) -> pd.DataFrame:
        """For each threshold: its level, its exceedances, its weight, and its tail's mean index over x."""
        model, tails = self._model, self._fitted.fit.threshold_tails
        indices = model.unpack(model.predictors(model.sample.points))[-1]
        return pd.DataFrame(
            {
                "level": tails if self._fitted.units.scale < 0 else 1 - tails,
                "exceedances": [pareto.scale.certificate.n_above for pareto in model.paretos],
                "weight": model.weights,
                "tail_index": np.average(indices, axis=1, weights=model.sample.weights),
            }
        )

    @property
    def certificates_(self) -> dict[str, Certificate]:
        """The certificate of each convex problem behind the fit, in standardised units."""
        model, occurrence = self._model, self._fitted.fit.occurrence
        named = {"median": model.median.solution.certificate, "spread": model.spread.certificate}
        named |= {f"threshold {j}": threshold.curve.certificate for j, threshold in enumerate(model.thresholds)}
        named |= {f"scale {j}": tail.scale.certificate for j, tail in enumerate(model.paretos, model.n_body)}
        return named | ({"occurrence": occurrence.certificate} if occurrence else {})

    def to_cvxpy(self) -> dict[str, Any]:
        """Each convex problem behind the fit as a fresh `cvxpy.Problem`, named as in `certificates_`."""
        fit, problems = self._fitted.fit, fitting.cvxpy_problems(self._model)
        if fit.occurrence:
            problems["occurrence"] = fit.occurrence_problem(fit.occurrence).to_cvxpy()[0]
        return problems

    def _term_edf(self) -> dict[str, Array]:
        """In all, then for the median, the spread, the tail's threshold and scale, and the index."""
        model, design = self._model, self._model.scale_design
        gram = Columns(model.sample.rows, design.transform).gram(model.sample.weights)
        spread = np.diag(solve_positive(gram + np.diag(model.spread.precision), gram))
        thresholds = model.weights @ [threshold.edf for threshold in model.thresholds[model.n_body :]]
        scale, index = np.split(model.weights @ [pareto.edf for pareto in model.paretos], [design.size])
        parts = {
            "edf_median": QuantileFit(model.sample, self._median_rule(), model.median).term_edf(),
            "edf_spread": design.by_block(spread),
            "edf_tail": design.by_block(thresholds + scale),
            "edf_index": model.index_design.by_block(index),
        }
        return {"edf": np.sum(list(parts.values()), axis=0), **parts}

    def _facts(self) -> dict[str, Any]:
        table, sample = self.thresholds_, self._fitted.fit.sample
        index = self._values(sample.points, Target("index"))
        return {
            "thresholds": table["level"].round(4).tolist(),
            "threshold_weights": table["weight"].round(2).tolist(),
            "exceedances": table["exceedances"].tolist(),
            "mean_tail_index": float(np.average(index, weights=sample.weights)),
            "tail_index_range": [float(index.min()), float(index.max())],
            **solver_facts(list(self.certificates_.values())),
        }


def _fit_notes(fit: TailFit, units: Units) -> Iterator[Note]:
    sample, beyond = fit.sample, fit.exceedances(0)
    if beyond.sum() < _FEW_EXCESSES:
        yield (
            SparseTailWarning,
            (
                f"Only {beyond.sum()} rows exceed the lowest threshold. With under {_FEW_EXCESSES} the tail index "
                "comes largely from its prior, and the bands may cover too little; add data."
            ),
        )
    if np.isfinite(fit.ceiling):
        yield (
            DataWarning,
            (
                f"{np.sum(sample.response == fit.ceiling):,} rows equal the most extreme value of y, "
                f"{units.to_user(np.array(fit.ceiling)):.6g}, which looks like a limit or a cap. Quantiles stop there, "
                "and the tail index means little. If it is a code for missing data, drop those rows."
            ),
        )
    elif (distinct := len(np.unique(sample.response[beyond]))) < min(_FEW_VALUES, beyond.sum() / 2):
        yield (
            DataWarning,
            (
                f"y takes only {distinct} distinct value(s) in its tail. They are treated as rounded, so a "
                "quantile may be off by half a step between values, which the band leaves out. For counts or "
                "categories, QuantileSpline needs no such assumption."
            ),
        )
    part = fit.model.sample
    spread = fit.model.unpack(fit.model.predictors(part.points))[1]
    if (frozen := np.mean((part.response == fit.model.mass) & (spread < 0.05 * np.quantile(spread, 0.9)))) > 0.05:
        message = (
            f"y is constant over about {frozen:.0%} of the range of the data. There is no tail there, and the "
            "curve and its band can be far too extreme; fit the other rows alone."
        )
        yield DataWarning, message
    beyond = fit.exceedances(int(np.flatnonzero(fit.model.weights >= 0.1 * fit.model.weights.max())[-1]))
    for block, column in zip(sample.design.blocks, sample.points.T, strict=True):
        if block.levels is not None and (bare := np.sum(np.bincount(column.astype(int), beyond) == 0)):
            message = (
                f"{bare} level(s) of {block.label} have no exceedance of a threshold in use, so their tail is "
                "pooled with the others'."
            )
            yield DataWarning, message
