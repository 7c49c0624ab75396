"""The Python code of the README and the guide runs, and does what they say."""

import functools
import re
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import xqcvx
from xqcvx import QuantileSpline, datasets

ROOT = Path(__file__).parents[2]
pytestmark = [
    pytest.mark.usefixtures("scratch_folder"),
    # The examples give no warning, but for the held-out rows of a search.
    pytest.mark.filterwarnings("error::xqcvx.exceptions.XqcvxWarning", "ignore:.*the range of the fit"),
]


def blocks(page):
    """Each block of Python, padded so that a traceback gives its line in the page."""
    text = (ROOT / page).read_text(encoding="utf-8")
    found = re.finditer(r"^```python\n(.*?)^```", text, flags=re.MULTILINE | re.DOTALL)
    return ["\n" * text.count("\n", 0, block.start(1)) + block[1] for block in found]


def run(page, sources):
    names = {}
    for source in sources:
        exec(compile(source, ROOT / page, "exec"), names)
    return names


def test_the_readme():
    band, truth = run("README.md", blocks("README.md"))["band"], datasets.paper_quantile([0.2, 0.5, 0.8], 0.999)
    assert band.lower.shape == band.upper.shape == (3,)
    assert ((band.lower < truth) & (truth < band.upper)).all()


@pytest.mark.slow
def test_the_guide():
    names = run("docs/guide.md", blocks("docs/guide.md"))
    model, new = names["model"], names["new"]
    assert_allclose(model.predict(new), (3 + names["season"] + 0.2 * new["wind"]).dropna() * 1000**0.2, rtol=0.15)
    for file in ("model.xqcvx", "shareable.xqcvx"):
        assert_array_equal(xqcvx.load(file).band(new).upper, model.band(new).upper)
    assert names["peak"].hour == 18
    grid = names["grid"]
    assert names["band"].binding == (0,) and names["band"].upper.max() == pytest.approx(9)
    assert names["pinned"].predict([5.0]) == pytest.approx(8)
    assert np.max(np.diff(names["gentle"].predict(grid)) / np.diff(grid)) == pytest.approx(0.2)
    assert np.diff(names["apart"]).min() == pytest.approx(1.5)
    assert (np.ptp(names["sparse"].coef_.reshape(5, 8), axis=1) > 1e-5).tolist() == [True] + [False] * 4
    assert names["bounded"].predict_quantiles(names["data"][::100], [0.5]).max() == pytest.approx(6)


@pytest.mark.parametrize("routing", [True, False])
def test_a_search_delivers_the_groups_to_fit_only_by_the_guides_recipe(routing, monkeypatch):
    fit, received = QuantileSpline.fit, []

    @functools.wraps(fit)
    def spy(self, X, y, **arguments):
        received.append((X.index, arguments.get("groups")))
        return fit(self, X, y, **arguments)

    monkeypatch.setattr(QuantileSpline, "fit", spy)
    set_up, *rest = blocks("docs/guide.md")
    (recipe,) = (source for source in rest if "GridSearchCV" in source)
    if not routing:
        recipe = recipe.replace("routing=True", "routing=False").replace(".set_fit_request(groups=True)", "")
        recipe = recipe.partition("print(")[0]
    search = run("docs/guide.md", [set_up, recipe])["search"]

    assert np.isfinite(search.cv_results_["mean_test_score"]).all()
    assert len(received) == 2 * 3 + 1  # settings by folds, and the refit
    for rows, groups in received:
        assert np.array_equal(groups, rows // 30) if routing else groups is None


def test_the_citation_is_of_this_release():
    assert f"\nversion: {xqcvx.__version__}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")
