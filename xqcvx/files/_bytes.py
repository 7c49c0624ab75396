"""Fetch a source's bytes, and tell their format and encoding."""

from __future__ import annotations

import codecs
import os
import re
import sys
from collections.abc import Iterable, Iterator
from typing import BinaryIO

from xqcvx._streams import is_terminal
from xqcvx.files._header import fold
from xqcvx.files._table import check_size

HEAD_BYTES = 2**20

# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp1258", "cp874"),
    *("cp932", "gb18030", "cp949", "cp950", "mac_roman", "cp850"),
)
_SIGNATURES = {
    "zip": re.compile(rb"PK(\x03\x04|\x05\x06)"),
    "gzip": re.compile(rb"\x1f\x8b"),
    "bzip2": re.compile(rb"BZh[1-9](1AY&SY|\x17rE8P\x90)"),
    "xz": re.compile(rb"\xfd7zXZ"),
    "parquet": re.compile(rb"PAR1.{0,59}[\x00\x15]", re.DOTALL),
}
_CONTROL = re.compile("[\x00-\x08\x0e-\x19]")


def load(source: str | os.PathLike[str]) -> bytes:
    try:
        if source == "-":
            if not hasattr(sys.stdin, "buffer") or is_terminal(sys.stdin):
                raise ValueError("Nothing is piped to standard input. Pipe a table in, or give a file name.")
            return _read_within_limits(sys.stdin.buffer)
        path = os.path.expanduser(source)
        if os.path.isdir(path):
            raise ValueError(f"{path!r} is a folder. Name a file in it.")
        check_size(size=os.path.getsize(path))
        with open(path, "rb") as stream:
            return _read_within_limits(stream)
    except OSError as error:
        raise ValueError(f"Cannot read {os.fspath(source)!r}: {error.strerror or error}.") from error


def _read_within_limits(stream: BinaryIO) -> bytes:
    return b"".join(within_limits(iter(lambda: stream.read(HEAD_BYTES), b"")))


def within_limits(chunks: Iterable[bytes]) -> Iterator[bytes]:
    """Stop at a limit before anything is parsed, even on a stream that never ends."""
    size = line_feeds = returns = 0
    for chunk in chunks:
        if not size:
            is_text = detect_format(chunk) == "text"
        size += len(chunk)
        if is_text:
            line_feeds += chunk.count(b"\n")
            returns += chunk.count(b"\r")
        check_size(rows=max(line_feeds, returns) - 1, size=size)
        yield chunk


def detect_format(raw: bytes) -> str:
    """Return "text" or a key of `_SIGNATURES`. An xlsx workbook is a "zip"."""
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("The file is an old (.xls) or password-protected workbook. Save it as xlsx or CSV.")
    if raw.startswith((b"\x28\xb5\x2f\xfd", b"7z\xbc\xaf", b"Rar!\x1a", b"\x1f\x9d")):
        raise ValueError("The file is compressed, but not as gzip, bzip2, xz or zip. Unpack it first.")
    if raw[257:263] in (b"ustar\x00", b"ustar ") and b"\x00" in raw[:257]:
        raise ValueError("The file is a tar archive. Unpack it and name one of its files.")
    return next((name for name, signature in _SIGNATURES.items() if signature.match(raw)), "text")


def to_utf8(raw: bytes, encoding: str | None, wanted: Iterable[str]) -> tuple[bytes, str | None]:
    """Return the text as UTF-8 without a mark, and the code page if one had to be guessed."""
    marked = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    known = marked or encoding or _unmarked_utf16(raw)
    guessed = None
    try:
        text = raw.decode(known or "utf-8")
    except UnicodeDecodeError as error:
        if known:
            line = raw[: error.start].decode(known, "replace").count("\n") + 1
            raise ValueError(
                f"Line {line} is not valid {known} text. Check --encoding, or save the file again as UTF-8."
            ) from None
        _refuse_binary(raw.decode("latin-1"))
        text = raw.decode("utf-8", "replace")
        damaged = text.count("\ufffd")
        # Code pages seldom form valid UTF-8 by chance, so mostly valid text is UTF-8 with stray bytes.
        if len(text) - len(text.encode("ascii", "ignore")) - damaged < 2 * damaged:
            guessed, text = _guess_code_page(raw, wanted)
    # Files that were joined have a mark at the start of each.
    text = text.lstrip("\ufeff").replace("\n\ufeff", "\n").rstrip("\x1a")
    _refuse_binary(text)
    if not text or text.isspace():
        raise ValueError("The file is empty. It needs a line of column names, then rows of data.")
    return text.encode("utf-8", "replace"), guessed


def _refuse_binary(text: str) -> None:
    head = text[:4096]
    if len(_CONTROL.findall(head)) > max(0.01 * len(head), 1):
        raise ValueError(
            "The file holds binary data, not a CSV, TSV, xlsx or Parquet table. "
            "If it is text, name its encoding with --encoding."
        )
    if (position := text.find("\x00")) >= 0:
        line = text.count("\n", 0, position) + 1
        raise ValueError(f"Line {line} holds a NUL byte, a sign of a damaged file. Remove it or save again.")


def _unmarked_utf16(raw: bytes) -> str | None:
    """Digits and delimiters leave every other byte of UTF-16 zero."""
    head = raw[:4096]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 20:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _guess_code_page(raw: bytes, wanted: Iterable[str]) -> tuple[str, str]:
    """Take the first code page that spells the column names as the user did.

    Digits are the same in all of them, so a wrong guess can change labels but not numbers.
    """
    names = [fold(name) for name in wanted if not name.isascii()]

    def names_absent(code_page: str) -> int:
        head = fold(raw[: 2**16].decode(code_page, "replace")) if names else ""
        return sum(name not in head for name in names)

    for code_page in sorted(_CODE_PAGES, key=names_absent):
        try:
            return code_page, raw.decode(code_page)
        except UnicodeDecodeError:
            continue
    raise ValueError("The file is in no encoding that could be detected. Name it with --encoding.")
