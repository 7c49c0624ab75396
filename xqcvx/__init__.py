"""Extreme conditional quantiles: how high can y get, given x?

Start with `TailSpline`, or for annual maxima `MaximaSpline`. `QuantileSpline` and `WeissmanSpline` are the estimators
of Yoshida's paper (arXiv:1903.03242). The names in `__all__` are public, and every other module is internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from xqcvx import exceptions

if TYPE_CHECKING:
    from xqcvx import asymptotics, datasets, files
    from xqcvx.basis.cyclic import cyclic
    from xqcvx.basis.factor import factor
    from xqcvx.basis.linear import linear
    from xqcvx.basis.smooth import smooth
    from xqcvx.basis.surface import surface
    from xqcvx.data.annual_maxima import annual_maxima
    from xqcvx.data.extremes import Extremes
    from xqcvx.data.peaks import independent_peaks
    from xqcvx.estimators.each import Fits, fit_each
    from xqcvx.estimators.loading import load
    from xqcvx.estimators.maxima import MaximaSpline
    from xqcvx.estimators.quantile import QuantileSpline
    from xqcvx.estimators.tail import TailSpline
    from xqcvx.estimators.weissman import WeissmanSpline
    from xqcvx.fitted.results import Band, Summary
    from xqcvx.fitted.statement import CvxpyModel
    from xqcvx.inference.index_test import IndexTest
    from xqcvx.problems.certificate import Certificate
    from xqcvx.solvers.irls import IRLS
    from xqcvx.validation import CrossCheck, LadderCheck, cross_check

__version__ = "0.2.0"
__all__ = [
    "IRLS",
    "Band",
    "Certificate",
    "CrossCheck",
    "CvxpyModel",
    "Extremes",
    "Fits",
    "IndexTest",
    "LadderCheck",
    "MaximaSpline",
    "QuantileSpline",
    "Summary",
    "TailSpline",
    "WeissmanSpline",
    "annual_maxima",
    "asymptotics",
    "cross_check",
    "cyclic",
    "datasets",
    "exceptions",
    "factor",
    "files",
    "fit_each",
    "independent_peaks",
    "linear",
    "load",
    "smooth",
    "surface",
]

# Names load on first use, so that `xqcvx --help` does not wait for the numerical libraries.
_HOMES = {
    "IRLS": "solvers.irls",
    "Band": "fitted.results",
    "Certificate": "problems.certificate",
    "CrossCheck": "validation",
    "CvxpyModel": "fitted.statement",
    "IndexTest": "inference.index_test",
    "LadderCheck": "validation",
    "Summary": "fitted.results",
    "MaximaSpline": "estimators.maxima",
    "QuantileSpline": "estimators.quantile",
    "TailSpline": "estimators.tail",
    "WeissmanSpline": "estimators.weissman",
    "cross_check": "validation",
    "load": "estimators.loading",
    **dict.fromkeys(("Fits", "fit_each"), "estimators.each"),
    "Extremes": "data.extremes",
    "annual_maxima": "data.annual_maxima",
    "independent_peaks": "data.peaks",
    **{name: f"basis.{name}" for name in ("cyclic", "factor", "linear", "smooth", "surface")},
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"xqcvx.{_HOMES[name]}"), name)
    if name in __all__:
        return import_module(f"xqcvx.{name}")
    raise AttributeError(f"module 'xqcvx' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
