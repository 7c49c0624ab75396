"""Turn one column of cells into numbers, dates or labels."""

from __future__ import annotations

import re
from collections.abc import Sequence
from itertools import zip_longest

import numpy as np
import pandas as pd

from xqcvx.files import _dates, _missing, _numbers
from xqcvx.files._header import fold, trim
from xqcvx.files._table import CellError, Cells, Findings, Kind, ReadOptions, counted, quoted

_SAMPLE = 500
_DATE_NAME = re.compile("date|datum|day|time|fecha", re.IGNORECASE)
_DAY_NUMBER = re.compile(r"[1-5]\d{4}([.,]\d+)?")


class ColumnReader:
    """Converts each distinct cell once, and traces a fault back to the first line that has it."""

    def __init__(self, cells: Cells, name: str, options: ReadOptions, findings: Findings) -> None:
        self.cells = cells
        self.name = name
        self.options = options
        self.findings = findings

    def read(self, kind: Kind) -> tuple[Kind, np.ndarray]:
        stored = self.cells.columns[self.name]
        if stored.dtype.kind == "M":
            return "date", stored
        if stored.dtype.kind == "f":
            return "number", self._screen(stored, ".")
        if self._may_be_clean(kind) and (clean := _numbers.parse_clean(stored.tolist())) is not None:
            return "number", self._screen(clean, ".")
        codes, distinct = pd.factorize(stored)
        texts = list(map(trim, distinct))
        try:
            if kind == "auto":
                kind = self._detect_kind(texts, codes)
            if kind == "label":
                return kind, self._labels(texts)[codes]
            if kind == "date":
                return kind, self._dates(texts)[codes]
            values, mark = self._numbers(distinct, texts)
            return "number", self._screen(values[codes], mark)
        except CellError as error:
            row = int(np.argmax(codes == texts.index(str(error.value))))
            raise self._fault(row, error.value, error.complaint) from None

    def _may_be_clean(self, kind: Kind) -> bool:
        may_be_date = self.options.date_format or _DATE_NAME.search(self.name)
        is_numeric = kind == "number" or (kind == "auto" and not may_be_date)
        return is_numeric and self.cells.delimiter is not None and self.options.decimal != ","

    def _fault(self, row: int, value: object, complaint: str) -> ValueError:
        place = f"{self.cells.line_word.capitalize()} {self.cells.lines[row]}, column {quoted(self.name)}"
        return ValueError(f"{place}: {quoted(value)} {complaint}")

    def _present(self, texts: Sequence[str]) -> np.ndarray:
        absent = _missing.SPELLINGS | {code.lower() for code in self.options.na}
        return np.array([text.lower() not in absent for text in texts], dtype=bool)

    def _detect_kind(self, texts: list[str], codes: np.ndarray) -> Kind:
        """Go by half of the rows or half of the distinct values, so that stray text is an error."""
        present = self._present(texts)
        if not present.any():
            return "number"
        samples = [
            [texts[i] for i in pool[np.linspace(0, len(pool) - 1, min(len(pool), _SAMPLE)).astype(int)]]
            for pool in (np.flatnonzero(present), codes[present[codes]])
        ]
        layout = self.options.date_format
        if layout and 2 * sum(_dates.fits_format(text, layout) for text in samples[0]) > len(samples[0]):
            return "date"
        if any(2 * sum(map(_numbers.is_number, sample)) >= len(sample) for sample in samples):
            if all(len(text) == 8 and _dates.fits_format(text, "%Y%m%d") for text in samples[0]):
                self.findings.doubts.append(
                    f"Column {quoted(self.name)} was read as numbers, but {samples[0][0]} looks like a date. "
                    "If it is one, pass --date-format %Y%m%d."
                )
            elif _DATE_NAME.search(self.name) and all(map(_DAY_NUMBER.fullmatch, samples[0])):
                self.findings.doubts.append(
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
        absent = _missing.LABEL_SPELLINGS | set(self.options.na)
        if spelled := sorted(_missing.LABEL_SPELLINGS.intersection(texts) - {"", *self.options.na}):
            self.findings.notes.append(
                f"In {quoted(self.name)}, {', '.join(map(quoted, spelled))} was read as a missing label."
            )
        if damaged := next((text for text in texts if "\ufffd" in text and text not in absent), None):
            raise CellError(damaged, "has a damaged character. Correct it, or pass --encoding.")
        spellings: dict[str, str] = {}
        for text in (text for text in texts if text not in absent):
            if (other := spellings.setdefault(fold(text).rstrip("."), text)) != text:
                self.findings.doubts.append(
                    f"In {quoted(self.name)}, {quoted(other)} and {quoted(text)} were kept as different "
                    "labels. If they are the same, spell them alike."
                )
                break
        accented = next((text for text in texts if not text.isascii()), None)
        if accented and self.cells.guessed_encoding:
            self.findings.doubts.append(
                f"The file does not state its encoding. As {self.cells.guessed_encoding}, a label in "
                f"{quoted(self.name)} reads {quoted(accented)}. If that is wrong, pass --encoding."
            )
        return np.array([None if text in absent else text for text in texts], dtype=object)

    def _dates(self, texts: list[str]) -> np.ndarray:
        present = self._present(texts)
        values = np.full(len(texts), "NaT", dtype="datetime64[us]")
        written = [text for text, keep in zip(texts, present, strict=True) if keep]
        values[present] = _dates.parse_dates(written, self.name, self.options, self.findings)
        return values

    def _numbers(self, distinct: np.ndarray, texts: list[str]) -> tuple[np.ndarray, str]:
        is_text = np.array([isinstance(cell, str) for cell in distinct], dtype=bool)
        to_parse = is_text & self._present(texts)
        written = np.array(texts, dtype=object)[to_parse].tolist()
        mark, doubtful = self.options.decimal, None
        if mark is None:
            mark, doubtful = _numbers.choose_mark(written, self.cells.delimiter, self._marks_elsewhere)
        if doubtful:
            self.findings.doubts.append(
                f"In {quoted(self.name)}, the point in {doubtful} was read as a decimal point. Pass "
                "--decimal , if it separates thousands, or --decimal . to confirm."
            )
        values = np.full(len(texts), np.nan)
        values[~is_text] = distinct[~is_text]
        values[to_parse] = _numbers.parse_numbers(written, mark)
        if ledger := next((text for text in written if text[-1] in ")-"), None):
            self.findings.doubts.append(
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

    def _screen(self, values: np.ndarray, mark: str) -> np.ndarray:
        """Blank the declared codes, refuse infinities, and look for undeclared codes."""
        for text in self.options.na:
            # A code may be typed with a point for a file that has commas, or the other way round.
            readings = (_numbers.to_number(text, either) for either in (mark, ".", ","))
            if (code := next((value for value in readings if value is not None), None)) is not None:
                values = np.where(_missing.equals_code(values, code), np.nan, values)
        if np.isinf(values).any():
            row = int(np.isinf(values).argmax())
            cell = trim(self.cells.columns[self.name][row])
            raise self._fault(row, cell, f"is infinite. Correct it, or declare it missing with --na={cell}.")
        for code, count in _missing.suspected_codes(values):
            line = self.cells.lines[_missing.equals_code(values, code).argmax()]
            typed = f"{code:.15g}".replace(".", mark)
            # argparse takes a plain negative number after a space, but no other text with a leading minus.
            flag = f"--na={typed}" if code < 0 and ("e" in typed or "," in typed) else f"--na {typed}"
            self.findings.doubts.append(
                f"Column {quoted(self.name)} has {typed} in {counted(count, 'row')} (first on "
                f"{self.cells.line_word} {line}), which looks like a code for a missing value. "
                f"It was kept as data; if it is a code, pass {flag}."
            )
        return values
