"""Users' labels as the names of folders, on any system."""

import re
import sys
import unicodedata
from collections.abc import Sequence

_MOST_CHARACTERS = 50
_RESERVED = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\..*)?", re.IGNORECASE)  # by Windows


def folder_names(labels: Sequence[str]) -> dict[str, str]:
    """Distinct even where letter case is ignored. A label that is a safe name keeps it if it can."""
    names, taken = {}, set[str]()
    for label in sorted(labels, key=lambda label: (_safe(label) != label, label)):
        name, count = _safe(label), 1
        while name.casefold() in taken:
            name = f"{_safe(label)}~{(count := count + 1)}"
        taken.add(name.casefold())
        names[label] = name
    return names


def _safe(label: str) -> str:
    letters = unicodedata.normalize("NFC", label)[:_MOST_CHARACTERS]
    # Under an ASCII locale the file system cannot be given other letters.
    letters = letters.encode(encoding := sys.getfilesystemencoding(), "replace").decode(encoding)
    name = "".join(c if c in " ._-" or unicodedata.category(c)[0] in "LMN" else "_" for c in letters)
    name = re.sub(r"^[ .-]|[ .]$", "_", name)
    return f"_{name}" if not name or _RESERVED.fullmatch(name) else name
