"""Unpack every stream of a bzip2 or xz file.

`bz2.open` and `lzma.open` stop in silence at a later stream that is damaged or follows padding, and so lose its rows.
"""

from __future__ import annotations

import bz2
import lzma
import re
from collections.abc import Iterator

from xqcvx.files._bytes import HEAD_BYTES

_FED_BYTES = 2**16
# Zeros may fill the last block of a tape or a disk. Between streams only xz allows them, in fours.
_PADDING = {"bzip2": re.compile(rb"(?:\x00*+\Z)?"), "xz": re.compile(rb"\x00*+\Z|(?:\x00{4})*+")}


def every_stream(raw: bytes, packing: str) -> Iterator[bytes]:
    """Yield the content in pieces of bounded size. Anything but a whole stream or padding raises an error."""
    position = 0
    while position < len(raw):
        stream = bz2.BZ2Decompressor() if packing == "bzip2" else lzma.LZMADecompressor(lzma.FORMAT_XZ)
        while not stream.eof:
            fed = raw[position : position + _FED_BYTES] if stream.needs_input else b""
            if stream.needs_input and not fed:
                raise EOFError("The file ends inside a stream.")
            position += len(fed)
            if chunk := stream.decompress(fed, HEAD_BYTES):
                yield chunk
        padding = _PADDING[packing].match(raw, position - len(stream.unused_data))
        assert padding is not None
        position = padding.end()
