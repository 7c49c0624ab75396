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
from xqcvx.models.base import ExtrapolatingFit
from xqcvx.models.maxima import gev
from xqcvx.models.maxima.fit import Estimate, refitted
from xqcvx.models.maxima.likelihood import Likelihood, spans_of
from xqcvx.models.maxima.profile import Profile
from xqcvx.models.maxima.tuning import MaximaTuning
from xqcvx.problems.certificate import Certificate
from xqcvx.smoothing.quantile_curve import QuantileCurve
from xqcvx.smoothing.tuning import SmoothingTuning

_STEP, _LADDER = 1e-5, 0.1 * 0.5 ** np.arange(50)[::-1]
_PARAMETERS = "location", "scale", "index"


@dataclass(frozen=True)
class MaximaFit(ExtrapolatingFit):
    """Each row is the maximum of a block, and a year has `blocks` of them. `lam_unit` is the size of y's scale."""

    estimate: Estimate
    has_prior: bool
    blocks: float
    lam_unit: float
    smoothing: SmoothingTuning
    constants: MaximaTuning

    @property
    def tuning(self) -> SmoothingTuning:
        return self.smoothing

    @property
    def blocks_a_year(self) -> float:
        return self.blocks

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
        return Likelihood(self.sample, self.estimate.designs, self.estimate.link)

    def _splines(self, points: Array, theta: Array) -> Array:
        rows, designs = self.design.rows(points), self.estimate.designs
        return np.array(
            [rows @ (d.transform @ theta[span]) for d, span in zip(designs, spans_of(designs), strict=True)]
        )

    def _bases(self, points: Array) -> list[Array]:
        rows = self.design.rows(points)
        return [rows @ design.transform for design in self.estimate.designs]

    def _formula(self, splines: Array, target: Target) -> Array:
        index = self.estimate.link(splines[2])[0]
        if target.kind == "index":
            return index
        reduced = (gev.shortfall if target.kind == "shortfall" else gev.quantile)(index, target.tail)
        return splines[0] + np.exp(np.minimum(splines[1], 200.0)) * reduced

    def parameters(self, points: Array) -> tuple[Array, Array, Array]:
        """The location, the scale and the index. Outside the range of the data, the last two keep their edge's."""
        _, log_scale, index = self._splines(self.design.clamp(points), self.estimate.theta)
        return self._splines(points, self.estimate.theta)[0], np.exp(log_scale), self.estimate.link(index)[0]

    def evaluate(self, points: Array, target: Target) -> Array:
        return self._formula(self._splines(points, self.estimate.theta), target)

    @cached_property
    def _error(self) -> tuple[Array, Array]:
        """The theta that plug-in intervals are made about, and its loadings."""
        found, (fixed, slope) = self.estimate, self.constants.band_index_bias
        factor, of_index = found.small_sample * found.loadings, spans_of(found.designs)[2].start
        mean_index = found.link(found.band_theta[of_index])[0]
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
        skew = multiple * np.log(ratio) + shift[1] * (target.kind != "index") + shift[2]
        skew = np.clip(np.nan_to_num(skew, nan=most), -most, most)
        estimate = self.evaluate(points, target)
        return Linearised(estimate, estimate - centre, loadings, skew / std_error)

    def milder_tails(self, tail: float) -> Array:
        return _LADDER[tail < _LADDER]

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
        return (
            self.values(points, Target("quantile", tail))
            + side * level
            - self.evaluate(inside, Target("quantile", tail))
        )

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
        likelihood = Likelihood(sample, (*found.designs[:2], self.design.intercept()), found.link)
        start = likelihood.start(0.0, found.theta[likelihood.spans[0]])
        theta = likelihood.maximise(start, found.band_precision[: len(start)])[0]
        scores, information = likelihood.slopes(theta)[0], likelihood.row_information(theta).T
        shares = np.linalg.solve(information[:, :2, :2], information[:, :2, 2:])[:, :, 0]
        return trend_test(scores[2] - np.sum(shares.T * scores[:2], axis=0), sample, "maxima")

    def assumption_findings(self, inflation: Inflation) -> Iterator[str]:
        if self.estimate.designs[2].size == 1 and (test := self.index_test()).p_value < CLEAR_P_VALUE:
            remedy = Message("index='smooth'", "--index smooth")
            yield f"The tail index varies with x (p = {test.p_value:.1g}), but the model uses one. Use " + remedy + "."
