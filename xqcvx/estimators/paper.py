"""The bridge from a fitted model to the paper's theorems."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from xqcvx._types import Array
from xqcvx.estimators.assembly import Units
from xqcvx.inference.theorems import Setting
from xqcvx.smoothing.sample import Sample
from xqcvx.smoothing.selection import Curve


def standard_setting(sample: Sample, curve_at: Callable[[float], Curve], gamma: float, zero: Curve | float) -> Setting:
    """Plug-in inputs in standardised units, with quantiles measured from `zero`."""
    design = sample.design
    block = design.blocks[0]
    if len(design.blocks) > 1 or block.term.kind != "smooth" or sample.is_l1.any() or block.basis is None:
        raise ValueError("The printed theorems cover one smooth term with the l2 penalty; use method='plugin'.")
    if sample.groups is not None or np.ptp(sample.weights) > 0:
        raise ValueError("The printed theorems cover neither groups nor weights; use method='plugin'.")
    if not gamma > 0:
        raise ValueError(
            f"The printed theorems need a positive Hill index, and it is {gamma:.3g} here; use method='plugin'."
        )

    def values(curve: Curve | float, x: Array) -> Array:
        if isinstance(curve, Curve):
            return block.rows(x) @ (design.transform @ curve.theta)
        return np.full(len(x), curve)

    return Setting(
        sample.points[:, 0],
        block.basis.breakpoints,
        lambda tau, x: values(curve_at(tau), x) - values(zero, x),
        gamma,
        lambda tau: float(curve_at(tau).lams[0]),
        degree=block.basis.degree,
        order=block.order,
    )


def user_setting(standard: Setting, sample: Sample, units: Units) -> Setting:
    """The same inputs in the user's units; for a lower tail, those of -y."""
    block, factor = sample.design.blocks[0], units.lam_factors(sample.design.blocks)[0] * units.mean_weight
    return replace(
        standard,
        x=block.from_unit(standard.x),
        knots=block.from_unit(standard.knots),
        quantile_function=lambda tau, x: abs(units.scale) * standard.quantile_function(tau, block.to_unit(x)),
        lam=lambda tau: standard._lam(tau) / factor,
    )
