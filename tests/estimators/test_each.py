"""A model for each series."""

import os
import pickle
from functools import partial

import joblib
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal

from xqcvx import MaximaSpline, QuantileSpline, TailSpline, fit_each, linear
from xqcvx._attempts import attempt_each
from xqcvx.data.arrays import RowError
from xqcvx.exceptions import DataWarning, XqcvxWarning, warn

pytestmark = pytest.mark.filterwarnings("ignore::xqcvx.exceptions.XqcvxWarning")
MODEL, GRID = TailSpline(0.99, n_segments=4), pd.DataFrame({"x": [0.2, 0.8]})


@pytest.fixture(scope="module")
def rows():
    rng = np.random.default_rng(0)
    site = rng.permutation(np.repeat(["007", "7", "=A1", "short"], [300, 300, 300, 2]))
    frame = pd.DataFrame({"site": site, "x": rng.random(902), "w": rng.uniform(1, 2, 902), "week": np.arange(902) // 9})
    return frame.assign(y=frame["x"] + rng.random(902) ** -0.2).set_axis(np.arange(902)[::-1])


def fitted(rows, **options):
    given = {"by": "site", "sample_weight": rows["w"], "groups": rows["week"]}
    return fit_each(MODEL, rows[["site", "x"]], rows["y"], **given, **options)


def answers(fits, **options):
    return fits.table(lambda model: model.band(GRID), **options)


def test_each_model_is_the_one_fitted_alone_and_a_failure_is_listed(rows):
    with pytest.warns(DataWarning, match=r"1 of 4 series could not be fitted \('short'\).*at least 3 rows"):
        fits = fitted(rows)
    assert list(fits) == ["007", "7", "=A1"] and "short" not in fits and not hasattr(MODEL, "n_features_in_")
    table = answers(pickle.loads(pickle.dumps(fits)))
    for label, model in fits.items():
        own = rows[rows["site"] == label]
        alone = TailSpline(0.99, n_segments=4).fit(own[["x"]], own["y"], own["w"], own["week"])
        assert_array_equal(model.predict(GRID), alone.predict(GRID))
        assert_array_equal(table["upper"][table["series"] == label], alone.band(GRID).upper)
    assert table["row"].tolist() == [0, 1] * 3 + [0] and np.isnan(table["estimate"].iloc[-1])
    assert table["failure"].tolist() == [""] * 6 + [fits.failures["short"]]
    assert fits.table()["rows"].tolist() == [300, 300, 300, 2]
    with pytest.raises(KeyError, match="failed: X has 2"):
        fits["short"]


@pytest.mark.parametrize("backend", ["threading", "loky", "multiprocessing", "sequential"])
def test_nothing_depends_on_the_workers(rows, backend):
    with joblib.parallel_config(backend):
        shared = answers(fitted(rows, n_jobs=2), n_jobs=2)
    pd.testing.assert_frame_equal(shared, answers(fitted(rows)), check_exact=True)


@pytest.mark.slow
def test_a_dask_cluster_gives_the_same(rows):
    distributed = pytest.importorskip("dask.distributed", reason="the dask extra is not installed")
    settings = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_port": 0, "threads_per_worker": 2}
    with (
        distributed.LocalCluster(n_workers=1, **settings) as cluster,
        distributed.Client(cluster),
        joblib.parallel_config("dask"),
    ):
        fits = fitted(rows)
        places = fits.table(lambda _: os.getpid())["value"].dropna()
    assert len(places) == 3 and os.getpid() not in places.tolist()
    pd.testing.assert_frame_equal(answers(fits), answers(fitted(rows)), check_exact=True)


@pytest.mark.parametrize("container", [np.asarray, list, pl.Series, pd.Categorical])
def test_labels_and_rows_come_in_any_container(container):
    y, rows = np.arange(30.0), np.asarray if container is pd.Categorical else container
    fits = fit_each(QuantileSpline(0.45), None, rows(y.tolist()), by=container([10, 9] * 15))
    assert list(fits) == [9, 10] and fits.table(lambda model: model.predict(None))["value"].round(5).tolist() == [
        13,
        12,
    ]


def test_a_column_of_labels_is_no_covariate(rows):
    for X, terms, count in (
        (rows[["site"]], None, 0),
        (pl.from_pandas(rows[["site", "x"]]), None, 1),
        (rows[["site", "x"]], linear(1), 2),
    ):
        assert fit_each(QuantileSpline(0.5, terms=terms, lam=1.0), X, rows["y"], by="site")["7"].n_features_in_ == count
    pairs = fit_each(QuantileSpline(0.5), None, rows["y"], by=list(zip(rows["site"], rows["x"] > 0.5, strict=True)))
    assert pairs.table()["series"][0] == ("007", False)


def test_a_table_loses_no_series_index_or_name_and_a_failure_cites_the_users_row():
    y = np.append(np.arange(29.0), np.nan)
    fits = fit_each(QuantileSpline(0.5), None, y, by=np.arange(30) % 3)
    assert "position 29" in fits.failures[2]
    assert fits.table(lambda model: np.ones(int(model is fits[0])))["series"].tolist() == [0, 1, 2]
    assert fits.table(lambda _: pd.Series([1.0, 2.0], [10, 100]))["index"].tolist()[:2] == [10, 100]
    assert "level" in fits.table(lambda _: pl.DataFrame({"level": [1.0]}))


def test_warnings_and_failed_answers_are_kept_by_series():
    y, by = np.random.default_rng(0).gumbel(size=640), np.repeat(["daily", "yearly"], [600, 40])
    with pytest.warns(XqcvxWarning, match=r"1 of 2 series gave warnings \('daily'\)"):
        fits = fit_each(MaximaSpline(0.99), None, y, by=by)
    assert list(fits.warnings) == ["daily"]
    with pytest.warns(DataWarning, match="could not give an answer"):
        table = fits.table(lambda model: {"series": 1 // (model.summary().facts["rows"] - 40)})
    assert table["its_series"][0] == 0 and table["failure"][1].startswith("ZeroDivisionError")
    assert table["warnings"].tolist() == [" ".join(fits.warnings["daily"]), ""]
    periods = fits.table(lambda model: model.return_level(np.zeros((1, 0)), [10, 100]))
    assert periods["column"].tolist() == [0, 1, 0, 1]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"by": ["a", None] * 10}, "10 missing label"),
        ({"by": [("a", np.float64("nan")), ("a", 1)] * 10}, "10 missing label"),
        ({"groups": "year"}, "not a column's name"),
        ({"model": MaximaSpline(0.99), "by": np.arange(20) // 2}, "only 2 maxima"),
        ({"by": ["a"] * 19}, "19 labels but y has 20"),
        ({"by": np.zeros((20, 2))}, "one label for each row"),
        ({"by": "site"}, "no one column"),
        ({"model": QuantileSpline}, "must be an estimator"),
        ({"model": QuantileSpline(2)}, "No series could be fitted. For 'a': quantile"),
        ({"n_jobs": 0}, "n_jobs"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises(ValueError, match=message):
        fit_each(**{"model": QuantileSpline(0.5), "X": None, "y": np.arange(20.0), "by": ["a"] * 20} | changes)


class Doubter(QuantileSpline):
    def fit(self, X, y):
        if y[0] < 0:
            warn("It starts below zero.", DataWarning)
            raise ValueError("Nothing is at position 1.")
        return super().fit(X, y)


def test_a_failure_keeps_its_warnings_and_its_own_words():
    y, by = np.arange(-1.0, 199), np.arange(200) % 2
    fits = fit_each(Doubter(0.5), None, y, by=by)
    assert (fits.failures, fits.warnings) == ({0: "Nothing is at position 1."}, {0: ("It starts below zero.",)})
    assert fits.table()["warnings"].tolist() == ["It starts below zero.", ""]
    with pytest.raises(ValueError, match=r"No series could be fitted.*2 of 2 series gave warnings.*below zero"):
        fit_each(Doubter(0.5), None, y - 5, by=by)


def test_an_error_in_a_row_can_leave_a_worker():
    error = pickle.loads(pickle.dumps(RowError("y is missing", 2, "fill it.")))
    assert str(error.among(np.array([5, 6, 9]))) == "y is missing at position 9; fill it."


def test_only_the_work_that_kills_its_worker_fails(tmp_path):
    def work(number):
        # The first dies only once, as if the system had stopped it while another took the memory.
        if number == 2 or (number == 0 and not (tmp_path / "died").exists()):
            (tmp_path / "died").touch()
            os._exit(1)
        return number

    # This backend is the hardest: left to itself, it would wait for ever.
    with joblib.parallel_config("multiprocessing"):
        found = list(attempt_each(lambda number: partial(work, number), range(9), 2))
    assert [one.result for one in found] == [0, 1, None, 3, 4, 5, 6, 7, 8]
    assert [j for j, one in enumerate(found) if one.failure] == [2] and "process died" in found[2].failure
