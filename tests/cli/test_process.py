"""The command as a process: signals, unusual streams, and the warnings that come before an error."""

import json
import os
import signal
import subprocess
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import xqcvx
from xqcvx._signals import stopping_on_signals
from xqcvx.cli import each, fit, main

pytestmark = pytest.mark.usefixtures("small_figures", "sites")
posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
COMMAND = ["fit", "sites.csv", "--y", "y", "--method", "quantile", "--quantile", "0.8"]


@pytest.fixture
def sites(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frame = pd.DataFrame({"site": ["Avon", "Exe"] * 100, "y": np.random.default_rng(0).gumbel(size=200).round(4)})
    frame.to_csv("sites.csv", index=False)
    Path("xqcvx-fit").mkdir()
    Path("xqcvx-fit/curve.csv").write_text("earlier")
    return frame


def output():
    return {path.name: path.is_file() and path.read_text() for path in Path("xqcvx-fit").iterdir()}


@pytest.fixture
def handlers():
    """Stand in for a host program's handlers. They also keep a stray signal from ending the tests."""
    earlier = {number: signal.signal(number, lambda *_: None) for number in (signal.SIGTERM, signal.SIGHUP)}
    yield {number: signal.getsignal(number) for number in earlier}
    for number, handler in earlier.items():
        signal.signal(number, handler)


@posix
@pytest.mark.parametrize("name", ["SIGTERM", "SIGHUP"])
@pytest.mark.parametrize("by", [[], ["--by", "site"]])
def test_a_signal_cleans_up_even_if_it_comes_twice_or_in_disguise(handlers, monkeypatch, capsys, name, by):
    number, cleaned = getattr(signal, name), []

    def stopped(*_):
        try:
            signal.raise_signal(number)
        except KeyboardInterrupt as error:
            signal.raise_signal(number)
            cleaned.append(True)
            raise SystemError("compiled code returned with an exception set") from error

    monkeypatch.setattr(each if by else fit, "analyse", stopped)
    assert main(COMMAND + by) == 128 + number
    assert (cleaned, output(), capsys.readouterr().err) == (
        [True],
        {"curve.csv": "earlier"},
        f"xqcvx: stopped by {name}.\n",
    )
    assert {number: signal.getsignal(number) for number in handlers} == handlers


@posix
def test_a_signal_that_is_ignored_stays_so(handlers):
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    with stopping_on_signals():
        assert signal.getsignal(signal.SIGHUP) == signal.SIG_IGN


def test_the_command_runs_in_a_thread():
    statuses = []
    (thread := threading.Thread(target=lambda: statuses.append(main(["fit", "absent.csv", "--y", "y"])))).start()
    thread.join()
    assert statuses == [1]


STUCK = """
import os, sys, tempfile, time
from pathlib import Path
from xqcvx.cli import each, main

def stuck(table, label, args, of_file, scratch):
    tempfile.mkdtemp(dir=scratch)
    Path(f"worker-{os.getpid()}").touch()
    time.sleep(100)

each._fit_series = stuck
sys.exit(main(sys.argv[1:]))
"""


@posix
@pytest.mark.slow
def test_sigterm_stops_the_workers_and_leaves_no_scratch(tmp_path):
    (scratch := tmp_path / "scratch").mkdir()
    settings = {"TMPDIR": str(scratch), "PYTHONPATH": str(Path(xqcvx.__file__).parents[1])}
    command = [sys.executable, "-c", STUCK, *COMMAND, "--by", "site", "--jobs", "2"]
    with subprocess.Popen(
        command, env=os.environ | settings, stderr=subprocess.PIPE, text=True, start_new_session=True
    ) as process:
        try:
            deadline = time.monotonic() + 90
            while not (workers := list(Path().glob("worker-*"))):
                assert process.poll() is None and time.monotonic() < deadline
                time.sleep(0.02)
            process.terminate()
            assert (process.communicate(timeout=60)[1], process.returncode) == ("xqcvx: stopped by SIGTERM.\n", 143)
            with pytest.raises(ProcessLookupError):
                os.kill(int(workers[0].name.removeprefix("worker-")), 0)
        finally:
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(process.pid, signal.SIGKILL)
    assert (output(), list(scratch.iterdir())) == ({"curve.csv": "earlier"}, [])


@pytest.mark.parametrize("has_stderr", [True, False])
def test_streams_that_can_only_write(sites, monkeypatch, has_stderr):
    sites.assign(y=sites["y"].mask(sites.index < 2, -999)).to_csv("sites.csv", index=False)
    out, err = [], []
    monkeypatch.setattr(sys, "stdout", SimpleNamespace(write=out.append))
    monkeypatch.setattr(sys, "stderr", SimpleNamespace(write=err.append) if has_stderr else None)
    assert main([*COMMAND, "--json"]) == 0
    assert "-999" in json.loads("".join(out))["warnings"][0] and ("-999" in "".join(err)) == has_stderr


@pytest.mark.parametrize("more", ["--block 999", "--block 999 --by site", "--weights site"])
def test_warnings_come_before_the_error(sites, capsys, more):
    sites.assign(y=sites["y"].mask(sites.index < 2, -999)).to_csv("sites.csv", index=False)
    assert main(COMMAND + more.split()) == 1
    first, *_, last = capsys.readouterr().err.splitlines()
    assert first.startswith("warning: Column 'y' has -999 in 2 rows") and last.startswith("xqcvx: error: ")


@pytest.mark.parametrize("asked", [None, "1"])
def test_workers_print_no_stack_on_a_crash_unless_the_user_asks(monkeypatch, asked):
    monkeypatch.delenv("PYTHONFAULTHANDLER", raising=False)
    if asked:
        monkeypatch.setenv("PYTHONFAULTHANDLER", asked)
    inherited = []
    monkeypatch.setattr(fit, "run", lambda *_: inherited.append(os.environ["PYTHONFAULTHANDLER"]))
    assert (main(COMMAND), inherited, os.environ.get("PYTHONFAULTHANDLER")) == (0, [asked or ""], asked)
