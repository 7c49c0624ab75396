"""Extreme conditional quantiles: how high can y get, given x?"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from xqcvx import exceptions

if TYPE_CHECKING:
    from xqcvx import asymptotics, datasets, files
    from xqcvx.basis.terms import cyclic, factor, linear, smooth
    from xqcvx.estimators.quantile import QuantileSpline
    from xqcvx.estimators.results import Band
    from xqcvx.estimators.tail import TailSpline
    from xqcvx.estimators.weissman import WeissmanSpline
    from xqcvx.solvers.irls import IRLS
    from xqcvx.storage import load
    from xqcvx.validation import cross_check

__version__ = "0.1.0"
__all__ = [
    "IRLS",
    "Band",
    "QuantileSpline",
    "TailSpline",
    "WeissmanSpline",
    "asymptotics",
    "cross_check",
    "cyclic",
    "datasets",
    "exceptions",
    "factor",
    "files",
    "linear",
    "load",
    "smooth",
]

# Names load on first use, so that `xqcvx --help` does not wait for the numerical libraries.
_HOMES = {
    "IRLS": "solvers.irls",
    "Band": "estimators.results",
    "QuantileSpline": "estimators.quantile",
    "TailSpline": "estimators.tail",
    "WeissmanSpline": "estimators.weissman",
    "cross_check": "validation",
    "load": "storage",
    **dict.fromkeys(("cyclic", "factor", "linear", "smooth"), "basis.terms"),
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"xqcvx.{_HOMES[name]}"), name)
    if name in __all__:
        return import_module(f"xqcvx.{name}")
    raise AttributeError(f"module 'xqcvx' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
