"""Write files so that a failed run leaves earlier output whole, and text stays text in a spreadsheet."""

from __future__ import annotations

import contextlib
import csv
import io
import numbers
import os
import re
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["atomic_path", "format_csv", "staged_folder", "write_atomic", "write_csv"]

_PREFIX = ".xqcvx-"
# A spreadsheet set to split at semicolons or tabs starts a new cell after each.
_FORMULA_START = re.compile(r'(^|[;\t\r\n])(?=[\s"]*[-=+@\uff0d\uff1d\uff0b\uff20])')
_NEGATIVE_NUMBER = re.compile(r"-\d+(\.\d+)?")


@contextlib.contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path of the same name, which replaces `path` if the block succeeds.

    Missing folders are made. A symbolic link is written through, and an earlier file's permissions stay.
    """
    if os.path.exists(path) and not os.path.isfile(path):
        raise ValueError(f"Cannot write {os.fspath(path)!r}: it is a folder or a device. Name a file.")
    target = Path(path).resolve()
    with _scratch_in(target.parent) as scratch:
        staged = scratch / target.name
        yield staged
        _prepare(staged, target)
        os.replace(staged, target)


def write_atomic(path: str | os.PathLike[str], content: str | bytes) -> None:
    """Replace `path` by `content` in one step. Text is written as UTF-8."""
    with atomic_path(path) as staged:
        staged.write_bytes(content.encode() if isinstance(content, str) else content)


@contextlib.contextmanager
def staged_folder(folder: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield an empty folder whose files move into `folder` only if the block succeeds.

    Other files in `folder` are left alone. If a move fails or is interrupted, the earlier files are put
    back. A process that is killed between two moves leaves each file whole, but some old and some new.
    """
    destination = Path(folder)
    with _scratch_in(destination) as scratch:
        new, old = scratch / "new", scratch / "old"
        new.mkdir()
        old.mkdir()
        yield new
        moves = []
        for number, staged in enumerate(sorted(path for path in new.rglob("*") if path.is_file())):
            target, backup = destination / staged.relative_to(new), old / str(number)
            if target.is_dir():
                raise ValueError(f"Cannot write {str(target)!r}: a folder has that name. Move or rename it.")
            target.parent.mkdir(parents=True, exist_ok=True)
            _prepare(staged, target)
            if os.path.lexists(target):
                shutil.copy2(target, backup, follow_symlinks=False)
            moves.append((staged, target, backup))
        _move_all(moves)


def _move_all(moves: list[tuple[Path, Path, Path]]) -> None:
    try:
        for staged, target, _ in moves:
            os.replace(staged, target)
    except BaseException:
        for staged, target, backup in moves:
            if staged.exists():
                continue
            if os.path.lexists(backup):
                os.replace(backup, target)
            else:
                target.unlink()
        raise


@contextlib.contextmanager
def _scratch_in(folder: Path) -> Iterator[Path]:
    """Stage beside the target, because a rename is atomic only within one file system."""
    made = [path for path in (folder, *folder.parents) if not path.exists()]
    try:
        folder.mkdir(parents=True, exist_ok=True)
        scratch = Path(tempfile.mkdtemp(prefix=_PREFIX, dir=folder))
    except OSError as error:
        reason = "a file has that name" if folder.is_file() else error.strerror
        raise ValueError(f"Cannot write in the folder {str(folder)!r}: {reason}. Choose another.") from error
    try:
        yield scratch
        made.clear()
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
        for path in made:
            with contextlib.suppress(OSError):
                path.rmdir()


def _prepare(staged: Path, target: Path) -> None:
    with staged.open("rb+") as stream:
        os.fsync(stream.fileno())
    if target.exists():
        shutil.copymode(target, staged)


def format_csv(frame: pd.DataFrame) -> str:
    """Return `frame` as CSV text, without its index.

    Floats have the shortest digits that read back exactly, and missing values are empty. Text that a
    spreadsheet would take as a formula gets an apostrophe in front, in the header too.
    """
    columns = [_format_column(column) for _, column in frame.items()]
    buffer = io.StringIO()
    writer = csv.writer(buffer, lineterminator="\n")
    writer.writerow(_as_text(name) for name in frame.columns)
    writer.writerows(zip(*columns, strict=True))
    return buffer.getvalue()


def write_csv(frame: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write `format_csv(frame)` atomically, as UTF-8.

    Text that is not ASCII gets a byte-order mark, without which Excel garbles it.
    """
    text = format_csv(frame)
    write_atomic(path, text.encode("ascii" if text.isascii() else "utf-8-sig"))


def _format_column(column: pd.Series) -> list[str]:
    if column.dtype.kind == "M":
        cells = column.astype(str).tolist()
    else:
        cells = [str(cell) if isinstance(cell, numbers.Real) else _as_text(cell) for cell in column.tolist()]
    return ["" if missing else cell for cell, missing in zip(cells, column.isna().tolist(), strict=True)]


def _as_text(value: object) -> str:
    # Before Python 3.13 the csv module leaves a lone carriage return unquoted, which would end the row.
    text = str(value).replace("\r\n", "\n").replace("\r", "\n")
    return text if _NEGATIVE_NUMBER.fullmatch(text) else _FORMULA_START.sub(r"\1'", text)
