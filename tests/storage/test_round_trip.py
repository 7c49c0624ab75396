import dataclasses
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

from tests.promises import questions
from tests.promises.test_saved_models import DATA, assert_released_answers
from xqcvx import IRLS, QuantileSpline, TailSpline, WeissmanSpline, cross_check, cyclic, factor, linear, load, smooth
from xqcvx.cli import main
from xqcvx.models.tail import TailTuning
from xqcvx.smoothing.tuning import SmoothingTuning
from xqcvx.storage import format_1

pytestmark = pytest.mark.filterwarnings("ignore::xqcvx.exceptions.XqcvxWarning")
ADDITIVE = smooth("x") + cyclic("date", "year") + linear("date") + factor("site")
RNG, ROWS = np.random.default_rng(0), questions.new_rows()
X = pd.DataFrame({"x": RNG.uniform(size=400), "date": pd.date_range("2001", periods=400, freq="4D")})
X["site"] = RNG.choice(["east", "west", "ü"], 400)
Y = (1 + X["x"]) * RNG.uniform(size=400) ** -0.3
MODELS = {
    "quantile": (QuantileSpline(np.float64(0.9), terms=ADDITIVE, n_segments=np.int32(6)), Y),
    "irls": (
        QuantileSpline(0.8, terms=[smooth("x")], knots=np.array([0.2, 0.5]), lam=np.float32(0.5), solver=IRLS()),
        Y,
    ),
    "local": (WeissmanSpline(0.999, terms=ADDITIVE, n_segments=6, k=20, center="median", index="local"), Y),
    "pooled": (WeissmanSpline(0.001, terms=smooth("x"), n_segments=6, k=20, base_quantile=0.1), -Y),
    "direct": (WeissmanSpline(0.9, terms=smooth("x"), n_segments=6, k=20), Y),
    "tail": (TailSpline(0.999, terms=ADDITIVE, n_segments=6), Y),
    "sparse": (QuantileSpline(0.97, terms=smooth("x"), n_segments=4), Y),
    "dry": (TailSpline(0.999, terms=smooth("x"), n_segments=6), np.maximum(Y - 1.7, 0).round(1)),
    "lower": (TailSpline(0.001, terms=smooth("x", shape="decreasing"), n_segments=6, threshold=(0.2, 0.1)), -Y),
}


@pytest.fixture(scope="module", params=MODELS)
def model(request):
    estimator, y = MODELS[request.param]
    return clone(estimator).fit(X, y, np.linspace(1, 2, 400), np.arange(400) // 8)


def saved(model, path, data=True):
    model.save(path, data=data)
    return load(path)


def plug_in_answers(model):
    answers = [model.predict(ROWS), model.band(ROWS, simultaneous=True).to_frame(), model.smoothing_path_.criterion]
    if isinstance(model, QuantileSpline):
        return [*answers, model.coef_, model.certificate_.objective]
    answers += [model.tail_index_band(ROWS).to_frame(), model.expected_shortfall(ROWS).to_frame()]
    answers += [model.return_level(ROWS, 50, per_year=90).to_frame()]
    answers += [model.exceedance_probability(ROWS, 9 * np.sign(model.quantile - 0.5)).to_frame()]
    if isinstance(model, TailSpline):
        answers += [model.thresholds_, model.band(ROWS, quantile=1 - model.quantile).to_frame()]
    return answers


@pytest.fixture(scope="module")
def answers(model):
    return plug_in_answers(model)


@pytest.mark.parametrize("data", [True, False])
def test_a_loaded_model_gives_identical_answers(model, answers, data, tmp_path):
    loaded = saved(model, tmp_path / "model", data)
    for found, expected in zip(plug_in_answers(loaded), answers, strict=True):
        np.testing.assert_array_equal(found, expected)
    assert repr(loaded.get_params()) == repr(model.get_params())
    assert str(loaded.summary()) == str(model.summary())
    loaded.save(tmp_path / "again")
    assert (tmp_path / "again").read_bytes() == (tmp_path / "model").read_bytes()


def test_with_its_rows_it_refits_as_the_original_does(model, tmp_path):
    def refits(model):
        return model.band(ROWS, method="bootstrap", n_boot=10).upper, model.predict_quantiles(ROWS, [0.3, 0.7])[:, 0]

    np.testing.assert_array_equal(refits(saved(model, tmp_path / "model")), refits(model))


def test_without_its_rows_it_says_what_needs_them(model, tmp_path):
    loaded = saved(model, tmp_path / "model", data=False)
    with zipfile.ZipFile(tmp_path / "model") as archive:
        assert not any(400 in np.load(archive.open(name)).shape for name in archive.namelist() if ".npy" in name)
    needs = [lambda: loaded.band(ROWS, method="bootstrap"), loaded.partial_effects]
    if isinstance(model, QuantileSpline):
        needs += [lambda: loaded.predict_quantiles(ROWS, [0.5]), loaded.to_cvxpy, lambda: cross_check(loaded)]
    else:
        needs += [
            lambda: loaded.overall_return_level(9, per_year=90),
            loaded.test_constant_index,
            loaded.plot_diagnostics,
        ]
        needs += [loaded.to_cvxpy if isinstance(model, TailSpline) else loaded.index_path]
    for call in needs:
        with pytest.raises(ValueError, match=r"^(?!This ).* needs the training rows.*data=True"):
            call()


def test_without_its_rows_it_still_knows_its_year(tmp_path):
    model = clone(MODELS["tail"][0]).fit(X, Y)
    found, expected = (one.return_level(ROWS, 10) for one in (saved(model, tmp_path / "model", data=False), model))
    np.testing.assert_array_equal(found.to_frame(), expected.to_frame())
    assert found.rests_on == expected.rests_on and found.rests_on.startswith("91.3 observations a year")


def test_without_its_rows_it_still_plots_and_serves_the_command_line(tmp_path, capsys):
    from matplotlib.figure import Figure

    loaded = saved(clone(MODELS["tail"][0]).fit(X, Y), tmp_path / "model", data=False)
    assert len(loaded.plot(Figure().add_subplot()).lines) == 1
    ROWS.to_csv(tmp_path / "new.csv")
    assert main(["predict", str(tmp_path / "model"), str(tmp_path / "new.csv")]) == 0
    assert "lie outside" in capsys.readouterr().err


@pytest.fixture
def retuned(monkeypatch):
    """A call that changes the default of every tuned number, as a later release might."""

    def nudged(value):
        if isinstance(value, tuple):
            return tuple(map(nudged, value))
        return (
            value
            if value is None or isinstance(value, bool | str)
            else value - 1
            if type(value) is int
            else 0.8 * value
        )

    def retune():
        for kind in (SmoothingTuning, TailTuning):
            monkeypatch.setattr(kind.__init__, "__defaults__", nudged(kind.__init__.__defaults__))

    return retune


@pytest.mark.slow
def test_later_constants_leave_saved_models_alone(retuned, tmp_path):
    estimator = MODELS["dry"][0]
    model = saved(clone(estimator).fit(X, MODELS["dry"][1]), tmp_path / "model")
    expected = {name: ask() for name, ask in questions.answers(model, ROWS, 2.0).items() if "own years" not in name}
    retuned()
    assert np.abs(clone(estimator).fit(X, MODELS["dry"][1]).predict(ROWS) / expected["predict"] - 1).max() > 0.01
    asked = questions.answers(load(tmp_path / "model"), ROWS, 2.0)
    for name in expected:
        np.testing.assert_array_equal(asked[name](), expected[name], err_msg=name)
    for name in ("point_mass", "quantile_dates", "weissman_local"):
        path = f"format_1_cases/{name}.xqcvx"
        assert_released_answers(load(DATA / path), path)


def test_the_reader_of_format_1_states_every_constant():
    for kind, constants in ((SmoothingTuning, format_1.SMOOTHING_CONSTANTS), (TailTuning, format_1.TAIL_CONSTANTS)):
        assert set(constants) == {field.name for field in dataclasses.fields(kind)}


@pytest.mark.parametrize("name", ["point_mass_groups", "tail_zoned", "cap", "weissman_lower_shape", "quantile_l1"])
def test_format_1_keeps_its_answers_when_saved_again(name, tmp_path):
    path = Path("format_1_cases", f"{name}.xqcvx")
    assert_released_answers(saved(load(DATA / path), tmp_path / "model"), path.as_posix())
