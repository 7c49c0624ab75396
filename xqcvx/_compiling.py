"""Compilation by Numba, with a cache on disk that can save time but never stop or change a fit."""

import gc
import hashlib
import pickle
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar

import numba
import numpy as np
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.compiler_lock import global_compiler_lock
from numba.core.serialize import dumps

Function = TypeVar("Function", bound=Callable[..., Any])
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc"}}
_OPTIONS |= {"no_cfunc_wrapper": True, "no_rewrites": True}  # plain loops need neither, and both take time


def compiled_part(function: Function) -> Function:
    """For a function that only compiled code may call. It needs no entry from Python, nor a cache of its own."""
    return numba.njit(**_OPTIONS, no_cpython_wrapper=True)(function)


def compiled(function: Function) -> Function:
    """Compile on first use, caching the machine code if any cache folder is writable."""
    dispatcher = numba.njit(**_OPTIONS)(function)
    if dispatcher is function:  # NUMBA_DISABLE_JIT is set
        # Compiled code divides by zero and overflows in silence, and the solver relies on that.
        return np.errstate(all="ignore")(function)
    dispatcher.compile = partial(_without_collecting, dispatcher.compile)
    # Numba has no public way to replace its cache. Should its insides change, we compile in each process.
    with suppress(RuntimeError, OSError, AttributeError, TypeError):
        dispatcher._cache = _ForgivingCache(function)
    return dispatcher


def _without_collecting(compile_: Callable[[Any], Any], signature: Any) -> Any:
    """Python's garbage collector would take a tenth of the time. A fork waits for this lock, so no child is left so."""
    with global_compiler_lock:
        was_on = gc.isenabled()
        gc.disable()
        try:
            return compile_(signature)
        finally:
            if was_on:
                gc.enable()


class _ForgivingCache(FunctionCache):
    """An entry that cannot be read is compiled again, and one that cannot be written is not kept."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        stamp = self._impl.locator.get_source_stamp()
        self._cache_file = _CheckedFiles(self.cache_path, self._impl.filename_base, stamp)

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # unpickling damaged bytes can raise anything
            return None

    def save_overload(self, signature: Any, result: Any) -> None:
        with suppress(OSError):
            super().save_overload(signature, result)


class _CheckedFiles(IndexDataCacheFile):
    """Entries with a checksum, since damaged machine code still unpickles, and then crashes or miscounts.

    Each also names its signature and source: a write that fails halfway leaves a new index pointing at old code.
    """

    def load(self, key: Any) -> Any:
        entry = super().load(key)
        if entry is None or hashlib.sha256(entry[1]).digest() != entry[0]:
            return None
        origin, code = pickle.loads(entry[1])
        return code if origin == (key, self._source_stamp, numba.__version__) else None

    def save(self, key: Any, code: Any) -> None:
        payload = dumps(((key, self._source_stamp, numba.__version__), code))
        entry = hashlib.sha256(payload).digest(), payload
        try:
            super().save(key, entry)
        except Exception:  # saving reads the index first, so start a new one
            self.flush()
            super().save(key, entry)
