"""From the user's X, y, weights and groups to a standardised sample, and back."""

from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import column_or_1d

from xqcvx._types import Array
from xqcvx.basis.blocks import MIN_LEVEL_ROWS, Block, crowding, lay_out
from xqcvx.basis.design import build_design
from xqcvx.basis.terms import Term, Terms
from xqcvx.estimators.covariates import Covariate, Schema, Table, as_numbers, check_level_count
from xqcvx.exceptions import DataWarning, DependenceWarning
from xqcvx.smoothing.sample import Sample

MAX_ROWS = 20_000_000
MAX_TERMS = 100
_FEW_GROUPS = 20
_MIRRORED_SHAPES: dict[str | None, str] = {
    "increasing": "decreasing",
    "decreasing": "increasing",
    "convex": "concave",
    "concave": "convex",
}
Note = tuple[type[Warning], str]


@dataclass(frozen=True)
class Units:
    """y = location + scale * standardised y. The scale is negative when the lower tail is wanted."""

    location: float
    scale: float
    mean_weight: float
    name: str

    def to_user(self, values: Array) -> Array:
        return self.location + self.scale * values

    def to_standard(self, values: Any) -> Any:
        return (values - self.location) / self.scale

    def lam_factors(self, blocks: tuple[Block, ...]) -> Array:
        """Standardised lambda over the user's, for each block."""
        return np.array([block.lam_unit(self.scale) for block in blocks]) / self.mean_weight


def assemble(
    X: Any, y: Any, sample_weight: Any, groups: Any, terms: Any, defaults: Term, flip: bool, solver: str
) -> tuple[Schema, Units, Sample, Array | None, list[Note]]:
    """`defaults` carries the estimator's spline settings. Rows of zero weight are left out entirely.

    The array returned holds the rows' dates, if a covariate is a date.
    """
    table = Table(X)
    if table.n_rows > MAX_ROWS:
        raise ValueError(f"X has {table.n_rows:,} rows and the limit is {MAX_ROWS:,}; fit a subsample.")
    response, weights = _response(y, table.n_rows), _weights(sample_weight, table.n_rows)
    used = slice(None) if weights.all() else weights > 0
    response, weights = response[used], weights[used]
    if len(response) < 3:
        raise ValueError(f"X has {len(response)} sample(s) of positive weight; a curve needs at least 3 rows.")

    notes: list[Note] = []
    codes = None if groups is None else _group_codes(groups, table.n_rows, used, notes)
    covariates, blocks, points = _lay_out_terms(table, used, terms, defaults, notes)
    if flip:
        blocks = [replace(b, term=replace(b.term, shape=_MIRRORED_SHAPES.get(b.term.shape))) for b in blocks]
    design, rows, overlapping = build_design(blocks, points)
    for label in overlapping:
        message = f"{label} is collinear with earlier terms; the part that they already explain was dropped."
        notes.append((DataWarning, message))

    location = float(np.median(response))
    scale = _robust_scale(np.abs(response - location))
    name = getattr(y, "name", None)
    units = Units(location, -scale if flip else scale, float(weights.mean()), str(name) if name else "y")
    sample = Sample(design, points, units.to_standard(response), weights / units.mean_weight, codes, solver)
    schema = Schema(tuple(table.names) if table.names else None, len(table.columns), tuple(covariates))
    dates = (c.encode(table.columns[c.position])[used] for c in covariates if c.kind == "date")
    return schema, units, sample.with_rows(rows), next(dates, None), notes


def _robust_scale(distances: Array) -> float:
    """The median distance, which suits heavy tails, with a floor for a cluster that is tied but for rounding."""
    apart = distances[distances > 0]
    if len(apart) == 0:
        return 1.0
    # The floor ignores the farthest rows, or one of them could shrink all the others to rounding error.
    median, cap = np.median(apart), np.quantile(apart, 0.99, method="lower")
    return float(max(median, 1e-3 * np.minimum(distances, cap).mean()))


def check_level(value: Any, name: str = "quantile") -> float:
    if isinstance(value, Real) and 1e-15 < float(value) < 1 - 1e-15:
        return float(value)
    is_percent = isinstance(value, Real) and 1 < float(value) < 100
    remedy = f"for {value}% use {value / 100:g}" if is_percent else "use a value such as 0.95 or 0.999"
    raise ValueError(f"{name} must be a number strictly between 0 and 1, not {value!r}; {remedy}.")


def check_choice(value: Any, name: str, choices: tuple[Any, ...]) -> None:
    if not any(isinstance(value, type(choice)) and value == choice for choice in choices):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def check_count(value: Any, name: str, least: int) -> int:
    if isinstance(value, int | np.integer) and value >= least:
        return int(value)
    raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")


def _same_length(values: Any, name: str, n_rows: int) -> None:
    if len(values) != n_rows:
        raise ValueError(f"X has {n_rows:,} rows but {name} has {len(values):,}; give them the same length.")


def _response(y: Any, n_rows: int) -> Array:
    if y is None:
        raise ValueError("fit requires y to be passed, but the target y is None.")
    if np.asarray(y).shape[1:] == (1,):
        y = column_or_1d(y, warn=True)
    response = as_numbers(y, "y")
    _same_length(response, "y", n_rows)
    return response


def _weights(sample_weight: Any, n_rows: int) -> Array:
    if sample_weight is None:
        return np.ones(n_rows)
    is_scalar = isinstance(sample_weight, Real)
    weights = as_numbers(np.full(n_rows, sample_weight) if is_scalar else sample_weight, "sample_weight")
    _same_length(weights, "sample_weight", n_rows)
    if (weights < 0).any():
        raise ValueError(f"sample_weight has {int((weights < 0).sum()):,} negative value(s); use 0 to leave a row out.")
    if not weights.any():
        raise ValueError("sample_weight is zero in every row; give some rows a positive weight.")
    return weights


def _group_codes(groups: Any, n_rows: int, used: Any, notes: list[Note]) -> Array:
    labels = np.asarray(groups)
    if labels.ndim != 1:
        raise ValueError(f"groups must be one label a row, but has shape {labels.shape}.")
    _same_length(labels, "groups", n_rows)
    codes, distinct = pd.factorize(labels[used], sort=True)
    if (codes < 0).any():
        raise ValueError(f"groups has {int((codes < 0).sum()):,} missing label(s); give every row a group.")
    if len(distinct) < 2:
        raise ValueError("groups has one label, so nothing is independent; split the rows into more groups.")
    if len(distinct) < _FEW_GROUPS:
        message = (
            f"There are only {len(distinct)} groups, so the bands are wide and their width is uncertain. "
            f"If the dependence is short enough, use {_FEW_GROUPS} or more smaller groups."
        )
        notes.append((DependenceWarning, message))
    return codes.astype(np.int64)


def _requested_terms(table: Table, terms: Any) -> list[Term]:
    if terms is None:
        requested = [Term("auto", j) for j in range(len(table.columns))]
    elif isinstance(terms, Term | Terms | list | tuple) and all(isinstance(term, Term) for term in terms):
        requested = list(terms)
    else:
        raise ValueError(f"terms must be a sum such as smooth('a') + factor('b'), not {terms!r}.")
    if not 0 < len(requested) <= MAX_TERMS:
        raise ValueError(f"The model has {len(requested):,} terms; name from 1 to {MAX_TERMS} in terms.")
    return requested


def _lay_out_terms(
    table: Table, used: Any, terms: Any, defaults: Term, notes: list[Note]
) -> tuple[list[Covariate], list[Block], Array]:
    covariates: list[Covariate] = []
    blocks: list[Block] = []
    points: list[Array] = []
    constant = []
    for term in _requested_terms(table, terms):
        covariate = table.describe(table.position(term.column))
        values = covariate.encode(table.columns[covariate.position])[used]
        if values.min() == values.max():
            constant.append(covariate.name)
            continue
        term = _complete(term, covariate, defaults)
        block = lay_out(term, f"{term.kind}({covariate.name})", values)
        unit = block.to_unit(values)
        twin = next((b for b, other in zip(blocks, points, strict=True) if _repeats(block, unit, b, other)), None)
        if twin:
            notes.append((DataWarning, f"{block.label} duplicates {twin.label} and was dropped."))
            continue
        block = replace(block, label=_distinct_label(block, blocks))
        if term.kind == "cyclic" and np.ptp(unit) < 1e-9:
            raise ValueError(f"Every value of {covariate.name!r} falls at one point of the cycle; check period.")
        if term.kind == "smooth" and term.knots == "uniform" and (share := crowding(unit, term.n_segments)) > 0.5:
            message = (
                f"{share:.0%} of the rows fall in one segment of {block.label}, so the curve cannot follow detail "
                "where most of the data are. Use knots='quantile', or transform the covariate."
            )
            notes.append((DataWarning, message))
        if block.levels is not None:
            _check_levels(block, covariate, unit, notes)
        covariates.append(covariate)
        blocks.append(block)
        points.append(unit)
    if not blocks:
        raise ValueError(
            f"X is constant (column {constant[0]!r}), so there is no curve to fit; pass a covariate that varies."
        )
    notes.extend((DataWarning, f"X column {name!r} is constant and was dropped.") for name in constant)
    return covariates, blocks, np.column_stack(points)


def _distinct_label(block: Block, earlier: list[Block]) -> str:
    """Results are keyed by label, so a second term of one kind on one column needs its own."""
    taken, detail = {other.label for other in earlier}, block.term.period or block.term.shape
    choices = [block.label, *([f"{block.label[:-1]}, {detail})"] if detail else [])]
    return next((label for label in choices if label not in taken), f"{block.label} #{len(earlier) + 1}")


def _complete(term: Term, covariate: Covariate, defaults: Term) -> Term:
    """Decide a default term's kind, and fill in what a spline leaves to the estimator."""
    if term.kind == "auto":
        term = replace(term, kind="factor" if covariate.kind == "label" else "smooth")
    if covariate.kind == "label" and term.kind != "factor":
        raise ValueError(
            f"{term!r} needs numbers or dates, but column {covariate.name!r} holds labels; convert it, or use factor()."
        )
    if isinstance(term.period, str) and covariate.kind != "date":
        raise ValueError(f"period={term.period!r} needs dates; give column {covariate.name!r} a numeric period.")
    if term.kind in ("factor", "linear"):
        return term
    settings = ("n_segments", "knots", "degree", "order", "penalty", "lam")
    term = replace(term, **{name: getattr(defaults, name) for name in settings if getattr(term, name) is None})
    if covariate.kind == "date" and isinstance(term.knots, tuple):
        raise ValueError(f"knots for the date column {covariate.name!r} must be 'uniform' or 'quantile'.")
    return term


def _repeats(block: Block, unit: Array, earlier: Block, earlier_unit: Array) -> bool:
    """Whether a term is an earlier one of its kind over again, perhaps in other units."""
    if block.term.kind != earlier.term.kind or block.term.shape != earlier.term.shape:
        return False
    if block.levels is not None:
        pairs = len(np.unique(unit * earlier.size + earlier_unit))
        return pairs == block.size == earlier.size
    mirrored = block.term.shape is None and np.abs(unit + earlier_unit - 1).max() < 1e-9
    return bool(mirrored or np.abs(unit - earlier_unit).max() < 1e-9)


def _check_levels(block: Block, covariate: Covariate, unit: Array, notes: list[Note]) -> None:
    check_level_count(covariate.name, block.size)
    rare = np.flatnonzero(np.bincount(unit.astype(int)) < MIN_LEVEL_ROWS)
    if len(rare):
        names = ", ".join(f"'{level}'" for level in covariate.decode(block.from_unit(rare[:10])))
        message = (
            f"{len(rare)} level(s) of {covariate.name!r} have under {MIN_LEVEL_ROWS} rows ({names}) and were "
            "pooled: each gets the average effect, and its band says nothing of how it may differ."
        )
        notes.append((DataWarning, message))
