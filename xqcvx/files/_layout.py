"""Where a table's names and data stand among its first rows."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

from xqcvx.files import _units
from xqcvx.files._header import NumberedRow, Row, column_names, data_rows, trim, uncommented
from xqcvx.files._profile import is_remark
from xqcvx.files._table import quoted


@dataclass
class Layout:
    """`titles` names the columns, and `below` holds the first rows of data.

    `skipped` has the cause for each line, among those first rows, that is neither header nor data.
    `takes_remarks` is false where a word after a row's last cell could be a cell that has moved.
    """

    header: NumberedRow | None
    titles: Row
    width: int
    below: list[NumberedRow]
    skipped: dict[int, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    takes_remarks: bool = True


def under_header(rows: Sequence[NumberedRow], position: int, codes: Collection[str], line_word: str) -> Layout:
    line, header = rows[position]
    body = [record for record in rows[position + 1 :] if column_names(record[1])]
    while body and repeats(body[0][1], column_names(header)):
        del body[0]
    verdicts = _units.leading_units([row for _, row in body], codes)
    below = data_rows(body[len(verdicts) :])
    layout = Layout(rows[position], header, _row_width(header, below), below)
    if line > 1:
        layout.notes.append(f"The column names are on {line_word} {line}; what is above was skipped.")
    for (number, row), verdict in zip(body, verdicts, strict=False):
        layout.skipped[number] = "units"
        shown = quoted(", ".join(filter(None, column_names(row))))
        message = f"{line_word.capitalize()} {number} ({shown}) was skipped as units or formats."
        if verdict == "certain":
            layout.notes.append(message)
        else:
            layout.warnings.append(f"{message} If it is an observation, correct its values.")
    return layout


def repeats(row: Row, names: Sequence[str]) -> bool:
    cells = column_names(row)
    return bool(cells and names) and cells[1:] == names[1:] and cells[0] in (names[0], uncommented(names[0]))


def _row_width(header: Row, below: Sequence[NumberedRow]) -> int:
    """Allow a trailing delimiter on the header alone, or on all the rows alone. A remark is no column."""
    widths = Counter(len(row) for _, row in below)
    usual = widths.most_common(1)[0][0] if widths else len(header)
    longer = [trim(row[-1]) for _, row in below if len(row) == len(header) + 1]
    # Longer rows that all start differently may have row names in front, and a label at their end.
    starts = [trim(row[0]) for _, row in below if len(row) == len(header) + 1]
    if widths[len(header)] and len(set(starts)) < len(starts) and all(map(is_remark, longer)):
        return len(header)
    return usual if len(column_names(header)) <= usual <= len(header) + 1 else len(header)
