"""Long work shows one line on a terminal, and nothing elsewhere."""

import builtins
import io
import sys
import threading
import time

import numpy as np
import pytest

from xqcvx import TailSpline, _progress, fit_each
from xqcvx._locks import GLOBAL_STATE
from xqcvx._progress import progress, working
from xqcvx.basis.rows import SparseRows


@pytest.fixture
def screen(monkeypatch):
    """Call it inside the test, as pytest replaces the streams just before."""

    def attach(is_terminal=True):
        monkeypatch.setattr(sys, "stderr", stream := io.StringIO())
        stream.isatty = lambda: is_terminal
        return stream

    monkeypatch.setattr(_progress, "DELAY", 0.0)
    monkeypatch.setattr(_progress, "_INTERVAL", 0.002)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    return attach


def wait_for(stream, text):
    deadline = time.monotonic() + 20
    while text not in stream.getvalue():
        assert time.monotonic() < deadline, stream.getvalue()
        time.sleep(0.002)


def test_the_line_follows_the_steps_and_an_error_clears_it(screen):
    stream, threads = screen(), threading.active_count()
    with pytest.raises(ZeroDivisionError), working("outer"), working("inner"):
        for item in progress([1, 0], "part"):
            wait_for(stream, f"outer: inner: part {1 - item}/2 [")
            assert 1 / item
    assert stream.getvalue().split("\r")[-2].strip() == "" and threading.active_count() <= threads + 1  # tqdm's own


def test_fits_bands_and_series_name_their_steps(screen, monkeypatch):
    seen, rng = set(), np.random.default_rng(0)

    def watched(rows):
        seen.update(line.text for line in _progress._open)
        return len(rows.values)

    monkeypatch.setattr(SparseRows, "__len__", watched)
    stream, x, y = screen(False), rng.random(400), rng.standard_normal(400)
    TailSpline(0.9, n_segments=4).fit(x, y).band(np.linspace(0.1, 0.9, 2001))
    fit_each(TailSpline(0.9), None, y, by=x > 0.5)
    assert {"fitting TailSpline: median", "band: part 1/2", "fitting: series 1/2: fitting TailSpline: spread"} <= seen
    assert stream.getvalue() == ""


def test_a_fork_would_wait_for_the_import_of_tqdm(screen, monkeypatch):
    stream, load, held = screen(), builtins.__import__, []

    def watched(name, *args, **options):
        if name == "tqdm":
            held.append(GLOBAL_STATE._is_owned())
        return load(name, *args, **options)

    monkeypatch.setattr(builtins, "__import__", watched)
    with working("step"):
        wait_for(stream, "step")
    assert held and all(held)


def test_work_that_holds_the_lock_can_end_its_line(screen):
    screen()

    def work():
        with GLOBAL_STATE, working("step"):
            time.sleep(0.05)

    (owner := threading.Thread(target=work, daemon=True)).start()
    owner.join(20)
    assert not owner.is_alive()
