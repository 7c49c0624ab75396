"""Turn one column of cells into numbers, dates or labels."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import zip_longest

import numpy as np
import pandas as pd

from xqcvx.files import _dates, _numbers, _stamps, _unknown_days, missing
from xqcvx.files._header import fold, trim
from xqcvx.files._table import CellError, Cells, Findings, Kind, ReadOptions, quoted
from xqcvx.files._zones import Times

_SAMPLE = 500
# No factor can have more levels.
_MOST_CATEGORIES = 200
_DATE_NAME = re.compile("date|datum|day|time|fecha|stamp", re.IGNORECASE)
_DAY_NUMBER = re.compile(r"[1-5]\d{4}([.,]\d+)?")


class ColumnReader:
    """Converts each distinct cell once, and traces a fault back to the first line that has it."""

    def __init__(self, cells: Cells, name: str, options: ReadOptions, findings: Findings) -> None:
        self.cells = cells
        self.name = name
        self.options = replace(options, na=[*options.na, *cells.selection.codes.get(name, ())])
        self.findings = findings

    def read(self, kind: Kind) -> tuple[Kind, np.ndarray | pd.Categorical | Times]:
        if self.name in self.cells.durations:
            self.findings.notes.append(f"Durations in {quoted(self.name)} were read in days.")
        if kind == "auto":
            kind = self._declared_kind()
        if kind == "date":
            return kind, self.dates()
        if kind != "label" and (ready := self._ready_numbers(kind)) is not None:
            return "number", self._checked(ready, ".", kind)
        codes, distinct, texts = self._distinct()
        with self.locating(texts, codes):
            found = self._detect_kind(texts, codes) if kind == "auto" else kind
            if found == "label":
                return found, self._in_declared_order(self._labels(texts), codes)
            if found == "date":
                return found, self._dates(texts).take(codes)
            values, mark = self._numbers(distinct, texts)
        return "number", self._checked(values[codes], mark, kind)

    def dates(self) -> Times:
        stored = self.cells.columns[self.name]
        if self.name in self.cells.zoned:
            _dates.note_zones(self.name, self.findings)
        if stored.dtype.kind == "M":
            return self.cells.zoned.get(self.name, Times(stored))
        codes, _, texts = self._distinct()
        with self.locating(texts, codes):
            return self._dates(texts).take(codes)

    def plain_numbers(self, words: Mapping[str, int]) -> np.ndarray:
        """Numbers, for which the lower-case `words` may stand, with no search for undeclared codes."""
        codes, distinct, texts = self._distinct()
        texts = [str(words.get(text.lower().rstrip("."), text)) for text in texts]
        with self.locating(texts, codes):
            values, mark = self._numbers(distinct, texts)
        return self._blank_codes(values[codes], mark)

    def texts(self) -> np.ndarray:
        """Each row's cell as text, blank where it is missing."""
        codes, _, texts = self._distinct()
        return np.where(self._present(texts), np.array(texts, dtype=object), "")[codes]

    def sample(self) -> list[str]:
        """Some of the distinct cells that are not missing."""
        texts = np.array(self._distinct()[2], dtype=object)
        return _thinned(texts[self._present(texts.tolist())]).tolist()

    def refuse(self, wrong: np.ndarray, complaint: str) -> None:
        if wrong.any():
            row = int(wrong.argmax())
            raise self._fault(row, self.texts()[row], complaint)

    @contextmanager
    def locating(self, texts: list[str], codes: np.ndarray) -> Iterator[None]:
        try:
            yield
        except CellError as error:
            row = int(np.argmax(codes == texts.index(str(error.value))))
            raise self._fault(row, error.value, error.complaint) from None

    def _distinct(self) -> tuple[np.ndarray, np.ndarray, list[str]]:
        """Each row's place among the distinct cells, those cells, and their text."""
        spelled = self.cells.spellings.get(self.name)
        stored = spelled() if spelled else self.cells.columns[self.name]
        if stored.dtype.kind == "O":
            codes, distinct = pd.factorize(stored)
            return codes, distinct, list(map(trim, distinct))
        present = ~(np.ma.getmaskarray(stored) | pd.isna(np.ma.getdata(stored)))
        places, distinct = pd.factorize(np.ma.getdata(stored)[present])
        codes = np.full(len(stored), len(distinct))
        codes[present] = places
        texts = [*map(_as_label, distinct), ""]
        cells = texts if stored.dtype.kind == "M" else [*distinct.tolist(), ""]
        return codes, np.array(cells, dtype=object), texts

    def _declared_kind(self) -> Kind:
        """The kind that the file's types or --date-format settle, or else "auto"."""
        stored, layout = self.cells.columns[self.name], self.options.date_format
        if self.name in self.cells.categories and len(self._distinct()[2]) <= _MOST_CATEGORIES + 1:
            return "label"
        if stored.dtype.kind == "M":
            return "date"
        if (
            layout
            and _stamps.is_compact(layout)
            and stored.dtype.kind in "iuf"
            and self.name not in self.cells.durations
        ):
            sample = self.sample()
            return "date" if 2 * sum(_dates.fits_format(text, layout) for text in sample) > len(sample) else "auto"
        return "auto"

    def _ready_numbers(self, kind: Kind) -> np.ndarray | None:
        stored = self.cells.columns[self.name]
        if stored.dtype.kind in "iuf":
            return np.ma.filled(stored.astype(float), np.nan)
        return _numbers.parse_clean(stored.tolist()) if self._may_be_clean(kind) else None

    def _checked(self, values: np.ndarray, mark: str, kind: Kind) -> np.ndarray:
        values = self._screen(values, mark)
        if kind == "auto":
            self._warn_of_stamps(values)
        return values

    def _warn_of_stamps(self, values: np.ndarray) -> None:
        sample = np.unique(_thinned(values[values >= 10_000]))
        if 2 * (values >= 10_000).sum() < (values > 0).sum() or (sample % 1).any():
            return
        texts = [f"{value:.0f}" for value in sample]
        is_named = bool(_DATE_NAME.search(self.name))
        layouts = _stamps.layouts(texts, year_first=True, share=0.6 if is_named else 0.9)
        if is_named and not layouts:
            layouts = _stamps.layouts(texts, year_first=False)
        if layouts:
            self.findings.warnings.append(
                f"Column {quoted(self.name)} was read as numbers, but {texts[0]} looks like a date. "
                f"If it is one, pass {_stamps.as_options(layouts)}."
            )

    def _in_declared_order(self, labels: np.ndarray, codes: np.ndarray) -> np.ndarray | pd.Categorical:
        if (order := self.cells.categories.get(self.name)) is None:
            return labels[codes]
        present = set(labels) - {None}
        levels = [level for level in dict.fromkeys(map(trim, order)) if level in present]
        levels += sorted(present - set(levels), key=lambda label: (_numbers.to_number(label, ".") or 0, label))
        return pd.Categorical(labels[codes], levels, ordered=True)

    def _may_be_clean(self, kind: Kind) -> bool:
        may_be_date = self.options.date_format or _DATE_NAME.search(self.name)
        is_numeric = kind == "number" or (kind == "auto" and not may_be_date)
        return is_numeric and self.cells.delimiter is not None and self.options.decimal != ","

    def _fault(self, row: int, value: object, complaint: str) -> ValueError:
        place = f"{self.cells.line_word.capitalize()} {self.cells.lines[row]}, column {quoted(self.name)}"
        return ValueError(f"{place}: {quoted(value)} {complaint}")

    def _present(self, texts: Sequence[str]) -> np.ndarray:
        absent = missing.SPELLINGS | {code.lower() for code in self.options.na}
        return np.array([text.lower() not in absent for text in texts], dtype=bool)

    def _detect_kind(self, texts: list[str], codes: np.ndarray) -> Kind:
        """Go by half of the rows or half of the distinct values, so that stray text is an error."""
        present = self._present(texts)
        if not present.any():
            return "number"
        samples = [[texts[i] for i in _thinned(pool)] for pool in (np.flatnonzero(present), codes[present[codes]])]
        layout = self.options.date_format
        if layout and 2 * sum(_dates.fits_format(text, layout) for text in samples[0]) > len(samples[0]):
            return "date"
        if any(2 * sum(map(_numbers.is_number, sample)) >= len(sample) for sample in samples):
            if _DATE_NAME.search(self.name) and all(map(_DAY_NUMBER.fullmatch, samples[0])):
                self.findings.warnings.append(
                    f"Column {quoted(self.name)} was read as numbers, but {samples[0][0]} may be a "
                    "spreadsheet's day number. If so, format the column as dates and save again."
                )
            return "number"
        if any(2 * sum(map(_dates.is_date, sample)) >= len(sample) for sample in samples):
            return "date"
        self.findings.notes.append(
            f"Column {quoted(self.name)} holds text such as {quoted(samples[0][0])} and was read as labels."
        )
        return "label"

    def _labels(self, texts: list[str]) -> np.ndarray:
        absent = missing.LABEL_SPELLINGS | set(self.options.na)
        if spelled := sorted(missing.LABEL_SPELLINGS.intersection(texts) - {"", *self.options.na}):
            self.findings.notes.append(
                f"In {quoted(self.name)}, {', '.join(map(quoted, spelled))} was read as a missing label."
            )
        if damaged := next((text for text in texts if "\ufffd" in text and text not in absent), None):
            raise CellError(damaged, "has a damaged character. Correct it, or pass --encoding.")
        spellings: dict[str, str] = {}
        for text in (text for text in texts if text not in absent):
            if (other := spellings.setdefault(fold(text).rstrip("."), text)) != text:
                self.findings.warnings.append(
                    f"In {quoted(self.name)}, {quoted(other)} and {quoted(text)} were kept as different "
                    "labels. If they are the same, spell them alike."
                )
                break
        accented = next((text for text in texts if not text.isascii()), None)
        if accented and self.cells.guessed_encoding:
            self.findings.warnings.append(
                f"The file does not state its encoding. As {self.cells.guessed_encoding}, a label in "
                f"{quoted(self.name)} reads {quoted(accented)}. If that is wrong, pass --encoding."
            )
        return np.array([None if text in absent else text for text in texts], dtype=object)

    def _dates(self, texts: list[str]) -> Times:
        present = self._present(texts)
        for place in (i for i, text in enumerate(texts) if text[:1] == "0"):
            present[place] &= not _dates.is_no_date(texts[place], self.options.date_format)
        written = [text for text, keep in zip(texts, present, strict=True) if keep]
        _unknown_days.refuse_spreadsheet_zero(written)
        return _dates.parse_dates(written, self.name, self.options, self.findings).spread(present)

    def _numbers(self, distinct: np.ndarray, texts: list[str]) -> tuple[np.ndarray, str]:
        is_text = np.array([isinstance(cell, str) for cell in distinct], dtype=bool)
        to_parse = is_text & self._present(texts)
        written = np.array(texts, dtype=object)[to_parse].tolist()
        mark, doubtful = self.options.decimal, None
        if mark is None:
            mark, doubtful = _numbers.choose_mark(written, self.cells.delimiter, self._marks_elsewhere)
        if doubtful:
            self.findings.warnings.append(
                f"In {quoted(self.name)}, the point in {doubtful} was read as a decimal point. Pass "
                "--decimal , if it separates thousands, or --decimal . to confirm."
            )
        values = np.full(len(texts), np.nan)
        values[~is_text] = distinct[~is_text]
        values[to_parse] = _numbers.parse_numbers(written, mark)
        if ledger := next((text for text in written if text[-1] in ")-"), None):
            self.findings.warnings.append(
                f"In {quoted(self.name)}, cells such as {quoted(ledger)} were read as negative, as in "
                "accounts. If the mark means something else, remove it from the file."
            )
        if mark == ",":
            self.findings.notes.append(f"Numbers in {quoted(self.name)} were read with a decimal comma.")
        return values, mark

    def _marks_elsewhere(self) -> set[str]:
        columns = [*zip_longest(*self.cells.first_rows)]
        columns += [tuple(pd.unique(column)[:_SAMPLE]) for column in self.cells.columns.values()]
        texts = ([trim(cell) for cell in column if isinstance(cell, str)] for column in columns)
        return _numbers.marks_used(
            [text for text, keep in zip(column, self._present(column), strict=True) if keep] for column in texts
        )

    def _blank_codes(self, values: np.ndarray, mark: str) -> np.ndarray:
        for text in self.options.na:
            # A code may be typed with a point for a file that has commas, or the other way round.
            readings = (_numbers.to_number(text, either) for either in (mark, ".", ","))
            if (code := next((value for value in readings if value is not None), None)) is not None:
                values = np.where(missing.equals_code(values, code), np.nan, values)
        return values

    def _screen(self, values: np.ndarray, mark: str) -> np.ndarray:
        """Blank the declared codes, refuse infinities, and look for undeclared codes."""
        values = self._blank_codes(values, mark)
        if np.isinf(values).any():
            row = int(np.isinf(values).argmax())
            cell = trim(self.cells.columns[self.name][row])
            raise self._fault(row, cell, f"is infinite. Correct it, or declare it missing with --na={cell}.")
        self.cells.marks[self.name] = mark
        self.findings.warnings += missing.code_warnings(self.name, values, self.cells.lines, self.cells.line_word, mark)
        return values


def _thinned(values: np.ndarray) -> np.ndarray:
    return values[np.linspace(0, len(values) - 1, min(len(values), _SAMPLE)).astype(int)]


def _as_label(value: np.generic) -> str:
    """Spell a typed value as the estimators do, so that 3 and 3.0 are one level."""
    if isinstance(value, np.datetime64):
        return str(pd.Timestamp(value)).removesuffix(" 00:00:00")
    return str(int(value)) if isinstance(value, np.floating) and value.is_integer() else str(value)
