"""What a MaximaSpline fit refuses, and what it has to tell its user. data/blocks.py checks that the rows are maxima."""

from collections.abc import Iterator

import numpy as np

from xqcvx._messages import TAIL_SPLINE, Message, Note
from xqcvx.data.blocks import TAKE_MAXIMA
from xqcvx.data.response import Response
from xqcvx.data.sample import Sample
from xqcvx.data.training import Training
from xqcvx.exceptions import ApproximationWarning, DataWarning
from xqcvx.inference import shapes
from xqcvx.models.base import refuse_dominated
from xqcvx.models.maxima.fit import without_prior_on_index
from xqcvx.models.maxima.model import MaximaFit

LEAST_ROWS = 10
# The prior is reported if the data object to it at the 10% level, and it moves a level's height by this factor.
_OBJECTION, _LARGE_MOVE = 2.71, 1.3


def refuse_few(count: int) -> None:
    if count < LEAST_ROWS:
        peaks = Message("TailSpline to its independent_peaks", "its --peaks")
        raise ValueError(
            f"There are only {count} maxima, and a fit needs at least {LEAST_ROWS}. Use a longer record, or fit "
            + (peaks + ".")
        )


def refuse_unfit(training: Training) -> None:
    sample = training.sample
    if len(np.unique(sample.response)) < 4:
        raise ValueError(
            "y takes under 4 distinct values, too few for three parameters; check that it is the right column."
        )
    # Ties at the foot let the likelihood grow without limit, as the scale shrinks onto them.
    if cause := _ties(sample, training.response, "least", max(len(sample) / 4, LEAST_ROWS)):
        if training.record.source == "extracted":
            peaks = Message("fit TailSpline to the maxima, or to the peaks", "fit the --peaks")
            raise ValueError("These maxima cannot be fitted: " + cause + "If it is real, " + peaks + ".")
        maxima = ". If they are maxima, use " + TAIL_SPLINE + ", which allows for ties."
        raise ValueError("These look like daily values, and not block maxima: " + cause + TAKE_MAXIMA + maxima)
    if sample.design.is_l1.any():
        raise ValueError("The l1 penalty needs a convex loss, which this likelihood is not; use the l2 penalty.")
    shapes.shaped_blocks(sample.design)
    refuse_dominated(sample)


def _ties(sample: Sample, response: Response, end: str, fewest: float) -> str:
    """Return two sentences on the rows that share the "least" or "most" extreme value, unless they are too few."""
    standard = sample.response.min() if end == "least" else sample.response.max()
    if (ties := np.sum(sample.response == standard)) < fewest:
        return ""
    value = round(float(response.to_user(standard)), 9) + 0.0
    remedy = Message("drop those rows", f"pass --na={value:.10g}")
    cause = f"{ties / len(sample):.0%} of the rows have the {end} extreme value, {value:.10g}. "
    return cause + "If it is a code for a missing value, " + remedy + ". "


def fit_notes(fit: MaximaFit, response: Response, tail: float) -> Iterator[Note]:
    """`tail` is the probability beyond the model's own level."""
    found, index = fit.estimate, fit.parameters(fit.sample.points)[2]
    for end in ("least", "most"):
        if cause := _ties(fit.sample, response, end, max(len(fit.sample) / 7, 4)):
            remedy = "If it is real, as in years with no flow, it distorts this distribution's tail; compare "
            yield Note(DataWarning, cause + remedy + TAIL_SPLINE + ", which allows for ties.")
    if found.starts_agreeing < 2:
        yield Note(
            ApproximationWarning,
            f"Only one of {found.starts} starts reached the best maximum of the likelihood, so there may be a better. "
            "Make the scale and the index constant, or use fewer terms.",
        )
    if index.min() < -0.5:
        yield Note(
            ApproximationWarning,
            f"The tail index reaches {index.min():.2f}. Below -0.5 the likelihood is irregular and intervals are "
            "unreliable, and the fit keeps it above -0.9. Check whether y has a cap"
            + ", or keep the prior" * (not fit.has_prior)
            + ".",
        )
    if fit.has_prior:
        yield from _conflict_with_prior(fit, response, min(tail, 0.01 / fit.blocks))


def _conflict_with_prior(fit: MaximaFit, response: Response, tail: float) -> Iterator[Note]:
    theta, objection = without_prior_on_index(fit.estimate, fit.sample, fit.constants.index_spread)
    (level, location, index), (free_level, _, free_index) = (
        fit.mean_level(t, tail) for t in (fit.estimate.theta, theta)
    )
    heights = level - location, free_level - location
    if objection > _OBJECTION and max(heights) > _LARGE_MOVE * min(heights):
        level, free_level = response.to_user(np.clip([level, free_level], *fit.limits))
        what = f"the {1 / (tail * fit.blocks):,.0f}-year level" + ", averaged over the rows," * bool(
            fit.design.in_use.any()
        )
        yield Note(
            DataWarning,
            f"The data contradict the prior on the tail index. They alone put the index at {free_index:.2f} and {what} "
            f"at {free_level:.4g}; the prior moved these to {index:.2f} and {level:.4g}. Check the most extreme "
            "values, and compare the fit with " + Message("prior=False", "--no-prior") + ".",
        )
