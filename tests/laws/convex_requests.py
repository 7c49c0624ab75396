"""Random convex requests, which can be written in any units. Nothing here uses the package.

A request is drawn from a seed and written for a `Curve`. The same seed gives the same request for a curve in other
units, so a test can write it once for a refit and once for a plain cvxpy problem. Every constraint is built round a
witness, a curve that meets it, so the constraints of any number of requests can all be met together.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import cvxpy as cp
import numpy as np


@dataclass
class Curve:
    """The `values` of a curve at some rising rows, which are zero + unit * (positive numbers of order one).

    `witness` has those numbers for a curve that must stay feasible. `made` collects each variable of the request with
    the zero and the unit that it has. If `given` holds their values in plain units, they are used in their place.
    """

    values: Any
    witness: np.ndarray
    zero: float = 0.0
    unit: float = 1.0
    given: list | None = None
    made: list = field(default_factory=list)

    @property
    def height(self):
        return self.values - self.zero

    @property
    def known(self):
        """The witness in this curve's units."""
        return self.zero + self.unit * self.witness

    def at_witness(self, measure, seed):
        return measure(replace(self, values=cp.Constant(self.known)), np.random.default_rng(seed))[0].value

    def variable(self, shape=(), zero=0.0, unit=1.0, **attributes):
        variable = cp.Variable(shape, **attributes) if self.given is None else cp.Constant(self.given.pop(0))
        self.made.append((variable, zero, unit))
        return variable


def _near(c, rng):
    """Return the curve less another curve that is close to the witness."""
    return c.values - (c.known + c.unit * rng.normal(0, 0.3, len(c.witness)))


def _correlation(c):
    places = np.arange(len(c.witness))
    return np.exp(-np.abs(places[:, None] - places) / 3)


def _square(c):
    first, second, third = (c.height[j] for j in (0, len(c.witness) // 2, -1))
    return cp.bmat([[first, (second - third) / 9], [(second - third) / 9, third]])


def _power(c, rng):
    power = rng.choice([1.5, 2, 3, 4, -1, -2])
    return cp.sum(cp.power(c.height, power)), power


# Each gives a convex scalar, and the power of the unit by which its differences scale.
MEASURES = {
    "mean": lambda c, r: (cp.sum(c.values) / len(c.witness), 1),
    "max": lambda c, r: (cp.max(c.values), 1),
    "min": lambda c, r: (-cp.min(c.values), 1),
    "range": lambda c, r: (cp.max(c.values) - cp.min(c.values), 1),
    "sum_largest": lambda c, r: (cp.sum_largest(c.values, r.choice([1, 3, len(c.witness) - 1]).item()), 1),
    "sum_smallest": lambda c, r: (-cp.sum_smallest(c.values, 2), 1),
    "dotsort": lambda c, r: (cp.dotsort(c.height, np.array([3.0, 2.0, 1.0])), 1),
    "maximum": lambda c, r: (cp.sum(cp.maximum(c.values, np.median(c.known) - 0.1 * c.unit)), 1),
    "pos": lambda c, r: (cp.sum(cp.pos(_near(c, r) + 0.3 * c.unit)), 1),
    "norm": lambda c, r: (cp.norm(_near(c, r), [1, 2, 3, "inf"][r.integers(4)]), 1),
    "abs": lambda c, r: (cp.sum(cp.abs(cp.diff(_near(c, r), 2))), 1),
    "tv": lambda c, r: (cp.tv(c.values), 1),
    "cumsum": lambda c, r: (cp.max(cp.cumsum(_near(c, r))), 1),
    "cummax": lambda c, r: (cp.sum(cp.cummax(c.values) - c.values) + cp.max(c.values), 1),
    "sum_squares": lambda c, r: (cp.sum_squares(_near(c, r)), 2),
    "square of a norm": lambda c, r: (cp.square(cp.norm1(_near(c, r))), 2),
    "quad_form": lambda c, r: (cp.quad_form(_near(c, r), _correlation(c) / c.unit), 1),
    "matrix_frac": lambda c, r: (cp.matrix_frac(_near(c, r)[:4], _correlation(c)[:4, :4] * c.unit**2), 0),
    # Without pos, cvxpy 1.6 fails on this in a quadratic objective.
    "quad_over_lin": lambda c, r: (cp.pos(cp.quad_over_lin(_near(c, r), c.height[0])), 1),
    "huber": lambda c, r: (cp.sum(cp.huber(_near(c, r), 0.3 * c.unit)), 2),
    "power": _power,
    "sqrt": lambda c, r: (-cp.sum(cp.sqrt(c.height)), 0.5),
    "geo_mean": lambda c, r: (-cp.geo_mean(c.height[:5]), 1),
    "harmonic_mean": lambda c, r: (-cp.harmonic_mean(c.height), 1),
    "log": lambda c, r: (-cp.sum(cp.log(c.height)), 0),
    "entr": lambda c, r: (-cp.sum(cp.entr(c.height) + np.log(c.unit) * c.height), 1),
    "kl_div": lambda c, r: (cp.sum(cp.kl_div(c.height, c.unit * c.witness * r.uniform(0.8, 1.2, len(c.witness)))), 1),
    "exp": lambda c, r: (cp.sum(cp.exp(c.height / (3 * c.unit))), 0),
    "log_sum_exp": lambda c, r: (cp.log_sum_exp(c.values / c.unit), 0),
    "logistic": lambda c, r: (cp.sum(cp.logistic(_near(c, r) / c.unit)), 0),
    "lambda_max": lambda c, r: (cp.lambda_max(_square(c)), 1),
    "log_det": lambda c, r: (-cp.log_det(_square(c)), 0),
    "nuclear norm": lambda c, r: (cp.normNuc(cp.reshape(_near(c, r)[:4], (2, 2), order="F")), 1),
}


def _bounded(measure):
    def request(c, rng):
        seed, factor = rng.integers(2**32), _any_factor(c, rng)
        (value, power), bound = measure(c, np.random.default_rng(seed)), c.at_witness(measure, seed)
        return [factor * value <= factor * (bound + 0.01 * c.unit**power)], 0

    return request


def _penalised(measure):
    def request(c, rng):
        seed, weight = rng.integers(2**32), 10 ** rng.uniform(-2, 0)
        (value, power), usual = measure(c, np.random.default_rng(seed)), c.at_witness(measure, seed)
        # The floor keeps the curve inside every atom's domain.
        return [c.height >= 0.2 * c.unit], weight * c.unit ** (1 - power) * (value - usual)

    return request


def _any_factor(c, rng):
    """Return a number to multiply both sides of a constraint by. The plain problem is written without one."""
    factor = 10 ** rng.uniform(-14, 14)
    return 1.0 if c.unit == 1 else factor


def _cap(c, rng):
    factor = _any_factor(c, rng)
    return [factor * c.values <= factor * c.known], 0


def _repeated_equalities(c, rng):
    rows = rng.integers(len(c.witness), size=rng.integers(1, 2 * len(c.witness)))
    rule = c.values[rows] == c.known[rows]
    return [rule, rule, cp.sum(c.values[rows]) == c.known[rows].sum()], 0


def _shifted_witness(c, rng):
    level, first = c.variable((), c.zero, c.unit), rng.integers(len(c.witness) - 1)
    return [c.values[first:] - c.unit * c.witness[first:] == level], 0


def _cone_classes(c, rng):
    gap, far = c.values - c.known, 1e6 * c.unit if c.unit == 1 else 1e20 * c.unit
    return [cp.Zero(gap[1]), cp.NonNeg(gap[::2] + 0.1 * c.unit), cp.SOC(cp.Constant(c.unit), gap), gap <= far], 0


def _exponential_and_power_cones(c, rng):
    (x, y), (a, b) = (c.height[0], c.height[-1]), c.unit * c.witness[[0, -1]]
    return [
        cp.ExpCone(x, cp.Constant(a), y * (1.01 * np.e * a / b)),
        cp.PowCone3D(x, y / c.unit, 0.99 * a**0.3 * (b / c.unit) ** 0.7, 0.3),
    ], 0


def _with_parameters(c, rng):
    cap, weight = cp.Parameter(value=c.known.max()), cp.Parameter(nonneg=True, value=0.5)
    return [c.values <= cap, cp.Constant(c.unit) <= 2 * c.unit], weight * cp.norm(_near(c, rng))


def _priced_cap(c, rng):
    unit = _any_factor(c, rng) * c.unit
    top = c.variable((), c.zero * unit / c.unit, unit)
    return [c.values <= top * (c.unit / unit), c.height >= 0], rng.uniform(1, 9) * (top * (c.unit / unit) - c.zero)


def _slack(c, rng):
    slack = c.variable(len(c.witness), 0.0, c.unit, nonneg=True)
    return [c.values <= c.known - 0.5 * c.unit + slack], cp.sum_squares(slack) / c.unit + cp.sum(slack)


def _bounded_variable(c, rng):
    shift = c.variable((), 0.0, c.unit, bounds=[-0.2 * c.unit, 0.1 * c.unit])
    return [cp.abs(c.values - c.known - shift) <= 0.3 * c.unit], 0


def _epigraph(c, rng):
    square = c.variable((), 0.0, c.unit**2)
    return [cp.sum_squares(_near(c, rng)) <= square], square / c.unit


def _line_above(c, rng):
    places, line = np.linspace(0, 1, len(c.witness)), c.variable(2, np.array([c.zero, 0.0]), c.unit)
    return [c.values <= line[0] + line[1] * places, c.height >= 0], 5 * (line[0] - c.zero + line[1] / 2)


def _faintly_linked_cap(c, rng):
    """The last constraint follows from the others, but it suggests a far smaller size for the variable."""
    top, factor = c.variable((), 0.0, c.unit), min(_any_factor(c, rng), 0.5)
    return [c.height <= top, c.height >= 0, top >= factor * c.height[0]], 5 * top


def _variable_in_many_units(c, rng):
    factors = np.array([_any_factor(c, rng) for _ in c.witness]) ** 0.5
    caps = c.variable(len(factors), 0.0, c.unit * factors)
    return [c.height <= cp.multiply(1 / factors, caps), caps <= c.unit * factors * c.witness], 0


def _variable_inside_atoms(c, rng):
    caps = c.variable(3, 0.0, c.unit)
    return [c.height <= cp.min(caps), cp.norm(caps) <= np.sqrt(3) * c.unit * c.witness.max()], 0


def _semidefinite_variable(c, rng):
    square, ends = c.variable((2, 2), 0.0, c.unit, PSD=True), [0, -1]
    return [cp.diag(square) == c.height[ends], square[0, 1] == 0.98 * c.unit * np.sqrt(c.witness[ends].prod())], 0


def _schur_complement(c, rng):
    square, gap = c.variable((), 0.0, c.unit**2), _near(c, rng)[2]
    return [cp.bmat([[square, gap], [gap, 1]]) >> 0], 3 * square / c.unit


# Each gives constraints, and a penalty in the curve's unit.
REQUESTS = {
    "cap": _cap,
    "floor": lambda c, r: ([c.values[::3] >= c.known[::3]], 0),
    "slopes": lambda c, r: ([cp.diff(c.values) <= c.unit * np.diff(c.witness).max()], 0),
    "same bends": lambda c, r: ([cp.diff(c.values, 2) == c.unit * np.diff(c.witness, 2)], 0),
    "cap and floor that touch": lambda c, r: ([c.values[:3] <= c.known[:3], c.values[:3] >= c.known[:3]], 0),
    "squares": lambda c, r: ([cp.square(c.values - c.known) <= (0.2 * c.unit) ** 2], 0),
    "repeated equalities": _repeated_equalities,
    "shifted witness": _shifted_witness,
    "cone classes": _cone_classes,
    "exponential and power cones": _exponential_and_power_cones,
    "parameters": _with_parameters,
    "priced cap": _priced_cap,
    "slack": _slack,
    "bounded variable": _bounded_variable,
    "epigraph": _epigraph,
    "line above": _line_above,
    "faintly linked cap": _faintly_linked_cap,
    "variable in many units": _variable_in_many_units,
    "variable inside atoms": _variable_inside_atoms,
    "semidefinite variable": _semidefinite_variable,
    "Schur complement": _schur_complement,
}
_SPECIAL = list(REQUESTS)
KINDS = [*_SPECIAL, *MEASURES]
REQUESTS |= {f"bounded {name}": _bounded(measure) for name, measure in MEASURES.items()}
REQUESTS |= {f"penalised {name}": _penalised(measure) for name, measure in MEASURES.items()}


def draw_names(rng, seed):
    """Return the names of one to three requests. The first goes through the `KINDS` as the seed rises."""
    first = KINDS[seed % len(KINDS)]
    if first in MEASURES:
        first = f"{rng.choice(['bounded', 'penalised'])} {first}"
    return [first, *(str(rng.choice([*REQUESTS, *2 * _SPECIAL])) for _ in range(rng.integers(3)))]


def write(name, curve, seed):
    """Return the constraints and the penalty of the request of this name."""
    return REQUESTS[name](curve, np.random.default_rng(seed))
