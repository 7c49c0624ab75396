"""One quantile curve, fitted directly: the paper's equation (4)."""

from xqcvx.models.quantile.model import QuantileFit, fit_quantile

__all__ = ["QuantileFit", "fit_quantile"]
