"""Shared fixtures: simulated data, and oracles that share no code with the package."""

import gc
import os
import warnings
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.interpolate import BSpline
from scipy.optimize import linprog


def pytest_collection_finish():
    # The libraries and the tests live to the end, and searching them for garbage again and again takes time.
    gc.freeze()


def _spline(breakpoints, degree):
    """Every clamped B-spline at once: called at x, it gives the design matrix."""
    knots = np.concatenate([[breakpoints[0]] * degree, breakpoints, [breakpoints[-1]] * degree])
    return BSpline(knots, np.eye(len(knots) - degree - 1), degree)


def _gauss(breakpoints, count=8):
    nodes, weights = np.polynomial.legendre.leggauss(count)
    halves = np.diff(breakpoints)[:, None] / 2
    return (np.asarray(breakpoints)[:-1, None] + halves * (nodes + 1)).ravel(), (halves * weights).ravel()


def _l2_root(breakpoints, degree, order):
    nodes, weights = _gauss(breakpoints)
    return np.sqrt(weights)[:, None] * _spline(breakpoints, degree)(nodes, nu=order)


def _l1_rows(breakpoints, degree, order):
    spline = _spline(breakpoints, degree)
    if order > degree:
        return np.diff(spline((breakpoints[1:] + breakpoints[:-1]) / 2, nu=degree), axis=0)
    derivative = spline.derivative(order)
    t, k = derivative.t, derivative.k
    return derivative.c[: len(t) - k - 1] * ((t[k + 1 :] - t[: -k - 1]) / (k + 1))[:, None]


def _check_loss(residuals, level, weights=1.0):
    return float(np.sum(weights * np.maximum(level * residuals, (level - 1) * residuals)))


def _linear_minimum(design, y, level, weights=None, lasso=None, nonnegative=None):
    """By HiGHS, the least check loss + |lasso b|_1 subject to nonnegative @ b >= 0. Levels may vary by row."""
    size, weights = design.shape[1], np.ones(len(y)) if weights is None else weights
    lasso = np.zeros((0, size)) if lasso is None else lasso
    ones, identity = np.ones(len(lasso)), sparse.eye_array(len(y) + len(lasso))
    result = linprog(
        np.concatenate([np.zeros(size), weights * level, ones, weights * (1 - level), ones]),
        A_eq=sparse.hstack([sparse.csr_array(np.vstack([design, lasso])), identity, -identity]),
        b_eq=np.concatenate([y, 0 * ones]),
        A_ub=None if nonnegative is None else np.pad(-nonnegative, [(0, 0), (0, 2 * identity.shape[0])]),
        b_ub=None if nonnegative is None else np.zeros(len(nonnegative)),
        bounds=[(None, None)] * size + [(0, None)] * (2 * identity.shape[0]),
    )
    assert result.status == 0, result.message
    return result.fun


def _quadratic_minimum(design, y, level, root, weights=None):
    """By OSQP, the least check loss + |root b|^2, and its b."""
    import osqp

    (n, size), weights = design.shape, np.ones(len(y)) if weights is None else weights
    identity, design = sparse.eye_array(n), sparse.csr_array(design)
    # The loss of each row is at least each of its two linear pieces.
    pieces = sparse.block_array([[level * design, identity], [(level - 1) * design, identity]])
    solver = osqp.OSQP()
    solver.setup(
        sparse.csc_matrix(sparse.block_diag([2 * root.T @ root, sparse.csr_array((n, n))])),
        np.concatenate([np.zeros(size), weights]),
        sparse.csc_matrix(pieces),
        np.concatenate([level * y, (level - 1) * y]),
        np.full(2 * n, np.inf),
        eps_abs=1e-10,
        eps_rel=1e-10,
        max_iter=400_000,
        polishing=True,
        verbose=False,
    )
    b = solver.solve(raise_error=True).x[:size]
    return _check_loss(y - design @ b, level, weights) + float(np.sum((root @ b) ** 2)), b


@pytest.fixture(scope="session")
def oracle():
    return SimpleNamespace(
        spline=_spline,
        gauss=_gauss,
        l2_root=_l2_root,
        l1_rows=_l1_rows,
        check_loss=_check_loss,
        linear_minimum=_linear_minimum,
        quadratic_minimum=_quadratic_minimum,
    )


@pytest.fixture(scope="session")
def heavy_data():
    """(n, seed) -> x on [2, 7], and a positive y with a Pareto tail of index 0.3."""

    def draw(n, seed=0):
        rng = np.random.default_rng(seed)
        x = rng.uniform(2, 7, n)
        return x, (3 + np.sin(1.5 * x)) * rng.random(n) ** -0.3

    return draw


@pytest.fixture
def quiet():
    """Ignore the package's own warnings, in tests that are about something else."""
    from xqcvx.exceptions import XqcvxWarning

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", XqcvxWarning)
        yield


@pytest.fixture(scope="session")
def real_data():
    """file name -> that real data set, or a skip where it is absent."""

    def read(name):
        folder = Path(os.environ.get("XQCVX_DATA") or Path(__file__).parents[2] / "shared" / "data")
        if not (folder / name).exists():
            pytest.skip(f"{name} is not shipped; set XQCVX_DATA to the folder that holds it")
        return pd.read_csv(folder / name)

    return read


@pytest.fixture
def small_figures(monkeypatch):
    """Laying figures out and drawing them is most of a command's time, and tests/plots/ covers it."""
    from matplotlib.figure import Figure

    save = Figure.savefig

    def quickly(figure, buffer, **options):
        figure.set_layout_engine("none")
        save(figure, buffer, format="png", dpi=20)

    monkeypatch.setattr(Figure, "savefig", quickly)
