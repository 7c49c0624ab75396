import pickle
import re

import numpy as np
import pandas as pd
import pytest

from xqcvx import WeissmanSpline, load
from xqcvx._messages import TAIL_SPLINE, for_command_line
from xqcvx.cli import main

PYTHON_WORDS = re.compile(r"[a-z_]+='|Spline|n_segments|per_year|sample_weight|pd\.|X column|\(\)")


def test_both_wordings_survive_joining_raising_and_pickling():
    error = pickle.loads(pickle.dumps(ValueError("Use " + TAIL_SPLINE + ".")))
    assert (str(error), for_command_line(error)) == ("Use TailSpline.", "Use --method tail.")


def test_a_saved_warning_keeps_both_wordings(tmp_path, quiet):
    rng = np.random.default_rng(0)
    WeissmanSpline(0.999, n_segments=4).fit(rng.random(300), rng.normal(size=300) - 5).save(tmp_path / "model")
    warning = load(tmp_path / "model").summary().warnings[0]
    assert "center='median'" in warning and "--center median" in for_command_line(warning)


@pytest.mark.parametrize(
    ("options", "advice"),
    [
        ("--x x --y n_segments --method weissman --k 400", "Lower --k, or add data"),
        ("--x x --y n_segments --segments 900", "--segments must be"),
        ("--linear label --y n_segments", "use --factor"),
        ("--x id --y n_segments", "too many for a factor"),
        ("--x x --y n_segments --threshold 0.3", "--threshold takes"),
        ("--x skewed --y n_segments --method quantile", "Transform it"),
        ("--x x --y negative --method weissman", "--center median"),
    ],
)
def test_the_command_line_advises_its_own_options(options, advice, tmp_path, capsys):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.random(300), "n_segments": rng.random(300), "label": ["a", "b"] * 150})
    frame = frame.assign(id=[f"row {j}" for j in range(300)], skewed=frame.x**-3, negative=frame.n_segments - 9)
    frame.to_csv(tmp_path / "in.csv")
    main(["fit", str(tmp_path / "in.csv"), *options.split(), "--quantile", "0.99", "--out", str(tmp_path)])
    said = capsys.readouterr().err
    assert advice in said and not PYTHON_WORDS.search(said)


def test_a_users_own_words_are_not_rewritten(tmp_path, capsys):
    (tmp_path / "in.csv").write_text("n_segments,y\n1,2\n2,3\n")
    assert main(["fit", str(tmp_path / "in.csv"), "--x", "n_segment", "--y", "y", "--quantile", "0.9"]) == 1
    assert "'n_segments'" in capsys.readouterr().err
