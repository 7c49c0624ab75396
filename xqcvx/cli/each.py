"""`xqcvx fit --by`: a report for each series, and their answers gathered."""

import contextlib
import tempfile
from argparse import Namespace
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from xqcvx._attempts import Attempt, attempt_each, summarise
from xqcvx._progress import working
from xqcvx._types import Array
from xqcvx.cli import closing, messages, report
from xqcvx.cli.analysis import OUTPUTS, analyse
from xqcvx.cli.arguments import term_parts
from xqcvx.cli.data import prepare, refuse_overwriting
from xqcvx.cli.folder_names import folder_names
from xqcvx.cli.results import Section
from xqcvx.cli.rows import as_whole_file, without_missing
from xqcvx.data.splitting import rows_by_label
from xqcvx.exceptions import DataWarning, XqcvxWarning, collected_warnings, warn
from xqcvx.files import Table, missing
from xqcvx.files.output import staged_folder, write_csv

_LIST = "series.csv"
_MOST_SHOWN, _MOST_PRINTED = 1000, 20  # rows of a gathered table
_IN_YEARS = {
    "return_levels.csv": "Return levels",
    "event_levels.csv": "Events",
    "return_periods.csv": "Return periods, in years",
}
_SHOWN_WITHOUT_COVARIATES = {
    "curve.csv": "Quantiles",
    "exceedance.csv": "Probability of exceeding",
    "shortfall.csv": "Expected shortfall",
}


class _Done(NamedTuple):
    """One series' results. A worker may not share our disk, so its files come as bytes."""

    files: dict[str, bytes]
    tables: dict[str, pd.DataFrame]
    facts: dict[str, Any]


class _Entry(NamedTuple):
    """A row of the list. A series has a `folder`, or else a `failure`."""

    label: str
    folder: str
    rows: int
    warnings: str
    failure: str


def fit_all(args: Namespace, table: Table, warned: list[str]) -> None:
    refuse_overwriting(Path(args.out, _LIST), args.file)
    column = table.names[args.by]
    table = without_missing(table, [column])
    with staged_folder(args.out) as out, working("fitting"):
        entries, attempts = _fit_into(out, table, args, warned)
        done = {label: found.result for label, found in attempts.items() if found.failure is None}
        listed = pd.DataFrame(entries)
        gathered = _gathered(done, column) | {_LIST: _labelled(listed.iloc[:, 1:], column, listed["label"])}
        for name, frame in gathered.items():
            write_csv(frame, out / name)
        account, sections = _account(table, entries, done), _sections(gathered, done, args)
        title = f"Extremes of {table.names[args.y]}, for each {column}"
        page = report.index_page(title, gathered[_LIST], sections, account, warned, args)
        (out / "report.html").write_bytes(page.encode(errors="backslashreplace"))
        written = [Path(args.out, path.relative_to(out)) for path in sorted(out.rglob("*")) if path.is_file()]
        for path in written:
            refuse_overwriting(path, args.file)
    folders = Path(args.out), *sorted(Path(args.out).glob("series/*"))
    closing.note_stale(warned, args.out, (folder / name for folder in folders for name in OUTPUTS), written)

    if args.json:
        series = [
            {"label": label, "folder": folder or None, "failure": failure or None}
            | ({} if failure else done[label].facts)
            | {"warnings": attempts[label].warnings}
            for label, folder, _, _, failure in entries
        ]
        rest = {"notes": account, "warnings": warned, "files": list(map(str, written))}
        print(closing.as_json({"by": column, "series": series} | rest))
    else:
        files = ", ".join(str(Path(args.out, name)) for name in ("report.html", *gathered))
        blocks = ["\n".join(account), *("\n".join(section.printed) for section in sections)]
        blocks.append(f"Wrote {files}, and a folder for each series in {Path(args.out, 'series')}")
        print(messages.printable("\n\n".join(blocks)))


def _fit_into(out: Path, table: Table, args: Namespace, warned: list[str]) -> tuple[list[_Entry], dict[str, Attempt]]:
    """Fit each series, and return the rows of the list and the attempts. Files are written as they come, and not kept.

    On entry `warned` holds the warnings of the whole file, which every series' report repeats.
    """
    rows, entries, attempts, of_file = _split(table, args), [], {}, [*warned]
    names = folder_names(list(rows))

    def work(label: str) -> Callable[[], _Done]:
        return partial(_fit_series, as_whole_file(table, rows[label]), label, args, of_file, scratch)

    # A worker that is stopped cannot remove its own scratch folder, so it makes that inside one of ours.
    with (
        tempfile.TemporaryDirectory(prefix="xqcvx-", ignore_cleanup_errors=True) as scratch,
        contextlib.closing(attempt_each(work, list(rows), args.jobs)) as results,
    ):
        for label, (result, failure, warnings) in zip(rows, results, strict=True):
            folder = ""
            if failure is None:
                (out / (folder := f"series/{names[label]}")).mkdir(parents=True)
                for name, content in result.files.items():
                    (out / folder / name).write_bytes(content)
                result = result._replace(files={})
            found = Attempt(result, failure and messages.one_line(failure), tuple(map(messages.one_line, warnings)))
            entries.append(_Entry(label, folder, len(rows[label]), " ".join(found.warnings), found.failure or ""))
            attempts[label] = found
    for note in summarise(attempts, "be fitted", _LIST, _LIST):
        messages.add(warned, note.message)
    return entries, attempts


def _split(table: Table, args: Namespace) -> dict[str, Array]:
    """Each label's rows, with numbers in their own order."""
    column = table.names[args.by]
    others = args.y, args.weights, args.groups, args.date, *(term.column for term in term_parts(args))
    if column in (table.names.get(other) for other in others):
        raise ValueError(f"Column {column!r} is the same throughout each series of --by; give it no other role.")
    rows = {str(label): index for label, index in rows_by_label(table.frame[column], {}).items()}
    numbers = pd.to_numeric(pd.Series(list(rows), list(rows)), errors="coerce")
    return {label: rows[label] for label in numbers.sort_values(kind="stable").index} if numbers.notna().all() else rows


def _fit_series(table: Table, label: str, args: Namespace, of_file: list[str], scratch: str) -> _Done:
    with _all_warnings() as warned:
        _look_for_codes(table)
        data = prepare(table, args)
        analysis = analyse(args, data, warned)
    analysis.account.insert(0, f"These are the rows whose {table.names[args.by]} is {label}.")
    with _all_warnings(), tempfile.TemporaryDirectory(dir=scratch if Path(scratch).is_dir() else None) as folder:
        analysis.write(Path(folder), args, [*of_file, *warned])
        files = {path.name: path.read_bytes() for path in Path(folder).iterdir()}
    return _Done(files, analysis.tables, analysis.facts(args, data))


@contextlib.contextmanager
def _all_warnings() -> Iterator[list[str]]:
    """Gather our warnings and those of other libraries, and pass them to the series' attempt even if the work fails."""
    with messages.recorded_warnings() as warned:
        try:
            with collected_warnings() as kept:
                yield warned
        finally:
            for warning in kept:
                messages.add(warned, warning)
            for line in warned:
                warn(line, XqcvxWarning)


def _look_for_codes(table: Table) -> None:
    """The reader saw all the series together, where a large river's flows hide a small one's 999."""
    for message in missing.code_warnings_for(table):
        warn(f"In this series: {message}", DataWarning)


def _labelled(frame: pd.DataFrame, column: str, labels: Any) -> pd.DataFrame:
    first = pd.Series(labels, name=f"by_{column}" if column in frame else column, dtype=object)
    return pd.concat([first, frame], axis=1)


def _gathered(done: dict[str, _Done], column: str) -> dict[str, pd.DataFrame]:
    gathered = {}
    for name in OUTPUTS:
        if parts := {label: one.tables[name] for label, one in done.items() if name in one.tables}:
            labels = np.repeat(np.array(list(parts), dtype=object), list(map(len, parts.values())))
            gathered[name] = _labelled(pd.concat(parts.values(), ignore_index=True), column, labels)
    return gathered


def _account(table: Table, entries: list[_Entry], done: dict[str, _Done]) -> list[str]:
    dropped = dict(table.dropped)
    failed = {"in a series that failed": sum(entry.rows for entry in entries if entry.failure)}
    for causes in (*(one.facts["dropped"] for one in done.values()), failed):
        dropped |= {cause: dropped.get(cause, 0) + count for cause, count in causes.items() if count}
    used = report.account(table.rows_read - sum(dropped.values()), table.rows_read, dropped)
    notes = [note for note in table.notes if not note.startswith("Dropped ")]
    return [f"Fitted {len(done):,} of {len(entries):,} series.", used, *notes]


def _sections(gathered: dict[str, pd.DataFrame], done: dict[str, _Done], args: Namespace) -> list[Section]:
    sections, text = [], f"With {100 * args.confidence:.10g}% intervals. Each series' own report says what they mean."
    for name, title in (_IN_YEARS | ({} if args.terms else _SHOWN_WITHOUT_COVARIATES)).items():
        if (frame := gathered.get(name)) is not None:
            printed = [title, frame[:_MOST_PRINTED].to_string(index=False, float_format="{:.6g}".format)]
            printed += [f"and {len(frame) - _MOST_PRINTED:,} more rows in {name}"] * (len(frame) > _MOST_PRINTED)
            shown = frame[:_MOST_SHOWN]
            if name in _IN_YEARS:
                basis = shown.iloc[:, 0].map(lambda label: done[label].facts["record"])
                first = dict(zip(shown.iloc[:_MOST_PRINTED, 0], basis, strict=False))
                printed += [f"{label} rests on {sentence}." for label, sentence in first.items()]
                shown = pd.concat([shown, basis.rename("rests on")], axis=1)
            caption = f"The first {_MOST_SHOWN:,} rows:" * (len(frame) > _MOST_SHOWN)
            sections.append(Section(title, [text], None, shown, {name: frame}, printed, caption=caption))
    return sections
