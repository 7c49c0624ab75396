"""Check an approximate algorithm against the exact minimiser."""

from typing import Any

from xqcvx._progress import working
from xqcvx._runtime import single_threaded
from xqcvx.data.arrays import unmasked
from xqcvx.estimators.base import fitted_model
from xqcvx.estimators.quantile import QuantileSpline
from xqcvx.estimators.weissman import WeissmanSpline
from xqcvx.smoothing.approximation import irls_settings
from xqcvx.solvers.irls import IRLS
from xqcvx.validation.curve import CrossCheck, check_curve
from xqcvx.validation.ladder import LadderCheck, check_ladder

__all__ = ["CrossCheck", "LadderCheck", "cross_check"]


def cross_check(model: QuantileSpline | WeissmanSpline, approximation: str | IRLS | Any = None) -> CrossCheck:
    """Compare an approximation with the exact minimiser of a fitted model's problem.

    Parameters
    ----------
    model : QuantileSpline or WeissmanSpline
        The fitted model, which sets the data, the levels and lambda.
    approximation : {"irls", "nychka"}, IRLS or array-like, optional
        An algorithm, or your own B-spline coefficients, laid out like `model.coef_`. A further first axis may hold
        the iterates. The default is the model's own solver if that is approximate, and else "irls".

    Returns
    -------
    CrossCheck
        The distances from the exact minimiser. For a WeissmanSpline it is a `LadderCheck`, which adds what they do
        to the index and to the extrapolated curve.

    Examples
    --------
    >>> from xqcvx import QuantileSpline, cross_check, datasets
    >>> model = QuantileSpline(0.9).fit(*datasets.make_paper_data(500, random_state=0))
    >>> print(cross_check(model, "irls").excess_objective > 0)
    True
    """
    if not isinstance(model, QuantileSpline | WeissmanSpline):
        raise ValueError(f"model must be a fitted QuantileSpline or WeissmanSpline, not {type(model).__name__}.")
    fitted: Any = fitted_model(model)
    fitted.fit.rows_for("cross_check")
    if fitted.fit.amendments:
        raise ValueError(
            "cross_check would leave out this refit's constraints and penalty. Compare your objective with its "
            "certificate's, or check the original fit."
        )
    if approximation is None:
        approximation = irls_settings(model.solver) or IRLS()
    if isinstance(approximation, str) and approximation not in ("irls", "nychka"):
        raise ValueError(f"approximation must be 'irls', 'nychka', IRLS or coefficients, not {approximation!r}.")
    given: Any = irls_settings(approximation) if isinstance(approximation, str | IRLS) else unmasked(approximation)
    with single_threaded(), working("cross-check"):
        return check_curve(fitted, given) if isinstance(model, QuantileSpline) else check_ladder(fitted, given)
