"""From a saved model to the estimator that it was."""

import os
from typing import Any

from xqcvx import storage
from xqcvx.estimators.base import SplineEstimator, holding
from xqcvx.estimators.maxima import MaximaSpline
from xqcvx.estimators.quantile import QuantileSpline
from xqcvx.estimators.tail import TailSpline
from xqcvx.estimators.weissman import WeissmanSpline

ESTIMATORS: dict[str, type[SplineEstimator[Any]]] = {
    kind.__name__: kind for kind in (MaximaSpline, QuantileSpline, TailSpline, WeissmanSpline)
}


def load(path: str | os.PathLike[str]) -> Any:
    """Read a model that `model.save` or `xqcvx fit --save` wrote.

    Parameters
    ----------
    path : str or path-like
        The file, from this release or an earlier one.

    Returns
    -------
    MaximaSpline, QuantileSpline, TailSpline or WeissmanSpline
        The fitted estimator.

    Raises
    ------
    ValueError
        For a file that is missing, damaged, of another kind, or of a newer format.

    Examples
    --------
    >>> import xqcvx
    >>> x, y = xqcvx.datasets.make_paper_data(500, random_state=0)
    >>> xqcvx.QuantileSpline(0.9).fit(x, y).save("model.xqcvx", data=False)
    >>> xqcvx.load("model.xqcvx")
    QuantileSpline(quantile=0.9)
    """
    return storage.load(path, lambda model, parameters: holding(ESTIMATORS[model.name](**parameters), model))
