import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import xqcvx
from xqcvx.cli import main
from xqcvx.cli.arguments import parse
from xqcvx.cli.data import prepare, read_file

pytestmark = pytest.mark.filterwarnings("ignore::xqcvx.exceptions.XqcvxWarning")
QUICK = "--quantile 0.9 --method quantile --segments 6 --lam 0.01"


@pytest.fixture
def waves(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    times = pd.date_range("2020", periods=300, freq="31h")
    return pd.DataFrame({"date": times, "wind": rng.uniform(1, 15, 300).round(1), "hs": rng.exponential(size=300)})


@pytest.fixture
def run(capsys):
    def run(command):
        status = main(command.split())
        captured = capsys.readouterr()
        assert status == 0, captured.err
        return captured.out

    return run


def test_a_model_from_a_bare_file_predicts_a_like_one(waves, run):
    rows = [f"{time:%Y %m %d %H} {wind} {hs}" for time, wind, hs in waves.itertuples(index=False)]
    Path("bare.txt").write_text("\n".join([*rows, "2022 01 01 00 5.0 99"]))
    options = "--date @1,@2,@3,@4 --na @6=99"
    printed = run(f"fit bare.txt {options} --cyclic date:year --linear @5 --y @6 {QUICK} --save model")
    assert "missing column_6: 1" in printed
    assert list(pd.read_csv("xqcvx-fit/curve.csv"))[:3] == ["varies", "date", "column_5"]
    terms = xqcvx.cyclic("date", "year") + xqcvx.linear("wind")
    model = xqcvx.QuantileSpline(0.9, terms=terms, n_segments=6, lam=0.01).fit(waves[["date", "wind"]], waves["hs"])
    predicted = pd.read_csv(io.StringIO(run(f"predict model bare.txt {options}")))
    np.testing.assert_allclose(predicted["estimate"][:300], model.predict(waves[["date", "wind"]]), rtol=1e-6)


def test_booleans_and_durations_predict_as_in_python(waves, run):
    pytest.importorskip("pyarrow")
    X = pd.DataFrame({"calm": waves["wind"] < 5, "lag": pd.to_timedelta(waves["wind"], unit="D")})
    model = xqcvx.QuantileSpline(0.9, n_segments=6, lam=0.01).fit(X, waves["hs"])
    model.save("model")
    X.to_parquet("new.parquet")
    pd.DataFrame({"calm": X["calm"].astype(str).str.upper(), "lag": waves["wind"]}).to_csv("from_r.csv")
    for file in ("new.parquet", "from_r.csv"):
        predicted = pd.read_csv(io.StringIO(run(f"predict model {file}")))
        np.testing.assert_allclose(predicted["estimate"], model.predict(X))


def test_an_ordered_category_reaches_the_estimator(waves, run):
    pytest.importorskip("pyarrow")
    waves.assign(sea=pd.cut(waves["wind"], [0, 5, 10, 15], labels=["low", "mid", "high"])).to_parquet("sea.parquet")
    command = f"fit sea.parquet --x sea --y hs {QUICK} --save model"
    args = parse(command.split())
    sea = prepare(read_file(args), args).X["sea"]
    assert sea.cat.ordered and list(sea.cat.categories) == ["low", "mid", "high"]
    run(command)
    assert len(pd.read_csv(io.StringIO(run("predict model sea.parquet")))) == 300
