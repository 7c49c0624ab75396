"""Dates with a zero for an unknown month or day, as lists of historic floods have them.

An unknown month is read as January and an unknown day as the first, so that the row stays in its named year.
"""

import re

_ISO_START = re.compile(r"(\d{4})-(\d\d)(?:-(\d\d))?(?![\d-])", re.ASCII)


def complete_iso_date(text: str) -> str | None:
    """Return ISO text with 01 in the place of a month or a day of 00, or None for 0000-00-00, which is no date.

    Any other text is returned as it is, so a caller can compare the two to count what was assumed.
    """
    if not (match := _ISO_START.match(text)):
        return text
    year, *rest = filter(None, match.groups())
    if year == "0000" and set(rest) == {"00"}:
        return None
    return "-".join([year, *("01" if part == "00" else part for part in rest)]) + text[match.end() :]
