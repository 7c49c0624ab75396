"""Recognise words that people add to a table: a footer below its last row, and a remark after a row's last cell.

Neither may hide a faulty observation, so a row that could be one is left to be read or refused as data.
"""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from functools import cached_property
from itertools import chain, islice

from xqcvx.files._header import NumberedRow, Row, column_names, is_commented, trim
from xqcvx.files._layout import Layout, repeats
from xqcvx.files._profile import Profile, is_missing, is_remark, is_value
from xqcvx.files._table import Findings, counted, quoted

_MOST_FOOTER_ROWS = 200
_FOOTNOTE = re.compile(r"([^\w\s]+|[(\[]?\d\d?[)\]]|[^\W\d_]) ?[=:-]? ?[^\W\d_]{3,}\D*$")
_WORD = re.compile(r"[^\W\d_]{2,}")
_DIGIT = re.compile(r"\d")
_STATISTIC = re.compile(
    r"(grand )?(totals?|sums?|counts?|averages?|avg|means?|medians?|m(in|ax)(imum|ima)?|sd|std(ev)?)\b", re.IGNORECASE
)
_VAGUE_DATE = re.compile(r"([^\s:]+ ){0,2}[^\s:]*\d{4}\S*|(unknown|not known|undated|historic).*", re.IGNORECASE)
_HEADING = re.compile(r"[^\W\d_][^\d:]+: ")
_OTHER_DELIMITERS = (",", ";", "\t", "|", None)


class Remarks:
    """Judges rows against the table's first rows of data. The table starts in column `margin`."""

    def __init__(self, layout: Layout, codes: Collection[str], margin: int, line_word: str, findings: Findings) -> None:
        self.layout, self.codes, self.margin = layout, codes, margin
        self.line_word, self.findings = line_word, findings
        self.count, self.first = 0, ""

    @cached_property
    def profile(self) -> Profile:
        width = self.layout.width
        rows = [row[:width] for _, row in self.layout.below if len(row) >= width and any(map(is_value, row))]
        return Profile(rows, self.codes)

    def ends_in_remark(self, line: int, row: Row) -> bool:
        """Return whether the row is whole and has only a remark after its last cell. Such rows are counted."""
        width = len(self.layout.titles)
        extra = list(filter(None, map(trim, row[width:])))
        if not (extra and self.layout.takes_remarks and is_remark(extra[0], self.codes)):
            return False
        # Words there mean that the cells have moved, or that the remark is the rest of a label with a space in it.
        last_column = self.profile.seen[width - 1] if width <= len(self.profile.seen) else set()
        labels = () if width - 1 in self.profile.numeric else last_column
        if any(map(self.profile.is_word, [row[width - 1], *labels, *self.profile.numeric_cells(row[:width])])):
            return False
        self.count += 1
        self.first = self.first or f"{quoted(' '.join(extra))} on {self.line_word} {line}"
        return True

    def warn_of_remarks(self) -> None:
        if self.count:
            self.findings.warnings.append(
                f"A remark follows the last cell in {counted(self.count, 'row')}, first {self.first}. The rows were "
                "kept and the remarks ignored. If a remark marks a value as wrong, remove that row."
            )

    def opens_like_a_footer(self, row: Row) -> bool:
        """Return whether a row that was kept starts as "Source: Smith, 2020" does, with words that are out of place."""
        first = trim(row[self.margin]) if self.margin < len(row) else ""
        is_out_of_place = self.margin in self.profile.numeric and " " in first and self._is_words(first)
        return is_out_of_place or bool(_HEADING.match(first))

    def without_footer(self, rows: Iterator[NumberedRow]) -> Iterator[NumberedRow]:
        """Return the rows, less those of a footer, which are counted."""
        return chain.from_iterable(self._batches(rows))

    def _batches(self, rows: Iterator[NumberedRow]) -> Iterator[Iterable[NumberedRow]]:
        held: list[NumberedRow] = []
        while batch := list(islice(rows, _MOST_FOOTER_ROWS)):
            held += batch
            yield held[:-_MOST_FOOTER_ROWS]
            del held[:-_MOST_FOOTER_ROWS]
        footer = self._footer(held)
        lines = {line for line, _ in footer}
        yield (record for record in held if record[0] not in lines)
        if footer:
            self._report(footer, not column_names(held[held.index(footer[0]) - 1][1]))

    def _footer(self, rows: Sequence[NumberedRow]) -> list[NumberedRow]:
        """Return the rows of words that end these rows, if an observation stands above them."""
        names = column_names(self.layout.titles)
        # Empty rows, comments and repeats of the header have counts of their own.
        places = [i for i, (_, row) in enumerate(rows) if column_names(row) and not is_commented(row)]
        places = [i for i in places if not repeats(rows[i][1], names)]
        start = len(places)
        while start and self._is_text(rows[places[start - 1]][1], (), is_set_off=True):
            start -= 1
        for rank in range(start, len(places)) if start else ():
            place, above = places[rank], rows[places[rank - 1]][1]
            if self._is_text(rows[place][1], above, is_set_off=not column_names(rows[place - 1][1])):
                return [rows[i] for i in places[rank:]]
        return []

    def _is_text(self, row: Row, above: Row, is_set_off: bool) -> bool:
        """Return whether the row is words and no observation. `is_set_off` says that an empty row comes before it."""
        cells = column_names(row)
        first = cells[self.margin] if self.margin < len(cells) else ""
        if self._is_joined_row(cells):
            return False
        # A column that is blank in the first rows may hold values further down.
        measured = [cell for i, cell in enumerate(cells) if cell and (i in self.profile.numeric or is_value(cell))]
        words = [cell for cell in measured if self._is_words(cell)]
        has_few_values = not measured or 2 * len(words) > len(measured)
        is_apart = is_set_off or len(row) != self.layout.width
        is_sentence = len(" ".join(dict.fromkeys([first, *words])).split()) > 2
        if self.margin in self.profile.numeric:
            # A whole row with its values is an observation even if its date is in words, as "Winter 1947" is.
            is_vague_date = _VAGUE_DATE.fullmatch(first) and not _STATISTIC.match(first)
            if is_vague_date and len(row) >= self.layout.width and self._has_values(cells):
                return False
            if is_apart:
                # A footnote may open with a mark or a number, as in "* estimated" or "(1) estimated".
                return self._is_words(first) or bool(_FOOTNOTE.match(" ".join(cells[self.margin :]).lstrip()))
            is_alone = len(cells) == self.margin + 1 < len(row)
            return self._is_words(first) and has_few_values and (is_alone or is_sentence)
        # The first column holds labels. A row that was cut short starts like the one above it.
        seen = self.profile.seen[self.margin] if self.margin < len(self.profile.seen) else set()
        if not self.profile.numeric or first in seen or any(trim(cell).startswith(first) for cell in above[:1]):
            return False
        return has_few_values and (is_apart or is_sentence)

    def _has_values(self, cells: Sequence[str]) -> bool:
        """Return whether the cells after the first hold a value, and no words where values belong."""
        rest = list(enumerate(cells))[self.margin + 1 :]
        has_words = any(self.profile.is_word(cell) for i, cell in rest if i in self.profile.numeric)
        return not has_words and any(is_value(cell) for _, cell in rest)

    def _is_joined_row(self, cells: Sequence[str]) -> bool:
        """Return whether the cells are an observation that has another delimiter, or is quoted as a whole."""
        splits = (" ".join(cells).split(delimiter) for delimiter in _OTHER_DELIMITERS)
        found = (self.profile.numeric_cells(row) for row in splits if len(row) == len(self.layout.titles) > len(cells))
        return any(any(map(is_value, values)) and not any(map(self.profile.is_word, values)) for values in found)

    def _is_words(self, cell: str) -> bool:
        """Return whether the cell is words, or a line of dashes or the like, and no value, even a mistyped one."""
        if (len(cell) > 3 or cell == "```") and not any(map(str.isalnum, cell)):
            return True
        if is_value(cell) or is_missing(cell, self.codes):
            return False
        return len(_WORD.findall(cell)) >= (1 if self.profile.is_word(cell) else 2)

    def _report(self, footer: Sequence[NumberedRow], is_set_off: bool) -> None:
        self.findings.dropped["footer"] += len(footer)
        line, row = footer[0]
        message = (
            f"The text from {self.line_word} {line} on ({counted(len(footer), 'row')}, starting "
            f"{quoted(' '.join(filter(None, column_names(row))))}) was skipped as a footer."
        )
        if is_set_off and not any(self._may_hold_a_value(row) for _, row in footer):
            self.findings.notes.append(message)
        else:
            self.findings.warnings.append(f"{message} If it holds observations, write them like the rows above.")

    def _may_hold_a_value(self, row: Row) -> bool:
        """Return whether the row has a value, or is whole and has words such as "over 500" where a value belongs."""
        cells = map(trim, self.profile.numeric_cells(row) if len(row) == self.layout.width else ())
        has_number = any(map(_DIGIT.search, cells)) and not _FOOTNOTE.match(" ".join(column_names(row)).lstrip())
        return has_number or any(is_value(cell) for cell in row if trim(cell))
