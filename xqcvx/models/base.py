"""What every model provides. All of it is in standardised units, with the tail of interest the upper one."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from xqcvx._messages import PLUG_IN, QUANTILE_SPLINE, Message, Note
from xqcvx._types import Array
from xqcvx.basis.design import Design
from xqcvx.data.response import Response
from xqcvx.data.sample import Sample
from xqcvx.data.schema import Schema
from xqcvx.data.support import Support
from xqcvx.exceptions import SparseTailWarning
from xqcvx.inference import shapes
from xqcvx.inference.bands import Limits
from xqcvx.inference.continuation import continued, continued_expansion
from xqcvx.inference.index_test import IndexTest
from xqcvx.inference.linearised import Linearised, Target, bend
from xqcvx.inference.stability import Inflation
from xqcvx.inference.theorems import Setting
from xqcvx.models.posed import Amended
from xqcvx.problems.certificate import Certificate
from xqcvx.smoothing.quantile_curve import QuantileCurve
from xqcvx.smoothing.tuning import SmoothingTuning

_FAR_BEYOND = 20  # record lengths


def rows_needed(what: str) -> ValueError:
    return ValueError(
        f"{what} needs the training rows, and this model was saved without them. "
        + Message("Use the original fit, or one saved with data=True.", "Use a model that was saved with its data.")
    )


def refuse_dominated(sample: Sample) -> None:
    if sample.is_dominated:
        raise ValueError(
            f"The weights are so uneven that the {len(sample):,} rows count as {sample.effective_size:.2g}, too few "
            "for a tail. Lower the largest weights, or use " + QUANTILE_SPLINE + "."
        )


@dataclass(frozen=True)
class Fit(ABC):
    """`training` is None for a model that was saved without its rows."""

    training: Sample | None

    @property
    def sample(self) -> Sample:
        return self.rows_for("This")

    def rows_for(self, what: str) -> Sample:
        if self.training is None:
            raise rows_needed(what)
        return self.training

    @property
    @abstractmethod
    def main_curve(self) -> QuantileCurve:
        """The curve whose lambdas stand for the fit."""

    @property
    def design(self) -> Design:
        return self.main_curve.design

    @property
    def bounds(self) -> tuple[float, float]:
        """The values that y cannot pass."""
        return -np.inf, np.inf

    @property
    def zero_of_product(self) -> float | None:
        """Where y is zero, if the terms multiply."""
        return None

    @abstractmethod
    def evaluate(self, points: Array, target: Target) -> Array:
        """The model's own formula."""

    @abstractmethod
    def linearise(self, points: Array, target: Target) -> Linearised:
        """`evaluate` with its error."""

    @abstractmethod
    def resampled(self, counts: Array, rng: np.random.Generator) -> Self:
        """A refit with each row repeated `counts` times, smoothed less so that its bias is small."""

    @property
    @abstractmethod
    def tuning(self) -> SmoothingTuning: ...

    @property
    def amendments(self) -> tuple[Amended, ...]:
        """What a user's refits added. Whatever solves a problem again keeps them, or refuses."""
        return ()

    @property
    def binding(self) -> tuple[int, ...]:
        """The constraints that bind, numbered on from one amendment to the next."""
        firsts = np.cumsum([0, *(amended.amendment.n_constraints for amended in self.amendments)]).tolist()
        return tuple(
            first + j for first, amended in zip(firsts, self.amendments, strict=False) for j in amended.binding
        )

    @property
    def n_constraints(self) -> int:
        return sum(amended.amendment.n_constraints for amended in self.amendments)

    @property
    def constrains_its_bands(self) -> bool:
        """Whether plug-in bands allow for the user's constraints."""
        return False

    def within_constraints(self, evaluate: Callable[[Self], Array], free: Limits) -> Limits:
        """From the plug-in limits of some answers, those that allow for the constraints."""
        raise NotImplementedError

    def values(self, points: Array, target: Target) -> Array:
        """The answer that users get, at any points."""
        return self.evaluate(points, target)

    def expansion(self, points: Array, target: Target) -> Linearised:
        """`values` with its error."""
        return self.linearise(points, target)

    def predictive_values(self, points: Array, tail: float) -> Array:
        """The level that a new observation passes with probability `tail`, averaged over the estimate's error."""
        raise ValueError(
            "Predictive levels need a model of the whole distribution; use "
            + Message("TailSpline or MaximaSpline", "a model fitted with --method tail or maxima")
            + "."
        )

    def printed_expansion(self, points: Array, target: Target, response: Response) -> Linearised:
        raise ValueError("The printed band is the paper's, which does not cover this estimator; use " + PLUG_IN + ".")

    def profile(self, points: Array, target: Target, critical: float) -> tuple[Array, Array]:
        """The two values at which the root of the deviance is `critical`, at the nearest points in range."""
        remedy = Message("MaximaSpline", "--method maxima")
        raise ValueError("Profile intervals need the likelihood of " + remedy + "; use " + PLUG_IN + ".")

    def setting(self, response: Response) -> Setting:
        """The inputs of the paper's theorems, as this fit estimates them."""
        raise ValueError("model must be a fitted QuantileSpline or WeissmanSpline; the theorems cover no other.")

    def unsteady_tail(self, support: Support) -> float:
        """Return the tail probability beyond which a plug-in limit may fall as the level rises.

        It is 0 for a model whose levels are separate fits, which no limit of another level may change.
        """
        return 0.0

    @abstractmethod
    def exceedances(self) -> Array:
        """Which training rows lie beyond a curve that has enough of them to show clustering."""

    @abstractmethod
    def support_notes(self, tail: float, support: Support) -> Iterator[Note]:
        """Reasons why the data cannot support this tail probability."""

    def why_undefined(self, values: Array) -> str | None:
        """A warning, if part of a result is not finite."""
        return None

    def why_cut(self, values: Array, far_limits: Array) -> str | None:
        """Return a warning if some answers, or their limits on the side of the tail, reach a bound that is assumed."""
        return None

    @abstractmethod
    def term_edf(self) -> dict[str, Array]:
        """Effective degrees of freedom by block: "edf" in all, then under the name of any curve that has its own."""

    @abstractmethod
    def facts(self, response: Response, tail: float) -> dict[str, Any]:
        """What the summary says of the model, whose own tail probability is `tail`."""


@dataclass(frozen=True)
class ExtrapolatingFit(Fit):
    """A model of a whole tail. Its formula holds in the range of the data; beyond it the curve goes on straight."""

    def largest_tail(self, own_tail: float) -> float:
        """Above this tail probability the model has no formula to invert."""
        return 1.0

    def is_extrapolated(self, target: Target) -> bool:
        return True

    def unsteady_tail(self, support: Support) -> float:
        return min(self.tuning.unsteady_rows / support.effective_size, self.base_tail)

    def values(self, points: Array, target: Target) -> Array:
        if target.kind == "index":
            return self.evaluate(self.design.clamp(points), target)

        def inside(at: Array, rows: Array) -> Array:
            if target.kind == "quantile" and np.ndim(target.tail) == 0 and self.is_extrapolated(target):
                return shapes.projected(self.design, at, lambda nodes: self.evaluate(nodes, target))
            return self.evaluate(at, target.at(rows))

        return np.clip(continued(self.design, points, inside), *self.bounds)

    def expansion(self, points: Array, target: Target) -> Linearised:
        if target.kind == "index":
            return self.linearise(self.design.clamp(points), target)
        if not target.joint and (outside := (self.design.clamp(points) != points).any(axis=1)).any():
            # Standard errors alone cannot be continued.
            beyond = self.expansion(points[outside], replace(target.at(outside), joint=True)).pointwise()
            return self.expansion(self.design.clamp(points), target).pointwise().replaced(outside, beyond)
        expansion = continued_expansion(self.design, points, lambda at, rows: self.linearise(at, target.at(rows)))
        if not shapes.shaped_blocks(self.design) or target.kind != "quantile":
            return expansion
        # The shape moves the estimate, and leaves the limits where they were.
        shaped = self.values(points, target)
        return replace(expansion, estimate=shaped, bias=expansion.bias + shaped - expansion.estimate)

    def drawn(self, points: Array, target: Target, normals: Callable[[int], Array]) -> Array:
        """What the truth may be: a row for each point, and a column for each of those that `normals(rows)` has."""
        found = self.expansion(points, target)
        errors = found.loadings @ normals(found.loadings.shape[1])
        return (found.estimate - found.bias)[:, None] + bend(errors, found.curvature[:, None])

    def support_notes(self, tail: float, support: Support) -> Iterator[Note]:
        rarity = min(tail, 1 - tail)
        if (records := 1 / (support.effective_size * rarity)) > _FAR_BEYOND:
            yield Note(
                SparseTailWarning,
                f"A tail probability of {rarity:.3g} is reached once in {records:,.0f} samples of this size. The "
                "answer rests on the tail keeping its form far beyond the data, which no band can check.",
            )

    @property
    def cause_of_nan(self) -> str:
        return "The tail index is too near 1 there for the shortfall to have a standard error."

    def why_undefined(self, values: Array) -> str | None:
        if np.isinf(values).any():
            return (
                f"The result is infinite at {np.isinf(values).mean():.0%} of x, where the tail index is 1 or more "
                "and the tail has no mean. Report a quantile there."
            )
        if np.isnan(values).any():
            return f"The result is NaN at {np.isnan(values).mean():.0%} of x. " + self.cause_of_nan
        return None

    def has_tail(self, points: Array) -> Array:
        """False where the model knows y to be constant."""
        return np.ones(len(points), dtype=bool)

    def unrounded(self, values: Array) -> Array:
        """The y that must be passed for a recorded y to pass each value."""
        return values

    @property
    def point_mass(self) -> float:
        """The value at the foot of y whose probability the model gives by `floor_log_odds`, or minus infinity."""
        return self.bounds[0]

    def floor_log_odds(self, points: Array) -> Linearised:
        """Return the log-odds of lying above the `point_mass`, where that is finite."""
        raise NotImplementedError

    @property
    @abstractmethod
    def base_tail(self) -> float:
        """Where the modelled tail begins."""

    @property
    def blocks_a_year(self) -> float | None:
        """If each row is the maximum of a block. Such a model has `residuals`, and no `index_path`."""
        return None

    def residuals(self) -> Array:
        """Of the maxima, which are standard Gumbel if the model is right."""
        raise NotImplementedError

    def index_path(self, inflation: Inflation, most: int | None = None, n_jobs: int | None = None) -> dict[str, Array]:
        """The index from more and more rows: columns with its "tail" probability, "tail_index" and "std_error"."""
        raise NotImplementedError

    @abstractmethod
    def index_test(self) -> IndexTest: ...

    def structure_findings(self, schema: Schema) -> Iterator[str]:
        """What the terms miss."""
        return iter(())

    def drift_findings(self, inflation: Inflation, response: Response) -> Iterator[str]:
        return iter(())

    @abstractmethod
    def assumption_findings(self, inflation: Inflation) -> Iterator[str]: ...


def solver_facts(certificates: list[Certificate]) -> dict[str, Any]:
    facts = {
        "solver": " and ".join(sorted({certificate.solver for certificate in certificates})),
        "largest_relative_gap": max(certificate.relative_gap for certificate in certificates),
    }
    if any(certificate.gap_from != "xqcvx" for certificate in certificates):
        facts["gap_from"] = "Clarabel's own dual point, as the refit is not affine"
    if fallbacks := sum(certificate.fallback is not None for certificate in certificates):
        facts["fallbacks_to_clarabel"] = fallbacks
    return facts


def refuse_amended_theory(fit: Fit) -> None:
    if fit.amendments:
        raise ValueError("The printed theorems cover neither constraints nor an extra penalty; use " + PLUG_IN + ".")
