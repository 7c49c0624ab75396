"""The likelihood of block maxima in the coordinates of three splines, and its local maxima."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize

from xqcvx._types import Array
from xqcvx.basis.design import Design
from xqcvx.data.sample import Sample
from xqcvx.models.maxima import gev
from xqcvx.models.tail import IndexLink, MedianLink
from xqcvx.solvers.newton import minimise

Designs = tuple[Design, Design, Design]  # of the location, the log-scale and the index


def spans_of(designs: Designs) -> list[slice]:
    return [slice(*pair) for pair in pairwise(np.cumsum([0, *(design.size for design in designs)]))]


class Links(NamedTuple):
    """How the three splines give the parameters. Where the `location`'s terms multiply, they multiply the scale too."""

    location: MedianLink
    tail_index: IndexLink

    def parameters(self, splines: Array) -> tuple[Array, Array, Array]:
        """Return the location, the log-scale and the index, from the three splines' values along the first axis."""
        log_scale = splines[1] + self.location.rate * (splines[0] - self.location.centre)
        return self.location(splines[0])[0], log_scale, self.tail_index(splines[2])[0]

    def gradient(self, splines: Array, first: Array) -> Array:
        """Turn derivatives in the three parameters, along the first axis, into derivatives in the three splines."""
        by_location = first[0] * self.location(splines[0])[1] + first[1] * self.location.rate
        return np.array([by_location, first[1], first[2] * self.tail_index(splines[2])[1]])

    def matrices(self, splines: Array, entries: Array) -> Array:
        """Do the same for each row's symmetric 3 by 3 matrix, leaving out the links' own curvature."""
        return self.gradient(splines, self.gradient(splines, entries).swapaxes(0, 1))


class Likelihood:
    """theta runs through the three designs' coordinates."""

    def __init__(self, sample: Sample, designs: Designs, links: Links) -> None:
        self.sample, self.designs, self.links, self.spans = sample, designs, links, spans_of(designs)
        self.columns = [sample.columns_of(design) for design in designs]

    def splines(self, theta: Array) -> Array:
        return np.array([columns @ theta[span] for columns, span in zip(self.columns, self.spans, strict=True)])

    def parameters(self, theta: Array) -> tuple[Array, Array, Array]:
        """Return the location, the log-scale and the index at the rows."""
        return self.links.parameters(self.splines(theta))

    def loss(self, theta: Array) -> float:
        return float(self.sample.weights @ gev.negative_log_density(self.sample.response, *self.parameters(theta)))

    def residuals(self, theta: Array) -> Array:
        location, log_scale, index = self.parameters(theta)
        return gev.gumbel_residuals((self.sample.response - location) * np.exp(-log_scale), index)

    def slopes(self, theta: Array) -> tuple[Array, Array]:
        """Each row's loss has these first and second derivatives in the three splines."""
        splines, (location_link, index_link) = self.splines(theta), self.links
        location, log_scale, index = self.links.parameters(splines)
        scale, slope = np.exp(log_scale), index_link(splines[2])[1]
        first, second = gev.derivatives((self.sample.response - location) / scale, scale, index)
        second = self.links.matrices(splines, second)
        second[0, 0] += location_link.rate * location_link(splines[0])[1] * first[0]
        second[2, 2] += np.where(slope < 1, index_link.rate * slope * first[2], 0.0)
        return self.links.gradient(splines, first), second

    def row_information(self, theta: Array) -> Array:
        _, log_scale, index = self.links.parameters(splines := self.splines(theta))
        return self.links.matrices(splines, gev.fisher_information(np.exp(log_scale), index))

    def information(self, theta: Array) -> Array:
        return self.matrix(self.row_information(theta))

    def matrix(self, entries: Array) -> Array:
        """From each row's 3 by 3 matrix to the whole one in theta."""
        whole = np.empty((self.spans[-1].stop,) * 2)
        for j, k in zip(*np.triu_indices(3), strict=True):
            block = self.columns[j].gram(self.sample.weights * entries[j, k], self.columns[k])
            whole[self.spans[j], self.spans[k]], whole[self.spans[k], self.spans[j]] = block, block.T
        return whole

    def derivatives(self, theta: Array, precision: Array) -> tuple[Array, Array]:
        """The penalised loss's gradient and Hessian, which need not be positive definite."""
        first, second = self.slopes(theta)
        sums = [
            columns.weighted_sum(self.sample.weights * row) for columns, row in zip(self.columns, first, strict=True)
        ]
        return np.concatenate(sums) + precision * theta, self.matrix(second) + np.diag(precision)

    def definite(self, hessian: Array, theta: Array, precision: Array) -> Array:
        """Far from a maximum, lean on Fisher's information."""
        damping = 0.1
        while linalg.lapack.dpotrf(hessian)[1] and damping < 1e12:
            hessian = hessian + damping * (self.information(theta) + np.diag(precision + 1e-9))
            damping *= 4
        return hessian

    def objective(self, theta: Array, precision: Array) -> float:
        return self.loss(theta) + float(precision @ theta**2) / 2

    def maximise(self, theta: Array, precision: Array, tolerance: float = 1e-10) -> tuple[Array, bool]:
        """From a start that has the location's shapes. Also whether it converged."""
        # Where a location that multiplies is all but zero, rounding error can leave a row outside a start's support.
        if not np.isfinite(self.loss(theta)):
            return theta, False
        shapes = self.designs[0].shape_constraints
        shapes = np.pad(shapes, [(0, 0), (0, len(theta) - shapes.shape[1])])

        def derivatives(theta: Array) -> tuple[Array, Array]:
            gradient, hessian = self.derivatives(theta, precision)
            hessian = self.definite(hessian, theta, precision)
            if len(shapes):
                # Less the shapes' multipliers, which a non-negative least squares gives, the step keeps to them.
                factor = linalg.cholesky(hessian, lower=True)
                system = linalg.solve_triangular(factor, np.column_stack([shapes.T, gradient]), lower=True)
                multipliers = optimize.nnls(system[:, :-1], system[:, -1] - theta @ factor, maxiter=50 * len(shapes))[0]
                gradient = gradient - multipliers @ shapes
            return gradient, hessian

        return minimise(lambda theta: self.objective(theta, precision), derivatives, theta, tolerance, 150)

    def start(self, index: float, location: Array | None = None) -> Array:
        """Return a start with this index, a constant scale and the location's theta. Every row is in its support."""
        theta, link = np.zeros(self.spans[-1].stop), self.links.location
        theta[self.spans[0]] = 0.0 if location is None else location
        residuals = link.residuals(self.sample.response, self.columns[0] @ theta[self.spans[0]])
        low, middle, high = np.quantile(residuals, [0.1, np.exp(-1), 0.8])
        middle *= link.rate == 0  # a shift of a location that multiplies would change the residuals' scale too
        scale = max(
            (high - low) / 2.3, 1.3 * np.max(-index * (residuals - middle)), (middle - residuals.min()) / 3, 1e-3
        )
        theta[[span.start for span in self.spans]] += middle, np.log(scale), index - self.links.tail_index.centre
        return theta
