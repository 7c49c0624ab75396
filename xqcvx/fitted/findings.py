"""What the diagnostics find wrong, in plain words."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from xqcvx._messages import text_of
from xqcvx._runtime import single_threaded
from xqcvx.basis.cyclic import named_period
from xqcvx.fitted.diagnostics import Excesses, excesses, qq, rates
from xqcvx.fitted.years import Model
from xqcvx.inference.stability import CLEAR_P_VALUE

# A finding must be both unlikely by chance and large enough to matter.
_QQ_P_VALUE = 0.001  # stricter than the others, as every rank is looked at
_LEAST_MISFIT = np.log(1.3)  # in observed over expected frequency
_FEWEST_ROWS = 100
_FAILURES = (ArithmeticError, RuntimeError, ValueError)
_DATE_LAYOUTS: dict[str | None, str] = {"year": "%d %b", "week": "%a %H:%M", "day": "%H:%M"}


def findings(model: Model) -> list[str]:
    """A check that cannot be run says so and does not raise."""
    found: list[str] = []
    with single_threaded():
        try:
            beyond = excesses(model)
            whole = excesses(model, whole=True) if model.fit.blocks_a_year else beyond
        except _FAILURES as error:
            return ["The tail could not be checked: " + text_of(error)]
        checks = {
            "the tail's shape": lambda: _shape_findings(whole),
            "the exceedance rates": lambda: _rate_findings(model, beyond),
            "the index's stability": lambda: model.fit.drift_findings(beyond.inflation, model.response),
        }
        if len(beyond.sample) >= _FEWEST_ROWS:
            checks["the assumptions on the index"] = lambda: model.fit.assumption_findings(beyond.inflation)
        if not model.searched:
            checks["the terms"] = lambda: model.fit.structure_findings(model.schema)
        for name, check in checks.items():
            try:
                found.extend(check())
            except _FAILURES as error:
                found.append(f"The check of {name} could not be run: " + text_of(error))
    return found


def _shape_findings(beyond: Excesses) -> Iterator[str]:
    table = qq(beyond)
    table = table[(table["p_value"] < _QQ_P_VALUE) & ((table["observed"] - table["expected"]).abs() > _LEAST_MISFIT)]
    if table.empty:
        return
    worst = table.loc[table["p_value"].idxmin()]
    count, expected = int(worst["rank"]), len(beyond.rows) * np.exp(-worst["observed"])
    rows = "1 row lies" if count == 1 else f"{count:,} rows lie"
    if expected < 1e-6:
        detail = f"{rows} where the model allows almost none"
    else:
        number = f"{expected:,.0f}" if expected >= 10 else f"{expected:.2g}"
        detail = f"{rows} beyond a curve that about {number} should pass"
    if count > expected:
        yield (
            f"The fitted tail is too light (see the QQ plot): {detail}. Extreme quantiles may fall short. "
            "Check those rows, and whether a covariate is missing."
        )
    else:
        yield f"The fitted tail is too heavy (see the QQ plot): only {detail}. Extreme quantiles may overshoot."


def _rate_findings(model: Model, beyond: Excesses) -> Iterator[str]:
    margins = dict.fromkeys(model.leaders if model.schema.has_covariates else ())
    for j in margins:
        margin, covariate, table = model.design.margins[j], model.schema.covariates[j], rates(beyond, j)
        is_far = (table["rate"] / beyond.tail).clip(lower=1e-9).map(np.log).abs() > _LEAST_MISFIT
        table = table[is_far & (table["p_value"] < CLEAR_P_VALUE / max(len(table) * len(margins), 1))]
        if table.empty:
            continue
        worst = table.loc[table["p_value"].idxmin()]
        ends = covariate.decode(margin.from_unit(np.array([worst["first"], worst["last"]])))
        if covariate.kind == "date":
            names = [pd.Timestamp(end).strftime(_DATE_LAYOUTS.get(named_period(margin), "%Y-%m-%d")) for end in ends]
        else:
            names = [f"{end:.4g}" if covariate.kind == "number" else repr(end) for end in ends]
        yield (
            f"Exceedances are uneven along {model.design.margin_labels[j]}: at {' to '.join(dict.fromkeys(names))}, "
            f"{worst['rate']:.2%} of rows pass the {beyond.level:.4g} curve, where {beyond.tail:.2%} should. "
            "The curve misses a feature there; allow it more flexibility, or add a covariate."
        )
