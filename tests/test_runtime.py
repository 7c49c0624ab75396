"""The compiler's cache and forks, neither of which may stop a fit."""

import errno
import gc
import importlib.util
import os
import shutil
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import joblib
import numba
import numpy as np
import pytest
from joblib.parallel import ThreadingBackend

import xqcvx
from xqcvx._runtime import compiled, parallel_map

SOURCE = "from xqcvx._runtime import compiled\n\n@compiled\ndef scaled(x):\n    return {} * x\n"
FACTOR = 1234.5678


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    (tmp_path / "kernel.py").write_text(SOURCE.format(FACTOR))
    return tmp_path / "cache"


def fresh_kernel(cache):
    """The compiled function as a new process would find it."""
    spec = importlib.util.spec_from_file_location("kernel", cache.parent / "kernel.py")
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    return module.scaled


def value_and_hits(cache):
    kernel = fresh_kernel(cache)
    return kernel(1.0), len(kernel.stats.cache_hits)


@pytest.mark.parametrize("was_on", [True, False])
def test_compiling_leaves_the_garbage_collector_as_it_was(cache, was_on):
    (gc.enable if was_on else gc.disable)()
    try:
        with pytest.raises(numba.TypingError):
            fresh_kernel(cache)((1.0, 2.0))
        assert fresh_kernel(cache)(1.0) == FACTOR and gc.isenabled() == was_on
    finally:
        gc.enable()


DAMAGE = {
    "empty": lambda data: b"",
    "truncated": lambda data: data[: len(data) // 2],
    "garbage": lambda data: np.random.default_rng(0).bytes(len(data)),
    "another pickle": lambda data: b"K\x01.",
}


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_cache_is_rebuilt(cache, suffix, damage):
    assert value_and_hits(cache) == (FACTOR, 0)
    (file,) = cache.rglob(f"*.{suffix}")
    file.write_bytes(DAMAGE[damage](file.read_bytes()))
    assert [value_and_hits(cache), value_and_hits(cache)] == [(FACTOR, 0), (FACTOR, 1)]


def test_altered_machine_code_is_not_run(cache):
    value_and_hits(cache)
    (file,) = cache.rglob("*.nbc")
    # Processors that build a constant from parts of instructions do not hold its bytes in one piece.
    altered = file.read_bytes().replace(np.float64(FACTOR).tobytes(), np.float64(2).tobytes())
    file.write_bytes(altered.replace(b"scaled", b"scalex") if altered == file.read_bytes() else altered)
    assert value_and_hits(cache) == (FACTOR, 0)


def failing_replace(code, suffix=""):
    replace = os.replace

    def fail(source, target):
        if str(target).endswith(suffix):
            raise OSError(code, os.strerror(code))
        replace(source, target)

    return fail


@pytest.mark.parametrize("code", [errno.ENOSPC, errno.EROFS, errno.EACCES])
def test_an_unwritable_cache_is_bypassed(cache, monkeypatch, code):
    monkeypatch.setattr(os, "replace", failing_replace(code))
    assert value_and_hits(cache) == (FACTOR, 0)
    monkeypatch.undo()
    assert not [file for file in cache.rglob("*") if file.is_file()]


def test_a_write_that_fails_halfway_does_not_revive_old_code(cache, monkeypatch):
    value_and_hits(cache)
    (cache.parent / "kernel.py").write_text(SOURCE.format(2.5))
    monkeypatch.setattr(os, "replace", failing_replace(errno.ENOSPC, ".nbc"))
    assert [value_and_hits(cache), value_and_hits(cache)] == [(2.5, 0), (2.5, 0)]


@pytest.mark.parametrize("blocked", [False, True])
def test_the_cache_folder_may_vanish_after_import(cache, blocked):
    kernel = fresh_kernel(cache)
    shutil.rmtree(cache)
    if blocked:
        cache.touch()
    assert kernel(1.0) == FACTOR


FORKS = """
import os, sys, threading, time
import numpy as np
from xqcvx._locks import GLOBAL_STATE, global_compiler_lock
from xqcvx._runtime import cached_property, compiled
from xqcvx.solvers import clarabel

def solve(size):
    with GLOBAL_STATE:
        import cvxpy as cp
        x = cp.Variable(size)
        matrix = np.random.default_rng(0).normal(size=(size, size))
        problem = cp.Problem(cp.Minimize(cp.sum_squares(x)), [matrix @ x == 1])
    # Clarabel picks this threaded factorisation for large problems.
    clarabel.run(problem, direct_solve_method="faer")
    assert np.allclose(matrix @ x.value, 1)

def in_child(name, work):
    print(name, flush=True)
    if (child := os.fork()) == 0:
        work()
        os._exit(0)
    assert os.waitpid(child, 0)[1] == 0

def while_held(name, lock, work):
    def hold():
        with lock:
            held.set()
            time.sleep(0.2)
    held = threading.Event()
    threading.Thread(target=hold).start()
    held.wait()
    in_child(name, work)

threading.Thread(target=solve, args=(5,)).start()
while "cvxpy" not in sys.modules:
    time.sleep(0.001)
in_child("while cvxpy is imported", lambda: solve(5))
solve(400)
in_child("after a large solve", lambda: solve(400))
while_held("while a problem is built", GLOBAL_STATE, lambda: solve(5))
while_held("while Numba compiles", global_compiler_lock, lambda: compiled(lambda: 1)())

class Slow:
    def __init__(self, seconds):
        self.seconds = seconds
    @cached_property
    def value(self):
        started.set()
        time.sleep(self.seconds)

started = threading.Event()
threading.Thread(target=lambda: Slow(100).value, daemon=True).start()
started.wait()
in_child("while a property is computed", lambda: Slow(0).value)
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.slow
def test_a_forked_child_does_not_hang():
    options = {"cwd": Path(xqcvx.__file__).parents[1], "env": {**os.environ, "RAYON_NUM_THREADS": "2"}}
    command = [sys.executable, "-c", FORKS]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, start_new_session=True, **options) as process:
        with suppress(subprocess.TimeoutExpired):
            process.wait(timeout=90)
        if process.poll() is None:
            os.killpg(process.pid, signal.SIGKILL)
        assert process.wait() == 0, f"the forks tried, of which the last failed:\n{process.stdout.read()}"


class ListsOnly(ThreadingBackend):
    """Like some backends of other packages, it returns all the results at once."""

    supports_return_generator = False


@pytest.mark.parametrize("backend", ["multiprocessing", "threading", "sequential", ListsOnly()])
def test_a_closure_is_mapped_in_order_on_any_backend(backend):
    with joblib.parallel_config(backend):
        assert parallel_map(lambda item: FACTOR * item, range(40), 2, "") == [FACTOR * item for item in range(40)]


def test_without_the_jit_a_kernel_is_plain_python_and_as_quiet(monkeypatch):
    monkeypatch.setattr(numba.config, "DISABLE_JIT", 1)
    kernel = compiled(lambda values: values[0] / values[1])
    assert kernel(np.array([1.0, 0.0])) == np.inf and not hasattr(kernel, "signatures")
