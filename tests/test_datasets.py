import http.server
import io
import os
import threading
import zipfile
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from xqcvx import datasets
from xqcvx.datasets import load_beijing, make_paper_data, paper_quantile, paper_tail_index

REAL_DATA = Path(os.environ.get("XQCVX_DATA") or Path(__file__).parents[2] / "shared/data")
PAPER_COUNTS = {2011: 8032, 2012: 8295, 2013: 8678, 2014: 8661}


def test_quantile_against_closed_forms():
    # The curve is zero at both ends, and t with two degrees of freedom has an explicit quantile.
    np.testing.assert_allclose(paper_quantile([0, 1], 0.975), [0.2570582, 0.5141164], rtol=1e-6)
    level = np.array([0.01, 0.5, 0.999])
    centre = 0.5 * np.sin(2 * np.pi * 1.378929142 / 0.878929142)
    expected = centre + 0.15 * (2 * level - 1) / np.sqrt(2 * level * (1 - level))
    np.testing.assert_allclose(paper_quantile(0.5, level, "b"), expected, rtol=1e-6)


def test_tail_index_is_as_the_paper_states():
    assert paper_tail_index([0, 0.5], "a").tolist() == [0.2, 0.2]
    assert set(paper_tail_index(np.linspace(0.12, 0.88, 200), "b")) == {0.5}
    assert paper_tail_index([0, 0.1, 0.9, 1], "b").max() <= 1 / 3


@pytest.mark.parametrize("model", ["a", "b"])
@pytest.mark.parametrize("level", [0.05, 0.5, 0.99])
def test_samples_exceed_the_true_quantile_at_its_rate(model, level):
    x, y = make_paper_data(100_000, model, random_state=0)
    above = y > paper_quantile(x, level, model)
    for part in (x < 0.1, (x >= 0.1) & (x < 0.9), x >= 0.9):
        assert stats.binomtest(int(above[part].sum()), int(part.sum()), 1 - level).pvalue > 1e-4


def test_seed_repeats_the_sample():
    np.testing.assert_array_equal(make_paper_data(5, "b", 1), make_paper_data(5, "b", 1))


@pytest.mark.parametrize(
    ("function", "arguments", "name"),
    [
        (paper_quantile, (1.5, 0.9), "x"),
        (paper_quantile, (np.nan, 0.9), "x"),
        (paper_quantile, (0.5, 95), "quantile"),
        (paper_tail_index, (0.5, "c"), "model"),
        (make_paper_data, (0,), "n"),
    ],
)
def test_bad_argument_is_named(function, arguments, name):
    with pytest.raises(ValueError, match=f"^{name} must"):
        function(*arguments)


@pytest.fixture(scope="module")
def synthetic():
    """Made-up values with the real file's columns and row counts."""
    hours = pd.date_range("2010-01-01", "2014-12-31 23:00", freq="h")
    frame = pd.DataFrame({part: getattr(hours, part) for part in ("year", "month", "day", "hour")})
    frame[["No", "pm2.5", "DEWP", "TEMP", "PRES", "Iws", "Is", "Ir"]] = 1.0
    frame["cbwd"] = "NW"
    for year, count in PAPER_COUNTS.items():
        frame.loc[frame.index[frame["year"] == year][count:], "pm2.5"] = np.nan
    return frame


def zipped(frame):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("PRSA_data.csv", frame.to_csv(index=False))
    return buffer.getvalue()


@pytest.fixture
def server(monkeypatch, tmp_path):
    """Point the loader at a loopback server and an empty cache."""
    state = SimpleNamespace(body=b"", status=200, cut=None, stall=False, requests=0, cache=tmp_path / "cache")
    finished = threading.Event()

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            state.requests += 1
            if state.stall:
                finished.wait(10)
                return
            self.send_response(state.status)
            self.send_header("Content-Length", str(len(state.body)))
            self.end_headers()
            self.wfile.write(state.body[: state.cut])

        def log_message(self, *args):
            pass

    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as httpd:
        threading.Thread(target=httpd.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setattr(datasets, "_BEIJING_URL", f"http://127.0.0.1:{httpd.server_port}/data.zip")
        monkeypatch.setattr(datasets.platformdirs, "user_cache_path", lambda name: state.cache)
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.delenv("XQCVX_DATA", raising=False)
        yield state
        finished.set()
        httpd.shutdown()


def test_download_happens_once(server, synthetic):
    server.body = zipped(synthetic)
    frame = load_beijing(years=2012)
    assert frame.attrs == {"rows_read": 8784, "rows_dropped": 8784 - 8295}
    assert frame["date"][25] == pd.Timestamp("2012-01-02 01:00")
    assert len(load_beijing(dropna=False)) == 43_824
    assert server.requests == 1
    assert [path.name for path in server.cache.iterdir()] == ["beijing_pm25.csv"]


@pytest.mark.parametrize("fault", ["404", "stopped after", "zip file", "43,823 rows", "for 2011", "timed out"])
def test_failed_download_says_how_to_get_the_file(server, synthetic, monkeypatch, fault):
    if fault == "404":
        server.status = 404
    elif fault == "stopped after":
        server.body, server.cut = b"x" * 1000, 100
    elif fault == "zip file":
        server.body = b"<html>Sign in</html>"
    elif fault == "43,823 rows":
        server.body = zipped(synthetic[1:])
    elif fault == "for 2011":
        server.body = zipped(synthetic.fillna(1))
    else:
        server.stall = True
        monkeypatch.setattr(datasets, "_TIMEOUT_SECONDS", 0.1)
    with pytest.raises(OSError, match=f"{fault}.*XQCVX_DATA"):
        load_beijing()
    assert not server.cache.exists()


def test_damaged_cache_is_reported(server, synthetic):
    server.cache.mkdir()
    synthetic[:10].to_csv(server.cache / "beijing_pm25.csv", index=False)
    with pytest.raises(ValueError, match=r"10 rows.*Delete it"):
        load_beijing()


def test_local_sources_never_download(server, synthetic, tmp_path, monkeypatch):
    monkeypatch.setenv("XQCVX_DATA", str(tmp_path))
    with pytest.raises(FileNotFoundError, match=r"beijing_pm25\.csv"):
        load_beijing()
    synthetic[:10].to_csv(tmp_path / "beijing_pm25.csv", index=False)
    (tmp_path / "uci.zip").write_bytes(zipped(synthetic[:10]))
    for path in (None, tmp_path, tmp_path / "beijing_pm25.csv", tmp_path / "uci.zip"):
        assert list(load_beijing(path)) == [*synthetic, "date"]
    with pytest.raises(ValueError, match="years"):
        load_beijing(years=[2010, 2020])
    (tmp_path / "other.csv").write_text("a,b\n1,2\n")
    with pytest.raises(ValueError, match="lacks the columns"):
        load_beijing(tmp_path / "other.csv")
    assert server.requests == 0


def test_real_file_has_the_papers_counts():
    if not (REAL_DATA / "beijing_pm25.csv").exists():
        pytest.skip("beijing_pm25.csv is not in the folder that XQCVX_DATA names")
    frame = load_beijing(REAL_DATA, years=range(2011, 2015))
    assert frame["year"].value_counts().to_dict() == PAPER_COUNTS
