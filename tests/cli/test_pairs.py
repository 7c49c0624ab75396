import json
import re

import numpy as np
import pandas as pd
import pytest

import xqcvx
from xqcvx.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::xqcvx.exceptions.XqcvxWarning")
FIT = ["fit", "data.csv", "--y", "y", "--quantile", "0.99", "--segments", "5", "--save"]


@pytest.fixture(autouse=True)
def frame(tmp_path, monkeypatch, small_figures):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.uniform(0, 1, (600, 3)).round(4), columns=["a", "$b^$", "idle"])
    frame["site"] = rng.choice(["north", "south"], 600)
    frame["y"] = (20 * (frame.a - 0.5) * (frame["$b^$"] - 0.5) + rng.normal(size=600)).round(4)
    frame.to_csv("data.csv", index=False)
    return frame


@pytest.mark.slow
def test_plain_columns_are_searched_and_the_map_is_the_models(frame, capsys):
    assert main([*FIT, "--x", "a", "--x", "$b^$", "--x", "idle", "--predictive", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["left_out"] == ["idle"]
    model, curve, maps = (
        xqcvx.load("xqcvx-fit/model.xqcvx"),
        *(pd.read_csv(f"xqcvx-fit/{n}.csv") for n in ("curve", "maps")),
    )
    assert set(curve.varies) == {"a", "$b^$", "idle"}
    np.testing.assert_allclose(curve.predictive, model.predict(curve, predictive=True), rtol=1e-6)
    places = pd.DataFrame({"a": maps.value, "$b^$": maps.value_2, "idle": 0.5})
    np.testing.assert_allclose(maps.upper, model.band(places).upper, rtol=1e-6)

    assert main(["predict", "xqcvx-fit/model.xqcvx", "data.csv", "--predictive", "--out", "new.csv"]) == 0
    np.testing.assert_allclose(pd.read_csv("new.csv").predictive, model.predict(frame, predictive=True), rtol=1e-6)


def test_named_pairs_are_fitted_as_given():
    assert main([*FIT, "--method", "quantile", "--surface", "a", "$b^$:1", "--x-by", "idle", "site"]) == 0
    expected = xqcvx.surface("a", xqcvx.cyclic("$b^$", 1.0)) + xqcvx.smooth("idle", by="site")
    assert xqcvx.load("xqcvx-fit/model.xqcvx").terms == expected
    effects = pd.read_csv("xqcvx-fit/pair_effects.csv")
    assert set(effects.value_2[effects.term == "smooth(idle, by=site)"]) == {"north", "south"}


@pytest.mark.parametrize(("second", "interactions"), [("--x", "none"), ("--linear", "auto")])
@pytest.mark.slow
def test_a_pair_that_is_not_sought_is_named_with_its_flag(second, interactions, capsys):
    assert main([*FIT, "--x", "a", second, "$b^$", "--interactions", interactions, "--transform", "none"]) == 0
    assert "Add --surface a $b^$" in " ".join(capsys.readouterr().err.split())
    assert main([*FIT, "--x", "a", "--method", "quantile", "--predictive"]) == 2
    assert "--predictive needs --method tail" in capsys.readouterr().err


@pytest.mark.slow
def test_the_printed_risk_is_that_of_the_rows_and_not_of_a_slice(frame, capsys):
    assert main([*FIT, "--surface", "a", "$b^$", "--exceed", "3"]) == 0
    line = next(line for line in capsys.readouterr().out.splitlines() if line.startswith("Probability of y above 3"))
    highest, mean = map(float, re.search(r"to (\S+), and (\S+) on average", line).groups())
    assert highest > 0.7
    assert mean == pytest.approx((frame.y > 3).mean(), rel=0.3)
