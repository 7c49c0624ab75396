"""Name the first few of many things in a message."""

from collections.abc import Sequence


def listed(words: Sequence[str], most: int) -> str:
    """Return the first `most` words with commas between them, and then say how many more there are."""
    shown = ", ".join(words[:most])
    return f"{shown} and {len(words) - most:,} more" if len(words) > most else shown
