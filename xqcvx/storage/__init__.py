"""Saved models, as docs/saved-models.md describes them. Only this folder knows the names that a file uses."""

import os
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from xqcvx._progress import working
from xqcvx._runtime import single_threaded
from xqcvx.fitted.model import FittedModel
from xqcvx.storage import archive, format_1, format_2, format_3, reader, writer

__all__ = ["FORMAT_VERSION", "load", "save"]

FORMAT_VERSION = 4
_READERS = {1: format_1.read, 2: format_2.read, 3: format_3.read, 4: reader.read}
Result = TypeVar("Result")


def save(model: FittedModel[Any], parameters: Mapping[str, Any], path: str | os.PathLike[str], rows: bool) -> None:
    """`parameters` are the estimator's. An earlier file is replaced only by a complete one."""
    with single_threaded(), working("saving"):
        document, arrays = writer.write(model, parameters, rows)
    archive.write(path, FORMAT_VERSION, document, arrays)


def load(path: str | os.PathLike[str], build: Callable[[FittedModel[Any], dict[str, Any]], Result]) -> Result:
    """What `build` makes of the file's model and parameters."""
    with archive.opened(path, FORMAT_VERSION) as (version, document, arrays), single_threaded():
        return build(*_READERS[version](document, arrays))
