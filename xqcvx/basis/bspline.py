"""B-splines on [0, 1], and their exact derivative penalties for any spacing of the knots."""

from dataclasses import dataclass
from math import comb

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline

from xqcvx._types import Array
from xqcvx.basis.rows import SparseRows


@dataclass(frozen=True)
class SplineBasis:
    """The K + p B-splines of degree p on the breakpoints 0 = kappa_0 < ... < kappa_K = 1.

    A periodic basis has K functions: the last p wrap round onto the first p.
    """

    breakpoints: Array
    degree: int
    periodic: bool = False

    @property
    def knots(self) -> Array:
        p, n_segments = self.degree, len(self.breakpoints) - 1
        if self.periodic:
            turns, position = np.divmod(np.arange(-p, n_segments + p + 1), n_segments)
            return self.breakpoints[position] + turns
        return np.concatenate([np.zeros(p), self.breakpoints, np.ones(p)])

    @property
    def size(self) -> int:
        return len(self.breakpoints) - 1 + (0 if self.periodic else self.degree)

    def rows(self, x: Array) -> SparseRows:
        """B(x), continued linearly outside [0, 1] unless periodic."""
        inside = np.mod(x, 1.0) if self.periodic else np.clip(x, 0.0, 1.0)
        # The points are in range already; extrapolate=True only skips scipy's slow check of that.
        matrix = BSpline.design_matrix(inside, self.knots, self.degree, extrapolate=True)
        width = self.degree + 1
        columns, values = matrix.indices.reshape(-1, width), matrix.data.reshape(-1, width)
        if self.periodic:
            return SparseRows(columns % self.size, values, self.size)
        if self.degree > 0:
            widths = np.diff(self.breakpoints)
            slope = self.degree * np.array([-1.0, 1.0])
            values[x < 0, :2] += np.outer(x[x < 0], slope / widths[0])
            values[x > 1, -2:] += np.outer(x[x > 1] - 1, slope / widths[-1])
        return SparseRows(columns, values, self.size)

    def difference_matrix(self, order: int) -> sparse.csr_array:
        """D_m: the coefficients of the m-th derivative, or for m = p + 1 the jumps of the p-th."""
        p, knots = self.degree, self.knots
        matrix = self._unwrap()
        for step in range(1, min(order, p) + 1):
            spans = knots[p + 1 : len(knots) - step] - knots[step : len(knots) - p - 1]
            matrix = (matrix[1:] - matrix[:-1]) * ((p + 1 - step) / spans)[:, None]
        if order > p:
            matrix = np.diff(np.vstack([matrix, matrix[:1]]) if self.periodic else matrix, axis=0)
        return sparse.csr_array(matrix)

    def derivative_gram(self, order: int) -> sparse.csr_array:
        """R: the Gram matrix of the basis of degree p - m, so that b'D'RDb is the integral."""
        basis, weights = self._quadrature(order)
        return sparse.csr_array(basis.T @ sparse.diags_array(weights) @ basis)

    def gram(self) -> Array:
        """The integrals of the products of the functions."""
        return self._unwrap().T @ self.derivative_gram(0).toarray() @ self._unwrap()

    def l2_root(self, order: int) -> Array:
        """L with |Lb|^2 the integral of the squared m-th derivative."""
        factor = np.linalg.cholesky(self.derivative_gram(order).toarray())
        return factor.T @ self.difference_matrix(order).toarray()

    def l1_rows(self, order: int) -> Array:
        """A with |Ab|_1 the l1 penalty: D_m, each row weighted by the integral of its B-spline."""
        differences = self.difference_matrix(order).toarray()
        if order > self.degree:
            return differences
        basis, weights = self._quadrature(order)
        return differences * (basis.T @ weights)[:, None]

    def polynomials(self, order: int) -> Array:
        """The coefficients of 1, x, ..., x^(m-1), which the penalty leaves free (Marsden's identity)."""
        p = self.degree
        if self.periodic or order == 1:
            return np.ones((self.size, 1))
        windows = np.lib.stride_tricks.sliding_window_view(self.knots[1:-1] - 0.5, p)
        symmetric = np.zeros((self.size, order))
        symmetric[:, 0] = 1.0
        for knot in windows.T:
            symmetric[:, 1:] += knot[:, None] * symmetric[:, :-1]
        return symmetric / [comb(p, power) for power in range(order)]

    def lower_bounds(self, pieces: int = 4) -> Array:
        """M such that min(Mb) bounds the spline from below: its coefficients on finer knots."""
        spline = BSpline(self.knots, self._unwrap(), self.degree)
        if self.degree > 1:
            steps = np.outer(np.diff(self.breakpoints), np.arange(1, pieces) / pieces)
            for knot in (self.breakpoints[:-1, None] + steps).ravel():
                spline = spline.insert_knot(knot)
        return spline.c[: len(spline.t) - self.degree - 1]

    def _unwrap(self) -> Array:
        return np.eye(self.size)[np.arange(len(self.breakpoints) - 1 + self.degree) % self.size]

    def _quadrature(self, order: int) -> tuple[sparse.csr_array, Array]:
        """The basis of the m-th derivative at Gauss nodes that integrate its products exactly."""
        degree, knots = self.degree - order, self.knots
        nodes, weights = np.polynomial.legendre.leggauss(degree + 1)
        halves = np.diff(self.breakpoints)[:, None] / 2
        points = (self.breakpoints[:-1, None] + halves * (nodes + 1)).ravel()
        basis = BSpline.design_matrix(points, knots[order : len(knots) - order], degree)
        return basis, (halves * weights).ravel()
