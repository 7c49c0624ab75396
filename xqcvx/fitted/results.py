"""What the estimators hand back: snapshots that later refits do not change."""

import html
from dataclasses import dataclass
from typing import Any

import pandas as pd

from xqcvx._types import Array

BAND_ARRAYS = ("estimate", "lower", "upper", "bias", "std_error")


@dataclass(frozen=True, eq=False)
class Band:
    """An estimate and its confidence limits, one value a row. It is frozen, and so are its arrays.

    Attributes
    ----------
    estimate : ndarray
        The point estimate.
    lower, upper : ndarray
        The limits. They surround `estimate - bias`, need not be symmetric, and always include the estimate.
    bias : ndarray
        The estimated bias.
    std_error : ndarray
        The standard error.
    confidence : float
        The band's level.
    simultaneous : bool
        Whether the band holds at once at all the rows that it was asked for.
    method : str
        How it was made: "plugin", "printed", "bootstrap" or "profile".
    allows_for_constraints : bool or None
        For a model from `CvxpyModel.refit`, whether the limits use its constraints. If not, they are as wide as
        without them, and may pass them. None if there are no constraints.
    binding : tuple of int
        The constraints that bind at the fit, counted from 0.
    rests_on : str or None
        For a return level or a return period, how many rows make a year and where that number came from.

    Examples
    --------
    >>> from xqcvx import QuantileSpline, datasets
    >>> model = QuantileSpline(0.9).fit(*datasets.make_paper_data(500, random_state=0))
    >>> band = model.band([0.2, 0.8], confidence=0.9)
    >>> (band.lower < band.estimate) & (band.estimate < band.upper)
    array([ True,  True])
    >>> list(band.to_frame())
    ['estimate', 'lower', 'upper', 'bias', 'std_error']
    """

    estimate: Array
    lower: Array
    upper: Array
    bias: Array
    std_error: Array
    confidence: float
    simultaneous: bool
    method: str
    allows_for_constraints: bool | None = None
    binding: tuple[int, ...] = ()
    rests_on: str | None = None

    def __post_init__(self) -> None:
        for name in BAND_ARRAYS:
            getattr(self, name).setflags(write=False)

    def to_frame(self) -> pd.DataFrame:
        """Put the arrays in a table.

        Returns
        -------
        DataFrame
            The columns `estimate`, `lower`, `upper`, `bias` and `std_error`. Arrays with a column for each of several
            periods are laid out row by row, and indexed by `row` and `column`.
        """
        frame = pd.DataFrame({name: getattr(self, name).ravel() for name in BAND_ARRAYS})
        if self.estimate.ndim == 2:
            frame.index = pd.MultiIndex.from_product(map(range, self.estimate.shape), names=["row", "column"])
        return frame


@dataclass(frozen=True, eq=False, repr=False)
class Summary:
    """A fit in words. It prints as text, and shows as HTML in a notebook.

    Attributes
    ----------
    title : str
        The estimator, its level and its response.
    facts : dict
        Counts and estimates, by name.
    terms : DataFrame
        Each term's effective degrees of freedom and lambda.
    warnings : tuple of str
        The fit's warnings, and what the diagnostics find wrong.

    Examples
    --------
    >>> from xqcvx import QuantileSpline, datasets
    >>> summary = QuantileSpline(0.9).fit(*datasets.make_paper_data(500, random_state=0)).summary()
    >>> summary.title
    'QuantileSpline: the 0.9 quantile of y'
    >>> summary.facts["rows"]
    500
    """

    title: str
    facts: dict[str, Any]
    terms: pd.DataFrame
    warnings: tuple[str, ...]

    def to_dict(self) -> dict[str, Any]:
        """Convert to plain values that JSON can hold.

        Returns
        -------
        dict
            The `title`, each fact, the `terms` and the `warnings`. An undefined number is None.
        """
        terms = self.terms.astype(object).where(self.terms.notna(), None).to_dict("records")
        facts = {name: None if value != value else value for name, value in self.facts.items()}
        return {"title": self.title, **facts, "terms": terms, "warnings": list(self.warnings)}

    def _rows(self) -> list[tuple[str, str]]:
        return [(name.replace("_", " "), _text(value)) for name, value in self.facts.items()]

    def __str__(self) -> str:
        width = max(len(name) for name in self.facts) + 2
        lines = [self.title, *(f"  {name:<{width}}{value}" for name, value in self._rows())]
        if len(self.terms):
            lines += ["", *("  " + line for line in self.terms.map(_text).to_string(index=False).splitlines())]
        if self.warnings:
            lines += ["", "Warnings", *(f"  - {warning}" for warning in self.warnings)]
        return "\n".join(lines)

    __repr__ = __str__

    def to_html(self) -> str:
        """Render the summary for a web page.

        Returns
        -------
        str
            A fragment of HTML, with all text escaped.
        """
        facts = "".join(f"<tr><th>{html.escape(k)}</th><td>{html.escape(v)}</td></tr>" for k, v in self._rows())
        terms = self.terms.map(_text).to_html(index=False, border=0, escape=True) if len(self.terms) else ""
        items = "".join(f"<li>{html.escape(warning)}</li>" for warning in self.warnings)
        warnings = f"<p><strong>Warnings</strong></p><ul>{items}</ul>" if items else ""
        # The two classes keep notebooks from reading dollar signs as mathematics.
        return (
            f'<div class="tex2jax_ignore mathjax_ignore"><p><strong>{html.escape(self.title)}</strong></p>'
            f"<table>{facts}</table>{terms}{warnings}</div>"
        )

    _repr_html_ = to_html


def _text(value: Any) -> str:
    if isinstance(value, list):
        return ", ".join(map(_text, value))
    if value is None or value != value:
        return "-"
    if isinstance(value, float):
        return f"{value:,.0f}" if 1e4 <= abs(value) < 1e9 else f"{value:.4g}"
    return f"{value:,}" if type(value) is int else str(value)
