"""Read format 4 into today's objects."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from xqcvx._types import Array
from xqcvx.basis.bspline import SplineBasis
from xqcvx.basis.design import Design
from xqcvx.basis.margins import Cycle, Interval, Levels, Margin
from xqcvx.basis.warp import Warp
from xqcvx.data.clock import Clock
from xqcvx.data.constant_regions import ConstantRegion, varying_rows
from xqcvx.data.record import Record
from xqcvx.data.response import Response
from xqcvx.data.sample import Sample
from xqcvx.data.schema import Covariate, Schema
from xqcvx.data.support import Support
from xqcvx.data.ties import Rounding
from xqcvx.fitted.model import FittedModel
from xqcvx.fitted.results import Summary
from xqcvx.inference.curves import CurveErrors
from xqcvx.inference.extremal import SimulatedErrors
from xqcvx.models import tail
from xqcvx.models.maxima import Estimate, Links, MaximaFit, MaximaTuning
from xqcvx.models.quantile import QuantileFit
from xqcvx.models.weissman import Ladder, PooledErrors, WeissmanFit
from xqcvx.problems.certificate import Certificate
from xqcvx.smoothing.quantile_curve import Path, QuantileCurve
from xqcvx.smoothing.selection import Rule
from xqcvx.smoothing.shrinkage import ShrunkCurve
from xqcvx.smoothing.tuning import Method, SmoothingTuning
from xqcvx.storage.amendments import read_amended
from xqcvx.storage.values import RECORD_FIELDS, decode

Stored = dict[str, Any]
Whole = TypeVar("Whole", Certificate, SmoothingTuning, tail.TailTuning, MaximaTuning)


def read(encoded: Stored, arrays: Mapping[str, Array]) -> tuple[FittedModel[Any], Stored]:
    document = decode(encoded, arrays)
    terms, data, summary = document["terms"], document["data"], document["summary"]
    blocks = tuple(term["term"].block(term["label"], tuple(map(_margin, term["margins"]))) for term in terms)
    designs = [Design(blocks, basis["transform"], basis["term"], basis["penalties"]) for basis in document["bases"]]
    sample = data and Sample(designs[0], data["points"], data["response"], data["weights"], data["groups"])
    reader = _Reader(designs, sample)
    kinds = {"quantile": reader.quantile, "weissman": reader.weissman, "tail": reader.tail_fit, "maxima": reader.maxima}
    margins, names = [margin for term in terms for margin in term["margins"]], document["columns"]["names"]
    model = FittedModel(
        document["estimator"],
        document["level"],
        Schema(
            names and tuple(names), document["columns"]["count"], tuple(_covariate(m["covariate"]) for m in margins)
        ),
        Response(*_pick(document["response"], "name", "location", "scale", "mean_weight")),
        _support(document["support"], margins),
        kinds[document["model"]["kind"]](document["model"]),
        Record(**{name: document["record"][name] for name in RECORD_FIELDS}, days=data and data["days"]),
        tuple(document["warnings"]),
        document["formula"]["terms"],
        document["formula"]["searched"],
        summary
        and Summary(summary["title"], summary["facts"], pd.DataFrame(summary["terms"]), tuple(summary["warnings"])),
    )
    return model, document["parameters"]


def _pick(record: Stored, *names: str) -> list[Any]:
    return [record[name] for name in names]


def _whole(kind: type[Whole], record: Stored) -> Whole:
    """A default must not stand in for a value that the file lacks."""
    values: Stored = {field.name: record[field.name] for field in fields(kind)}
    values.update((name, tuple(value)) for name, value in record.items() if isinstance(value, list))
    return kind(**values)


def _margin(record: Stored) -> Margin:
    if record["kind"] == "levels":
        return Levels(record["values"])
    is_cycle, warp = {"interval": False, "cycle": True}[record["kind"]], record["warp"]
    origin, span, basis = record["origin"], record["span"], SplineBasis(record["knots"], record["degree"], is_cycle)
    if is_cycle:
        return Cycle(origin, span, basis)
    return Interval(origin, span, basis, warp and Warp(*_pick(warp, "centre", "scale", "breaks", "units")))


def _covariate(record: Stored) -> Covariate:
    clock = Clock(record["clock"]["zone"], tuple(record["clock"]["offsets"]), record["clock"]["steady"])
    return Covariate(record["name"], record["position"], record["kind"], tuple(record["labels"]), clock)


def _support(record: Stored, margins: list[Stored]) -> Support:
    return Support(
        record["rows"],
        record["effective_rows"],
        record["groups"],
        record["lowest_response"],
        np.array([margin["typical"] for margin in margins]),
        tuple(margin["gaps"] for margin in margins),
        {tuple(hull["margins"]): hull["faces"] for hull in record["hulls"]},
    )


def _rule(record: Stored) -> Rule:
    method = Method(record["solver"], _whole(SmoothingTuning, record["constants"]))
    return Rule(record["rule"], record["fixed_lams"], record["folds"], method)


def _link(half: Stored) -> tail.MedianLink:
    return tail.MedianLink(*_pick(half["median_link"], "centre", "rate"))


def _paths(record: Stored) -> tuple[Path, ...]:
    return tuple(Path(*_pick(path, "penalty", "lams", "criterion", "df")) for path in record["search"])


def _errors(record: Stored | None) -> CurveErrors | None:
    return CurveErrors(*_pick(record, "bias", "factor", "mixing", "edf")) if record else None


class _Reader:
    def __init__(self, designs: list[Design], sample: Sample | None) -> None:
        self.designs, self.sample = designs, sample

    def _curve(self, record: Stored, link: str) -> tuple[Design, Array, Certificate]:
        if record["link"] != link:
            raise ValueError(f"a curve has the link {record['link']!r} in place of {link!r}")
        return self.designs[record["basis"]], record["coefficients"], _whole(Certificate, record["certificate"])

    def _quantile_curve(self, record: Stored) -> QuantileCurve:
        return QuantileCurve(
            *self._curve(record, "identity"), record["level"], record["lams"], record["criterion"], _paths(record)
        )

    def _shrunk_curve(self, record: Stored, link: str) -> ShrunkCurve:
        return ShrunkCurve(*self._curve(record, link), *_pick(record, "precision", "dispersion", "prior_variance"))

    def quantile(self, record: Stored) -> QuantileFit:
        errors, simulated = _errors(record["errors"]), record["simulated_errors"]
        return QuantileFit(
            self.sample,
            _rule(record["smoothing"]),
            self._quantile_curve(record["curve"]),
            (errors, simulated and SimulatedErrors(*_pick(simulated, "draws", "threshold", "sign")))
            if errors
            else None,
            record["amended"] and read_amended(record["amended"]),
            tuple(map(self._quantile_curve, record["stated"])),
        )

    def weissman(self, record: Stored) -> WeissmanFit:
        ladder = Ladder(
            tuple(map(self._quantile_curve, record["rungs"])),
            self._quantile_curve(record["base"]),
            record["centre"] and self._quantile_curve(record["centre"]),
            record["origin"],
            record["normalise"],
            record["rearrange"],
            record["amended"] and read_amended(record["amended"]),
        )
        errors = record["errors"]
        return WeissmanFit(
            self.sample,
            _rule(record["smoothing"]),
            ladder,
            self._quantile_curve(record["anchor"]),
            record["pooled"],
            record["pooled_index"],
            record["share_undefined"],
            record["direct_above"],
            _whole(tail.TailTuning, record["check_constants"]),
            record["skewed"],
            record["direct"] and self.quantile(record["direct"]),
            PooledErrors(errors["bias"], errors["factor"]) if errors and record["pooled"] else _errors(errors),
        )

    def tail_fit(self, record: Stored) -> tail.TailFit:
        how = tail.TailMethod(
            _rule(record["smoothing"]),
            _link(record["above_median"]),
            record["smooth_index"],
            _whole(tail.TailTuning, record["constants"]),
        )
        floor, rounding = record["floor"], record["rounding"]
        regions = tuple(
            ConstantRegion(*_pick(r, "value", "lower", "upper", "rows")) for r in record["constant_regions"]
        )
        amended = {name: read_amended(part) for name, part in record["amended"].items()}
        upper = lower = None
        if self.sample is not None:
            varying = varying_rows(regions, self.sample)
            cleared = varying.response > (floor["value"] if floor else -np.inf)
            upper = varying.take(np.flatnonzero(cleared), renumber=False).with_response(record["untied_response"])
            lower = upper.with_response(-upper.response)
        return tail.TailFit(
            self.sample,
            tail.Continuous(
                self._half(record["above_median"], how, upper),
                self._half(record["below_median"], how, lower),
                amended.get("spread"),
            ),
            floor
            and tail.PointMass(
                floor["value"],
                self._shrunk_curve(floor["occurrence"], "logit"),
                *_pick(floor, "share_above", "shared_columns", "factor"),
            ),
            record["ceiling"],
            rounding and Rounding(rounding["values"], rounding["step"]),
            regions,
            tuple(record["limits"]),
            record["mean_indices"],
            amended,
        )

    def maxima(self, record: Stored) -> MaximaFit:
        location, scale, index = (self.designs[number] for number in record["bases"])
        estimate = Estimate(
            designs=(location, scale, index),
            links=Links(
                tail.MedianLink(*_pick(record["location_link"], "centre", "rate")),
                tail.IndexLink(*_pick(record["index_link"], "centre", "knee", "rate")),
            ),
            theta=record["coefficients"],
            precision=record["precision"],
            band_theta=record["band_coefficients"],
            band_precision=record["band_precision"],
            loadings=record["factor"],
            small_sample=record["small_sample"],
            edf=record["edf"],
            loss=record["negative_log_likelihood"],
            lams=record["lams"],
            paths=_paths(record),
            starts=record["starts"],
            starts_agreeing=record["starts_agreeing"],
        )
        constants = _whole(SmoothingTuning, record["smoothing_constants"]), _whole(MaximaTuning, record["constants"])
        return MaximaFit(
            self.sample,
            estimate,
            record["prior"],
            record["blocks_a_year"],
            record["lam_unit"],
            *constants,
            tuple(record["limits"]),
        )

    def _half(self, record: Stored, how: tail.TailMethod, sample: Sample | None) -> tail.Half:
        curves = tail.TailCurves(
            self._quantile_curve(record["median"]),
            self._shrunk_curve(record["spread"], "half log"),
            tuple(map(self._threshold, record["thresholds"])),
            record["pooled_quantiles"],
            record["point_mass"],
            _link(record),
        )
        return tail.Half(curves, how, sample, record["factor"])

    def _threshold(self, record: Stored) -> tail.Threshold:
        return tail.Threshold(
            record["tail"],
            self._shrunk_curve(record["curve"], "identity"),
            record["density"],
            record["edf"],
            record["softness"],
            record["pareto"] and self._pareto(record["pareto"]),
            record["weight"],
            record["leads"],
        )

    def _pareto(self, record: Stored) -> tail.ParetoTail:
        return tail.ParetoTail(
            self._shrunk_curve(record["scale"], "log"),
            self._shrunk_curve(record["index"], "soft floor"),
            tail.IndexLink(*_pick(record["index"], "centre", "knee", "rate")),
            *_pick(record, "depth", "edf", "bias", "converged"),
        )
