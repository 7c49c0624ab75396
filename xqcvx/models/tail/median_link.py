"""Whether the terms add or multiply."""

from dataclasses import dataclass

import numpy as np

from xqcvx._types import Array


@dataclass(frozen=True)
class MedianLink:
    """The median is centre + (exp(rate (eta - centre)) - 1) / rate, where eta is the sum of the terms.

    With a `rate` of zero that is eta itself. Otherwise it is a logarithmic link, with y = 0 at centre - 1 / rate:
    the terms multiply, and so does the spread, which is proportional to the median's distance from that zero.
    """

    centre: float = 0.0
    rate: float = 0.0

    @classmethod
    def logarithmic(cls, response: Array, zero: float) -> "MedianLink":
        """Near the middle of the data, eta is y."""
        centre = float(np.median(response))
        return cls(centre, 1 / (centre - zero))

    def mirrored(self) -> "MedianLink":
        return MedianLink(-self.centre, -self.rate)

    def linked(self, response: Array) -> Array:
        """A median is the same on any rising scale, and does not care how far below it a zero lies."""
        if not self.rate:
            return response
        ratios = 1 + self.rate * (response - self.centre)
        least = ratios[ratios > 1e-12].min(initial=1.0) / 2
        return self.centre + np.log(np.maximum(ratios, least)) / self.rate

    def __call__(self, eta: Array) -> tuple[Array, Array]:
        """The median, and its slope in eta, which is also the factor that it lends the spread."""
        if not self.rate:
            return eta, np.ones(len(eta))
        growth = np.expm1(np.clip(self.rate * (eta - self.centre), -30.0, 100.0))
        return self.centre + growth / self.rate, 1 + growth

    def residuals(self, response: Array, eta: Array) -> Array:
        """From the median, and relative to that factor."""
        median, factor = self(eta)
        return (response - median) / factor
