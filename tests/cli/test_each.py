"""`xqcvx fit --by`."""

import json
import re
from pathlib import Path
from urllib.parse import unquote

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import xqcvx
from xqcvx.cli import main
from xqcvx.cli.folder_names import folder_names

pytestmark = pytest.mark.usefixtures("small_figures", "quiet")
LABELS = ["007", "../<b>up", "=1+1", "empty"]
COMMAND = ["fit", "sites.csv", "--y", "y", "--method", "quantile", "--quantile", "0.8", "--by", "site"]


@pytest.fixture
def sites(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frame = pd.DataFrame({"site": [*LABELS * 300, None], "y": np.random.default_rng(0).gumbel(size=1201).round(5)})
    frame.loc[(frame["site"] == "empty") | (frame.index == 0), "y"] = np.nan
    frame.to_csv("sites.csv", index=False)
    return frame


def test_each_series_gets_its_own_fit_and_every_row_is_counted(sites, capsys):
    assert main([*COMMAND, "--block", "10", "--save", "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    series = {one["label"]: one for one in found["series"]}
    assert "No row is left that has a value of 'y'" in series["empty"]["failure"]
    assert "1 of 4 series could not be fitted ('empty')" in found["warnings"][0]
    assert "899 of 1,201 rows and dropped 302 (missing site: 1; missing y: 1; in a series that" in found["notes"][1]

    gathered = pd.read_csv("xqcvx-fit/curve.csv", dtype={"site": str}).set_index("site")
    assert gathered.index.tolist() == ["../<b>up", "007", "'=1+1"]
    y = sites["y"][sites["site"] == "007"].dropna()
    alone = xqcvx.QuantileSpline(0.8).fit(None, y, groups=y.index // 40).band(None)
    assert_allclose(gathered.loc["007", "upper"], alone.upper)
    assert_allclose(xqcvx.load("xqcvx-fit/series/007/model.xqcvx").predict(None), alone.estimate)

    page = Path("xqcvx-fit/report.html").read_text()
    links = [Path("xqcvx-fit", unquote(link)) for link in re.findall('href="(.*?)"', page)]
    assert sorted(links) == sorted(Path("xqcvx-fit/series").glob("*/report.html")) and len(links) == 3
    assert all("<b>" not in path.read_text() for path in Path().rglob("*.html"))


@pytest.mark.slow
def test_two_workers_write_the_same_tables_and_an_old_series_is_noted(sites, capsys):
    assert main(COMMAND) == 0
    before = pd.read_csv("xqcvx-fit/curve.csv", dtype=str)
    sites[sites["site"] != "007"].to_csv("sites.csv", index=False)
    assert main([*COMMAND, "--jobs", "2"]) == 0
    assert pd.read_csv("xqcvx-fit/curve.csv", dtype=str).to_numpy().tolist() == before.drop(1).to_numpy().tolist()
    assert "earlier run, and not part of this fit: series/007/report.html" in capsys.readouterr().err


def test_a_large_series_does_not_hide_a_small_ones_code(sites, capsys):
    sites.loc[sites["site"] == "=1+1", "y"] = np.linspace(900, 1100, 300)
    sites.loc[[4, 8], "y"] = 999.9
    sites[sites["site"].isin(["007", "=1+1"])].to_csv("sites.csv", index=False)
    assert main(COMMAND) == 0
    assert re.search(
        r"1 of 2 series gave warnings \('007'\).* 999.9 in 2 rows \(first on line 4", capsys.readouterr().err
    )


def test_folder_names_are_safe_and_distinct():
    labels = ["a/b", "a_b", "A_B", "a\\b", "..", ".", "CON", "nul.txt", "-rf", "end.", "Zürich", "Zu\u0308rich", "\0"]
    names = folder_names([*labels, "東" * 300, "東" * 301])
    assert len({name.casefold() for name in names.values()}) == len(names)
    assert [names[label] for label in ("A_B", "Zürich", "CON", "..")] == ["A_B", "Zürich", "_CON", "__"]
    assert all(re.fullmatch(r"\w([\w.~]*[\w])?", name) and len(name.encode()) < 255 for name in names.values())


@pytest.mark.parametrize(
    ("words", "status", "message"),
    [
        ("--by site --save model", 2, "give --save no name"),
        ("--jobs 2", 2, "--jobs needs --by"),
        ("--by site --x site", 1, "no other role"),
        ("--by site --block 999", 1, "No series could be fitted"),
    ],
)
def test_bad_input_writes_nothing(sites, capsys, words, status, message):
    assert main(["fit", "sites.csv", "--y", "y", *words.split()]) == status
    assert message in capsys.readouterr().err and not Path("xqcvx-fit").exists()


def test_a_failed_series_keeps_its_warnings(sites, capsys):
    sites = sites[(sites["site"] == "=1+1") | ((sites["site"] == "007") & (sites.index < 20))].copy()
    sites.loc[sites["site"] == "=1+1", "y"] = np.linspace(900, 1100, 300)
    sites.loc[sites["site"] == "007", "y"] = 999.9
    sites.to_csv("sites.csv", index=False, sep=";", decimal=",")
    remark = "has 999,9 in 5 rows"
    assert main([*COMMAND, "--block", "10", "--json"]) == 0
    failed = json.loads(capsys.readouterr().out)["series"][0]
    assert failed["failure"] and remark in failed["warnings"][0] and "pass --na 999,9." in failed["warnings"][0]
    assert remark in pd.read_csv("xqcvx-fit/series.csv")["warnings"][0]
    assert re.search(f"<td><strong>Failed[^\n]*?{remark}.*?</td>", Path("xqcvx-fit/report.html").read_text())
    assert main([*COMMAND, "--block", "999"]) == 1
    assert re.search(f"No series could be fitted.*{remark}", capsys.readouterr().err)


def test_folder_names_have_only_letters_that_the_file_system_can_be_given(monkeypatch):
    monkeypatch.setattr("sys.getfilesystemencoding", lambda: "ascii")
    assert folder_names(["Zürich", "Zörich"]) == {"Zörich": "Z_rich", "Zürich": "Z_rich~2"}
