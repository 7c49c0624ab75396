"""A quantile curve with the lambdas that a rule chooses: marginal likelihood, GACV or cross-validation."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from xqcvx._types import Array
from xqcvx.data.arrays import distinct_rows
from xqcvx.data.sample import Sample
from xqcvx.smoothing.evidence import fit_by_evidence
from xqcvx.smoothing.quantile_curve import QuantileCurve, solve_curve
from xqcvx.smoothing.search import fit_by_search, folds, gacv, held_out_loss
from xqcvx.smoothing.tuning import Method

_FAINT_LAM = 1e-6


@dataclass(frozen=True)
class Rule:
    """`name` is "auto", "gacv" or "cv". `lams` is NaN for each penalty that the rule must choose."""

    name: str
    lams: Array
    n_folds: int
    method: Method


def fit_curve(sample: Sample, level: float, rule: Rule, n_jobs: int | None = None) -> QuantileCurve:
    design, method = sample.design, rule.method
    penalised = design.penalties.any(axis=1)
    undecided, lams = np.isnan(rule.lams) & penalised, np.nan_to_num(rule.lams)
    for j in np.flatnonzero(undecided).tolist():
        if _too_few_values(sample, int(design.penalty_owner[j])):
            # Every lambda gives the same polynomial. A faint one leaves the band wide between the values.
            undecided[j], lams[j] = False, 1.0 if design.is_l1[j] else _FAINT_LAM
    free = np.flatnonzero(undecided)
    if len(free) == 0:
        return solve_curve(sample, level, lams, method.solver)
    if sample.is_dominated:
        ordinary, unit = sample.undominated()
        choice = fit_curve(ordinary, level, replace(rule, lams=rule.lams / unit), n_jobs)
        paths = (replace(path, lams=path.lams * unit) for path in choice.paths)
        return solve_curve(sample, level, choice.lams * unit, method.solver).chosen_by(choice.criterion, paths)
    if rule.name == "auto" and not design.is_l1.any():
        return fit_by_evidence(sample, level, lams, free, method)
    if rule.name == "gacv":
        return fit_by_search(sample, level, lams, free, method, "GACV", partial(gacv, sample, level, method.solver))
    held_out = partial(held_out_loss, sample, level, method.solver, folds(sample, rule.n_folds), n_jobs)
    return fit_by_search(sample, level, lams, free, method, "cross-validation", held_out)


def _too_few_values(sample: Sample, block: int) -> bool:
    """Whether the block's unpenalised polynomial can already take any value at each distinct x."""
    design = sample.design
    free = 1 + int(np.sum((design.owner == block) & (design.roughness == 0)))
    points = sample.points[:, design.margins_of(block)]
    return all(len(distinct_rows(part)[0]) <= free for part in (points[:1000], points))
