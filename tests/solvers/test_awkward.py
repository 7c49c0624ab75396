"""Small, awkward problems must all be certified. `python tests/solvers/test_awkward.py 2000` sweeps further."""

import sys
import warnings

import numpy as np

from xqcvx import QuantileSpline, cyclic, factor, linear, smooth
from xqcvx.exceptions import SolverError, XqcvxWarning

SHAPES = ["increasing", "decreasing", "convex", "concave"]


def awkward(seed):
    """An estimator and its data: few rows, little or no penalty, and often ties or gaps."""
    rng = np.random.default_rng(seed)

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    n = int(pick(rng.integers(3, 61), rng.integers(24, 45)))
    x = np.r_[0, 1, rng.random(n - 2)]
    x = pick(x, x, x, np.round(20 * x), x + 2 * (x > 0.4), x**3, np.r_[0, 1, rng.choice(x, n - 2)])
    signal = np.sin(6 * x / x.max())
    y = signal + pick(rng.normal(size=n), rng.standard_t(2, n), rng.exponential(size=n))
    y = pick(y, y, y, y, np.round(y), np.maximum(y, 0), signal, 2 * x + 1)
    terms = smooth(0, shape=pick(None, None, pick(*SHAPES)))
    if rng.random() < 0.2:
        terms += pick(smooth(1), smooth(1, shape=pick(*SHAPES)), cyclic(1, 1.0), linear(1) + factor(2))
    model = QuantileSpline(
        pick(0.02, 0.25, 0.5, 0.9, 0.9, 0.99, 0.9999),
        terms=terms,
        n_segments=pick(40, 40, 40, 20, 8),
        knots=pick("uniform", "uniform", "quantile"),
        degree=pick(3, 3, 3, 2, 5),
        penalty=pick("l2", "l2", "l1"),
        lam=pick(0, 0, 0, *10.0 ** rng.uniform(-18, -5, 4), pick("auto", "auto", "gacv", "cv")),
    )
    weights = pick(None, None, rng.exponential(size=n))
    return model, np.column_stack([x, rng.random(n), np.arange(n) % 2]), y, weights


def refused(seeds):
    failures = []
    for seed in seeds:
        model, *data = awkward(seed)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", XqcvxWarning)
            try:
                model.fit(*data)
            except SolverError:
                failures.append(seed)
    return failures


def test_awkward_problems_are_certified():
    assert refused(range(120)) == []


if __name__ == "__main__":
    print("Refused:", refused(range(int(sys.argv[1]))))
