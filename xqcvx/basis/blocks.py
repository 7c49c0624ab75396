"""A term laid out on the data: its columns of the design, and its penalty in diagonal form."""

from dataclasses import dataclass

import numpy as np

from xqcvx._types import Array
from xqcvx.basis.bspline import SplineBasis
from xqcvx.basis.rows import SparseRows
from xqcvx.basis.terms import PERIOD_DAYS, Term

# Knots closer than this share of the range are merged: the penalty between them would overflow.
_KNOT_RESOLUTION = 1e-7
_LONG_GAP = 0.15  # of a cycle
MIN_LEVEL_ROWS = 5


@dataclass(frozen=True)
class Block:
    """The functions of one term. In every kind of term they sum to one.

    `origin` and `span` map the covariate onto [0, 1]. A factor has `levels` in place of a basis.
    """

    term: Term
    label: str
    origin: float
    span: float
    basis: SplineBasis | None = None
    levels: Array | None = None

    @property
    def size(self) -> int:
        return self.basis.size if self.basis else len(np.asarray(self.levels))

    @property
    def is_spline(self) -> bool:
        return self.term.kind in ("smooth", "cyclic")

    @property
    def is_bounded(self) -> bool:
        """Whether a value can fall outside the range that was fitted."""
        return self.term.kind in ("smooth", "linear")

    @property
    def order(self) -> int:
        return self.term.order or 2

    def to_unit(self, values: Array) -> Array:
        """Position on [0, 1], or the number of the level."""
        if self.levels is not None:
            return np.searchsorted(self.levels, values).astype(float)
        if self.term.kind == "cyclic":
            return np.mod(values, self.span) / self.span
        return (values - self.origin) / self.span

    def from_unit(self, unit: Array) -> Array:
        return self.origin + self.span * unit if self.levels is None else self.levels[unit.astype(int)]

    def rows(self, unit: Array) -> SparseRows:
        if self.basis:
            return self.basis.rows(unit)
        return SparseRows(unit[:, None].astype(np.uint32), np.ones((len(unit), 1)), self.size)

    def unrecorded(self, unit: Array, recorded: Array) -> Array:
        """Which places lie in a long stretch of a cycle that has no data, such as an unrecorded winter."""
        if self.term.kind != "cyclic":
            return np.zeros(len(unit), dtype=bool)
        seen = np.unique(recorded)
        ends = np.concatenate([[seen[-1] - 1], seen, [seen[0] + 1]])
        gaps, before = np.diff(ends), np.clip(np.searchsorted(ends, unit, "right") - 1, 0, len(seen))
        inside = (unit > ends[before] + 1e-9) & (unit < ends[before + 1] - 1e-9)
        return inside & (gaps[before] > max(_LONG_GAP, 3 * float(np.median(gaps))))

    def penalty_rows(self) -> Array:
        """M such that the penalty on the unit interval is |Mb|^2 (l2) or |Mb|_1 (l1)."""
        if not (self.basis and self.is_spline):
            return np.zeros((0, self.size))
        return (self.basis.l1_rows if self.term.penalty == "l1" else self.basis.l2_root)(self.order)

    def shape_rows(self) -> Array:
        """C such that Cb >= 0 gives the term its shape everywhere."""
        if not (self.basis and self.term.shape):
            return np.zeros((0, self.size))
        order = 1 if self.term.shape in ("increasing", "decreasing") else 2
        sign = 1.0 if self.term.shape in ("increasing", "convex") else -1.0
        rows = self.basis.difference_matrix(order).toarray()
        return sign * rows / np.abs(rows).max(axis=1, keepdims=True)

    def directions(self, counts: Array) -> tuple[Array, Array]:
        """Directions in b other than the constant, smoothest first, and the roughness of each.

        The penalty is diagonal in these coordinates and exactly zero on its null space, which
        keeps the problem well conditioned however large lambda is.
        """
        if self.basis is None:
            return _level_contrasts(counts)
        free = self.basis.polynomials(self.order)
        orthonormal = np.linalg.qr(free, mode="complete").Q
        null, rest = orthonormal[:, 1 : free.shape[1]], orthonormal[:, free.shape[1] :]
        singular = np.zeros(0)
        if rest.shape[1]:
            _, singular, rotation = np.linalg.svd(self.penalty_rows() @ rest, full_matrices=False)
            rest = rest @ rotation[::-1].T
        roughness = np.concatenate([np.zeros(null.shape[1]), singular[::-1] ** 2])
        return np.hstack([null, rest]), roughness

    def lam_unit(self, y_scale: float) -> float:
        """The factor that turns a lambda in the user's units into one for standardised data."""
        if self.term.penalty == "l1":
            return self.span ** (1 - self.order)
        return abs(y_scale) * self.span ** (1 - 2 * self.order)


def lay_out(term: Term, label: str, values: Array) -> Block:
    """Place the knots or list the levels of a term whose settings are all filled in."""
    if term.kind == "factor":
        return Block(term, label, 0.0, 1.0, levels=np.unique(values))
    origin, span = float(values.min()), float(np.ptp(values))
    if term.kind == "linear":
        return Block(term, label, origin, span, SplineBasis(np.array([0.0, 1.0]), 1))

    assert term.degree is not None and term.order is not None and term.n_segments is not None
    _check_order(term.degree, term.order, term.penalty, term.shape)
    breakpoints = np.linspace(0.0, 1.0, term.n_segments + 1)
    if term.kind == "cyclic":
        if term.n_segments <= max(term.degree, 1):
            raise ValueError(f"n_segments of {label} must exceed its degree and 1; raise n_segments.")
        period = PERIOD_DAYS[term.period] if isinstance(term.period, str) else term.period
        assert period is not None
        return Block(term, label, 0.0, float(period), SplineBasis(breakpoints, term.degree, periodic=True))
    if isinstance(term.knots, tuple):
        ends = np.array([*term.knots, origin, values.max()])
        origin, span = float(ends.min()), float(np.ptp(ends))
        breakpoints = _distinct((np.array(term.knots) - origin) / span)
    elif term.knots == "quantile" or (
        term.knots == "auto" and crowding((values - origin) / span, term.n_segments) > 0.15
    ):
        breakpoints = _distinct(np.quantile((values - origin) / span, breakpoints))
    return Block(term, label, origin, span, SplineBasis(breakpoints, term.degree))


def crowding(unit: Array, n_segments: int | None) -> float:
    """The share of rows in the fullest of many even segments, if they vary enough there for that to matter."""
    if n_segments is None or n_segments < 20 or len(unit) < 100:
        return 0.0
    segment = np.minimum((unit * n_segments).astype(int), n_segments - 1)
    fullest = unit[segment == np.bincount(segment).argmax()]
    return len(fullest) / len(unit) if len(np.unique(fullest[:: len(fullest) // 1000 + 1])) >= 20 else 0.0


def _check_order(degree: int, order: int, penalty: str | None, shape: str | None) -> None:
    highest = degree + (penalty == "l1")
    if order > highest:
        raise ValueError(
            f"order={order} is too high for degree={degree}: the {penalty} penalty needs order <= {highest}. "
            "Lower order or raise degree."
        )
    if degree == 0 and shape in ("convex", "concave"):
        raise ValueError(f"shape={shape!r} needs a continuous curve; use degree=1 or more.")


def _distinct(positions: Array) -> Array:
    kept = [0.0]
    for position in np.sort(positions):
        if position - kept[-1] > _KNOT_RESOLUTION and 1.0 - position > _KNOT_RESOLUTION:
            kept.append(float(position))
    return np.array([*kept, 1.0])


def _level_contrasts(counts: Array) -> tuple[Array, Array]:
    """Orthonormal contrasts of the levels. One with too few rows takes the average of the others."""
    common = counts >= MIN_LEVEL_ROWS
    contrasts = np.zeros((len(counts), max(int(common.sum()) - 1, 0)))
    if contrasts.size:
        contrasts[common] = np.linalg.qr(np.ones((common.sum(), 1)), mode="complete").Q[:, 1:]
        contrasts[~common] = np.average(contrasts[common], axis=0, weights=counts[common])
    return contrasts, np.zeros(contrasts.shape[1])
