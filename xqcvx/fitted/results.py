"""What the estimators hand back: snapshots that later refits do not change."""

import html
from dataclasses import dataclass
from typing import Any

import pandas as pd

from xqcvx._types import Array

_BAND_ARRAYS = ("estimate", "lower", "upper", "bias", "std_error")


@dataclass(frozen=True, eq=False)
class Band:
    """An estimate and its confidence limits, one value a row.

    The limits surround `estimate - bias`, need not be symmetric, and always include the estimate.
    """

    estimate: Array
    lower: Array
    upper: Array
    bias: Array
    std_error: Array
    confidence: float
    simultaneous: bool
    method: str

    def __post_init__(self) -> None:
        for name in _BAND_ARRAYS:
            getattr(self, name).setflags(write=False)

    def to_frame(self) -> pd.DataFrame:
        return pd.DataFrame({name: getattr(self, name) for name in _BAND_ARRAYS})


@dataclass(frozen=True, eq=False, repr=False)
class Summary:
    """A fit in words: `facts` by name, a table of `terms`, and the `warnings` that apply to it."""

    title: str
    facts: dict[str, Any]
    terms: pd.DataFrame
    warnings: tuple[str, ...]

    def to_dict(self) -> dict[str, Any]:
        """Plain values that JSON can hold; an undefined number is None."""
        terms = self.terms.astype(object).where(self.terms.notna(), None).to_dict("records")
        facts = {name: None if value != value else value for name, value in self.facts.items()}
        return {"title": self.title, **facts, "terms": terms, "warnings": list(self.warnings)}

    def _rows(self) -> list[tuple[str, str]]:
        return [(name.replace("_", " "), _text(value)) for name, value in self.facts.items()]

    def __str__(self) -> str:
        width = max(len(name) for name in self.facts) + 2
        lines = [self.title, *(f"  {name:<{width}}{value}" for name, value in self._rows()), ""]
        lines += ["  " + line for line in self.terms.map(_text).to_string(index=False).splitlines()]
        if self.warnings:
            lines += ["", "Warnings", *(f"  - {warning}" for warning in self.warnings)]
        return "\n".join(lines)

    __repr__ = __str__

    def to_html(self) -> str:
        facts = "".join(f"<tr><th>{html.escape(k)}</th><td>{html.escape(v)}</td></tr>" for k, v in self._rows())
        terms = self.terms.map(_text).to_html(index=False, border=0, escape=True)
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
