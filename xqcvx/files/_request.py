"""Match what the user named (columns, positions, parts of a date, codes for one column) to a header."""

from __future__ import annotations

import difflib
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from xqcvx._lists import listed
from xqcvx.files._header import Row, column_names, fold, trim, uncommented
from xqcvx.files._table import Kind, ReadOptions, Selection, check_size, counted, quoted

BUILT_DATE = "date"

# The second form is the name that an unnamed column gets, and so the one that a saved model asks for.
_POSITION = re.compile(r"@(?P<typed>[0-9]{1,9})|column_(?P<given>[0-9]{1,9})_*")


@dataclass(frozen=True)
class Request:
    columns: Mapping[str, Kind]
    options: ReadOptions

    @property
    def names(self) -> list[str]:
        """Every name that the header may hold."""
        return [*self.columns, *self._date_pieces, *filter(None, [self.options.date])]

    @property
    def positional(self) -> list[str]:
        """The requests, if all are positions, so that no name can point to the header. Otherwise none."""
        needed = [name for name in self.columns if not self._means_date(name)] + self._date_pieces
        return needed if all(_POSITION.fullmatch(fold(name)) for name in needed) else []

    @property
    def codes(self) -> set[str]:
        """The missing-value codes of any column."""
        return {*self.options.na, *(code.rpartition("=")[2] for code in self.options.na)}

    @property
    def _date_pieces(self) -> list[str]:
        return self.options.date.split(",") if self.options.date else []

    def _means_date(self, name: str) -> bool:
        return bool(self.options.date) and (name == self.options.date or fold(name) == BUILT_DATE)

    def fits(self, titles: Row) -> bool:
        try:
            self.locate(titles)
        except ValueError:
            return False
        return True

    def locate(self, titles: Row, advice: str = "") -> Selection:
        """`titles` has a cell for each column, blank where it has no name."""
        header = _Header(titles, advice)
        parts = self._date_parts(header)
        selection = Selection()
        if len(parts) > 1:
            header.reserved = BUILT_DATE
            selection.date_parts = [header.take(part, selection) for part in parts]
            others = [at for at in header.matches(BUILT_DATE) if at not in selection.positions.values()]
            selection.hidden = header.names[others[0]] if others else None
        for request in self.columns:
            if len(parts) > 1 and self._means_date(request):
                selection.names[request] = BUILT_DATE
            elif parts and self._means_date(request) and not header.matches(request):
                selection.names[request] = header.take(parts[0], selection)
            else:
                selection.names[request] = header.take(request, selection)
        for code in self.options.na:
            _assign_code(code, header, selection)
        return selection

    def _date_parts(self, header: _Header) -> list[str]:
        """Split at the commas, except those inside a column's name."""
        pieces, parts = self._date_pieces, []
        while pieces:
            size = next((n for n in range(len(pieces), 1, -1) if header.matches(",".join(pieces[:n]))), 1)
            parts.append(",".join(pieces[:size]))
            pieces = pieces[size:]
        if not all(map(str.strip, parts)):
            raise ValueError(f"--date {quoted(self.options.date)} has a blank part. Write it like year,month,day.")
        if len({header.find(part) for part in parts}) < len(parts):
            raise ValueError(f"--date {quoted(self.options.date)} names a column twice. Name each part once.")
        return parts


def _assign_code(code: str, header: _Header, selection: Selection) -> None:
    """Read COLUMN=CODE. Either side may hold an equals sign, and so may a plain code such as <=0.1."""
    splits = [(code[:at], code[at + 1 :].strip()) for at, mark in enumerate(code) if mark == "=" and code[:at].strip()]
    for column, value in reversed(splits):
        if header.matches(column):
            position = header.find(column)
            for name in (name for name, taken in selection.positions.items() if taken == position):
                selection.codes.setdefault(name, []).append(value)
            return
    if splits and any(map(str.isalnum, column := splits[0][0])):
        selection.stray_codes[code] = f"--na {quoted(code)} names no column of the file. {header.suggest(column)}"


class _Header:
    def __init__(self, titles: Row, advice: str) -> None:
        check_size(columns=len(column_names(titles)))
        self.names = [trim(cell) for cell in titles]
        self.keys = [fold(name) for name in self.names]
        self.counts = Counter(self.names)
        self.advice = advice
        # The name of a column that is to be built.
        self.reserved: str | None = None

    def matches(self, request: str) -> list[int]:
        text, key = trim(request), fold(request)
        if not key:
            return []
        found = [i for i, name in enumerate(self.names) if name == text]
        found = found or [i for i, other in enumerate(self.keys) if other == key]
        if not found and self.names and fold(uncommented(self.names[0])) == key:
            return [0]
        if not found and (number := _POSITION.fullmatch(key)):
            position = int(number["typed"] or number["given"]) - 1
            if 0 <= position < len(self.names) and (number["typed"] or self._name_at(position) == key):
                return [position]
        return found

    def find(self, request: str) -> int:
        found = self.matches(request)
        if not found:
            raise ValueError(f"There is no column {quoted(request)}. {self.suggest(request)}{self.advice}")
        if len(found) > 1:
            first, second = found[:2]
            remedy = "Rename one of them" if self.names[first] == self.names[second] else "Give the name exactly"
            raise ValueError(
                f"{quoted(request)} matches both column {first + 1} ({quoted(self.names[first])}) and column "
                f"{second + 1} ({quoted(self.names[second])}). {remedy}, or give a position such as @{first + 1}."
            )
        return found[0]

    def take(self, request: str, selection: Selection) -> str:
        """Add a column to the selection, under one name however often it is asked for."""
        position = self.find(request)
        name = self._name_at(position)
        if position == 0 and name == uncommented(self.names[0]) and fold(request) == self.keys[0]:
            name = self.names[0]
        name = next((other for other, taken in selection.positions.items() if taken == position), name)
        selection.positions[name] = position
        return name

    def _name_at(self, position: int) -> str:
        name = self.names[position]
        if position == 0 and uncommented(name) and uncommented(name) not in self.counts:
            name = uncommented(name)
        if name and self.counts[name] < 2 and name != self.reserved:
            return name
        name = f"column_{position + 1}"
        while name in self.keys:
            name += "_"
        return name

    def suggest(self, request: str) -> str:
        key, count = fold(request), counted(len(self.names), "column")
        if re.fullmatch("@[0-9]+", key):
            return f"The file has {count}, counted from @1."
        by_key = {other: name for other, name in zip(self.keys, self.names, strict=True) if name}
        if not by_key:
            return f"The file has {count} and no names, so give positions such as @1."
        return _nearest(key, by_key) or _listing(column_names(self.names))


def _nearest(key: str, by_key: Mapping[str, str]) -> str | None:
    close = difflib.get_close_matches(key, by_key, n=3, cutoff=0.6)
    close += [other for other in by_key if key in other and other not in close]
    return f"The nearest names are: {', '.join(quoted(by_key[other]) for other in close[:3])}." if close else None


def _listing(names: Sequence[str]) -> str:
    shown = [quoted(name) if name else f"@{number}" for number, name in enumerate(names, start=1)]
    return f"The columns are: {listed(shown, 15)}."
