"""report.html: one file with no script, which loads nothing from outside it."""

import base64
import hashlib
import math
import os
import platform
import shlex
import subprocess
from argparse import Namespace
from html import escape
from importlib.metadata import version
from typing import Any
from urllib.parse import quote

import pandas as pd

from xqcvx import __version__
from xqcvx.cli.results import Section
from xqcvx.estimators.base import SplineEstimator, fitted_model
from xqcvx.fitted.results import Summary

_LIBRARIES = ("numpy", "scipy", "pandas", "numba", "cvxpy", "clarabel")
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #222; background: #fff; margin: 0; overflow-wrap: anywhere; }
main { max-width: 60rem; margin: 0 auto; padding: 1rem 1.25rem 3rem; }
h1 { font-size: 1.6rem; line-height: 1.25; }
h2 { font-size: 1.2rem; margin-top: 2.2rem; border-bottom: 1px solid #ddd; break-after: avoid; }
img { display: block; max-width: 100%; margin: 1rem 0; }
table { border-collapse: collapse; margin: 1rem 0; font-size: .92rem; font-variant-numeric: tabular-nums; }
th, td { padding: .2rem .7rem; border-bottom: 1px solid #e6e6e6; text-align: left; vertical-align: top; }
.dataframe th, .dataframe td { text-align: right; }
.dataframe td + td, .dataframe th + th, .whole { white-space: nowrap; }
section { overflow-x: auto; }
pre { background: #f4f4f4; padding: .75rem; white-space: pre-wrap; }
.warnings { background: #fff5ec; border-left: 4px solid #D55E00; padding: .5rem 1rem .5rem 2rem; }
.files { color: #555; font-size: .9rem; }
"""

_ASSUMPTIONS = (
    "<p>Any result beyond the data assumes that the tail keeps its form, which no check or band can test. "
    "Covariates are assumed to act smoothly, through the terms in the summary, and rows (or their groups) to be "
    "independent.</p>"
)


def page(
    model: SplineEstimator[Any],
    summary: Summary,
    sections: list[Section],
    account: list[str],
    warned: list[str],
    args: Namespace,
) -> str:
    levels = [f"{level:.10g}" for level in args.quantile]
    fitted = fitted_model(model)
    names = dict.fromkeys(covariate.name for covariate in fitted.schema.covariates)
    title = f"The {_listed(levels)} quantile{'s' * (len(levels) > 1)} of {fitted.response.name}"
    if args.takes_extremes:
        upper, lower = ("maxima", "minima") if args.method == "maxima" else ("peaks", "troughs")
        title += f"'s {'annual ' * args.annual_maxima}{upper if fitted.level >= 0.5 else lower}"
    title += f", given {_listed(names)}" * fitted.schema.has_covariates
    fit, *others = map(_section, sections)
    body = [fit, _titled("Summary", summary.to_html() + _glossary(summary)), *others]
    return _document(title, account, warned, body, _settings(model, args), args)


def index_page(
    title: str, series: pd.DataFrame, sections: list[Section], account: list[str], warned: list[str], args: Namespace
) -> str:
    """Of many series. Each label in `series` links to its own report."""
    rows = ""
    for label, folder, count, warnings, failure in series.itertuples(index=False):
        name = f'<a href="{escape(quote(folder))}/report.html">{escape(label)}</a>' if folder else escape(label)
        remark = "<strong>Failed.</strong> " * bool(failure) + escape(f"{failure} {warnings}".strip())
        rows += f'<tr><td class="whole">{name}</td><td class="whole">{count:,}</td><td>{remark}</td></tr>'
    head = "".join(f'<th class="whole">{escape(name)}</th>' for name in (series.columns[0], "rows", "remarks"))
    body = [_titled("Each series' own report", f"<table><tr>{head}</tr>{rows}</table>"), *map(_section, sections)]
    return _document(title, account, warned, body, _settings(None, args), args)


def account(used: int, read: int, dropped: dict[str, int]) -> str:
    causes = "; ".join(f"{cause}: {count:,}" for cause, count in dropped.items())
    lost = f"{sum(dropped.values()):,} ({causes})" if causes else "none"
    return f"Used {used:,} of {read:,} rows and dropped {lost}."


def _document(
    title: str, account: list[str], warned: list[str], body: list[str], settings: str, args: Namespace
) -> str:
    source = "standard input" if args.file == "-" else args.file
    items = "".join(f"<li>{escape(warning)}</li>" for warning in warned)
    parts = [
        f"<h1>{escape(title)}</h1>",
        f"<p>{escape(f'From {source}. ' + ' '.join(account))}</p>",
        _titled("Warnings", (f'<ul class="warnings">{items}</ul>' if items else "<p>None.</p>") + _ASSUMPTIONS),
        *body,
        _titled("To repeat this run", settings),
    ]
    return (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        '<meta http-equiv="Content-Security-Policy" '
        "content=\"default-src 'none'; img-src data:; style-src 'unsafe-inline'\">"
        f"<title>{escape(title)}</title><style>{_STYLE}</style></head>\n<body><main>\n"
        + "\n".join(parts)
        + "\n</main></body></html>\n"
    )


def _listed(words: Any) -> str:
    *first, last = words
    return f"{', '.join(first)} and {last}" if first else last


def _titled(title: str, content: str) -> str:
    return f"<section><h2>{escape(title)}</h2>{content}</section>"


def _glossary(summary: Summary) -> str:
    text = "edf is a term's effective degrees of freedom, and lam its smoothing parameter." * (len(summary.terms) > 0)
    if any("index" in name for name in summary.facts):
        text += (
            " The tail index is positive for a heavy tail, zero for an exponential one and negative for a bounded one."
        )
    text += " The relative gap bounds how far a solved problem is from its minimum." * (
        "largest_relative_gap" in summary.facts
    )
    return f'<p class="files">{text}</p>'


def _section(section: Section) -> str:
    parts = [f"<p>{escape(paragraph)}</p>" for paragraph in section.text]
    if section.figure:
        pixels = int.from_bytes(section.figure[16:20], "big")  # the width in a PNG's header
        width = f' width="{int(pixels * 0.75)}"' if pixels < 1200 else ""
        data = base64.b64encode(section.figure).decode()
        parts.append(f'<img alt="Figure: {escape(section.title)}"{width} src="data:image/png;base64,{data}">')
    if section.table is not None:
        parts.append(f"<p>{escape(section.caption)}</p>" * bool(section.caption))
        cells = section.table.apply(
            lambda column: column.map(_cell) if column.dtype.kind != "M" else column.astype(str)
        )
        with pd.option_context("display.max_colwidth", None):
            parts.append(cells.to_html(index=False, border=0, escape=True))
    if section.files:
        parts.append(f'<p class="files">In full: {escape(", ".join(section.files))}</p>')
    return _titled(section.title, "".join(parts))


def _cell(value: Any) -> str:
    if not isinstance(value, float):
        return str(value)
    if value in (-math.inf, math.inf):
        return "infinite"
    if value != value:
        return "undefined"
    return f"{value:,.0f}" if 1e4 <= abs(value) < 1e15 else f"{value:.10g}" if 0.99 < value < 1 else f"{value:.4g}"


def _settings(model: SplineEstimator[Any] | None, args: Namespace) -> str:
    words = ["xqcvx", *args.argv]
    command = subprocess.list2cmdline(words) if os.name == "nt" else shlex.join(words)
    settings = ", ".join(f"{name}={value!r}" for name, value in (model.get_params() if model else {}).items())
    libraries = ", ".join(f"{name} {version(name)}" for name in _LIBRARIES)
    rows = {
        **({"model": f"{type(model).__name__}({settings})"} if model else {}),
        "bands": f"confidence={args.confidence}, simultaneous={args.simultaneous}, method={args.band!r}",
        "versions": f"xqcvx {__version__}, Python {platform.python_version()}, {libraries}",
    }
    if args.command == "fit" and args.file != "-" and os.path.isfile(args.file):
        with open(args.file, "rb") as stream:
            rows["SHA-256 of the file"] = hashlib.file_digest(stream, "sha256").hexdigest()
    cells = "".join(
        f'<tr><th style="min-width:5rem">{name}</th><td>{escape(text)}</td></tr>' for name, text in rows.items()
    )
    return f"<pre>{escape(command)}</pre><table>{cells}</table>"
