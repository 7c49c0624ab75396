"""Turn text into numbers, whatever the decimal mark, grouping and minus sign."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from xqcvx.files._table import CellError, quoted

_SIGNS_AND_GAPS = str.maketrans(
    dict.fromkeys("\u2212\u2010\u2011\u2012\u2013\ufe63\uff0d", "-")
    | dict.fromkeys("\u00a0\u2007\u2009\u202f'\u2019", " ")
    | {"\uff0e": "."}
    | {chr(0xFF10 + digit): str(digit) for digit in range(10)}
)
_CURRENCY = re.compile(r" ?[$€£¥₹] ?")
_NOT_PLAIN = re.compile(r"[^0-9.eE+-]")
_INFINITE = re.compile(r"[-+]?(inf|infinity|∞)", re.IGNORECASE)
_MARK_NAMES = {".": "point", ",": "comma"}


def _grammar(decimal: str, group: str) -> re.Pattern[str]:
    # The last form is the Indian one, 12,34,567.
    whole = (
        rf"\d+|[1-9]\d{{0,2}}(?:(?:[{group}]\d{{3}})+|(?: \d{{3}})+)"
        rf"|[1-9]\d?(?:[{group}]\d\d)+[{group}]\d{{3}}"
    )
    return re.compile(rf"[-+]?(?:(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d+)?", re.ASCII)


_GRAMMARS = {".": _grammar(".", ","), ",": _grammar(",", ".")}


def _is_ledger_negative(text: str) -> bool:
    """Whether the cell is written as (12) or 12-."""
    return text.endswith("-") or (text.startswith("(") and text.endswith(")"))


def _bare(text: str) -> str:
    if _is_ledger_negative(text):
        text = "-" + (text[:-1] if text.endswith("-") else text[1:-1]).strip()
    if not text.isascii() or "'" in text or "$" in text:
        text = text.translate(_SIGNS_AND_GAPS).strip()
        symbol = _CURRENCY.search(text)
        if symbol and (symbol.end() == len(text) or text[: symbol.start()] in ("", "-", "+")):
            return _CURRENCY.sub("", text, count=1)
    return text


def to_number(text: str, mark: str) -> float | None:
    text = _bare(text)
    if not _GRAMMARS[mark].fullmatch(text):
        return float(text.replace("∞", "inf")) if _INFINITE.fullmatch(text) else None
    if mark == ",":
        return float(text.replace(".", "").replace(" ", "").replace(",", "."))
    return float(text.replace(",", "").replace(" ", ""))


def is_number(text: str) -> bool:
    return to_number(text, ".") is not None or to_number(text, ",") is not None


def _proven_mark(text: str) -> str | None:
    """The decimal mark of a cell that is a number under one mark only."""
    if "." not in text and "," not in text:
        return None
    marks = [mark for mark in ".," if to_number(text, mark) is not None]
    return marks[0] if len(marks) == 1 else None


def marks_used(columns: Iterable[Sequence[str]]) -> set[str]:
    """The decimal marks that the wholly numeric ones among `columns` prove."""
    numeric = (column for column in columns if all(map(is_number, column)))
    return {mark for column in numeric for text in column if (mark := _proven_mark(text))}


def choose_mark(
    texts: Sequence[str], delimiter: str | None, marks_elsewhere: Callable[[], set[str]]
) -> tuple[str, str | None]:
    """Return a column's decimal mark and, if it rests on custom alone, a cell that it affects."""
    if mark := next(filter(None, map(_proven_mark, texts)), None):
        return mark, None
    doubtful = [text for text in texts if ("." in text or "," in text) and is_number(text)]
    if not doubtful:
        return ".", None
    elsewhere = marks_elsewhere()
    only_points = not any("," in text for text in doubtful)
    if delimiter == "," and only_points:
        if "," not in elsewhere:
            return ".", None
    elif len(elsewhere) == 1:
        return elsewhere.pop(), None
    elif only_points and not elsewhere and delimiter != ";" and len(doubtful) == len(texts):
        return ".", doubtful[0]
    text = doubtful[0]
    raise CellError(
        text,
        f"is {to_number(text, '.'):g} with a decimal point and {to_number(text, ','):g} with a decimal "
        "comma. Choose with --decimal . or --decimal ,",
    )


def parse_clean(cells: list[str]) -> np.ndarray | None:
    """The quick route, for a column of nothing but plain numbers whose first cells prove a decimal point."""
    if not any(_proven_mark(cell) == "." for cell in cells[:100]) or _NOT_PLAIN.search("".join(cells)):
        return None
    try:
        return np.fromiter(map(float, cells), dtype=float, count=len(cells))
    except ValueError:
        return None


def parse_numbers(texts: Sequence[str], mark: str) -> np.ndarray:
    joined = "".join(texts)
    if not _NOT_PLAIN.search(joined if mark == "." else joined.replace(".", "?").replace(",", ".")):
        plain = texts if mark == "." else [text.replace(",", ".") for text in texts]
        try:
            return np.fromiter(map(float, plain), dtype=float, count=len(texts))
        except ValueError:
            pass  # The loop below finds the cell at fault.
    values = np.empty(len(texts))
    for position, text in enumerate(texts):
        value = to_number(text, mark)
        if value is None:
            raise CellError(text, _complaint(text, mark))
        values[position] = value
    symbols = list(dict.fromkeys(symbol.strip() for symbol in _CURRENCY.findall(joined)))
    symbols = [symbol for symbol in symbols if symbol]
    if len(symbols) > 1:
        raise CellError(
            next(text for text in texts if symbols[1] in text),
            f"is in another currency than the {symbols[0]} above it. Convert the column to one currency.",
        )
    return values


def _complaint(text: str, mark: str) -> str:
    if is_number(text):
        return (
            f"is not a number with a decimal {_MARK_NAMES[mark]}, as the column was read. "
            "Use one decimal mark throughout, and check --decimal."
        )
    return f"is not a number. Correct it or, if it means a missing value, pass --na {quoted(text)}."
