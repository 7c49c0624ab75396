import hashlib
import io
import json
import zipfile
from dataclasses import fields
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

from xqcvx import IRLS, QuantileSpline, TailSpline, WeissmanSpline, cyclic, factor, linear, load, smooth, storage

pytestmark = pytest.mark.filterwarnings("ignore::xqcvx.exceptions.XqcvxWarning")
DATA = Path(__file__).parent / "data"
FORMAT_1 = json.loads((DATA / "format_1" / "expected.json").read_text())
ADDITIVE = smooth("x") + cyclic("date", "year") + linear("date") + factor("site")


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


@pytest.mark.parametrize(
    "model",
    [
        QuantileSpline(np.float64(0.9), terms=ADDITIVE, n_segments=np.int32(6)),
        QuantileSpline(0.8, terms=[smooth("x")], knots=np.array([0.2, 0.5]), lam=np.float32(0.5), solver=IRLS()),
        WeissmanSpline(0.999, terms=ADDITIVE, n_segments=6, k=20, center="median", index="local"),
        WeissmanSpline(0.001, terms=smooth("x"), n_segments=6, k=20, base_quantile=0.1),
        TailSpline(0.999, terms=ADDITIVE, n_segments=6),
        TailSpline(0.001, terms=smooth("x", shape="decreasing"), n_segments=6, threshold=(0.2, 0.1)),
    ],
    ids=lambda model: f"{type(model).__name__}-{model.quantile}",
)
def test_a_loaded_model_gives_identical_answers(model, data, tmp_path):
    X, y = data
    model = clone(model).fit(X, y if model.quantile > 0.5 else -y, np.linspace(1, 2, 400), np.arange(400) // 8)
    before = model.band(X[::20])
    model.save(tmp_path / "model")
    loaded = load(tmp_path / "model")
    assert np.isfinite(before.upper).any()
    pd.testing.assert_frame_equal(loaded.band(X[::20]).to_frame(), before.to_frame(), check_exact=True)
    np.testing.assert_array_equal(loaded.predict_quantiles(X, [0.3, 0.7]), model.predict_quantiles(X, [0.3, 0.7]))
    assert repr(loaded.get_params()) == repr(model.get_params())
    loaded.save(tmp_path / "again")
    assert (tmp_path / "again").read_bytes() == (tmp_path / "model").read_bytes()


@pytest.mark.parametrize("name", FORMAT_1["models"])
def test_files_of_format_1_keep_their_answers(name):
    model, expected = load(DATA / "format_1" / f"{name}.xqcvx"), FORMAT_1["models"][name]
    rows = pd.DataFrame(FORMAT_1["rows"]).astype({"date": "datetime64[ns]"})
    band = model.band(rows)
    np.testing.assert_allclose(model.predict(rows), expected["predict"], rtol=1e-9)
    np.testing.assert_allclose([band.lower, band.upper], [expected["lower"], expected["upper"]], rtol=1e-6)


def test_the_stored_fields_change_only_with_a_new_format_version():
    frozen = json.loads((DATA / f"format_{storage.FORMAT_VERSION}" / "expected.json").read_text())
    advice = "Raise FORMAT_VERSION, add a migration, and save fixtures of the new format."
    records = {name: [field.name for field in fields(kind)] for name, kind in storage.RECORDS.items()}
    assert records == frozen["records"], advice
    assert {name: sorted(kind(0.9).get_params()) for name, kind in storage.ESTIMATORS.items()} == frozen["parameters"]
    assert set(storage.MIGRATIONS) == set(range(1, storage.FORMAT_VERSION))


def test_a_shared_sample_is_stored_once():
    path = DATA / "format_1" / "tail.xqcvx"
    with zipfile.ZipFile(path) as archive:
        shapes = [np.load(archive.open(name)).shape for name in archive.namelist() if name.endswith(".npy")]
    assert shapes.count(load(path)._state.fit.sample.points.shape) == 1


def test_older_formats_pass_through_the_migrations(saved, monkeypatch):
    monkeypatch.setattr(storage, "FORMAT_VERSION", storage.FORMAT_VERSION + 1)
    monkeypatch.setitem(storage.MIGRATIONS, storage.FORMAT_VERSION - 1, lambda d, _: d["parameters"].update(n_jobs=3))
    assert load(saved).n_jobs == 3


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
        (replacing(b'"type": "units"', b'"type": "other"'), True, "unknown record"),
        (replacing(b', "fallback": null', b""), True, "wrong fields"),
        (pickled_array, True, "damaged"),
    ],
)
def test_altered_files_are_refused(saved, change, reseal, message):
    rewrite(saved, change, reseal)
    with pytest.raises(ValueError, match=message):
        load(saved)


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
