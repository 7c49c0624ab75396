"""Lay out a table whose columns are asked for by position, so that only its cells can show if it has a header."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Mapping, Sequence

from xqcvx.files import _units
from xqcvx.files._header import NumberedRow, Row, column_names, data_rows, is_commented, trim
from xqcvx.files._layout import Layout, under_header
from xqcvx.files._profile import Profile, is_mistyped, is_value
from xqcvx.files._row_names import is_written_by_r


def last_rows(rows: Sequence[NumberedRow]) -> tuple[int, list[Row]]:
    """The table's width, and the rows that have it in the later half, which a preamble is least likely to reach."""
    filled = data_rows(rows)
    later = [row for _, row in reversed(filled[len(filled) // 2 :])]
    width = Counter(map(len, later)).most_common(1)[0][0] if later else 0
    return width, [row for row in later if len(row) == width]


def by_content(
    rows: Sequence[NumberedRow], codes: Collection[str], line_word: str, quotes: Mapping[int, int]
) -> Layout:
    width, later = last_rows(rows)
    columns = Profile(later, codes)

    def is_data(row: Row) -> bool:
        return len(row) == width and 2 * sum(map(is_value, columns.numeric_cells(row))) > len(columns.numeric)

    first = next((line for line, row in data_rows(rows) if is_data(row)), None)
    start = next((position for position, (line, _) in enumerate(rows) if line == first), len(rows) - len(later))
    below = data_rows(rows[start:])
    profile = Profile([row for _, row in below if any(map(is_value, row))], codes)

    header, holds_units, last_title = None, False, -1
    for position in reversed(range(start)):
        row = rows[position][1]
        if not column_names(row):
            continue
        is_aligned = len(column_names(row)) <= width <= len(row) or _lacks_final_delimiter(row, later)
        if is_written_by_r(rows[position], below, quotes) and not any(map(is_value, row)):
            return under_header(rows, position, codes, line_word)
        if header is not None and is_commented(row) and not holds_units:
            break
        is_units = _units.judge(row, [other for _, other in below], codes) == "certain"
        if (
            is_aligned
            and _is_names(row, profile)
            and (header is None or all(map(trim, profile.numeric_cells(row)[1:])))
        ):
            header, holds_units = position, is_units
            # Units and remarks may have the real names above them.
            if not (is_units or is_commented(row)):
                break
        elif header is not None:
            break
        elif not (is_units or is_commented(row) or len(row) == width or 2 * sum(map(is_value, row)) > len(row)):
            last_title = position
            break
    if header is not None:
        layout = under_header(rows, header, codes, line_word)
        layout.notes.append(f"{line_word.capitalize()} {rows[header][0]} was read as column names, not as data.")
        return layout
    return _without_header(rows, last_title + 1, width, codes, line_word)


def _lacks_final_delimiter(row: Row, later: Sequence[Row]) -> bool:
    return all(len(other) == len(row) + 1 and not trim(other[-1]) for other in later)


def _is_names(row: Row, profile: Profile) -> bool:
    cells = profile.numeric_cells(row)
    if any(map(is_value, cells)) or profile.recurs(row) or trim(row[0]) == "#":
        return False
    return sum(map(profile.is_word, cells)) >= max(1, sum(is_mistyped(trim(cell)) for cell in cells))


def _without_header(
    rows: Sequence[NumberedRow], start: int, width: int, codes: Collection[str], line_word: str
) -> Layout:
    below = data_rows(rows[start:])
    layout = Layout(None, [""] * width, width, below, notes=["The file has no column names."])
    for line, row in rows[:start]:
        if column_names(row) and not is_commented(row):
            layout.skipped[line] = "title"
            if any(map(is_value, row)) and not layout.warnings:
                layout.warnings.append(
                    f"{line_word.capitalize()} {line} was skipped as a title. If it is an observation, give it "
                    f"the {width} cells that the other rows have."
                )
    if start and below and below[0][0] == rows[start - 1][0] + 1 and len(rows[start - 1][1]) == width - 1:
        # Row names, or a decimal comma in a lone column, make the rows one cell longer than their header.
        line = rows[start - 1][0]
        layout.warnings.append(
            f"{line_word.capitalize()} {line} was skipped as a title, because the rows have a cell more. "
            "If it is the header, give the columns by name."
        )
    if len(below) > 1 and _may_be_names(below[0][1], [row for _, row in below[1:]], codes):
        line = below[0][0]
        layout.warnings.append(
            f"{line_word.capitalize()} {line} was read as data. If it holds column names, pass --header-line {line}."
        )
    return layout


def _may_be_names(row: Row, below: Sequence[Row], codes: Collection[str]) -> bool:
    profile = Profile(below, codes)
    if profile.recurs(row):
        return False
    if not profile.numeric or any(map(profile.is_word, profile.numeric_cells(row))):
        return True
    return _counts_up(profile.numeric_cells(row)) and not _counts_up(profile.numeric_cells(below[0]))


def _counts_up(row: Row) -> bool:
    """Whether the cells are 0, 1, 2, as pandas names columns, or a run of years."""
    cells = list(filter(None, column_names(row)))
    if len(cells) < 2 or not all(cell.isdecimal() and len(cell) < 5 for cell in cells):
        return False
    first = int(cells[0])
    return (first == 0 or first > 1000) and list(map(int, cells)) == list(range(first, first + len(cells)))
