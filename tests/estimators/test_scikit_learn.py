import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.metrics import d2_pinball_score
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from xqcvx import MaximaSpline, QuantileSpline, TailSpline, WeissmanSpline

pytestmark = pytest.mark.usefixtures("quiet")
# The checks fit up to 30 columns to a few rows of either sign, so the ladder is short and the bases are small.
SMALL = {"n_segments": 1, "degree": 2}
ESTIMATORS = [QuantileSpline(0.7, **SMALL), WeissmanSpline(0.99, k=2, **SMALL), TailSpline(0.99, **SMALL)]


def expected_failures(estimator):
    own = {
        TailSpline: {
            "check_sample_weight_equivalence_on_dense_data": "9 rows have weight, and a tail needs 10",
            "check_regressors_no_decision_function": "4 columns interpolate the 10 rows, which leaves no tail",
        },
    }
    return {"check_fit1d": "a one-dimensional X is accepted on purpose", **own.get(type(estimator), {})}


@parametrize_with_checks(ESTIMATORS, expected_failed_checks=expected_failures)
def test_scikit_learn_checks(estimator, check):
    check(estimator)


# Half of the checks give y as two or three class labels, which MaximaSpline refuses.
@pytest.mark.parametrize("estimator", [*ESTIMATORS, MaximaSpline(0.99, **SMALL)])
def test_pipeline_clone_and_pickle(heavy_data, estimator):
    x, y = heavy_data(300)
    model = clone(estimator).fit(x, y)
    pipeline = make_pipeline(StandardScaler(), clone(estimator)).fit(x[:, None], y)
    assert_allclose(pipeline.predict(x[:, None]), model.predict(x), rtol=1e-5)
    assert_array_equal(pickle.loads(pickle.dumps(model)).band(x[:9]).upper, model.band(x[:9]).upper)
    assert model.score(x, y) == d2_pinball_score(y, model.predict(x), alpha=estimator.quantile)


def test_a_clarabel_fit_pickles(heavy_data):
    model = QuantileSpline(0.9, lam=1, solver="clarabel").fit(*heavy_data(200))
    assert pickle.loads(pickle.dumps(model)).certificate_ == model.certificate_


def test_grid_search_prefers_a_curve_to_a_line_or_an_interpolant(heavy_data):
    x, y = heavy_data(300)
    search = GridSearchCV(QuantileSpline(0.7), {"lam": [1e-9, 0.1, 1e9]}, cv=3).fit(x[:, None], y)
    assert np.isfinite(search.cv_results_["mean_test_score"]).all()
    assert search.best_params_ == {"lam": 0.1}


def test_the_transform_argument_does_not_make_a_transformer():
    x = np.random.default_rng(0).uniform(size=(200, 1))
    pipeline = make_pipeline(StandardScaler(), TailSpline(0.9, transform=None)).set_output(transform="pandas")
    assert pipeline.fit(x, x[:, 0] + np.sin(np.arange(200))).predict(x).shape == (200,)
    assert clone(pipeline.set_params(tailspline__transform="log"))[-1].get_params()["transform"] == "log"
