"""What a MaximaSpline fit refuses, and what it has to tell its user."""

import re
from collections.abc import Iterator

import numpy as np

from xqcvx._messages import TAIL_SPLINE, Message, Note
from xqcvx.data.arrays import distinct_rows
from xqcvx.data.calendar import YEAR
from xqcvx.data.training import Training
from xqcvx.exceptions import ApproximationWarning, DataWarning
from xqcvx.inference import shapes
from xqcvx.models.base import refuse_dominated
from xqcvx.models.maxima.model import MaximaFit

LEAST_ROWS = 10
_LONGEST_RECORD = 500  # years at one place
_YEAR = re.compile(r"((water|hydro\w*)[ _]?)?(year|yr)", re.I)
_TAKE_MAXIMA = Message("Take each year's maximum first, with xqcvx.annual_maxima", "Add --annual-maxima")


def refuse_few(count: int) -> None:
    if count < LEAST_ROWS:
        peaks = Message("TailSpline to its independent_peaks", "its --peaks")
        raise ValueError(
            f"There are only {count} maxima, and a fit needs at least {LEAST_ROWS}. Use a longer record, or fit "
            + (peaks + ".")
        )


def refuse_unfit(training: Training, per_year: float) -> None:
    sample = training.sample
    if len(np.unique(sample.response)) < 4:
        raise ValueError(
            "y takes under 4 distinct values, too few for three parameters; check that it is the right column."
        )
    # Ties at the foot let the likelihood grow without limit, as the scale shrinks onto them.
    if (ties := np.sum(sample.response == sample.response.min())) >= max(len(sample) / 4, LEAST_ROWS):
        raise ValueError(
            f"These look like daily values, and not block maxima: {ties / len(sample):.0%} of the rows have the least "
            "extreme value. " + _TAKE_MAXIMA + ". If they are maxima, use " + TAIL_SPLINE + ", which allows for ties."
        )
    if sample.design.is_l1.any():
        raise ValueError("The l1 penalty needs a convex loss, which this likelihood is not; use the l2 penalty.")
    shapes.shaped_blocks(sample.design)
    refuse_dominated(sample)
    if cause := _crowded_blocks(training, per_year):
        shorter = Message("per_year", "--per-year")
        several = Message("pass groups, or the places as covariates", "name them with --groups or --factor")
        raise ValueError(
            f"There are several rows in one block: {cause}. "
            + _TAKE_MAXIMA
            + ". For blocks shorter than a year, give "
            + (shorter + "; for several places, " + several + ".")
        )


def _crowded_blocks(training: Training, per_year: float) -> str | None:
    sample, calendar, covariates = training.sample, training.calendar, training.schema.covariates
    if calendar and not calendar.obstacle and calendar.per_year > 1.5 * per_year:
        kind = "daily values" if abs(calendar.step - 1) < 0.1 else "a regular series"
        return f"the dates show {kind}, {calendar.per_year:.4g} a year, and not maxima"
    times = [
        j for j, c in enumerate(covariates) if c.kind == "date" or (c.kind == "number" and _YEAR.fullmatch(c.name))
    ]
    if sample.groups is not None or not (times or calendar):
        return None
    # Rows at different places may share a year.
    place = distinct_rows(np.column_stack([np.zeros(len(sample)), np.delete(sample.points, times, axis=1)]))[1]
    if calendar:
        most, years = int(np.bincount(place).max()), np.ptp(calendar.days) / YEAR
        return f"{most:,} rows fall in {years + 1:.0f} years" if most > per_year * (years + 2) else None
    year = np.floor(sample.design.margins[times[0]].from_unit(sample.points[:, times[0]]) + 1e-6)
    blocks, position = distinct_rows(np.column_stack([year, place]))
    counts = np.bincount(position)
    if counts.max() <= np.ceil(per_year):
        return None
    return f"{counts.max():,} rows have {covariates[times[0]].name!r} {blocks[counts.argmax(), 0]:.0f}"


def fit_notes(fit: MaximaFit) -> Iterator[Note]:
    if sign := _sign_of_daily_values(fit):
        cause = f"These look like daily values, and not block maxima: {sign}. Each row was taken as a block's maximum, "
        yield Note(
            DataWarning, cause + "so return periods count rows. " + _TAKE_MAXIMA + ", or use " + TAIL_SPLINE + "."
        )
    found, index = fit.estimate, fit.parameters(fit.sample.points)[2]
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


def _sign_of_daily_values(fit: MaximaFit) -> str | None:
    sample, residuals = fit.sample, fit.residuals()
    if sample.groups is not None or len(sample) <= 300 * fit.blocks:
        return None
    ranks = np.argsort(np.argsort(residuals, kind="stable"))
    # Rows in order of y would correlate too, but would never fall.
    if (correlation := np.corrcoef(ranks[1:], ranks[:-1])[0, 1]) > 0.4 and 0.1 < np.mean(np.diff(ranks) < 0) < 0.9:
        return f"each row follows the one before, with a correlation of {correlation:.2f}"
    if len(sample) > _LONGEST_RECORD * fit.blocks and not fit.design.in_use.any():
        return f"{len(sample):,} of them would be a record of {len(sample) / fit.blocks:,.0f} years"
    return None
