"""The container of every format: a zip of JSON and .npy arrays, with checksums and no pickle."""

import hashlib
import io
import json
import os
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, BinaryIO

import numpy as np

from xqcvx import __version__
from xqcvx._messages import Message
from xqcvx._types import Array
from xqcvx.files.output import atomic_path

_FORMAT = "xqcvx model"
_HEADER, _MODEL = "header.json", "model.json"
_LARGEST_HEADER = 2**26
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, OSError),
    *(RuntimeError, ValueError, LookupError, TypeError, AttributeError),
)


def write(path: str | os.PathLike[str], version: int, document: Any, arrays: Mapping[str, bytes]) -> None:
    members = {_MODEL: json.dumps(document, allow_nan=False).encode(), **arrays}
    header = {
        "format": _FORMAT,
        "version": version,
        "written_by": __version__,
        "sha256": {name: hashlib.sha256(content).hexdigest() for name, content in members.items()},
    }
    with atomic_path(path) as staged, zipfile.ZipFile(staged, "w") as archive:
        for name, content in {_HEADER: json.dumps(header).encode(), **members}.items():
            # A ZipInfo has a fixed date, so equal models give equal files.
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED, compresslevel=1)


class _Refusal(Exception):
    """A whole file that this version cannot read."""


@contextmanager
def opened(path: str | os.PathLike[str], newest: int) -> Iterator[tuple[int, Any, dict[str, Array]]]:
    """The format's version, the document and its arrays. A failure to make sense of them is reported as damage."""
    name = repr(os.fspath(path))
    try:
        stream = open(path, "rb")  # noqa: SIM115  (closed below, apart from this error)
    except OSError as error:
        raise ValueError(f"Cannot read the model {name}: {error.strerror}. Check the path.") from error
    try:
        with stream:
            contents = _read(stream, name, newest)
        yield contents
    except _Refusal as refusal:
        raise ValueError(*refusal.args) from None
    except _DAMAGE as error:
        cause = "its end is missing" if "not a zip file" in str(error) else " ".join(str(error).split())[:200]
        cause = f"it lacks {cause}" if isinstance(error, KeyError) and cause.startswith("'") else cause
        raise ValueError(f"{name} is truncated or damaged ({cause}). Copy or save the model again.") from error


def _read(stream: BinaryIO, name: str, newest: int) -> tuple[int, Any, dict[str, Array]]:
    """Until the header shows a model, only the two ends of the file are read."""
    remedy = Message("model.save() or xqcvx fit --save.", "xqcvx fit --save.")
    foreign = _Refusal(f"{name} is not a saved xqcvx model. Make one with " + remedy)
    if not b"PK\x03\x04".startswith(start := stream.read(4)):
        raise foreign
    with zipfile.ZipFile(stream if stream.seekable() else io.BytesIO(start + stream.read())) as archive:
        if _HEADER not in archive.namelist() or archive.getinfo(_HEADER).file_size > _LARGEST_HEADER:
            raise foreign
        header = json.loads(archive.read(_HEADER))
        if not isinstance(header, dict) or header.get("format") != _FORMAT:
            raise foreign
        if header["version"] > newest:
            raise _Refusal(
                f"{name} has format {header['version']}, from xqcvx {header.get('written_by')}, and xqcvx "
                f"{__version__} reads formats up to {newest}. Upgrade xqcvx."
            )
        members = {member: archive.read(member) for member in header["sha256"]}
    for member, content in members.items():
        if hashlib.sha256(content).hexdigest() != header["sha256"][member]:
            raise ValueError(f"{member} fails its checksum")
    document = json.loads(members.pop(_MODEL))
    arrays = {member: np.load(io.BytesIO(content), allow_pickle=False) for member, content in members.items()}
    return header["version"], document, arrays
