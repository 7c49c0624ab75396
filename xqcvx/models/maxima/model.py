"""MaximaSpline's fitted model."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from xqcvx._messages import PLUG_IN, Message
from xqcvx._progress import progress
from xqcvx._runtime import cached_property
from xqcvx._types import Array
from xqcvx.data.response import Response
from xqcvx.inference.continuation import continued
from xqcvx.inference.index_test import IndexTest, trend_test
from xqcvx.inference.linearised import Linearised, Target
from xqcvx.inference.predictive import predictive_level
from xqcvx.inference.stability import CLEAR_P_VALUE, Inflation
from xqcvx.models.base import ExtrapolatingFit, Support
from xqcvx.models.maxima import gev
from xqcvx.models.maxima.fit import Estimate, refitted
from xqcvx.models.maxima.likelihood import Likelihood, spans_of
from xqcvx.models.maxima.profile import Profile
from xqcvx.models.maxima.tuning import MaximaTuning
from xqcvx.problems.certificate import Certificate
from xqcvx.smoothing.quantile_curve import QuantileCurve
from xqcvx.smoothing.tuning import SmoothingTuning

_STEP = 1e-5
_ON_LIMIT = 1e-7  # in standardised units
_PARAMETERS = "location", "scale", "index"


@dataclass(frozen=True)
class MaximaFit(ExtrapolatingFit):
    """Each row is the maximum of a block, and a year has `blocks` of them. `lam_unit` is the size of y's scale.

    Answers are kept within the `limits`, of which one is y's zero if y was never negative.
    """

    estimate: Estimate
    has_prior: bool
    blocks: float
    lam_unit: float
    smoothing: SmoothingTuning
    constants: MaximaTuning
    limits: tuple[float, float]

    @property
    def tuning(self) -> SmoothingTuning:
        return self.smoothing

    @property
    def blocks_a_year(self) -> float:
        return self.blocks

    @property
    def bounds(self) -> tuple[float, float]:
        return self.limits

    @property
    def point_mass(self) -> float:
        return -np.inf

    def unrounded(self, values: Array) -> Array:
        """All that lies beyond the far limit is put on it, so the question about that value is whether y reaches it."""
        return np.where(np.abs(values - self.limits[1]) < _ON_LIMIT, self.limits[1] - _ON_LIMIT, values)

    @property
    def zero_of_product(self) -> float | None:
        link = self.estimate.links.location
        return link.centre - 1 / link.rate if link.rate else None

    def why_cut(self, values: Array, far_limits: Array) -> str | None:
        if not ((values <= self.limits[0]).any() or (far_limits >= self.limits[1]).any()):
            return None
        return (
            "Some levels or their limits were cut off at zero, as no y lies beyond it. If y can pass zero, as a "
            "temperature can, use " + Message("transform=None", "--transform none") + "."
        )

    @cached_property
    def main_curve(self) -> QuantileCurve:
        """The location is the 1/e quantile. A likelihood has no unit, so its lambdas have one fewer of y's."""
        found, design = self.estimate, self.estimate.designs[0]
        paths = tuple(replace(path, lams=path.lams / self.lam_unit) for path in found.paths)
        uncertified = Certificate(found.loss, np.inf, False, 0, 0, 0, "newton")
        curve = QuantileCurve(design, found.theta[: design.size], uncertified, np.exp(-1), found.lams / self.lam_unit)
        return curve.chosen_by("marginal likelihood", paths) if paths else curve

    @cached_property
    def likelihood(self) -> Likelihood:
        return Likelihood(self.sample, self.estimate.designs, self.estimate.links)

    def _splines(self, points: Array, theta: Array) -> Array:
        rows, designs = self.design.rows(points), self.estimate.designs
        return np.array(
            [rows @ (d.transform @ theta[span]) for d, span in zip(designs, spans_of(designs), strict=True)]
        )

    def _bases(self, points: Array) -> list[Array]:
        rows = self.design.rows(points)
        return [rows @ design.transform for design in self.estimate.designs]

    def _formula(self, splines: Array, target: Target) -> Array:
        location, log_scale, index = self.estimate.links.parameters(splines)
        if target.kind == "index":
            return index
        reduced = (gev.shortfall if target.kind == "shortfall" else gev.quantile)(index, target.tail)
        return location + np.exp(np.minimum(log_scale, 200.0)) * reduced

    def parameters(self, points: Array) -> tuple[Array, Array, Array]:
        """The location, the scale and the index. Outside the range of the data, the last two keep their edge's."""

        def inside(at: Array) -> tuple[Array, Array, Array]:
            return self.estimate.links.parameters(self._splines(at, self.estimate.theta))

        _, log_scale, index = inside(self.design.clamp(points))
        return continued(self.design, points, lambda at, _: inside(at)[0]), np.exp(log_scale), index

    def evaluate(self, points: Array, target: Target) -> Array:
        splines = self._splines(points, self.estimate.theta)
        values = self._formula(splines, target)
        return values - self._lost_at_zero(splines, target) if target.kind == "shortfall" else values

    def _lost_at_zero(self, splines: Array, target: Target) -> Array:
        """Return how far a shortfall moves when the values past the upper limit are put on it."""
        location, log_scale, index = self.estimate.links.parameters(splines)
        if np.isinf(self.limits[1]):
            return 0 * location
        residuals = gev.gumbel_residuals((self.limits[1] - location) * np.exp(-log_scale), index)
        beyond = np.clip(-np.expm1(-np.exp(-residuals.clip(-30))), 1e-300, target.tail)
        return (
            beyond
            / target.tail
            * np.nan_to_num(self._formula(splines, Target("shortfall", beyond)) - self.limits[1], posinf=0)
        )

    def mean_level(self, theta: Array, tail: float) -> tuple[float, float, float]:
        """Return the means over the rows of a quantile, the location and the index, if the coefficients were theta."""
        location, _, index = self.likelihood.parameters(theta)
        level = self._formula(self.likelihood.splines(theta), Target("quantile", tail))
        return float(level.mean()), float(location.mean()), float(index.mean())

    @cached_property
    def _error(self) -> tuple[Array, Array]:
        """The theta that plug-in intervals are made about, and its loadings."""
        found, (fixed, slope) = self.estimate, self.constants.band_index_bias
        factor, of_index = found.small_sample * found.loadings, spans_of(found.designs)[2].start
        mean_index = found.links.tail_index(found.band_theta[of_index])[0]
        bias = -self.has_prior * np.clip(fixed + slope * mean_index, 0, 4) * factor @ factor[of_index]
        return found.band_theta - bias, factor

    def drawn(self, points: Array, target: Target, normals: Callable[[int], Array]) -> Array:
        """From draws of the parameters, as a band's own skew would count the index's error unevenly at two points."""
        centre, factor = self._error
        thetas = centre[:, None] + factor @ normals(factor.shape[1])

        def inside(at: Array, rows: Array) -> Array:
            return self._formula(self._splines(at, thetas), Target(target.kind, target.tail[rows, None]))

        return continued(self.design, points, inside)

    def linearise(self, points: Array, target: Target) -> Linearised:
        (theta, factor), bases = self._error, self._bases(points)
        splines, factors = self._splines(points, theta), [factor[span] for span in spans_of(self.estimate.designs)]

        def at(shift: Array | float) -> Array:
            values = self._formula(splines + shift, target)
            return np.where(np.isfinite(values), values, np.nan)

        gradient = [(at(nudge) - at(-nudge)) / (2 * _STEP) for nudge in _STEP * np.eye(3)[:, :, None]]
        errors = [basis @ factor for basis, factor in zip(bases, factors, strict=True)]
        loadings = np.sum([slope[:, None] * error for slope, error in zip(gradient, errors, strict=True)], axis=0)
        std_error = np.maximum(np.linalg.norm(loadings, axis=1), 1e-12)

        # Move the parameters one standard error in the direction that moves the answer most, up and down.
        shift, centre = np.array([np.sum(error * loadings, axis=1) / std_error for error in errors]), at(0.0)
        ratio = np.maximum(at(shift) - centre, 1e-12) / np.maximum(centre - at(-shift), 1e-12)
        multiple, most = self.constants.band_skew
        of_log_scale = shift[1] + self.estimate.links.location.rate * shift[0]
        skew = multiple * np.log(ratio) + of_log_scale * (target.kind != "index") + shift[2]
        skew = np.clip(np.nan_to_num(skew, nan=most), -most, most)
        estimate = self.evaluate(points, target)
        return Linearised(estimate, estimate - centre, loadings, skew / std_error)

    def unsteady_tail(self, support: Support) -> float:
        return 0.8  # the index is so uncertain that any level's limits may turn

    def profile(self, points: Array, target: Target, critical: float) -> tuple[Array, Array]:
        """Each deviance is scaled by the plug-in variance over the likelihood's own, which allows for groups."""
        self.rows_for("The profile likelihood")
        if len(self.design.shape_constraints):
            raise ValueError("The profile likelihood does not cover shapes; use " + PLUG_IN + ".")
        found, inside, limits = self.estimate, self.design.clamp(points), np.empty((len(points), 2))
        spans = spans_of(found.designs)
        for j, bases in enumerate(progress(zip(*self._bases(inside), strict=True), "row", len(points))):
            basis = np.zeros((3, len(found.theta)))
            for k, span in enumerate(spans):
                basis[k, span] = bases[k]
            formula = partial(self._formula, target=target)
            profile = Profile(self.likelihood, found.band_precision, found.band_theta, basis, formula)
            root = critical * profile.error_ratio(found.loadings)
            limits[j] = profile.limit(-root), profile.limit(root)
        return limits[:, 0], limits[:, 1]

    def predictive_values(self, points: Array, tail: float) -> Array:
        side, inside = (1.0 if tail <= 0.5 else -1.0), self.design.clamp(points)

        def target(tails: Array) -> Target:
            return Target("quantile", tails if side > 0 else 1 - tails)

        def expand(at: Array, tails: Array) -> Linearised:
            return self.linearise(at, target(tails)).times(side)

        level = predictive_level(
            lambda at, tails: side * self.evaluate(at, target(tails)), expand, inside, min(tail, 1 - tail)
        )
        own = Target("quantile", tail)
        margin = np.clip(side * level, *self.limits) - np.clip(self.evaluate(inside, own), *self.limits)
        return np.clip(self.values(points, own) + margin, *self.limits)

    def resampled(self, counts: Array, rng: np.random.Generator) -> Self:
        sample = self.sample.resampled(counts)
        return replace(self, training=sample, estimate=refitted(self.estimate, sample, self.smoothing.undersmoothing))

    def residuals(self) -> Array:
        return self.likelihood.residuals(self.estimate.theta)

    def exceedances(self) -> Array:
        return self.residuals() > gev.quantile(np.zeros(1), np.array(0.25))

    @property
    def base_tail(self) -> float:
        return 0.5

    def log_likelihood(self, response: Response, n_rows: int) -> float:
        """In the user's units, without any penalty."""
        return float(-response.mean_weight * (self.estimate.loss + n_rows * np.log(abs(response.scale))))

    def term_edf(self) -> dict[str, Array]:
        designs = self.estimate.designs
        parts = zip(_PARAMETERS, designs, spans_of(designs), strict=True)
        named = {f"edf_{name}": design.by_block(self.estimate.edf[span]) for name, design, span in parts}
        return {"edf": np.sum(list(named.values()), axis=0), **named}

    def facts(self, response: Response, tail: float) -> dict[str, Any]:
        found, (location, scale, index) = self.estimate, self.parameters(self.sample.points)
        facts: dict[str, Any] = {"blocks_a_year": self.blocks} if self.blocks != 1 else {}
        facts |= {"effects": "multiply" if found.links.location.rate else "add"} if found.designs[0].size > 1 else {}
        values = response.to_user(location), abs(response.scale) * scale, index
        for name, design, value in zip(("location", "scale", "tail_index"), found.designs, values, strict=True):
            facts |= (
                {name: float(value[0])}
                if design.size == 1
                else {f"{name}_range": [float(value.min()), float(value.max())]}
            )
        spread = (
            f"normal, with mean {self.constants.index_centre:g} and standard deviation {self.constants.index_spread:g}"
        )
        return facts | {
            "log_likelihood": self.log_likelihood(response, len(self.sample)),
            "prior_on_index": spread if self.has_prior else "none",
            "maximum": f"local, as the problem is not convex; {found.starts_agreeing} of {found.starts} starts agree",
        }

    def index_test(self) -> IndexTest:
        """From the fit with the index held constant, whose score is stripped of what the other two could explain."""
        sample, found = self.rows_for("The test of the index"), self.estimate
        if not self.design.in_use.any():
            return IndexTest(0.0, 0, 1.0, len(sample))
        likelihood = Likelihood(sample, (*found.designs[:2], self.design.intercept()), found.links)
        start = likelihood.start(0.0, found.theta[likelihood.spans[0]])
        theta = likelihood.maximise(start, found.band_precision[: len(start)])[0]
        scores, information = likelihood.slopes(theta)[0], likelihood.row_information(theta).T
        shares = np.linalg.solve(information[:, :2, :2], information[:, :2, 2:])[:, :, 0]
        return trend_test(scores[2] - np.sum(shares.T * scores[:2], axis=0), sample, "maxima")

    def assumption_findings(self, inflation: Inflation) -> Iterator[str]:
        if self.estimate.designs[2].size == 1 and (test := self.index_test()).p_value < CLEAR_P_VALUE:
            remedy = Message("index='smooth'", "--index smooth")
            yield f"The tail index varies with x (p = {test.p_value:.1g}), but the model uses one. Use " + remedy + "."
