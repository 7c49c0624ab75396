"""TailSpline's fit, step by step as docs/tailspline.md numbers them. Every step but the index is convex."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from xqcvx._messages import QUANTILE_SPLINE, THRESHOLD
from xqcvx._progress import working
from xqcvx._runtime import parallel_map
from xqcvx._types import Array
from xqcvx.basis.design import Design
from xqcvx.data.constant_regions import ConstantRegion, find_constant_regions, varying_rows
from xqcvx.data.sample import Sample
from xqcvx.data.ties import Ties, untie
from xqcvx.models.tail.curves import TailCurves, standardised, tabulate_body
from xqcvx.models.tail.excesses import Likelihood, fit_pareto
from xqcvx.models.tail.median_link import MedianLink
from xqcvx.models.tail.pareto import IndexLink
from xqcvx.models.tail.point_mass import PointMass
from xqcvx.models.tail.thresholds import Threshold, beyond, body_tails, candidate_tails, excesses, fit_threshold
from xqcvx.models.tail.tuning import TailTuning
from xqcvx.models.tail.weighting import weighted
from xqcvx.smoothing.log_linear import fit_occurrence, fit_spread
from xqcvx.smoothing.quantile_curve import QuantileCurve
from xqcvx.smoothing.selection import Rule, fit_curve
from xqcvx.smoothing.shrinkage import ShrunkCurve

LEAST_ROWS = 10


@dataclass(frozen=True)
class TailMethod:
    """`rule` smooths the median."""

    rule: Rule
    link: MedianLink
    smooth_index: bool
    tuning: TailTuning

    def spread_design(self, design: Design) -> Design:
        return design.smoothest(*self.tuning.spread_dimension)

    def scale_design(self, design: Design) -> Design:
        return self._shared(design, self.tuning.scale_dimension)

    def index_design(self, design: Design) -> Design:
        return self._shared(design, self.tuning.index_dimension) if self.smooth_index else design.intercept()

    def _shared(self, design: Design, dimension: int) -> Design:
        """The few rows of a tail cannot show much of each of many terms."""
        share = np.clip(self.tuning.terms_at_full_dimension / max(len(design.components), 1), 1 / 3, 1)
        return design.smoothest(
            int(np.ceil(share * dimension)), int(np.ceil(share * dimension * (3 if share == 1 else 2)))
        )


class TailEstimate(NamedTuple):
    """`curves` are fitted to `continuous`: the rows outside the `regions` that clear the `floor`."""

    regions: tuple[ConstantRegion, ...]
    ties: Ties
    floor: PointMass | None
    continuous: Sample
    curves: TailCurves


def fit_tail(sample: Sample, how: TailMethod, tails: list[float] | None, n_jobs: int | None) -> TailEstimate:
    """`tails` are the shares of all rows beyond each threshold, falling; None leaves them to the data."""
    # 1. Ties: set aside any region where y is constant, undo rounding, and give a point mass at the foot its chance.
    regions = find_constant_regions(sample)
    sample = varying_rows(regions, sample)
    ties, continuous = continuous_part(sample)
    floor = None
    if len(continuous) < len(sample):
        occurrence = fit_occurrence(sample, how.spread_design(sample.design), ties.cleared, how.rule.method)
        floor = PointMass.of(ties.floor, occurrence, sample, continuous)

    # 2. Median.
    with working("median"):
        median = fit_curve(continuous.with_response(how.link.linked(continuous.response)), 0.5, how.rule, n_jobs)

    if tails is None:
        tails = candidate_tails(continuous, median, how.link, ties.mass, how.tuning)
    else:
        tails = _within_continuous_part(tails, floor.share if floor else 1.0)
    curves = fit_tail_above(continuous, median, tails, ties.mass, how, n_jobs)
    return TailEstimate(regions, ties, floor, continuous, curves)


def _fit_above(
    sample: Sample,
    median: QuantileCurve,
    tails: list[float],
    mass: float,
    how: TailMethod,
    n_jobs: int | None,
    spread: ShrunkCurve | None,
) -> TailCurves:
    method, tuning, design = how.rule.method, how.tuning, how.scale_design(sample.design)

    # 3. Spread.
    residuals = how.link.residuals(sample.response, median.at(sample.rows))
    with working("spread"):
        spread = spread or fit_spread(sample, how.spread_design(sample.design), residuals, method)
    z = standardised(sample, median, how.link, spread)

    def fit_level(tail: float) -> Threshold:
        # 4. Thresholds.
        threshold = fit_threshold(sample, design, z, tail, method, tuning)

        # 5. Tails.
        return with_pareto(threshold, sample, z, mass, how) if tail in tails else threshold

    thresholds = parallel_map(fit_level, [*body_tails(tails[0], tuning), *tails], n_jobs, "thresholds")
    curves = TailCurves(median, spread, tuple(thresholds), tabulate_body(z, sample.weights, tails[-1]), mass, how.link)

    # 6. Average.
    return weighted(curves, sample, tuning)


def with_pareto(threshold: Threshold, sample: Sample, z: Array, mass: float, how: TailMethod) -> Threshold:
    link, depth = IndexLink(how.tuning.index_centre), np.log(0.5 / threshold.tail)
    designs = threshold.curve.design, how.index_design(sample.design)
    likelihood = Likelihood(excesses(sample, z, threshold, mass), *designs, link, depth)
    return replace(threshold, pareto=fit_pareto(likelihood, how.rule.method, how.tuning))


def fit_tail_above(
    sample: Sample,
    median: QuantileCurve,
    tails: list[float],
    mass: float,
    how: TailMethod,
    n_jobs: int | None,
    spread: ShrunkCurve | None = None,
) -> TailCurves:
    """Steps 3 to 6, or from 4 if the `spread` is given, for a tail that the user asks about: it must have rows."""
    if not tails:
        raise ValueError(
            "No value of y lies beyond its median curve, so there is no tail to fit; use " + QUANTILE_SPLINE + "."
        )
    curves = _fit_above(sample, median, tails, mass, how, n_jobs, spread)
    z = curves.standardised(sample)
    for _, threshold, _ in curves.members:
        if not beyond(sample, z - threshold.curve.at(sample.rows), mass).any():
            raise ValueError(
                f"No value of y lies beyond its {1 - threshold.tail:.4g} quantile, so there is no tail to fit; "
                "use more rows or a lower " + THRESHOLD + ", or " + QUANTILE_SPLINE + "."
            )
    return curves


def fit_below(sample: Sample, above: TailCurves, how: TailMethod, same_spread: bool) -> TailCurves:
    """The other tail: steps 3 to 6 for -y, which `sample` holds, about the same median.

    A model may need it to answer at its own level, so it never refuses.
    """
    median, how = replace(above.median, theta=-above.median.theta), replace(how, link=how.link.mirrored())
    tails = candidate_tails(sample, median, how.link, -np.inf, how.tuning) or [how.tuning.first_tail]
    return _fit_above(sample, median, tails, -above.mass, how, None, above.spread if same_spread else None)


def continuous_part(sample: Sample) -> tuple[Ties, Sample]:
    """The rows above any point mass at the foot, with their rounding undone."""
    ties = untie(sample.response, sample.points)
    if (count := int(ties.cleared.sum())) < LEAST_ROWS:
        raise ValueError(
            f"y has only {count} rows{'' if ties.cleared.all() else ' beyond its point mass'}, and a tail needs "
            f"at least {LEAST_ROWS}; add data."
        )
    untied = sample.with_response(ties.response)
    # Groups keep their numbers, so that the errors of the two parts can be matched.
    return ties, untied if ties.cleared.all() else untied.take(np.flatnonzero(ties.cleared), renumber=False)


def _within_continuous_part(tails: list[float], share: float) -> list[float]:
    if tails[0] / share >= 0.5:
        raise ValueError(
            THRESHOLD + f" must leave under {share / 2:.3g} of the rows beyond it, as only {share:.3g} of them "
            "clear the point mass of y; raise it."
        )
    return [tail / share for tail in tails]
