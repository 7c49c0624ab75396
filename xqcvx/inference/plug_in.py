"""The bridge from fitted curves to the paper's theorems."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from xqcvx._messages import PLUG_IN
from xqcvx._types import Array
from xqcvx.basis.design import Design
from xqcvx.basis.smooth import SmoothBlock
from xqcvx.data.response import Response
from xqcvx.data.sample import Sample
from xqcvx.inference.theorems import Setting, lam_at
from xqcvx.smoothing.quantile_curve import QuantileCurve


def standard_setting(
    sample: Sample, curve_at: Callable[[float], QuantileCurve], gamma: float, zero: QuantileCurve | float
) -> Setting:
    """Plug-in inputs in standardised units, with quantiles measured from `zero`."""
    block, *others = sample.design.blocks
    if others or not isinstance(block, SmoothBlock) or block.penalty == "l1":
        raise ValueError("The printed theorems cover one smooth term with the l2 penalty; use " + PLUG_IN + ".")
    if sample.groups is not None or np.ptp(sample.weights) > 0:
        raise ValueError("The printed theorems cover neither groups nor weights; use " + PLUG_IN + ".")
    if not gamma > 0:
        cause = f"The printed theorems need a positive Hill index, and it is {gamma:.3g} here; use "
        raise ValueError(cause + PLUG_IN + ".")

    def values(curve: QuantileCurve | float, x: Array) -> Array:
        return curve.at(block.rows(x[:, None])) if isinstance(curve, QuantileCurve) else np.full(len(x), curve)

    return Setting(
        sample.points[:, 0],
        block.basis.breakpoints,
        lambda tau, x: values(curve_at(tau), x) - values(zero, x),
        gamma,
        lambda tau: float(curve_at(tau).lams[0]),
        degree=block.basis.degree,
        order=block.order,
    )


def user_setting(standard: Setting, design: Design, response: Response) -> Setting:
    """The same inputs in the user's units; for a lower tail, those of -y."""
    margin, factor = design.margins[0], response.lam_factors(design)[0] * response.mean_weight
    return replace(
        standard,
        x=margin.from_unit(standard.x),
        knots=margin.from_unit(standard.knots),
        quantile_function=lambda tau, x: abs(response.scale) * standard.quantile_function(tau, margin.to_unit(x)),
        lam=lambda tau: lam_at(standard, tau) / factor,
    )
