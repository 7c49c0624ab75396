"""The one description of a model's rows in time, which every period in years is read from.

It is made when the rows come in: by `annual_maxima` and `independent_peaks` for what they extract, by `blocks.py` for
other maxima, and by `Record.of_observations` for anything else.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from xqcvx._messages import PER_YEAR, Message
from xqcvx._types import Array
from xqcvx.data.calendar import PER_YEAR_TOLERANCE, WELL_FILLED, YEAR, Calendar, duration
from xqcvx.data.checks import check_positive
from xqcvx.data.seasons import months_of_extremes, years_in_season
from xqcvx.exceptions import DataWarning, warn

Kind = Literal["observations", "peaks", "maxima"]
Source = Literal["given", "dates", "extracted", "assumed"]

NOUNS = {
    "observations": ("observations", "observations"),
    "peaks": ("peaks", "troughs"),
    "maxima": ("maxima", "minima"),
}
_SINGULAR = {
    "observations": "observation",
    "peaks": "peak",
    "troughs": "trough",
    "maxima": "maximum",
    "minima": "minimum",
}
_SHORT_SEASON = 2.0  # months; the hottest days of a temperate year spread over more
_ALLOW_FOR_SEASON = (
    "Add the term "
    + Message("cyclic('date', 'year')", "--cyclic date:year")
    + ", or fit the peaks or the annual maxima."
)
_MOST_STATIONS = 11  # more labels than this, with a time of day each, are the hours themselves


@dataclass(frozen=True)
class Record:
    """There are `count` rows of this `kind`, and a year without gaps has `per_year` of them.

    `source` says where that number came from, and `detail` says it in words. If nothing settles the number, it is None
    and `doubt` gives the reason. `caution` is a warning for whoever uses the number, and `flaw` one that no other
    number would answer. `days` are the rows' local times, which are `regular` if they keep one step with few gaps.
    """

    kind: Kind
    count: int
    per_year: float | None = None
    source: Source = "assumed"
    detail: str = ""
    doubt: str = ""
    caution: str = ""
    flaw: str = ""
    regular: bool = False
    seasonal: bool = False
    days: Array | None = None

    @classmethod
    def of_observations(
        cls, days: Array | None, heights: Array, labels: Mapping[str, Array] | None = None, has_covariates: bool = True
    ) -> "Record":
        """Describe rows that are neither peaks nor maxima. Their number a year is inferred only if the dates settle it.

        `heights` are highest in the tail of interest. `labels` are the columns that might tell stations apart.
        """
        blank = cls("observations", len(heights), days=days)
        if days is None:
            return replace(blank, doubt=Message("the model has no dates", "no column of dates was named with --date"))
        calendar = Calendar(days, heights)
        if calendar.irregularity:
            flaw = (
                f"In this record {calendar.irregularity}, so no one number of observations a year fits it, and the "
                "finely recorded times count for too much. Bring the record to one step."
            )
            return replace(blank, doubt=calendar.irregularity, flaw=flaw * calendar.irregularity.startswith("the time"))
        if calendar.is_sparse:
            return replace(blank, doubt=_gaps_in_words(calendar))
        if doubt := _second_reading(calendar, labels or {}):
            return replace(blank, doubt=doubt, regular=True)
        caution = flaw = ""
        if calendar.share_filled < WELL_FILLED:
            caution = f"The number of observations in a year is in doubt: {_gaps_in_words(calendar)}, which was used. "
            caution += "Pass " + PER_YEAR + " to settle it."
        if not has_covariates and (years := years_in_season(calendar, heights)):
            flaw = (
                f"The gaps follow the seasons: the record has {len(days) / calendar.per_year:.3g} years of rows, but "
                f"{years:.3g} years of the season of extremes. A model with no covariate cannot allow for that, so its "
                "periods are off by that ratio. " + _ALLOW_FOR_SEASON
            )
        elif not has_covariates and (months := months_of_extremes(calendar, heights)) < _SHORT_SEASON:
            flaw = (
                f"The extremes keep to about {months / 12:.0%} of the recorded year. A model with no covariate mixes "
                "them with the rest of the year, which can make its tail far too heavy. " + _ALLOW_FOR_SEASON
            )
        inferred = replace(blank, per_year=calendar.per_year, source="dates", detail="inferred from the dates")
        return replace(inferred, caution=caution, flaw=flaw, regular=True, seasonal=calendar.is_seasonal)

    @classmethod
    def of_maxima(cls, count: int, per_year: float) -> "Record":
        """Describe rows that the user calls block maxima. One block a year is the default, and so only assumed."""
        if per_year == 1:
            return cls("maxima", count, 1.0, "assumed", "taking each row as the extreme of one year")
        return cls("maxima", count, per_year, "given", "as given by " + PER_YEAR)

    def settled(self, per_year: Any = None) -> "Record":
        """Return the record with its number of rows a year: the one given, after a check, or else its own.

        This gives the record's warnings, and raises if there is no number.
        """
        if self.flaw:
            warn(self.flaw, DataWarning)
        if per_year is None:
            if self.per_year is None:
                example = ", such as 365.25 for days" * (self.days is None and self.kind == "observations")
                remedy = f". Give the number of {self.kind} in a year{example}."
                raise ValueError(PER_YEAR + " is needed, as " + self.doubt + remedy)
            if self.caution:
                warn(self.caution, DataWarning)
            return self
        given = check_positive(per_year, "per_year")
        if self.per_year is not None and abs(given / self.per_year - 1) < 1e-9:
            return replace(self, caution="")
        if self.per_year is not None and abs(given / self.per_year - 1) > PER_YEAR_TOLERANCE:
            warn(PER_YEAR + f" is {given:g}, but " + self._disagreement, DataWarning)
        if self.per_year is None and self.days is not None and Calendar(self.days).irregularity:
            self._check_span(given)
        return replace(self, per_year=given, source="given", detail="as given by " + PER_YEAR, doubt="", caution="")

    def _check_span(self, given: float) -> None:
        """Irregular dates settle no number of rows a year, but they can deny one."""
        assert self.days is not None
        years = len(np.unique(np.floor(self.days / YEAR)))
        if self.count / given < (years - 2) / 2:
            warn(
                PER_YEAR
                + f" is {given:g}, which makes {self.count / given:.3g} years of record, but the dates fall in "
                f"{years:,} years. If the rows are events, a year has about {self.count / years:.3g}.",
                DataWarning,
            )

    @property
    def _disagreement(self) -> str:
        if self.kind == "observations":
            return (
                f"the dates show {self.per_year:.4g} observations in a full year of this record. If it covers one "
                f"season, use {self.per_year:.4g}: the level is then that season's."
            )
        noun = "block(s)" if self.kind == "maxima" else "peaks"
        return (
            f"the model was fitted to {self.per_year:.4g} {noun} a year. It counts {self.kind}, and not the "
            "observations behind them; leave it out unless a year has that many."
        )

    def statement(self, lower_tail: bool) -> str:
        """Return what a period in years rests on, such as "52.0 peaks a year: 1,560 in 30.0 years of record, ..."."""
        assert self.per_year is not None
        noun, years = NOUNS[self.kind][lower_tail], self.count / self.per_year
        rate = f"{self.per_year:g}" if self.kind == "maxima" else _decimal(self.per_year)
        head = f"{rate} {_SINGULAR[noun] if rate == '1' else noun} a year"
        season = ". Part of the year is never recorded, and the levels say nothing of it" * self.seasonal
        return f"{head}: {self.count:,} in {_decimal(years)} years of record, " + self.detail + season

    @property
    def weights(self) -> Array | float:
        """Each row's weight in a typical year. Months with more gaps are weighted up."""
        return Calendar(self.days).weights if self.regular and self.days is not None else 1.0

    @property
    def repeats_dates(self) -> bool:
        return self.days is not None and Calendar(self.days).repeats_dates

    def time_order(self, n_rows: int) -> Array:
        """Return the rows' positions in order of time. Rows without dates, or of several series, keep their order."""
        return np.arange(n_rows) if self.days is None or self.repeats_dates else np.argsort(self.days, kind="stable")


def _decimal(value: float) -> str:
    return f"{value:,.1f}" if value >= 10 else f"{value:#.3g}"


def _gaps_in_words(calendar: Calendar) -> str:
    return (
        f"the rows fill only {calendar.share_filled:.0%} of the record's time steps. If the others were left out for "
        f"their values, as in a list of high days, a year has about {calendar.share_filled * calendar.per_year:.4g} "
        f"observations; if they are missing by chance, {calendar.per_year:.4g}"
    )


def _second_reading(calendar: Calendar, labels: Mapping[str, Array]) -> str | None:
    """Say how regular dates could also be read, if they can."""
    if calendar.is_too_short:
        whole = calendar.per_year * 365.2425 / calendar.season_length
        return (
            f"the record is too short to show whether the rest of the year is ever observed. If it is, a year has "
            f"{whole:.4g} observations; if the record is of one season, {calendar.per_year:.4g}"
        )
    for name, codes in labels.items() if calendar.step < 0.9 else ():
        distinct = np.unique(codes)
        if 1 < len(distinct) <= _MOST_STATIONS:
            own = [Calendar(calendar.days[codes == code]) for code in distinct]
            if all(not one.irregularity and one.step > 1.5 * calendar.step for one in own):
                return (
                    f"each label of {name} has its own time of day. If they are stations, a year has "
                    f"{own[0].per_year:.4g} observations; if the rows are one series, {calendar.per_year:.4g}"
                )
    if calendar.has_few_times_of_day:
        return (
            f"each day has a few rows, {duration(calendar.step)} apart. If they come from stations that are read once "
            f"a day, a year has {calendar.season_length:.4g} observations; if they are one series, "
            f"{calendar.per_year:.4g}"
        )
    return None
