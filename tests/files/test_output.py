import csv
import io
import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from xqcvx.files.output import atomic_path, format_csv, staged_folder, write_atomic, write_csv


def contents(folder):
    return {path.name: path.read_text() for path in folder.iterdir()}


def test_import_does_not_load_pandas():
    code = "import sys, xqcvx.files.output; sys.exit('pandas' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_interrupted_write_leaves_the_old_file(tmp_path):
    write_atomic(tmp_path / "a", "old")
    with pytest.raises(KeyboardInterrupt), atomic_path(tmp_path / "a") as staged:
        staged.write_text("half")
        raise KeyboardInterrupt
    assert contents(tmp_path) == {"a": "old"}


@pytest.mark.skipif(os.name == "nt", reason="needs POSIX permissions")
def test_permissions_are_those_of_an_ordinary_write(tmp_path):
    (tmp_path / "plain").write_text("")
    write_atomic(tmp_path / "a", b"1")
    assert (tmp_path / "a").stat().st_mode == (tmp_path / "plain").stat().st_mode
    (tmp_path / "a").chmod(0o600)
    write_atomic(tmp_path / "a", b"2")
    assert (tmp_path / "a").stat().st_mode & 0o777 == 0o600


def test_staged_files_arrive_together(tmp_path):
    write_atomic(tmp_path / "a", "old")
    write_atomic(tmp_path / "mine", "kept")
    with staged_folder(tmp_path) as stage:
        write_atomic(stage / "a", "new")
        write_atomic(stage / "b", "new")
        assert (tmp_path / "a").read_text() == "old"
    assert contents(tmp_path) == {"a": "new", "b": "new", "mine": "kept"}


def test_failed_run_leaves_no_new_folder(tmp_path):
    with pytest.raises(RuntimeError), staged_folder(tmp_path / "out" / "deep") as stage:
        (stage / "a").write_text("new")
        raise RuntimeError
    assert contents(tmp_path) == {}


def test_failed_move_is_rolled_back(tmp_path, monkeypatch):
    write_atomic(tmp_path / "a", "old")
    write_atomic(tmp_path / "c", "old")
    replace = os.replace

    def locked(source, target):
        if target.name == "c":
            raise PermissionError("open in a spreadsheet")
        replace(source, target)

    monkeypatch.setattr(os, "replace", locked)
    with pytest.raises(PermissionError), staged_folder(tmp_path) as stage:
        for name in "abc":
            (stage / name).write_text("new")
    assert contents(tmp_path) == {"a": "old", "c": "old"}


def test_file_in_place_of_the_folder(tmp_path):
    write_atomic(tmp_path / "out", "")
    with pytest.raises(ValueError, match="a file has that name"), staged_folder(tmp_path / "out"):
        pass


@pytest.mark.parametrize(
    ("text", "written"),
    [
        *((text, "'" + text) for text in ("=1+1", "+A1", "-A1", "@SUM(A1)", " =1", "-1+1")),
        ("a;=1", "a;'=1"),
        ("a\r=1", "a\n'=1"),
        *((text, text) for text in ("-5", "a-b", 'say "a, b"', "$5")),
    ],
)
def test_text_is_never_a_formula(text, written):
    rows = list(csv.reader(io.StringIO(format_csv(pd.DataFrame({text: pd.Categorical([text])})))))
    assert rows == [[written], [written]]


def test_values_survive_a_round_trip(tmp_path):
    values = [-1e-300, 0.1 + 0.2, np.nan, -np.inf, 1 / 3]
    frame = pd.DataFrame({"°C": values, "day": pd.date_range("2020-01-01", periods=5, freq="7h")})
    write_csv(frame, tmp_path / "a.csv")
    assert (tmp_path / "a.csv").read_bytes().startswith(b"\xef\xbb\xbf")
    back = pd.read_csv(tmp_path / "a.csv", dtype={"°C": str}, parse_dates=["day"])
    np.testing.assert_array_equal([float(cell) for cell in back["°C"]], values)
    assert back["day"].tolist() == frame["day"].tolist()
