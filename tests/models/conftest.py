from dataclasses import replace

import numpy as np
import pytest


@pytest.fixture(scope="session")
def moved():
    """(curves, steps by name) -> TailSpline's curves with those steps added to their thetas.

    A scale is stated relative to its threshold's mean height. The errors treat that mean as a fixed unit, so it stays.
    """

    def move(curves, steps):
        def one(name):
            curve = curves.by_name[name]
            return replace(curve, theta=curve.theta + steps.get(name, 0.0))

        thresholds = []
        for j, old in enumerate(curves.thresholds):
            pareto = old.pareto and replace(old.pareto, scale=one(f"scale {j}"), index=one(f"index {j}"))
            thresholds.append(replace(old, curve=one(f"threshold {j}"), pareto=pareto))
            vars(thresholds[-1])["relative_height"] = old.relative_height
        return replace(curves, median=one("median"), spread=one("spread"), thresholds=tuple(thresholds))

    return move


@pytest.fixture(scope="session")
def split_by_curve():
    """(curves, rows for all their thetas end to end) -> those rows by name."""

    def split(curves, stacked):
        ends = np.cumsum([len(curve.theta) for curve in curves.by_name.values()])
        return dict(zip(curves.by_name, np.split(stacked, ends[:-1]), strict=True))

    return split
