"""Read format 1, which mirrors the classes of release 0.1, into today's objects.

This file is frozen: it changes only to follow the classes that it builds, and never in what it makes of a file.
"""

from collections.abc import Callable, Mapping
from types import SimpleNamespace
from typing import Any

import numpy as np

from xqcvx._types import Array
from xqcvx.basis.bspline import SplineBasis
from xqcvx.basis.cyclic import Cyclic
from xqcvx.basis.design import Design
from xqcvx.basis.factor import Factor
from xqcvx.basis.linear import Linear
from xqcvx.basis.margins import Cycle, Interval, Levels
from xqcvx.basis.smooth import Smooth
from xqcvx.basis.term import Block, Term, Terms
from xqcvx.data.clock import Clock
from xqcvx.data.response import Response
from xqcvx.data.sample import Sample
from xqcvx.data.schema import Covariate, Schema
from xqcvx.data.support import Support
from xqcvx.data.ties import Rounding
from xqcvx.fitted.model import FittedModel
from xqcvx.models import tail
from xqcvx.models.quantile import QuantileFit
from xqcvx.models.weissman import Ladder, WeissmanFit
from xqcvx.problems.certificate import Certificate
from xqcvx.smoothing.quantile_curve import Path, QuantileCurve
from xqcvx.smoothing.selection import Rule
from xqcvx.smoothing.shrinkage import ShrunkCurve
from xqcvx.smoothing.tuning import Method, SmoothingTuning
from xqcvx.solvers.irls import IRLS
from xqcvx.storage import format_2
from xqcvx.storage.format_3 import described

# The files hold none of these, and their bands, their other tail and their other levels are worked out with them.
SMOOTHING_CONSTANTS: dict[str, Any] = {
    "variance_prior_power": 0.25,
    "amplitude_prior": (0.5, 1.0),
    "band_amplitude_prior": (1.0, 1.5),
    "typical_log_root_spread": 0.2,
    "typical_log_odds": 0.5,
    "root_distance_limits": (0.1, 30.0),
    "few_beyond": 30,
    "density_window": (1.5, 1.8),
    "density_dimension": 12,
    "undersmoothing": 0.25,
    "ladder_lam_power": 0.5,
    **format_2.SMOOTHING_CONSTANTS,
}
TAIL_CONSTANTS: dict[str, Any] = {
    "spread_dimension": (16, 16),
    "terms_at_full_dimension": 100,
    "scale_dimension": 16,
    "index_dimension": 8,
    "first_tail": 0.3,
    "threshold_step": 0.65,
    "most_thresholds": 5,
    "excesses_per_root": 1.5,
    "fewest_excesses": 25,
    "body_step": 0.55,
    "typical_threshold_departure": 0.3,
    "height_softness": 0.04,
    "index_centre": 0.12,
    "index_spread": 0.17,
    "index_prior_df": 4.0,
    "typical_log_scale": 0.25,
    "heaviest": 0.45,
    "typical_index_departure": (0.05, 0.2),
    "chance_gain": 1.1,
    "gain_noise": 1.0,
    "evidence_weight": 0.5,
    "threshold_decay": 0.6,
    "least_weight": 0.02,
    "band_index_variance": (2.0, 6.0),
    "band_index_drift": 0.0,
    "band_extrapolation_error": 0.1,
    "band_skew_limits": (0.5, 4.0),
    **format_2.TAIL_CONSTANTS,
}


class _ReleasedTuning(tail.TailTuning):
    def band_index_prior(self, heaviness: float, n_terms: int, n_excesses: float) -> tuple[float, float]:
        return self.band_index_variance[0] + self.band_index_variance[1] * heaviness, 0.25 + 0.6 * heaviness


_INDEX_LINK = tail.IndexLink(centre=0.12, knee=-0.5, rate=2.5)
_CLOCK = Clock("UTC", (0,))  # that release moved every time with a zone to UTC

FIELDS = {
    "block": "term label origin span basis levels",
    "certificate": "objective duality_gap certified n_above n_on n_below solver fallback",
    "continuous_fit": "model",
    "covariate": "name position kind labels",
    "curve": "level lams solution criterion paths",
    "design": "blocks transform owner roughness",
    "irls": "alpha alpha_decay eta eta_growth max_iter tol standardize",
    "ladder": "sample rungs base centre origin normalise rearrange",
    "pareto_tail": "scale index lever edf drift",
    "quantile_fit": "sample rule curve",
    "sample": "design points response weights groups solver",
    "schema": "names n_columns covariates",
    "shrunk_curve": "theta precision dispersion doubt certificate",
    "smoothing_path": "block lams criterion df",
    "smoothing_rule": "name lams n_folds",
    "solution": "theta certificate",
    "spline_basis": "breakpoints degree periodic",
    "state": "schema units level fit days warnings",
    "tail_fit": "sample part occurrence floor ceiling",
    "tail_model": "sample median spread thresholds paretos weights body scale_design index_design mass",
    "term": "kind column period n_segments knots degree order penalty lam shape",
    "terms": "items",
    "threshold": "tail curve density edf",
    "units": "location scale mean_weight name",
    "weissman_fit": "ladder rule anchor pooled direct_above",
}


def read(document: dict[str, Any], arrays: Mapping[str, Array]) -> tuple[FittedModel[Any], dict[str, Any]]:
    records: list[Any] = []

    def decode(value: Any) -> Any:
        if isinstance(value, list):
            return [decode(item) for item in value]
        if not isinstance(value, dict):
            return value
        ((tag, content),) = value.items()
        return decoders[tag](content)

    def by_name(values: dict[str, Any]) -> dict[str, Any]:
        return {name: decode(value) for name, value in dict(values).items()}

    decoders: dict[str, Callable[[Any], Any]] = {
        "record": records.__getitem__,
        "array": arrays.__getitem__,
        "objects": lambda items: np.array(decode(items), dtype=object),
        "scalar": lambda pair: np.dtype(pair[0]).type(decode(pair[1])),
        "tuple": lambda items: tuple(decode(items)),
        "dict": lambda pairs: dict(decode(pairs)),
        "float": float,
    }
    for record in document["records"]:
        if (kind := record["type"]) not in FIELDS:
            raise ValueError(f"it holds an unknown record, {kind!r}")
        if set(record["fields"]) != set(FIELDS[kind].split()):
            raise ValueError(f"its {kind!r} record has the wrong fields")
        old = SimpleNamespace(**by_name(record["fields"]))
        records.append(_SELF_CONTAINED.get(kind, lambda old: old)(old))
    return _model(document["estimator"], decode(document["state"])), by_name(document["parameters"])


def _term(old: Any) -> Term:
    if old.kind in ("linear", "factor"):
        return Linear(old.column) if old.kind == "linear" else Factor(old.column)
    shared = {name: getattr(old, name) for name in ("n_segments", "degree", "order", "penalty", "lam")}
    if old.kind == "cyclic":
        return Cyclic(old.column, period=old.period, **shared)
    return Smooth(old.column, knots=old.knots, shape=old.shape, **shared)


def _block(old: Any) -> Block:
    if old.basis is None:
        return old.term.block(old.label, (Levels(old.levels),))
    return old.term.block(old.label, ((Cycle if old.basis.periodic else Interval)(old.origin, old.span, old.basis),))


_SELF_CONTAINED: dict[str, Callable[[Any], Any]] = {
    "block": _block,
    "certificate": lambda old: Certificate(**vars(old)),
    "covariate": lambda old: Covariate(old.name, old.position, old.kind, old.labels, _CLOCK),
    "design": lambda old: Design(
        old.blocks, old.transform, old.owner, old.roughness * (old.owner == np.arange(len(old.blocks))[:, None])
    ),
    "irls": lambda old: IRLS(**vars(old)),
    "schema": lambda old: Schema(old.names, old.n_columns, old.covariates),
    "smoothing_path": lambda old: Path(old.block, old.lams, old.criterion, old.df),
    "spline_basis": lambda old: SplineBasis(old.breakpoints, old.degree, old.periodic),
    "term": _term,
    "terms": lambda old: Terms(old.items),
    "units": lambda old: Response(old.name, old.location, old.scale, old.mean_weight),
}


def _model(estimator: str, state: Any) -> FittedModel[Any]:
    convert: Any = {"QuantileSpline": _quantile_fit, "WeissmanSpline": _weissman_fit, "TailSpline": _tail_fit}[
        estimator
    ]
    fit = convert(state.fit)
    if isinstance(fit, WeissmanFit):
        fit = fit.ready_for(state.units.tail(state.level))
    terms = Terms(
        tuple(block.term.mirrored() if state.units.is_mirrored else block.term for block in fit.design.blocks)
    )
    support, record = Support.of(fit.sample, state.schema), described(state.days, fit.sample.response)
    return FittedModel(
        estimator, state.level, state.schema, state.units, support, fit, record, state.warnings, terms, False
    )


def _sample(old: Any) -> Sample:
    return Sample(old.design, old.points, old.response, old.weights, old.groups)


def _rule(name: str, lams: Array, n_folds: int, solver: str) -> Rule:
    return Rule(name, lams, n_folds, Method(solver, SmoothingTuning(**SMOOTHING_CONSTANTS)))


def _curve(old: Any, design: Design) -> QuantileCurve:
    solution = old.solution
    return QuantileCurve(design, solution.theta, solution.certificate, old.level, old.lams, old.criterion, old.paths)


def _shrunk(old: Any, design: Design) -> ShrunkCurve:
    return ShrunkCurve(design, old.theta, old.certificate, old.precision, old.dispersion, old.doubt)


def _quantile_fit(old: Any) -> QuantileFit:
    rule = _rule(**vars(old.rule), solver=old.sample.solver)
    return QuantileFit(_sample(old.sample), rule, _curve(old.curve, old.sample.design))


def _weissman_fit(old: Any) -> WeissmanFit:
    was, sample = old.ladder, _sample(old.ladder.sample)
    base, anchor, *rungs = (_curve(curve, sample.design) for curve in (was.base, old.anchor, *was.rungs))
    centre = was.centre and _curve(was.centre, sample.design)
    ladder = Ladder(tuple(rungs), base, centre, was.origin, was.normalise, was.rearrange)
    rule, constants = _rule(**vars(old.rule), solver=was.sample.solver), _ReleasedTuning(**TAIL_CONSTANTS)
    return WeissmanFit(
        sample, rule, ladder, anchor, old.pooled, *ladder.pooled_index(sample), old.direct_above, constants, False
    )


def _tail_fit(old: Any) -> tail.TailFit:
    was, sample, continuous = old.part.model, _sample(old.sample), _sample(old.part.model.sample)
    design, constants = was.scale_design, _ReleasedTuning(**TAIL_CONSTANTS)
    paretos = [
        tail.ParetoTail(
            _shrunk(p.scale, design), _shrunk(p.index, was.index_design), _INDEX_LINK, p.lever, p.edf, p.drift
        )
        for p in was.paretos
    ]
    # The last thresholds carry the tails.
    carried = [(None, 0.0)] * (len(was.thresholds) - len(paretos)) + list(
        zip(paretos, was.weights.tolist(), strict=True)
    )
    thresholds = tuple(
        tail.Threshold(t.tail, _shrunk(t.curve, design), t.density, t.edf, constants.height_softness, pareto, weight)
        for t, (pareto, weight) in zip(was.thresholds, carried, strict=True)
    )
    curves = tail.TailCurves(
        _curve(was.median, sample.design),
        _shrunk(was.spread, design),
        thresholds,
        was.body,
        was.mass,
        tail.MedianLink(),
    )
    how = tail.TailMethod(
        _rule("auto", was.median.lams, 5, old.sample.solver), tail.MedianLink(), was.index_design.size > 1, constants
    )
    floor = old.occurrence and tail.PointMass.of(old.floor, _shrunk(old.occurrence, design), sample, continuous)
    rounding = Rounding.of(sample.response[sample.response > old.floor])
    return tail.TailFit(sample, tail.Continuous(tail.Half(curves, how, continuous)), floor, old.ceiling, rounding)
