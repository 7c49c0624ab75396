"""Evidence of optimality that is computed from the data, not taken from a solver."""

from dataclasses import dataclass, replace

import numpy as np

from xqcvx._types import Array

GAP_TOLERANCE = 1e-8


@dataclass(frozen=True)
class Certificate:
    """No curve has an objective lower than `objective - duality_gap`.

    Rounding leaves the dual point slightly infeasible. Where no l2 penalty absorbs that, the bound is
    over the curves whose standardised coefficients differ from the fit's by at most 1 plus its largest.

    Attributes
    ----------
    objective : float
        The objective at the fitted coefficients, on all rows. A row of vast weight that the curve meets, to
        within rounding, adds nothing.
    duality_gap : float
        The objective less a lower bound from a dual point.
    certified : bool
        Whether the gap is within the tolerance of docs/solvers.md, and the constraints hold.
    n_above, n_on, n_below : int
        The counts of rows above, on and below the curve.
    solver : str
        The route that gave the answer.
    fallback : str or None
        Why the fast route was abandoned, if it was.
    gap_from : str
        Whose bound it is: "xqcvx", worked out from the data, or "clarabel" for a refit whose constraints are not
        affine or that has an extra penalty.

    Examples
    --------
    >>> from xqcvx import QuantileSpline, datasets
    >>> certificate = QuantileSpline(0.9).fit(*datasets.make_paper_data(500, random_state=0)).certificate_
    >>> certificate.certified, bool(certificate.relative_gap < 1e-8)
    (True, True)
    """

    objective: float
    duality_gap: float
    certified: bool
    n_above: int
    n_on: int
    n_below: int
    solver: str
    fallback: str | None = None
    gap_from: str = "xqcvx"

    @property
    def relative_gap(self) -> float:
        """The duality gap over the objective's size."""
        return self.duality_gap / abs(self.objective) if self.objective else 0.0

    def rescaled(self, factor: float) -> "Certificate":
        """Give the certificate for a multiple of the response.

        Parameters
        ----------
        factor : float
            What the response is multiplied by. A negative one swaps the rows above and below.

        Returns
        -------
        Certificate
            In the new units.
        """
        above, below = (self.n_above, self.n_below) if factor > 0 else (self.n_below, self.n_above)
        return replace(
            self,
            objective=self.objective * abs(factor),
            duality_gap=self.duality_gap * abs(factor),
            n_above=above,
            n_below=below,
        )


@dataclass(frozen=True)
class Solution:
    theta: Array
    certificate: Certificate


def stationarity_gap(residual: Array, ridge: Array, theta: Array) -> float:
    """The most that an inexact stationarity condition can lower the dual bound.

    A ridge absorbs the residual exactly, at residual^2 / (4 ridge). Without one the cost is linear,
    and is bounded over a box round theta as wide as theta itself.
    """
    linear = np.abs(residual) * (1.0 + np.abs(theta).max())
    absorbed = 4 * ridge * linear > residual**2
    return float(np.sum(residual[absorbed] ** 2 / (4 * ridge[absorbed])) + linear[~absorbed].sum())
