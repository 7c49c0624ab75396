"""Spellings of a missing value, and numbers that look like codes for one."""

from __future__ import annotations

import numpy as np

from xqcvx.files._table import Table, counted, quoted, wording_of

# In lower case. They apply to numbers and dates.
SPELLINGS = frozenset(
    {"", "na", "n/a", "n.a.", "n.a", "#n/a", "#na", "<na>", "nan", "-nan", "nat", "null", "(null)", "\\n"}
    | {
        "none",
        "nil",
        "missing",
        "(blank)",
        ".",
        "..",
        "...",
        "?",
        "-",
        "--",
        "---",
        "\u2013",
        "\u2014",
        "\u2212",
    }
)
# Matched exactly, because "None", "Na" and "-" are also real categories.
LABEL_SPELLINGS = frozenset({"", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL", "null", "\\N"})

_NINES = [float("9" * whole + "." + "9" * decimals) for whole in range(2, 10) for decimals in range(4)]
_FILLS = [7777.0, 8888.0, 32767.0, 32768.0, 65535.0, 2147483647.0, 2147483648.0, 1e20, 1e30, 9.96921e36]
_CODES = np.array([-9.0, -9.9, -9.99, -888.0, -777.0, *(sign * c for c in _NINES + _FILLS for sign in (1, -1))])
_NEIGHBOURS = 6


def equals_code(values: np.ndarray, code: float) -> np.ndarray:
    """Match the code as written, or as single precision stores it."""
    with np.errstate(over="ignore"):
        single = float(np.float32(code))
    exact_in_text = code.is_integer() and abs(code) < 2**53
    return (values == code) if exact_in_text or np.isinf(single) else (values == code) | (values == single)


def suspected_codes(values: np.ndarray) -> list[tuple[float, int]]:
    """Return each customary code that stands apart from the other values, with its count."""
    distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    present = {}
    for code in _CODES:
        at = int(np.searchsorted(distinct, code))
        window = np.arange(max(at - 1, 0), min(at + 1, len(distinct)))
        if (hits := window[equals_code(distinct[window], float(code))]).size:
            present[int(hits[0])] = float(code)
    rest, rest_counts = np.delete(distinct, list(present)), np.delete(counts, list(present))
    if rest.size < 2:
        # With nothing to compare them with, only the plainest codes are suspected.
        return [(code, int(counts[position])) for position, code in present.items() if not -99 < code < 999]
    suspects = []
    for position, code in present.items():
        count = int(counts[position])
        at = int(np.searchsorted(rest, code))
        window = np.arange(max(at - _NEIGHBOURS, 0), min(at + _NEIGHBOURS, rest.size))
        nearest = window[np.argsort(np.abs(rest[window] - code))[:_NEIGHBOURS]]
        gap = abs(rest[nearest[0]] - code)
        isolated = count > 1 and gap > np.ptp(rest[nearest])
        remote = abs(code) >= 99 and gap > np.ptp(rest) and (count > 1 or code < 0 or code >= 9999)
        # A heavy tail can reach past a code, which then shows only as a spike.
        spike = abs(code) >= 99 and count >= 10 * rest_counts[np.union1d(nearest, _within_rounding(rest, code))].max()
        wrong_sign = code <= -99 and rest[0] >= 0
        if isolated or remote or spike or wrong_sign:
            suspects.append((code, count))
    return suspects


def _within_rounding(values: np.ndarray, code: float) -> np.ndarray:
    """Return the places of the values that differ from the code by at most three in its last digit.

    If only part of a record is rounded to whole numbers, 99 is far more frequent than 98.9, but so are 98 and 100.
    """
    step = 10.0 ** -len(f"{code:f}".rstrip("0").partition(".")[2])
    return np.arange(*np.searchsorted(values, [code - 3.5 * step, code + 3.5 * step]))


def code_warnings(name: str, values: np.ndarray, lines: np.ndarray, line_word: str, mark: str) -> list[str]:
    """Return a warning for each suspected code in a column. The code is written with the file's decimal `mark`."""
    messages = []
    for code, count in suspected_codes(values):
        line, typed = lines[equals_code(values, code).argmax()], f"{code:.15g}".replace(".", mark)
        # argparse takes a plain negative number after a space, but no other text with a leading minus.
        flag = f"--na={typed}" if code < 0 and ("e" in typed or "," in typed) else f"--na {typed}"
        messages.append(
            f"Column {quoted(name)} has {typed} in {counted(count, 'row')} (first on {line_word} {line}), which looks "
            f"like a code for a missing value. It was kept as data; if it is a code, pass {flag}. For this column "
            f"alone, pass --na {quoted(f'{name}={typed}')}."
        )
    return messages


def code_warnings_for(table: Table) -> list[str]:
    """Return the warnings of suspected codes for every column of numbers, as if the file held only these rows."""
    return [
        message
        for name, kind in table.kinds.items()
        if kind == "number"
        for message in code_warnings(name, table.frame[name].to_numpy(), table.lines, *wording_of(table, name))
    ]
