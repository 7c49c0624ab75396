"""First-order expansions of an estimate's error: what every plug-in band is made from."""

from dataclasses import dataclass
from typing import Any, Protocol, Self

import numpy as np

from xqcvx._types import Array
from xqcvx.data.sample import Sample


@dataclass(frozen=True)
class Target:
    """What to estimate at each point: a "quantile", the "shortfall" beyond it, or the tail "index".

    `tail` is the probability above the quantile: a number, or one for each point. Unless `joint`, only
    the standard errors are wanted, which a model may find more quickly than their loadings.
    """

    kind: str
    tail: Any = 0.5
    joint: bool = True

    def at(self, rows: Array) -> "Target":
        """For some of the points."""
        return Target(self.kind, self.tail[rows], self.joint) if np.ndim(self.tail) else self


@dataclass(frozen=True)
class Linearised:
    """estimate = truth + bias + loadings @ W, with W independent standard normals shared by all rows.

    An error of e on that scale moves the truth by (exp(curvature * e) - 1) / curvature.
    """

    estimate: Array
    bias: Array
    loadings: Array
    curvature: Array

    @property
    def std_error(self) -> Array:
        return np.sqrt(np.einsum("ij,ij->i", self.loadings, self.loadings))

    def replaced(self, rows: Array, other: "Linearised") -> "Linearised":
        """With `other` in place of some rows."""
        parts = [np.array(part) for part in (self.estimate, self.bias, self.loadings, self.curvature)]
        parts[2][rows] = 0.0
        parts[0][rows], parts[1][rows], parts[3][rows] = other.estimate, other.bias, other.curvature
        parts[2][rows, : other.loadings.shape[1]] = other.loadings[:, : self.loadings.shape[1]]
        return Linearised(*parts)

    def pointwise(self) -> "Linearised":
        """With the standard errors in place of the loadings."""
        return Linearised(self.estimate, self.bias, self.std_error[:, None], self.curvature)

    def times(self, sign: float) -> "Linearised":
        return Linearised(sign * self.estimate, sign * self.bias, sign * self.loadings, sign * self.curvature)

    def combine(self, matrix: Array) -> "Linearised":
        """Linear combinations of the rows."""
        sizes = np.abs(matrix) * self.std_error
        curvature = sizes @ self.curvature / np.maximum(sizes.sum(axis=1), 1e-300)
        return Linearised(matrix @ self.estimate, matrix @ self.bias, matrix @ self.loadings, curvature)


class Refittable(Protocol):
    @property
    def sample(self) -> Sample: ...

    def resampled(self, counts: Array, rng: np.random.Generator) -> Self: ...


class Quantiles(Protocol):
    def evaluate(self, points: Array, target: Target) -> Array: ...

    def linearise(self, points: Array, target: Target) -> Linearised: ...


def bend(error: Array, curvature: Array) -> Array:
    exponent = np.clip(curvature * error, -50.0, 50.0)
    flat = np.abs(exponent) < 1e-9
    return np.where(flat, error, np.expm1(exponent) / np.where(flat, 1.0, curvature))


def covariance_root(covariance: Array) -> Array:
    """R with R R' = covariance, accurate even when the variances differ hugely."""
    scale = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
    values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    # The symmetric root is continuous in the data, so simulated critical values are too.
    return scale[:, None] * (vectors * np.sqrt(np.maximum(values, 0.0))) @ vectors.T
