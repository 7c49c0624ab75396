"""Unpack gzip, bzip2, xz and a zip of one file, within the limits on size."""

from __future__ import annotations

import copy
import gzip
import io
import lzma
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import PurePosixPath
from typing import Any

from xqcvx.files._bytes import HEAD_BYTES, detect_format, within_limits
from xqcvx.files._compressed_streams import every_stream
from xqcvx.files._table import check_size, quoted

_MOST_LAYERS = 3
_HELD_BYTES = 2**25
_DAMAGE = (EOFError, OSError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, UnicodeError, OverflowError)


def unpack(raw: bytes) -> bytes:
    """Return the table's own bytes. A workbook is a zip archive too, and stays as it is."""
    for _ in range(_MOST_LAYERS + 1):
        packing = detect_format(raw)
        if packing in ("text", "parquet"):
            return raw
        try:
            if packing == "zip":
                with zipfile.ZipFile(io.BytesIO(raw)) as archive:
                    _refuse_joined(archive)
                    if "[Content_Types].xml" in archive.namelist():
                        return raw
            raw = _content(raw, packing)
        except _DAMAGE as error:
            what = "zip archive or workbook" if packing == "zip" else f"{packing} file"
            raise ValueError(f"The {what} is damaged or cut short. Download or copy it again.") from error
        except NotImplementedError as error:
            raise ValueError("The zip archive uses a compression that cannot be read. Unpack it first.") from error
    raise ValueError(f"The file is compressed more than {_MOST_LAYERS} times over. Unpack it first.")


def _refuse_joined(archive: zipfile.ZipFile) -> None:
    """zipfile reads only the last of several archives that stand one after another."""
    if min((member.header_offset for member in archive.infolist()), default=0) > 0:
        raise ValueError(
            "The file is several zip archives or workbooks joined together, or a damaged one. Unpack each by itself, "
            "and join the tables."
        )


def _content(raw: bytes, packing: str) -> bytes:
    """Measure large content before holding it, so that a small file cannot fill the memory and then be refused."""
    held, size = [], 0
    for chunk in within_limits(_chunks(raw, packing)):
        size += len(chunk)
        if size <= _HELD_BYTES:
            held.append(chunk)
    return b"".join(held if size <= _HELD_BYTES else _chunks(raw, packing))


def _chunks(raw: bytes, packing: str) -> Iterator[bytes]:
    if packing == "zip":
        return _member_chunks(raw)
    return _read(gzip.open(io.BytesIO(raw)), HEAD_BYTES) if packing == "gzip" else every_stream(raw, packing)


def _read(stream: Any, step: int) -> Iterator[bytes]:
    with stream:
        while chunk := stream.read(step):
            yield chunk


def _member_chunks(raw: bytes) -> Iterator[bytes]:
    """Return the content of the archive's one file, in pieces of bounded size."""
    archive = zipfile.ZipFile(io.BytesIO(raw))
    member = _only_member(archive)
    check_size(size=member.file_size)
    if member.flag_bits & 1:
        raise ValueError("The zip archive is protected by a password. Unpack it first.")
    # For bzip2 and LZMA, zipfile puts no bound on what one read unpacks to.
    if member.compress_type == zipfile.ZIP_BZIP2:
        packed = copy.copy(member)
        packed.compress_type, packed.file_size = zipfile.ZIP_STORED, member.compress_size
        del packed.CRC
        return every_stream(archive.read(packed), "bzip2")
    return _read(archive.open(member), 4096 if member.compress_type == zipfile.ZIP_LZMA else HEAD_BYTES)


def _only_member(archive: zipfile.ZipFile) -> zipfile.ZipInfo:
    members = [member for member in archive.infolist() if not member.is_dir() and not _is_litter(member.filename)]
    names = [member.filename for member in members]
    if not names:
        raise ValueError("The zip archive holds no file. Pack the table again.")
    if {"mimetype", "content.xml"} <= set(names):
        raise ValueError("The file is an OpenDocument (.ods) workbook. Save it as xlsx or CSV.")
    if len(names) > 1:
        listed = ", ".join(map(quoted, names[:5])) + (", ..." if len(names) > 5 else "")
        raise ValueError(f"The zip archive holds {len(names):,} files ({listed}). Unpack it and name one of them.")
    return members[0]


def _is_litter(name: str) -> bool:
    """Whether a file manager added the file unasked."""
    path = PurePosixPath(name)
    return "__MACOSX" in path.parts or path.name in (".DS_Store", "Thumbs.db") or path.name.startswith("._")
