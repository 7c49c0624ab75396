"""What a fit leaves behind, and its point estimates."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np
import pandas as pd

from xqcvx._messages import Message, Note
from xqcvx._progress import working
from xqcvx._runtime import single_threaded
from xqcvx._types import Array
from xqcvx.basis.design import Design
from xqcvx.basis.margins import Levels
from xqcvx.basis.term import Terms
from xqcvx.data.arrays import distinct_rows
from xqcvx.data.checks import check_level, check_levels
from xqcvx.data.record import Record
from xqcvx.data.response import Response
from xqcvx.data.schema import Schema, unseen_level
from xqcvx.data.support import Support
from xqcvx.data.training import Training
from xqcvx.exceptions import DependenceWarning, ExtrapolationWarning, UndefinedResultWarning, warn
from xqcvx.fitted.results import Summary
from xqcvx.inference.clustering import clustering
from xqcvx.inference.linearised import Target
from xqcvx.models.base import Fit
from xqcvx.problems.certificate import Certificate
from xqcvx.smoothing.quantile_curve import QuantileCurve

FitType = TypeVar("FitType", bound=Fit, covariant=True)


@dataclass(frozen=True)
class FittedModel(Generic[FitType]):
    """`name` is the estimator's, and `record` describes the rows in time.

    `terms` are those in use, as a user would write them; they were `searched` for, or else given.
    It is replaced whole, so a failed refit changes nothing. One without its rows keeps its `saved_summary`.
    """

    name: str
    level: float
    schema: Schema
    response: Response
    support: Support
    fit: FitType
    record: Record
    warnings: tuple[str, ...]
    terms: Terms
    searched: bool
    saved_summary: Summary | None = None

    @property
    def design(self) -> Design:
        return self.fit.design

    @property
    def tail(self) -> float:
        return self.response.tail(self.level)

    @property
    def leaders(self) -> list[int]:
        """For each margin, the one that stands for it. A pair's margin follows its column's own term, if any."""
        axes, blocks = self.schema.axes(self.design.margins), self.design.blocks
        is_single = [len(block.margins) == 1 for block in blocks for _ in block.margins]
        order = sorted(range(len(axes)), key=lambda j: not is_single[j])
        return [j if is_single[j] else next(k for k in order if axes[k] == axis) for j, axis in enumerate(axes)]

    def points(self, X: Any) -> Array:
        """The rows of X as points of the design, with one warning if any lie where the data do not."""
        columns = self.schema.encode(X, self.name)
        for j, (margin, covariate) in enumerate(zip(self.design.margins, self.schema.covariates, strict=True)):
            if isinstance(margin, Levels) and len(unseen := columns[j][~np.isin(columns[j], margin.values)]):
                raise unseen_level(covariate.name, covariate.decode(unseen)[0], list(covariate.decode(margin.values)))
            columns[j] = margin.to_unit(columns[j])
        points = np.column_stack(columns)
        if departures := dict.fromkeys(self.support.departures(points, self.design, self.schema)):
            warn(" ".join(departures), ExtrapolationWarning)
        return points

    def target(self, quantile: float | None = None, kind: str = "quantile") -> Target:
        """At the model's level, or at another if the data can support it."""
        level = self.level if quantile is None else check_level(quantile)
        if level != self.level:
            self.check_support(self.response.tail(level))
        return Target(kind, self.response.tail(level))

    def check_support(self, tail: float) -> None:
        for category, message in self.fit.support_notes(tail, self.support):
            if message not in self.warnings:
                warn(message, category)

    def values(self, points: Array, target: Target) -> Array:
        """In standardised units."""
        with single_threaded(), working("predicting"):
            return self.fit.values(points, target)

    def explain_undefined(self, values: Array) -> None:
        if message := self.fit.why_undefined(values):
            warn(message, UndefinedResultWarning)

    def check_sign(self, values: Array, far_limits: Array | None = None) -> None:
        """Warn of answers that were cut off at zero, or of an upper quantile below zero for a y that never is."""
        if message := self.fit.why_cut(values, values if far_limits is None else far_limits):
            warn(message, ExtrapolationWarning)
        zero = self.response.to_standard(0.0)
        if self.level > 0.5 and (values < zero - 0.01).any() and self.support.lowest_response >= zero:
            warn(
                "The curve is below zero at some rows, although y never is. Fit log y, and exponentiate the "
                "quantiles and their limits.",
                ExtrapolationWarning,
            )

    def quantiles(self, points: Array, target: Target, predictive: bool) -> Array:
        """In standardised units."""
        if not predictive:
            return self.values(points, target)
        if self.design.is_l1.any():
            remedy = Message("penalty='l2'", "--penalty l2")
            raise ValueError("Predictive levels need plug-in errors, which the l1 penalty lacks; use " + remedy + ".")
        distinct, position = distinct_rows(points)
        with single_threaded(), working("predictive levels"):
            return self.fit.predictive_values(distinct, target.tail)[position]

    def predict(self, X: Any, predictive: bool = False) -> Array:
        values = self.quantiles(self.points(X), self.target(), predictive)
        self.explain_undefined(values)
        self.check_sign(values)
        return self.response.to_user(values)

    def predict_quantiles(self, X: Any, quantiles: Sequence[float], predictive: bool = False) -> Array:
        points = self.points(X)
        levels, position = np.unique(check_levels(quantiles), return_inverse=True)
        values = np.array([self.quantiles(points, self.target(level), predictive) for level in levels.tolist()])
        self.explain_undefined(values)
        if message := self.fit.why_cut(values, values):
            warn(message, ExtrapolationWarning)
        return uncrossed(self.response.to_user(values))[position].T

    def tail_index(self, X: Any) -> Array:
        values = self.values(self.points(X), Target("index"))
        self.explain_undefined(values)
        return values

    def coefficients(self, standard: Any) -> Any:
        """B-spline coefficients in the user's units, from an array or a cvxpy expression."""
        return self.response.scale * standard + self.response.location * self.design.transform[:, 0]

    def certificate(self, standard: Certificate) -> Certificate:
        """Of a quantile curve of y."""
        return standard.rescaled(self.response.loss_unit)

    @property
    def penalty_names(self) -> list[str]:
        names = [covariate.name for covariate in self.schema.covariates]
        blocks = enumerate(self.design.blocks)
        return [
            name for j, block in blocks for name in block.penalty_names([names[k] for k in self.design.margins_of(j)])
        ]

    def named_lams(self, curve: QuantileCurve | None = None) -> dict[str, float]:
        """By default the main curve's. A spline that was left out has an infinite one."""
        lams, named = (curve or self.fit.main_curve).lams / self.response.lam_factors(self.design), {}
        for name, lam, j in zip(self.penalty_names, lams.tolist(), self.design.penalty_owner, strict=True):
            block = self.design.blocks[j]
            if getattr(block, "wrapped", block).penalty:
                named[name] = lam if block.size else np.inf
        return named

    def smoothing_path(self) -> pd.DataFrame:
        curve, factors = self.fit.main_curve, self.response.lam_factors(self.design)
        unit = 1.0 if curve.criterion == "marginal likelihood" else abs(self.response.scale)
        unit *= self.response.mean_weight if curve.criterion == "GACV" else 1.0
        rows = [
            (self.penalty_names[path.penalty], lam / factors[path.penalty], value * unit, df)
            for path in curve.paths
            for lam, value, df in zip(path.lams[::-1], path.criterion[::-1], path.df[::-1], strict=True)
        ]
        return pd.DataFrame(rows, columns=["term", "lam", "criterion", "df"])

    def table(self, columns: dict[str, Array]) -> pd.DataFrame:
        """A model's own table, with the user's "level" in place of its "tail" probability."""
        frame = pd.DataFrame(columns)
        return frame.assign(tail=self.response.level(frame["tail"])).rename(columns={"tail": "level"})


def finish(
    name: str, level: float, training: Training, fit: Fit, notes: Sequence[Note]
) -> tuple[FittedModel[Any], list[Note]]:
    """A fresh fit as a model, and all that its user should be warned of."""
    sample, support = training.sample, Support.of(training.sample, training.schema)
    notes = [*training.notes, *notes, *fit.support_notes(training.response.tail(level), support)]
    if sample.groups is None and (index := clustering_in_time(fit, training.record)) is not None:
        remedy = Message(
            "Pass groups that keep dependent rows together.",
            "Keep dependent rows together with --groups COLUMN or --block ROWS.",
        )
        cause = (
            f"Exceedances cluster in {'row order' if training.record.days is None else 'time'} (extremal index "
            f"{index:.2f}, where 1 means independent), so the bands are too narrow and the curve may be too rough. "
        )
        notes.append(Note(DependenceWarning, cause + remedy))
    terms = Terms(tuple(term for term, block in zip(training.terms, sample.design.blocks, strict=True) if block.size))
    warnings = tuple(note.message for note in notes)
    return FittedModel(
        name,
        level,
        training.schema,
        training.response,
        support,
        fit,
        training.record,
        warnings,
        terms,
        training.searched,
    ), notes


def clustering_in_time(fit: Fit, record: Record) -> float | None:
    """Return the extremal index if rows that follow one another in time clearly exceed together, and else None."""
    order = record.time_order(len(fit.sample))
    return clustering(fit.sample.response[order], fit.sample.points[order], fit.exceedances()[order])


def uncrossed(values: Array) -> Array:
    """Sort along the first axis, which holds rising levels, and leave each NaN in its place."""
    result = np.moveaxis(values, 0, -1).copy()
    ordered = np.sort(result, axis=-1)
    result[~np.isnan(result)] = ordered[~np.isnan(ordered)]
    return np.moveaxis(result, -1, 0)
