"""The terms that the evidence asks for, and whether they add or multiply."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from xqcvx._messages import Message
from xqcvx._types import Array
from xqcvx.basis.by_level import ByLevel
from xqcvx.basis.cyclic import named_period
from xqcvx.basis.linear import Linear
from xqcvx.basis.margins import Cycle, Levels
from xqcvx.basis.optional import LeftOutBlock, Optional
from xqcvx.basis.smooth import Smooth
from xqcvx.basis.spline_term import SplineTerm
from xqcvx.basis.surface import Surface
from xqcvx.basis.term import Block, Term
from xqcvx.data.constant_regions import find_constant_regions, varying_rows
from xqcvx.data.sample import Sample, thinning
from xqcvx.data.schema import Schema
from xqcvx.data.training import Training
from xqcvx.models.tail.fit import continuous_part
from xqcvx.models.tail.median_link import MedianLink
from xqcvx.models.tail.tuning import SearchTuning
from xqcvx.smoothing.screening import Key, Screen, search

_FEWEST_ROWS = 100  # with fewer, every column stays, and the terms add


class Structure(NamedTuple):
    """`terms` holds one for every column, still `Optional` if it is left out, and then the pairs."""

    terms: list[Term]
    link: MedianLink
    searched: bool = False


class _Columns:
    """The distinct things that a design's margins measure, and the keys of its blocks among those."""

    def __init__(self, sample: Sample, schema: Schema) -> None:
        design, axes = sample.design, schema.axes(sample.design.margins)
        self.margins = [axes.index(axis) for axis in dict.fromkeys(axes)]
        numbers = [self.margins.index(axes.index(axis)) for axis in axes]
        self.keys = [tuple(sorted(numbers[k] for k in design.margins_of(j))) for j in range(len(design.blocks))]
        in_use = [key for key, block in zip(self.keys, design.blocks, strict=True) if block.size]
        self.given: list[Key] = list(dict.fromkeys([*((j,) for key in in_use for j in key), *in_use]))

    def screen(self, sample: Sample, response: Array) -> Screen:
        margins = [sample.design.margins[j] for j in self.margins]
        return Screen(margins, sample.points[:, self.margins], response, sample.weights, sample.groups)


def choose_structure(training: Training, transform: str | None, pairs: bool, tuning: SearchTuning) -> Structure:
    """`transform` is "auto", "log" or None. `pairs` are sought only if some term is `Optional`."""
    regions = find_constant_regions(training.sample)
    varying = varying_rows(regions, training.sample)
    ties, continuous = continuous_part(varying)
    sample, links = _thinned(continuous, tuning.most_rows), candidate_links(training, continuous, transform)
    optional = [isinstance(term, Optional) for term in training.terms]
    is_open = any(optional) and len(training.terms) > 1 and len(sample) >= _FEWEST_ROWS
    if not is_open and (len(links) == 1 or len(sample) < _FEWEST_ROWS):
        return Structure([_wanted(term) for term in training.terms], links[0])

    columns = _Columns(sample, training.schema)
    candidates = [key[0] for key, flag in zip(columns.keys, optional, strict=True) if flag and key not in columns.given]
    given = columns.given if is_open else [*columns.given, *((j,) for j in candidates)]
    pairs = pairs and is_open and all(_is_adaptable(block) for block in sample.design.blocks)
    screens = [columns.screen(sample, link.linked(sample.response)) for link in links]
    # A pair would bend a line that the user asked for, so the summary only names it.
    lines = {key[0] for key, term in zip(columns.keys, training.terms, strict=True) if isinstance(term, Linear)}
    for screen in screens:
        screen.unpaired = lines
        search(screen, given, candidates * is_open, tuning.most_pairs * pairs, tuning.column_odds, tuning.pair_odds)
    scores = [_log_evidence(screen, link, sample) for screen, link in zip(screens, links, strict=True)]
    best = int(len(links) > 1 and scores[1] > scores[0] + tuning.log_link_margin)
    screen = screens[best]

    # A column may matter only in the far tail, to the chance of clearing a point mass, or as a region's edge.
    kept = {key[0] for key in screen.keys if len(key) == 1}
    bar = np.log(tuning.column_odds * len(candidates) * 3 + 1)
    kept |= {j for j in set(candidates) - kept if screen.weigh_in_tail(j) > bar}
    if not ties.cleared.all():
        rows = _thinned(varying.with_response(ties.cleared * 1.0), tuning.most_rows)
        occurrence = columns.screen(rows, np.arange(len(rows)) / len(rows))
        kept |= {j for j in set(candidates) - kept if occurrence.weigh_against(j, rows.response) > bar}
    for region in regions:
        kept |= set(np.flatnonzero((np.isfinite(region.lower) | np.isfinite(region.upper))[columns.margins]).tolist())

    terms = [_wanted(term) if key[0] in kept else term for term, key in zip(training.terms, columns.keys, strict=True)]
    for key in (key for key in screen.keys if len(key) == 2 and key not in columns.given):
        segments = next(count for edf, count in tuning.pair_segments if screen.edf(key) < edf)
        terms.append(_pair_term(training, [columns.margins[j] for j in key], segments))
    return Structure(terms, links[best], pairs and not lines)


def _wanted(term: Term) -> Term:
    return term.term if isinstance(term, Optional) else term


def _is_adaptable(block: Block) -> bool:
    """A fixed lambda, the l1 penalty and a curvature all refer to y and x as they are, with no other terms."""
    block = block.wrapped if isinstance(block, LeftOutBlock) else block
    is_fixed = any(lam is not None for lam in block.lams)
    return not (is_fixed or block.penalty == "l1" or block.shape in ("convex", "concave"))


def _thinned(sample: Sample, most: int) -> Sample:
    if len(sample) <= most:
        return sample
    return sample.take(thinning(len(sample), most))


def candidate_links(training: Training, continuous: Sample, transform: str | None) -> list[MedianLink]:
    """Those that the data and the settings allow, the plain one first."""
    response, blocks = training.response, continuous.design.blocks
    zero = response.to_standard(0.0)
    can_multiply = zero in training.limits and abs(np.median(continuous.response) - zero) > 1e-6
    if transform == "log":
        if not can_multiply or any(block.shape in ("convex", "concave") for block in blocks):
            raise ValueError(
                Message("transform='log'", "--transform log")
                + " needs a y that is never negative and mostly positive, and no convex or concave term; leave it out."
            )
        return [MedianLink.logarithmic(continuous.response, zero)]
    if transform is None or not can_multiply or not all(map(_is_adaptable, blocks)):
        return [MedianLink()]
    link = MedianLink.logarithmic(continuous.response, zero)
    # Far from zero a logarithm is straight, and the two links are one.
    is_bent = abs(link.rate) * np.ptp(np.quantile(continuous.response, [0.05, 0.95])) > 0.2
    return [MedianLink(), link] if is_bent else [MedianLink()]


def _log_evidence(screen: Screen, link: MedianLink, sample: Sample) -> float:
    """With the noise's density left free, or a logarithm would win wherever it merely makes the noise symmetric."""
    median, factor = link(screen.location)
    spread = screen.scale * factor
    z = (sample.response - median) / spread
    order, reach = np.argsort(z), int(np.sqrt(len(z)))
    # The density at each z, from the spacing of its neighbours in rank (Vasicek 1976).
    low, high = (np.clip(np.arange(len(z)) + step, 0, len(z) - 1) for step in (-reach, reach))
    mass = np.cumsum(sample.weights[order])
    density = (mass[high] - mass[low]) / np.maximum(z[order][high] - z[order][low], 1e-9)
    log_likelihood = sample.weights[order] @ np.log(density) - sample.weights @ np.log(spread)
    return float(log_likelihood * sample.effective_size / sample.weights.sum()) - screen.complexity()


def _pair_term(training: Training, margins: Sequence[int], segments: int) -> Term:
    design = training.sample.design
    first, second = sorted(margins, key=lambda j: isinstance(design.margins[j], Levels))
    terms = [_wanted(term) for term, block in zip(training.terms, design.blocks, strict=True) for _ in block.margins]

    def along(j: int) -> SplineTerm:
        term = terms[j]
        most = design.margins[j].size - (0 if isinstance(design.margins[j], Cycle) else 3)
        spline = term if isinstance(term, SplineTerm) else Smooth(term.column)
        return replace(spline, n_segments=min(segments, max(most, 4)))

    if isinstance(design.margins[second], Levels):
        return ByLevel(terms[first].column, curve=along(first), by=terms[second].column)
    return Surface(terms[first].column, first=along(first), second=along(second))


def missed_pairs(sample: Sample, schema: Schema, link: MedianLink, tuning: SearchTuning) -> Iterator[str]:
    """Sentences on the interactions that a model's terms lack. `sample` is its continuous part."""
    sample = _thinned(sample, tuning.most_rows)
    columns = _Columns(sample, schema)
    if len(columns.margins) < 2 or len(sample) < _FEWEST_ROWS:
        return
    screen = columns.screen(sample, link.linked(sample.response))
    most = 2 + sum(len(key) == 2 for key in columns.given)
    search(screen, columns.given, [], most, tuning.column_odds, 10 * tuning.pair_odds)
    for key in (key for key in screen.keys if len(key) == 2 and key not in columns.given):
        margins = sorted((columns.margins[j] for j in key), key=lambda j: isinstance(sample.design.margins[j], Levels))
        first, second = (schema.covariates[j].name for j in margins)
        if isinstance(sample.design.margins[margins[1]], Levels):
            remedy = Message(f"smooth({first!r}, by={second!r})", f"--x-by {first} {second}")
        else:
            python, command = zip(*(_margin_words(sample, schema, j) for j in margins), strict=True)
            remedy = Message(f"surface({', '.join(python)})", f"--surface {' '.join(command)}")
        yield (
            f"The terms miss an interaction between {first!r} and {second!r}, so the curve and its band can be far "
            "off at some combinations. Add " + remedy + "."
        )


def _margin_words(sample: Sample, schema: Schema, j: int) -> tuple[str, str]:
    """How a margin is written in Python, and on the command line."""
    margin, covariate = sample.design.margins[j], schema.covariates[j]
    column = covariate.name if schema.names else covariate.position
    if not isinstance(margin, Cycle):
        return repr(column), covariate.name
    period = (covariate.kind == "date" and named_period(margin)) or margin.span
    return f"cyclic({column!r}, {period!r})", f"{covariate.name}:{period}"
