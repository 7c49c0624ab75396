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


def assert_released_answers(model, released, names=None):
    asked = questions.answers(model, questions.new_rows(), released["value"])
    for name in names or released["answers"]:
        expected, tolerance = np.array(released["answers"][name], float), 1e-9 if name in EVALUATED else 1e-4
        found = np.asarray(asked[name](), float).ravel()
        np.testing.assert_allclose(found, expected, rtol=tolerance, atol=1e-2 * tolerance, err_msg=name)


def test_the_released_files_are_untouched():
    files = {path.relative_to(DATA).as_posix(): path for path in DATA.glob("format_*/*.xqcvx")}
    digests = {name: hashlib.sha256(path.read_bytes()).hexdigest() for name, path in files.items()}
    assert digests == {name: released["sha256"] for name, released in RELEASED.items()}


@pytest.mark.parametrize("name", RELEASED)
def test_a_saved_model_gives_every_answer_that_it_gave(name):
    assert_released_answers(xqcvx.load(DATA / name), RELEASED[name])
