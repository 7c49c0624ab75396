"""The response and its weights: their checks, and the units in which they are fitted."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from sklearn.utils.validation import column_or_1d

from xqcvx._types import Array
from xqcvx.basis.design import Design
from xqcvx.data.arrays import as_numbers, require_length, unmasked


@dataclass(frozen=True)
class Response:
    """y = location + scale * standardised y. Models fit an upper tail, so for the lower one the scale is negative."""

    name: str
    location: float
    scale: float
    mean_weight: float

    @classmethod
    def of(cls, name: str, values: Array, weights: Array, lower_tail: bool) -> "Response":
        location = float(np.median(values))
        scale = _robust_scale(np.abs(values - location))
        return cls(name, location, -scale if lower_tail else scale, float(weights.mean()))

    @property
    def is_mirrored(self) -> bool:
        return self.scale < 0

    @property
    def loss_unit(self) -> float:
        """The user's check loss over the standardised one, with the sign of the scale."""
        return self.scale * self.mean_weight

    def to_user(self, values: Any) -> Any:
        """Zero comes back exactly, as it may be a limit of y."""
        return np.where(values == self.to_standard(0.0), 0.0, self.location + self.scale * values)

    def to_standard(self, values: Any) -> Any:
        return (values - self.location) / self.scale

    def tail(self, level: Any) -> Any:
        """The probability above a quantile of the standardised response, from its level in the user's y."""
        return level if self.is_mirrored else 1 - level

    def level(self, tail: Any) -> Any:
        return self.tail(tail)  # it is its own inverse

    def lam_factors(self, design: Design) -> Array:
        """Standardised lambda over the user's, for each penalty."""
        return np.concatenate([block.lam_units(self.scale) for block in design.blocks]) / self.mean_weight


def _robust_scale(distances: Array) -> float:
    """The median distance, which suits heavy tails, with a floor for a cluster that is tied but for rounding."""
    apart = distances[distances > 0]
    if len(apart) == 0:
        return 1.0
    # The floor ignores the farthest rows, or one of them could shrink all the others to rounding error.
    median, cap = np.median(apart), np.quantile(apart, 0.99, method="lower")
    return float(max(median, 1e-3 * np.minimum(distances, cap).mean()))


def read_response(y: Any, n_rows: int, warn_of_column: bool = True) -> Array:
    if y is None:
        raise ValueError("fit requires y to be passed, but the target y is None.")
    array = unmasked(y)
    is_column = array.shape[1:] == (1,)
    values = as_numbers(array[:, 0] if is_column else array, "y")
    if is_column:
        column_or_1d(values[:, None], warn=warn_of_column)  # scikit-learn's own warning
    require_length(values, "y", n_rows)
    return values


def read_weights(sample_weight: Any, n_rows: int) -> Array:
    if sample_weight is None:
        return np.ones(n_rows)
    is_scalar = isinstance(sample_weight, Real)
    weights = as_numbers(np.full(n_rows, sample_weight) if is_scalar else sample_weight, "sample_weight")
    require_length(weights, "sample_weight", n_rows)
    if (weights < 0).any():
        raise ValueError(f"sample_weight has {int((weights < 0).sum()):,} negative value(s); use 0 to leave a row out.")
    if not weights.any():
        raise ValueError("sample_weight is zero in every row; give some rows a positive weight.")
    if weights.max() > 1e307 / n_rows or weights[weights > 0].min() < 1e-303 * weights.max():
        raise ValueError("sample_weight spans more than floating point can hold; bring its values nearer to one.")
    return weights
