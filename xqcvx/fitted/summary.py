"""A fitted model in words."""

from typing import Any

import numpy as np
import pandas as pd

from xqcvx._progress import working
from xqcvx._runtime import single_threaded
from xqcvx.fitted.findings import findings
from xqcvx.fitted.model import FittedModel
from xqcvx.fitted.results import Summary
from xqcvx.models.base import ExtrapolatingFit, Fit


def summarise(model: FittedModel[Any]) -> Summary:
    if model.saved_summary:
        saved = model.saved_summary
        return Summary(saved.title, dict(saved.facts), saved.terms.copy(), saved.warnings)
    support, fit = model.support, model.fit
    facts: dict[str, Any] = {"quantile": model.level, "rows": support.n_rows}
    if support.n_groups is not None:
        facts["groups"] = support.n_groups
    if model.record.per_year is not None and isinstance(fit, ExtrapolatingFit):
        facts["record"] = model.record.statement(model.response.is_mirrored)
    facts["expected_rows_beyond"] = support.n_rows * min(model.level, 1 - model.level)
    with single_threaded(), working("summarising"):
        labels = [block.label for block in model.design.blocks]
        lams = pd.Series(model.named_lams(), dtype=float).reindex(labels).replace(np.inf, np.nan).to_numpy()
        terms = pd.DataFrame({"term": labels, **fit.term_edf(), "lam": lams})
        if not model.schema.has_covariates:
            terms = terms.iloc[:0]
        elif left_out := [model.schema.covariates[j].name for j in np.flatnonzero(~model.design.in_use)]:
            facts["left_out"] = left_out
        if model.searched:
            facts["chosen_terms"] = [block.label for block in model.design.blocks if block.size] or ["none"]
        facts |= fit.facts(model.response, model.tail)
        facts |= _refit_facts(fit)
        found = findings(model) if isinstance(fit, ExtrapolatingFit) else []
    title = f"{model.name}: the {model.level:.10g} quantile of {model.response.name}"
    return Summary(title, facts, terms, (*model.warnings, *found))


def _refit_facts(fit: Fit) -> dict[str, Any]:
    facts: dict[str, Any] = {}
    if fit.n_constraints:
        allows = "allows for them" if fit.constrains_its_bands else "does not allow for them"
        binding = [f"constraint {number}" for number in fit.binding] or ["none"]
        facts = {"constraints": fit.n_constraints, "binding": binding, "plug_in_band": allows}
    return facts | ({"extra_penalty": "yes"} if any(a.amendment.has_penalty for a in fit.amendments) else {})
