"""Read the cached replications back, and score each method."""

from functools import cached_property

import numpy as np

from paper_replication.design import EXTREME, LEVELS, Array, Result, truth
from paper_replication.plan import Plan
from paper_replication.runner import Cache
from paper_replication.scores import filled, ise

# For each method: the part that computes it and, if it extrapolates, the method that fills its undefined values.
METHODS: dict[str, tuple[str, str | None]] = {
    "PSE-I": ("pse-i", None),
    **dict.fromkeys(("FNS-I", "KSE-I"), ("competitors", None)),
    **dict.fromkeys(("PSE-E", "PSE-Ep", "PSE-E centred", "PSE-Ep centred"), ("pse-e", "PSE-I")),
    **dict.fromkeys(("FNS-E", "FNS-E CV", "FNS-E centred"), ("competitors", "FNS-I")),
    "KSE-E": ("competitors", "KSE-I"),
    "TailSpline": ("tailspline", None),
    "PSE-I IRLS": ("irls-i", None),
    **dict.fromkeys(("PSE-E IRLS", "PSE-Ep IRLS"), ("irls-e", "PSE-I IRLS")),
    "PSE-I auto": ("auto", None),
    **dict.fromkeys(("PSE-E auto", "PSE-Ep auto"), ("auto", "PSE-I auto")),
    **dict.fromkeys(("PSE-E exhaustive", "PSE-Ep exhaustive"), ("exhaustive", "PSE-I")),
}
ORACLES = ("FNS-I oracle", "KSE-I oracle", "FNS-E oracle", "KSE-E oracle")
BEST_FNS_E = "FNS-E best"  # case by case, the better of its two rules for the bandwidth


class Results:
    def __init__(self, plan: Plan, cache: Cache) -> None:
        self.plan, self.cache = plan, cache

    @cached_property
    def _draws(self) -> dict[str, dict[tuple, Result]]:
        stacked = {}
        for part, tasks in self.plan.items():
            cells: dict[tuple, list[Result]] = {}
            for task in tasks:
                cell = task.labels if part == "moments" else task.labels[:-1]
                cells.setdefault(cell, []).append(self.cache.load(part, task.labels))
            stacked[part] = {
                cell: {name: np.array([draw[name] for draw in draws]) for name in draws[0]}
                for cell, draws in cells.items()
            }
        return stacked

    def cells(self, part: str) -> dict[tuple, Result]:
        """For each cell, such as (model, n), the part's arrays with the replications on the first axis."""
        return self._draws.get(part, {})

    def beijing(self) -> dict[int, Result]:
        return {year: {name: v[0] for name, v in draws.items()} for (year,), draws in self.cells("beijing").items()}

    def has(self, method: str, model: str, n: int) -> bool:
        return method in ORACLES or (model, n) in self.cells(METHODS[method][0])

    def curves(self, method: str, model: str, n: int) -> Array:
        """Replications by the method's levels by GRID; NaN where it is undefined."""
        return self.cells(METHODS[method][0])[model, n][method]

    def errors(self, method: str, model: str, n: int) -> Array:
        """Integrated squared errors, replications by LEVELS; NaN at the levels that the method is not for."""
        if method == BEST_FNS_E:
            joint, by_cv = (self.errors(name, model, n) for name in ("FNS-E", "FNS-E CV"))
            return np.where(joint.mean(axis=0) <= by_cv.mean(axis=0), joint, by_cv)
        if method in ORACLES:
            grid = self.cells("competitors")[model, n][method.replace("oracle", "grid")]
            return on_all_levels(grid[:, grid.mean(axis=0).argmin(axis=0), np.arange(grid.shape[2])])
        curves, direct = self.curves(method, model, n), METHODS[method][1]
        if direct is None:
            return ise(curves, truth(model))
        complete = filled(curves, self.curves(direct, model, n)[: len(curves), EXTREME])
        return on_all_levels(ise(complete, truth(model)[EXTREME]))

    def errors_where_all_defined(self, method: str, model: str, n: int) -> Array:
        """As `errors`, but over the points where none of the paper's four extrapolations needs filling."""
        four = [self.curves(name, model, n) for name in ("PSE-E", "PSE-Ep", "FNS-E", "KSE-E")]
        squares = (self.curves(method, model, n)[:, -EXTREME.sum() :] - truth(model)[EXTREME]) ** 2
        return on_all_levels(np.mean(squares, axis=-1, where=~np.isnan(four).any(axis=0)))


def on_all_levels(values: Array) -> Array:
    """Pad a last axis that covers only the extreme levels."""
    padding = np.full((*values.shape[:-1], len(LEVELS) - values.shape[-1]), np.nan)
    return np.concatenate([padding, values], axis=-1)
