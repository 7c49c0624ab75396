"""The paper's estimators with one thing changed: the algorithm, the rule for lambda, or the penalty."""

import numpy as np

from paper_replication.design import GRID, KNOTS, LEVELS, Array, Result, sample, truth
from paper_replication.methods import extrapolations
from paper_replication.scores import ise
from paper_replication.splines import Ladder, gacv_ladder
from xqcvx import IRLS, QuantileSpline, WeissmanSpline, cross_check

APPENDIX_A = IRLS(standardize=False)  # the printed constants, applied to y as it is
PENALTY_LEVELS = np.array([0.5, 0.9, 0.99])
PENALTY_RULES = ("gacv", "cv")


def irls_direct(model: str, n: int, replication: int) -> Result:
    x, y = sample(model, n, replication)
    fits = [QuantileSpline(level, knots=KNOTS, lam="gacv").fit(x, y) for level in LEVELS]
    checks = [cross_check(fit, APPENDIX_A) for fit in fits]
    measures = ("excess_objective", "max_distance", "share_above", "exact_share_above")
    return {
        "PSE-I IRLS": np.array([fits[0].design_matrix(GRID) @ check.coef for check in checks]),
        **{name: np.array([getattr(check, name) for check in checks]) for name in measures},
    }


def irls_extrapolated(model: str, n: int, replication: int) -> Result:
    x, y = sample(model, n, replication)
    exact, everywhere = gacv_ladder(x, y, GRID), np.concatenate([x, GRID])
    curves = np.column_stack(
        [
            QuantileSpline(level, knots=KNOTS, lam=lam, solver=APPENDIX_A).fit(x, y).predict(everywhere)
            for level, lam in zip(exact.levels, exact.lams, strict=True)
        ]
    )
    return extrapolations(exact._replace(at_rows=curves[:n], at_points=curves[n:]), " IRLS")


def automatic_lambda(model: str, n: int, replication: int) -> Result:
    x, y = sample(model, n, replication)
    direct = [QuantileSpline(level, knots=KNOTS).fit(x, y).predict(GRID) for level in LEVELS]
    return {"PSE-I auto": np.array(direct), **extrapolations(_package_ladder(x, y, "auto"), " auto")}


def exhaustive_gacv(model: str, n: int, replication: int) -> Result:
    """WeissmanSpline(lam="gacv") itself, as a check on the shorter search of `gacv_ladder`."""
    return extrapolations(_package_ladder(*sample(model, n, replication), "gacv"), " exhaustive")


def _package_ladder(x: Array, y: Array, rule: str) -> Ladder:
    fit = WeissmanSpline(0.999, knots=KNOTS, lam=rule).fit(x, y)
    return Ladder(fit.levels_, fit.predict_ladder(x), fit.predict_ladder(GRID), np.full(fit.k_, np.nan))


def penalties(model: str, n: int, replication: int) -> Result:
    """PSE-I's integrated squared error at PENALTY_LEVELS, for each penalty and rule."""
    x, y = sample(model, n, replication)

    def errors(penalty: str, rule: str) -> Array:
        fits = [QuantileSpline(level, knots=KNOTS, penalty=penalty, lam=rule).fit(x, y) for level in PENALTY_LEVELS]
        return ise(np.array([fit.predict(GRID) for fit in fits]), truth(model, PENALTY_LEVELS))

    return {f"{penalty} {rule}": errors(penalty, rule) for penalty in ("l1", "l2") for rule in PENALTY_RULES}
