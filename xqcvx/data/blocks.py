"""Describe rows that the user calls block maxima, and check that claim against whatever shows when they fell."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy.stats import kendalltau, kruskal, rankdata

from xqcvx._messages import PER_YEAR, TAIL_SPLINE, Message, Note
from xqcvx._types import Array
from xqcvx.data.arrays import distinct_rows
from xqcvx.data.calendar import PER_YEAR_TOLERANCE, YEAR, Calendar
from xqcvx.data.record import Record
from xqcvx.exceptions import DataWarning

YEAR_NAME = re.compile(r"((water|hydro\w*)[ _]?)?(year|yr)|wy", re.I)
TAKE_MAXIMA = Message("Take each year's maximum first, with xqcvx.annual_maxima", "Add --annual-maxima")
_PART_OF_YEAR = re.compile(r"month|mon|mm|mo|season|quarter|week|day|doy", re.I)
_LONGEST_RECORD = 200  # years at one place; few records are longer, and many lists of monthly maxima are
_TREND_P_VALUE, _LEAST_TAU = 0.005, 0.15  # a trend must be both unlikely by chance and large enough to matter
_SHORTER_BLOCKS = "For blocks shorter than a year, give " + PER_YEAR


@dataclass(frozen=True)
class Clues:
    """What shows when and where each row fell: its `days` since 1970, its `years`, and its `groups`.

    `columns` has the covariates that are neither dates nor years, by name. `year_name` says where the years came from.
    A model `has_covariates` if it has these or any others. Unless the user `named` the dates or the years as part of
    the model, a conflict with them is only a warning.
    """

    days: Array | None
    years: Array | None
    year_name: str
    columns: Mapping[str, Array]
    groups: Array | None
    has_covariates: bool
    named: bool


def describe_maxima(record: Record | None, values: Array, per_year: float, clues: Clues) -> tuple[Record, list[Note]]:
    """Return the record of maxima with `per_year` blocks a year, and any warnings. Raise if the rows cannot be such.

    `record` is the mark of extracted rows, if y has one. Those are not examined again.
    """
    record = record if record and record.per_year else None
    if record and record.kind == "peaks" and abs(per_year / (record.per_year or 1) - 1) > PER_YEAR_TOLERANCE:
        raise ValueError(
            "These are the peaks of events, and not the maxima of blocks. Fit them with TailSpline, or take each "
            "year's maximum with xqcvx.annual_maxima."
        )
    if record and record.kind == "maxima" and per_year == 1:
        return replace(record, days=clues.days), list(_trend_notes(values, clues))
    described = replace(Record.of_maxima(len(values), per_year), days=clues.days)
    if record:
        message = PER_YEAR + f" is {per_year:g}, but these maxima were extracted one for each year. Leave it out."
        return described, [Note(DataWarning, message)] * (record.kind == "maxima")

    calendar = None if clues.days is None else Calendar(clues.days, values)
    if calendar and not calendar.irregularity and not calendar.is_sparse:
        if calendar.per_year > 1.5 * per_year:
            kind = "daily values" if abs(calendar.step - 1) < 0.1 else "a regular series"
            raise ValueError(_crowded(f"the dates show {kind}, {calendar.per_year:.4g} a year, and not maxima"))
        described = replace(described, regular=True)
    has_times = clues.days is not None or clues.years is not None
    doubts = _doubts_from_times(per_year, clues) if has_times else _doubts_from_values(values, per_year, clues)
    return described, [Note(DataWarning, doubt) for doubt in list(doubts)[:1]] or list(_trend_notes(values, clues))


def _trend_notes(values: Array, clues: Clues) -> Iterator[Note]:
    """Test the maxima of a model with no covariate for a trend, by Kendall's rank correlation with time.

    Rows that share a year count as one, as stations rise and fall together. Undated rows are taken to be in order.
    """
    times = clues.years if clues.days is None else np.floor(clues.days / YEAR)
    if clues.has_covariates or (times is None and clues.groups is not None):
        return
    if times is not None:
        position = np.unique(times, return_inverse=True)[1]
        values = np.bincount(position, rankdata(values)) / np.bincount(position)
    elif min(np.sum(np.diff(values) < 0), np.sum(np.diff(values) > 0)) == 0:
        return  # a ranked list
    if len(values) >= 10 and np.ptp(values) > 0:
        tau, p_value = kendalltau(np.arange(len(values)), values)
        if p_value < _TREND_P_VALUE and abs(tau) > _LEAST_TAU:
            along = "in the order of the rows" if times is None else "over the years"
            remedy = Message(
                "Pass the years as X, with terms=linear(0)", "Add --linear with the column of dates or years"
            )
            yield Note(
                DataWarning,
                f"The values become {'more' if tau > 0 else 'less'} extreme {along} (Kendall's tau {abs(tau):.2f}, "
                f"p = {p_value:.1g}), but the model has no covariate. Its levels mix the early years with the late "
                "ones, and describe neither. " + remedy + ".",
            )


def _crowded(cause: str) -> str:
    several = Message("pass groups, or the places as covariates", "name them with --groups or --factor")
    head = f"There are several rows in one block: {cause}. "
    return head + TAKE_MAXIMA + ". " + _SHORTER_BLOCKS + "; for several places, " + several + "."


def _places(columns: list[Array], n_rows: int) -> Array:
    """Number the distinct combinations of some columns."""
    return distinct_rows(np.column_stack([np.zeros(n_rows), *columns]))[1]


def _doubts_from_times(per_year: float, clues: Clues) -> Iterator[str]:
    """Compare the rows that each place has in a year with the blocks that it should have."""
    years = clues.years if clues.days is None else np.floor(clues.days / YEAR)
    assert years is not None
    groups = [] if clues.groups is None else [clues.groups]
    if (
        not groups
        and clues.named
        and (cause := _crowding(_places([*clues.columns.values()], len(years)), per_year, clues))
    ):
        raise ValueError(_crowded(cause))

    def recurs(column: Array) -> bool:
        """A place is seen in several years. A column such as a monthly index has new values all the time."""
        return len(distinct_rows(np.column_stack([column, years]))[0]) >= 2 * len(np.unique(column))

    columns = [column for name, column in clues.columns.items() if not _PART_OF_YEAR.fullmatch(name)]
    place = _places([column for column in (*columns, *groups) if recurs(column)], len(years))
    if cause := _crowding(place, per_year, clues):
        yield (
            f"There are several rows in one block: {cause}. Each was taken as a maximum in its own right, which is "
            "right only if they come from different places. If they are the largest few of each year, keep the "
            "largest alone. " + _SHORTER_BLOCKS + "."
        )
    steps = np.diff(np.unique(years if clues.days is None else np.round(clues.days / YEAR, 1)))
    if len(steps) >= 5 and (step := np.median(steps)) > 1.75 * max(1 / per_year, 1):
        yield (
            f"The rows are about {step:.2g} years apart, but each was taken as the extreme of {1 / per_year:.2g} "
            "year(s). If each is the extreme of all the years between, give " + PER_YEAR + f" as {1 / step:.2g}."
        )
    usual = np.quantile(np.bincount(_places([place, years], len(years))), 0.75)
    if usual < 0.8 * per_year and per_year > 1:
        yield PER_YEAR + f" is {per_year:g}, but most years have no more than {usual:.0f} row(s). Check that number."


def _crowding(place: Array, per_year: float, clues: Clues) -> str | None:
    """Say how some place has more rows than blocks, or return None if none has."""
    if clues.years is not None:
        blocks, position = distinct_rows(np.column_stack([clues.years, place]))
        counts = np.bincount(position)
        # A list of water years can put two maxima in one calendar year, but not in most years.
        if counts.max() > np.ceil(per_year) and (clues.named or counts.mean() > 1.5 * per_year):
            return f"{counts.max():,} rows have {clues.year_name} {blocks[counts.argmax(), 0]:.0f}"
    if clues.days is not None:
        # Dates do not say in which month a year starts, so only the count over the whole record can be judged.
        days = clues.days[place == np.bincount(place).argmax()]
        span = min(np.ptp(days) / YEAR + 1, 1.5 * len(np.unique(np.floor(days / YEAR))) / min(per_year, 1))
        if len(days) > per_year * (span + 1) + 2 * (per_year < 1):
            return f"{len(days):,} rows fall in {span:.0f} years"
    return None


def _doubts_from_values(values: Array, per_year: float, clues: Clues) -> Iterator[str]:
    """Without dates, look for what annual maxima do not have: runs, a cycle of twelve rows, or centuries of record."""
    place = _likely_places(clues, len(values))
    own = values[place == np.bincount(place).argmax()]
    ranks, is_long = np.argsort(np.argsort(own, kind="stable")), len(own) > _LONGEST_RECORD * per_year
    # Rows in order of y would correlate too, but would never fall.
    is_unsorted = len(own) > 2 and 0.1 < np.mean(np.diff(ranks) < 0) < 0.9
    if is_long and is_unsorted and (correlation := _correlation_of_neighbours(ranks)) > 0.4:
        sign = "daily values, and not block maxima: each row follows the one before"
        sign += f", with a correlation of {correlation:.2f}"
    elif per_year == 1 and len(own) >= 48 and is_unsorted and kruskal(*(own[j::12] for j in range(12))).pvalue < 1e-5:
        sign = "monthly values, and not annual maxima: they rise and fall every twelve rows"
    elif is_long and not clues.columns:
        years = len(own) / per_year
        sign = f"daily values or monthly maxima: {len(own):,} of them would be a record of {years:,.0f} years"
    else:
        return
    cause = f"These look like {sign}. Each row was taken as a block's maximum, so return periods count rows. "
    yield cause + TAKE_MAXIMA + ", or use " + TAIL_SPLINE + ". " + _SHORTER_BLOCKS + "."


def _correlation_of_neighbours(ranks: Array) -> float:
    """Return the correlation of each row with the next, less what a slow trend would give rows far apart too."""
    near, far = (np.corrcoef(ranks[lag:], ranks[:-lag])[0, 1] for lag in (1, min(len(ranks) // 10, 91)))
    return float(near - max(far, 0.0))


def _likely_places(clues: Clues, n_rows: int) -> Array:
    """Number the rows' places, by their groups, or by covariates that cut them into records of like length.

    On a grid, all covariates do so, or all but one that changes with the years. Otherwise the rows are of one place.
    """
    columns = list(clues.columns.values())
    choices = [columns, *([*columns[:j], *columns[j + 1 :]] for j in range(len(columns)))]
    if clues.groups is not None:
        return clues.groups
    for choice in choices:
        counts = np.bincount(place := _places(choice, n_rows))
        if len(counts) > 1 and np.median(counts) >= max(5, counts.max() / 2):
            return place
    return np.zeros(n_rows, dtype=int)
