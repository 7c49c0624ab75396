import hashlib
import io
import json
import tracemalloc
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.exceptions import NotFittedError

from xqcvx import QuantileSpline, load

pytestmark = pytest.mark.filterwarnings("ignore::xqcvx.exceptions.XqcvxWarning")
DATA = Path(__file__).parents[1] / "data"
FORMAT_1 = json.loads((DATA / "format_1" / "expected.json").read_text())


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(
        {
            "x": rng.uniform(size=400),
            "date": pd.date_range("2001-01-01", periods=400, freq="4D"),
            "site": rng.choice(["a", "ü"], 400),
        }
    )
    return X, (1 + X["x"]) * rng.uniform(size=400) ** -0.3


@pytest.fixture
def saved(data, tmp_path):
    QuantileSpline(0.9, n_segments=5, lam=1.0).fit(data[0]["x"], data[1]).save(tmp_path / "model")
    return tmp_path / "model"


def rewrite(path, change, reseal=True):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    header = json.loads(members.pop("header.json"))
    change(header, members)
    if reseal:
        header["sha256"] = {name: hashlib.sha256(content).hexdigest() for name, content in members.items()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in (members | {"header.json": json.dumps(header)}).items():
            archive.writestr(name, content)


@pytest.mark.parametrize("name", FORMAT_1["models"])
def test_files_of_format_1_keep_their_answers(name):
    model, expected = load(DATA / "format_1" / f"{name}.xqcvx"), FORMAT_1["models"][name]
    rows = pd.DataFrame(FORMAT_1["rows"]).astype({"date": "datetime64[ns]"})
    band = model.band(rows)
    np.testing.assert_allclose(model.predict(rows), expected["predict"], rtol=1e-9)
    np.testing.assert_allclose([band.lower, band.upper], [expected["lower"], expected["upper"]], rtol=1e-6)


def test_every_truncation_is_refused(saved):
    whole = saved.read_bytes()
    for length in [*range(0, len(whole), 211), len(whole) - 1]:
        saved.write_bytes(whole[:length])
        with pytest.raises(ValueError, match="truncated or damaged"):
            load(saved)


def test_a_flipped_bit_is_refused_or_harmless(saved):
    whole, expected = saved.read_bytes(), load(saved).predict([0.5])
    for place in range(0, len(whole), 53):
        saved.write_bytes(whole[:place] + bytes([whole[place] ^ 16]) + whole[place + 1 :])
        try:
            model = load(saved)
        except ValueError as error:
            assert "damaged" in str(error) or "not a saved" in str(error)
        else:
            assert model.predict([0.5]) == expected


def replacing(old, new):
    return lambda _, members: members.update({"model.json": members["model.json"].replace(old, new)})


def pickled_array(_, members):
    buffer = io.BytesIO()
    np.save(buffer, np.array([{}], dtype=object))
    members["arrays/0.npy"] = buffer.getvalue()


@pytest.mark.parametrize(
    ("change", "reseal", "message"),
    [
        (lambda header, _: header.update(version=99, written_by="9.0"), True, "format 99, from xqcvx 9.0.*Upgrade"),
        (lambda header, _: header.update(format="other"), True, "not a saved xqcvx model"),
        (replacing(b"0.9", b"0.8"), False, "checksum"),
        (replacing(b'"link": "identity"', b'"link": "log"'), True, "the link 'log'"),
        (replacing(b', "fallback": null', b""), True, "lacks 'fallback'"),
        (replacing(b'"undersmoothing"', b'"other"'), True, "lacks 'undersmoothing'"),
        (pickled_array, True, "damaged"),
    ],
)
def test_altered_files_are_refused(saved, change, reseal, message):
    rewrite(saved, change, reseal)
    with pytest.raises(ValueError, match=message):
        load(saved)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [(b'"type": "units"', b'"type": "other"', "unknown record"), (b', "fallback": null', b"", "wrong fields")],
)
def test_altered_files_of_format_1_are_refused(saved, old, new, message):
    saved.write_bytes((DATA / "format_1" / "quantile.xqcvx").read_bytes())
    rewrite(saved, replacing(old, new))
    with pytest.raises(ValueError, match=message):
        load(saved)


@pytest.mark.parametrize("start", [b"x,y\n", b"PK\x03\x04"])
def test_a_vast_file_is_refused_unread(start, tmp_path):
    with open(tmp_path / "vast", "wb") as stream:
        stream.write(start)
        stream.truncate(2**28)
    tracemalloc.start()
    with pytest.raises(ValueError, match=r"not a saved|truncated"):
        load(tmp_path / "vast")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**21


def test_other_files_are_refused(tmp_path):
    (tmp_path / "a.csv").write_text("x,y\n1,2\n")
    np.savez(tmp_path / "a.npz", x=[1])
    for name, message in [("a.csv", "not a saved"), ("a.npz", "not a saved"), ("absent", "Cannot read")]:
        with pytest.raises(ValueError, match=message):
            load(tmp_path / name)


def test_a_failed_save_leaves_the_earlier_file(saved, monkeypatch):
    whole, model = saved.read_bytes(), load(saved)
    with pytest.raises(NotFittedError):
        QuantileSpline(0.9).save(saved)

    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(zipfile.ZipFile, "writestr", interrupt)
    with pytest.raises(KeyboardInterrupt):
        model.save(saved)
    assert saved.read_bytes() == whole
    assert list(saved.parent.iterdir()) == [saved]
