"""Write format 4: the model as a statistician would state it, whatever classes hold it today."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

from xqcvx.basis.design import Design
from xqcvx.basis.margins import Cycle, Interval, Levels, Margin, SplineMargin
from xqcvx.data.sample import Sample
from xqcvx.data.schema import Covariate
from xqcvx.fitted.model import FittedModel
from xqcvx.fitted.summary import summarise
from xqcvx.inference.curves import CurveErrors
from xqcvx.models.maxima import MaximaFit
from xqcvx.models.quantile import QuantileFit
from xqcvx.models.tail import Half, ParetoTail, TailFit, Threshold
from xqcvx.models.weissman import PooledErrors, WeissmanFit
from xqcvx.smoothing.quantile_curve import Curve, Path, QuantileCurve
from xqcvx.smoothing.selection import Rule
from xqcvx.smoothing.shrinkage import ShrunkCurve
from xqcvx.storage.amendments import write_amended
from xqcvx.storage.values import RECORD_FIELDS, Encoder

Stored = dict[str, Any]
_ESTIMATORS = ("MaximaSpline", "QuantileSpline", "TailSpline", "WeissmanSpline")


def write(model: FittedModel[Any], parameters: Mapping[str, Any], rows: bool) -> tuple[Stored, dict[str, bytes]]:
    if model.name not in _ESTIMATORS:
        raise ValueError(f"Only {', '.join(_ESTIMATORS)} can be saved, not {model.name}.")
    encoder, response, support = Encoder(), model.response, model.support
    head = {"estimator": model.name, "parameters": encoder.encode(parameters, exact_types=True)}
    writer = _Writer(
        model.fit.training.design if model.fit.training else model.design, rows and model.fit.training is not None
    )
    kinds: dict[type, Any] = {
        QuantileFit: writer.quantile,
        WeissmanFit: writer.weissman,
        TailFit: writer.tail,
        MaximaFit: writer.maxima,
    }
    document = {
        "level": model.level,
        "response": {
            "name": response.name,
            "location": response.location,
            "scale": response.scale,
            "mean_weight": response.mean_weight,
        },
        "columns": {"names": model.schema.names, "count": model.schema.n_columns},
        "terms": [_term(model, j) for j in range(len(model.design.blocks))],
        "model": kinds[type(model.fit)](model.fit),
        "bases": [{"transform": d.transform, "term": d.owner, "penalties": d.penalties} for d in writer.designs],
        "support": {
            "rows": support.n_rows,
            "effective_rows": support.effective_size,
            "groups": support.n_groups,
            "lowest_response": support.lowest_response,
            "hulls": [{"margins": pair, "faces": faces} for pair, faces in support.hulls.items()],
        },
        "formula": {"terms": model.terms, "searched": model.searched},
        "warnings": model.warnings,
        "record": {name: getattr(model.record, name) for name in RECORD_FIELDS},
        "data": _rows(model.fit.sample) | {"days": model.record.days} if writer.rows else None,
        "summary": None if writer.rows else _summary(model),
    }
    return head | encoder.encode(document), encoder.arrays


def _term(model: FittedModel[Any], index: int) -> Stored:
    block, support = model.design.blocks[index], model.support
    margins = [
        _margin(model.design.margins[j])
        | {"covariate": _covariate(model.schema.covariates[j]), "typical": support.typical[j], "gaps": support.gaps[j]}
        for j in model.design.margins_of(index)
    ]
    return {"label": block.label, "term": block.term, "margins": margins}


def _margin(margin: Margin) -> Stored:
    if isinstance(margin, Levels):
        return {"kind": "levels", "values": margin.values}
    assert isinstance(margin, SplineMargin)
    warp = margin.warp if isinstance(margin, Interval) else None
    kind, basis = "cycle" if isinstance(margin, Cycle) else "interval", margin.basis
    return {
        "kind": kind,
        "origin": margin.origin,
        "span": margin.span,
        "knots": basis.breakpoints,
        "degree": basis.degree,
        "warp": warp and {"centre": warp.centre, "scale": warp.scale, "breaks": warp.breaks, "units": warp.units},
    }


def _covariate(covariate: Covariate) -> Stored:
    clock = covariate.clock
    return {
        "name": covariate.name,
        "position": covariate.position,
        "kind": covariate.kind,
        "labels": covariate.labels,
        "clock": {"zone": clock.zone, "offsets": clock.offsets, "steady": clock.steady},
    }


def _rows(sample: Sample) -> Stored:
    return {"points": sample.points, "response": sample.response, "weights": sample.weights, "groups": sample.groups}


def _summary(model: FittedModel[Any]) -> Stored:
    summary = summarise(model)
    terms = summary.terms.to_dict("list")
    return {"title": summary.title, "facts": summary.facts, "terms": terms, "warnings": summary.warnings}


def _rule(rule: Rule) -> Stored:
    method = {"solver": rule.method.solver, "constants": asdict(rule.method.tuning)}
    return {"rule": rule.name, "fixed_lams": rule.lams, "folds": rule.n_folds, **method}


def _paths(paths: Sequence[Path]) -> list[Stored]:
    return [{"penalty": path.penalty, "lams": path.lams, "criterion": path.criterion, "df": path.df} for path in paths]


def _errors(errors: CurveErrors) -> Stored:
    return {"bias": errors.bias, "factor": errors.response, "mixing": errors.mixing, "edf": errors.edf}


class _Writer:
    def __init__(self, design: Design, rows: bool) -> None:
        self.designs, self.rows = [design], rows
        self.has_plug_in_bands = not design.is_l1.any()

    def _basis(self, design: Design) -> int:
        for number, known in enumerate(self.designs):
            if known is design or known.equals(design):
                return number
        self.designs.append(design)
        return len(self.designs) - 1

    def _curve(self, curve: Curve, link: str) -> Stored:
        # A Certificate's fields are public, so their names cannot change.
        certificate = asdict(curve.certificate)
        return {
            "basis": self._basis(curve.design),
            "coefficients": curve.theta,
            "link": link,
            "certificate": certificate,
        }

    def _quantile_curve(self, curve: QuantileCurve) -> Stored:
        choice = {"level": curve.level, "lams": curve.lams, "criterion": curve.criterion, "search": _paths(curve.paths)}
        return self._curve(curve, "identity") | choice

    def _shrunk_curve(self, curve: ShrunkCurve, link: str) -> Stored:
        prior = {"precision": curve.precision, "dispersion": curve.dispersion, "prior_variance": curve.prior_variance}
        return self._curve(curve, link) | prior

    def quantile(self, fit: QuantileFit) -> Stored:
        simulated = fit.simulated if self.has_plug_in_bands else None
        return {
            "kind": "quantile",
            "smoothing": _rule(fit.rule),
            "curve": self._quantile_curve(fit.curve),
            "errors": _errors(fit.errors) if self.has_plug_in_bands else None,
            "simulated_errors": simulated
            and {"draws": simulated.draws, "threshold": simulated.threshold, "sign": simulated.sign},
            "amended": fit.amended and write_amended(fit.amended),
            "stated": [self._quantile_curve(curve) for curve in fit.stated],
        }

    def weissman(self, fit: WeissmanFit) -> Stored:
        ladder, errors = fit.ladder, fit.errors if self.has_plug_in_bands else None
        return {
            "kind": "weissman",
            "smoothing": _rule(fit.rule),
            "rungs": [self._quantile_curve(rung) for rung in ladder.rungs],
            "base": self._quantile_curve(ladder.base),
            "centre": ladder.centre and self._quantile_curve(ladder.centre),
            "anchor": self._quantile_curve(fit.anchor),
            "origin": ladder.origin,
            "normalise": ladder.normalise,
            "rearrange": ladder.rearrange,
            "amended": ladder.amended and write_amended(ladder.amended),
            "pooled": fit.pooled,
            "pooled_index": fit.pooled_index,
            "share_undefined": fit.share_undefined,
            "direct_above": fit.direct_above,
            "skewed": fit.skewed,
            "direct": fit.own_curve and self.quantile(fit.own_curve),
            "errors": {"bias": errors.bias, "factor": errors.loadings}
            if isinstance(errors, PooledErrors)
            else errors and _errors(errors),
            "check_constants": asdict(fit.check_tuning),
        }

    def tail(self, fit: TailFit) -> Stored:
        how, floor, continuous = fit.how, fit.floor, fit.continuous
        return {
            "kind": "tail",
            "smoothing": _rule(how.rule),
            "smooth_index": how.smooth_index,
            "constants": asdict(how.tuning),
            "floor": floor
            and {
                "value": floor.value,
                "share_above": floor.share,
                "occurrence": self._shrunk_curve(floor.occurrence, "logit"),
                "factor": fit.floor_loadings if self.has_plug_in_bands else None,
                "shared_columns": floor.shared_columns,
            },
            "ceiling": fit.ceiling,
            "limits": fit.limits,
            "rounding": fit.rounding and {"values": fit.rounding.values, "step": fit.rounding.step},
            "constant_regions": [
                {"value": region.value, "lower": region.lower, "upper": region.upper, "rows": region.n_rows}
                for region in fit.regions
            ],
            "amended": {name: write_amended(amended) for name, amended in fit.amended.items()},
            "mean_indices": fit.mean_indices,
            "untied_response": continuous.upper.sample.response if self.rows else None,
            "above_median": self._half(continuous.upper),
            "below_median": self._half(continuous.lower),
        }

    def maxima(self, fit: MaximaFit) -> Stored:
        found, (location, index) = fit.estimate, fit.estimate.links
        return {
            "kind": "maxima",
            "bases": [self._basis(design) for design in found.designs],
            "location_link": {"centre": location.centre, "rate": location.rate},
            "index_link": {"centre": index.centre, "knee": index.knee, "rate": index.rate},
            "limits": fit.limits,
            "coefficients": found.theta,
            "precision": found.precision,
            "band_coefficients": found.band_theta,
            "band_precision": found.band_precision,
            "factor": found.loadings,
            "small_sample": found.small_sample,
            "edf": found.edf,
            "negative_log_likelihood": found.loss,
            "lams": found.lams,
            "search": _paths(found.paths),
            "starts": found.starts,
            "starts_agreeing": found.starts_agreeing,
            "prior": fit.has_prior,
            "blocks_a_year": fit.blocks,
            "lam_unit": fit.lam_unit,
            "smoothing_constants": asdict(fit.smoothing),
            "constants": asdict(fit.constants),
        }

    def _half(self, half: Half) -> Stored:
        curves = half.curves
        return {
            "median": self._quantile_curve(curves.median),
            "median_link": {"centre": curves.link.centre, "rate": curves.link.rate},
            "spread": self._shrunk_curve(curves.spread, "half log"),
            "thresholds": [self._threshold(threshold) for threshold in curves.thresholds],
            "pooled_quantiles": curves.body,
            "point_mass": curves.mass,
            "factor": half.loadings if self.has_plug_in_bands else None,
        }

    def _threshold(self, threshold: Threshold) -> Stored:
        return {
            "tail": threshold.tail,
            "weight": threshold.weight,
            "leads": threshold.leads,
            "curve": self._shrunk_curve(threshold.curve, "identity"),
            "density": threshold.density,
            "edf": threshold.edf,
            "softness": threshold.softness,
            "pareto": threshold.pareto and self._pareto(threshold.pareto),
        }

    def _pareto(self, pareto: ParetoTail) -> Stored:
        link = {"centre": pareto.link.centre, "knee": pareto.link.knee, "rate": pareto.link.rate}
        return {
            "scale": self._shrunk_curve(pareto.scale, "log"),
            "index": self._shrunk_curve(pareto.index, "soft floor") | link,
            "depth": pareto.depth,
            "edf": pareto.edf,
            "bias": pareto.bias,
            "converged": pareto.converged,
        }
