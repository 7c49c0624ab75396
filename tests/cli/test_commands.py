import io
import json
import os
import re
import shlex
import subprocess
import sys
from html import unescape
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import xqcvx
from xqcvx.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::xqcvx.exceptions.XqcvxWarning")
QUICK = ["--method", "quantile", "--segments", "6"]
BASIC = ["fit", "data.csv", "--x", "x", "--y", "y", "--quantile", "0.9"]


@pytest.fixture
def frame(tmp_path, monkeypatch, small_figures):
    """Twelve summers of daily data, saved as data.csv in the working folder."""
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    days = pd.date_range("2001-01-01", "2012-12-31")
    frame = pd.DataFrame({"date": days[days.month.isin([6, 7, 8])]})
    frame["x"] = rng.uniform(size=len(frame)).round(4)
    frame["site"] = rng.choice([2, 10], len(frame))
    frame["y"] = (3 + frame["x"] + rng.exponential(size=len(frame))).round(6)
    frame.to_csv("data.csv", index=False)
    return frame


@pytest.fixture
def run(capsys):
    def run(*words, status=0):
        code = main(list(words))
        captured = capsys.readouterr()
        assert code == status, captured.err
        return captured

    return run


def test_help_loads_no_numerical_library():
    done = subprocess.run([sys.executable, "-X", "importtime", "-m", "xqcvx", "--help"], capture_output=True, text=True)
    assert done.returncode == 0
    assert "predict" in done.stdout
    loaded = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "xqcvx.cli" in loaded
    assert not loaded & {"cvxpy", "numba", "matplotlib", "numpy", "pandas"}


@pytest.mark.slow
def test_the_demo_needs_no_display_and_finds_the_truth(tmp_path):
    environment = {name: value for name, value in os.environ.items() if name != "DISPLAY"} | {"MPLBACKEND": "tkagg"}
    subprocess.run([sys.executable, "-m", "xqcvx", "demo"], cwd=tmp_path, env=environment, check=True)
    curve = pd.read_csv(tmp_path / "xqcvx-demo" / "curve.csv")
    assert np.abs(curve["estimate"] - xqcvx.datasets.paper_quantile(curve["x"], 0.999)).mean() < 0.25
    assert (tmp_path / "xqcvx-demo" / "fit.png").read_bytes().startswith(b"\x89PNG")


def test_the_curve_is_the_librarys_and_dropped_rows_are_counted(frame, run):
    frame.loc[:4, "y"] = -999
    frame.loc[5:6, "y"] = -1e30
    frame["w"] = np.where(frame.index == 50, 0, 1 + frame["x"])
    Path("data.csv").write_text(frame.to_csv(index=False).replace("\n2003-06-01", "\n\n2003-06-01"))
    options = ["--na", "-999", "--na", "-1e30", "--block", "30", "--weights", "w", "--confidence", "0.8"]
    printed = run(*BASIC, *QUICK, *options, "--simultaneous").out
    assert "Used 1,096 of 1,105 rows and dropped 9 (empty row: 1; missing y: 7; zero weight: 1)." in printed
    curve, kept = pd.read_csv("xqcvx-fit/curve.csv"), frame[7:]
    assert list(curve) == ["x", "estimate", "lower", "upper"]
    model = xqcvx.QuantileSpline(0.9, n_segments=6).fit(kept["x"], kept["y"], kept["w"], kept.index // 30)
    band = model.band(curve["x"], 0.8, simultaneous=True)
    np.testing.assert_allclose(curve.iloc[:, 1:].T, [band.estimate, band.lower, band.upper], rtol=1e-6)


@pytest.mark.slow
def test_a_summer_record_gets_summer_return_levels_despite_a_wrong_year(frame, run):
    options = ["--date", "date", "--return-period", "10", "--per-year", "365.25", "--exceed", "7", "--shortfall"]
    captured = run(*BASIC[:-1], "0.99", *options, "--json", "--save")
    summary = json.loads(captured.out)
    assert summary["per_year"] == pytest.approx(92)
    assert captured.err.count("--per-year 365.25 is more than") == 1
    assert captured.err.splitlines() == [f"warning: {line}" for line in summary["warnings"]]
    (level,) = summary["return_levels"]
    assert level["lower"] < 3 + np.log(920 * (np.e - 1)) < level["upper"]

    model = xqcvx.load("xqcvx-fit/model.xqcvx")
    assert level["estimate"] == pytest.approx(model.overall_return_level(10, per_year=92).estimate[0])
    for name, expected in {
        "conditional_return_levels": lambda x: model.predict_quantiles(x, [1 - 1 / 920])[:, 0],
        "exceedance": lambda x: model.exceedance_probability(x, 7).estimate,
        "shortfall": lambda x: model.expected_shortfall(x).estimate,
    }.items():
        table = pd.read_csv(f"xqcvx-fit/{name}.csv")
        np.testing.assert_allclose(table["estimate"], expected(table["x"]), rtol=1e-6)
    assert "by an earlier run" in run(*BASIC, *QUICK).err


def test_several_terms_and_levels_can_be_predicted_again(frame, run):
    terms = ["--cyclic", "DATE:year", "--x", "date", "--factor", "site"]
    levels = ["--quantile", "0.901", "--quantile", "0.1"]
    run(*BASIC, *QUICK, *terms, *levels, "--save", "model")
    curve = pd.read_csv("xqcvx-fit/curve.csv")
    assert list(curve) == ["varies", "x", "date", "site", "quantile", "estimate", "lower", "upper"]
    assert curve.query("varies == 'site' and quantile == 0.9")["site"].tolist() == [2, 10]
    by_level = np.array([part[["estimate", "lower", "upper"]] for _, part in curve.groupby("quantile")])
    assert (np.diff(by_level, axis=0) >= 0).all()
    again = pd.read_csv(io.StringIO(run("predict", "model", "xqcvx-fit/curve.csv", *BASIC[-2:], *levels).out))
    rows = curve["quantile"] == 0.9
    np.testing.assert_allclose(again["upper_0.9"][rows], curve["upper"][rows], rtol=1e-9)
    assert pd.read_csv("xqcvx-fit/effects.csv")["term"].nunique() == 4
    Path("winter.csv").write_text("date,x,site\n2005-01-15,0.5,2\n2005-07-15,0.5,2\n")
    assert "1 value(s) of 'date' fall in a part of the cycle with no data" in run("predict", "model", "winter.csv").err


def test_predict_keeps_incomplete_rows(frame, run):
    model = xqcvx.QuantileSpline(0.9, n_segments=6).fit(np.column_stack([0 * frame["x"], frame["x"]]), frame["y"])
    model.save("model")
    Path("new.csv").write_text("id;X1\na;0,5\nb;\nc;2\n")
    captured = run("predict", "model", "new.csv", "--out", "out.csv")
    table = pd.read_csv("out.csv")
    assert table["line"].tolist() == [2, 3, 4]
    np.testing.assert_allclose(table["estimate"], np.insert(model.predict([[0, 0.5], [0, 2]]), 1, np.nan))
    assert "Predicted 2 of 3 rows; 1 with a missing covariate is left blank." in captured.err
    assert captured.err.count("lie outside") == 1


def test_names_stay_text_and_the_report_repeats_the_run(frame, run):
    x, y = "=1+1<script>alert(1)</script>", r'$\bad{$ "&<img src=x>'
    frame.rename(columns={"x": x, "y": y}).to_csv("data.csv", index=False)
    words = ["fit", "data.csv", "--x", x, "--y", y, "--quantile", "0.99", "--method", "weissman", "--k", "30"]
    run(*words, "--center", "median", "--normalize")
    page, tags = Path("xqcvx-fit/report.html").read_text(encoding="utf-8"), []
    parser = HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    parser.feed(page)
    assert not {tag for tag, _ in tags} & {"script", "link", "a"}
    assert [attributes["src"][:15] for tag, attributes in tags if tag == "img"] == ["data:image/png;"] * 2
    assert shlex.split(unescape(re.search("<pre>(.*)</pre>", page)[1]))[1:-3] == words
    assert "30 levels" in page and "normalised Hill, from the median" in page
    assert Path("xqcvx-fit/curve.csv").read_text().startswith("'=1+1")


@pytest.mark.parametrize(
    ("extra", "status", "message"),
    [
        ("--quantile 95", 2, "write 0.95"),
        ("--quantile 1", 2, "between 0 and 1"),
        ("--cyclic date", 2, "COLUMN:PERIOD"),
        ("--k 20", 2, "--k needs --method weissman"),
        ("--index pooled", 2, "smooth or constant"),
        ("--method quantile --shortfall", 2, "--shortfall needs"),
        ("--method quantile --exceed 0", 2, "--exceed needs"),
        ("--quantile 0.01 --shortfall", 2, "both tails"),
        ("--groups site --block 5", 2, "not allowed with"),
        ("--x sit", 1, "'site'"),
        ("--x y", 1, "both --y and a covariate"),
        ("--cyclic site:year", 1, "date"),
        ("--return-period 100", 1, "--per-year"),
        ("--return-period 100 --date month", 1, "the dates repeat"),
        ("--block 5000", 1, "one block"),
        ("--weights negative", 1, "Line 2, column 'negative'"),
        ("--lam -1", 1, "lam must be"),
        ("--method weissman --k 4000", 1, "too few rows"),
        ("--save data.csv", 1, "would be overwritten"),
        ("--out data.csv", 1, "a file has that name"),
        ("--method quantile --save .", 1, "it is a folder"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_earlier_output(frame, run, extra, status, message):
    frame.assign(negative=-1, month=frame["date"].dt.strftime("%Y-%m-01")).to_csv("data.csv", index=False)
    Path("xqcvx-fit").mkdir()
    Path("xqcvx-fit/curve.csv").write_text("earlier")
    captured = run(*BASIC, *extra.split(), "--json", status=status)
    assert captured.out == ""
    (line,) = captured.err.splitlines()
    assert message in line
    assert [path.read_text() for path in Path("xqcvx-fit").iterdir()] == ["earlier"]


@pytest.mark.slow
def test_boulder_has_a_year_of_seven_months(run, tmp_path):
    folder = Path(os.environ.get("XQCVX_DATA", Path(__file__).parents[3] / "shared" / "data"))
    if not (path := folder / "boulder_precipitation.csv").exists():
        pytest.skip("boulder_precipitation.csv is not in the folder that XQCVX_DATA names")
    options = ["--cyclic", "date:year", "--y", "prcp", "--quantile", "0.999", "--return-period", "1", "--json"]
    summary = json.loads(run("fit", str(path), *options, "--out", str(tmp_path)).out)
    assert summary["per_year"] == pytest.approx(214)
    # Thirty seasons should pass the one-year level about thirty times.
    assert 20 <= (pd.read_csv(path)["prcp"] > summary["return_levels"][0]["estimate"]).sum() <= 40
    assert set(pd.to_datetime(pd.read_csv(tmp_path / "curve.csv")["date"]).dt.month) == set(range(4, 11))
