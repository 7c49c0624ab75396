"""What users saved with a release opens in every later one, and gives the answers that it gave."""

import hashlib
import json
from pathlib import Path

import numpy as np
import pytest

import xqcvx
from tests.promises import questions

pytestmark = pytest.mark.filterwarnings("ignore::xqcvx.exceptions.XqcvxWarning")
DATA = Path(__file__).parents[1] / "data"
RELEASED = {
    name: case for path in sorted(DATA.glob("*/answers.json")) for name, case in json.loads(path.read_text()).items()
}
# These only evaluate stored curves. The others solve or search again, as exactly as their solvers do.
EVALUATED = ("predict", "index", "coef", "objective", "ladder", "pooled", "thresholds", "lam")
# Lower limits that a release had wrong, each with a band whose lower limit it may not pass under. The estimates and the
# upper limits of these answers still hold.
CORRECTED_LOWER_LIMITS = {
    # The mean beyond a quantile had a lower limit under the quantile's own.
    ("format_1_cases/weissman_local.xqcvx", "shortfall"): lambda model, rows: model.band(rows),
    ("format_3_cases/maxima_alone.xqcvx", "shortfall"): lambda model, rows: model.band(rows),
    # With no covariate the overall level is the conditional one, yet its limit was negative.
    ("format_3_cases/maxima_alone.xqcvx", "overall level"): lambda model, _: model.return_level(None, 20, per_year=100),
    # The limit fell as the level rose.
    ("format_3/maxima.xqcvx", "return level"): lambda model, rows: model.return_level(rows, 14, per_year=100),
}


def assert_released_answers(model, file):
    rows, released = questions.new_rows(), RELEASED[file]
    asked = questions.answers(model, rows, released["value"])
    for name in released["answers"]:
        expected, tolerance = np.array(released["answers"][name], float), 1e-9 if name in EVALUATED else 1e-4
        found = np.asarray(asked[name](), float).ravel()
        if milder := CORRECTED_LOWER_LIMITS.get((file, name)):
            found, expected = found.reshape(3, -1), expected.reshape(3, -1)
            assert (found[1] >= milder(model, rows).lower - 1e-9).all() and (found[1] <= found[0]).all()
            found, expected = found[::2], expected[::2]
        np.testing.assert_allclose(found, expected, rtol=tolerance, atol=1e-2 * tolerance, err_msg=name)


def test_the_released_files_are_untouched():
    files = {path.relative_to(DATA).as_posix(): path for path in DATA.glob("format_*/*.xqcvx")}
    digests = {name: hashlib.sha256(path.read_bytes()).hexdigest() for name, path in files.items()}
    assert digests == {name: released["sha256"] for name, released in RELEASED.items()}


@pytest.mark.parametrize("name", RELEASED)
def test_a_saved_model_gives_every_answer_that_it_gave(name):
    assert_released_answers(xqcvx.load(DATA / name), name)
