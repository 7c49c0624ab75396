"""MaximaSpline's fit. Its likelihood is not concave, so the maximum is sought from several starts."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from xqcvx._types import Array
from xqcvx.basis.design import INTERCEPT, Design
from xqcvx.data.sample import Sample
from xqcvx.exceptions import SolverError
from xqcvx.inference.linearised import covariance_root
from xqcvx.models.maxima.likelihood import Designs, Likelihood, Links
from xqcvx.models.maxima.penalties import Loosened, Penalty, Roughness, Shrinkage, Slope, learn, precision_of
from xqcvx.models.maxima.tuning import MaximaTuning
from xqcvx.models.tail import IndexLink, MedianLink
from xqcvx.smoothing.dependence import group_scores
from xqcvx.smoothing.learning import coordinate_edf
from xqcvx.smoothing.quantile_curve import Path
from xqcvx.smoothing.tuning import SmoothingTuning
from xqcvx.solvers.newton import solve_positive

_SAME_MAXIMUM = 1e-5  # in the log-likelihood
_FLAT = 1e6  # the spread of a prior that is as good as none
_WIDE_RANGE = 2.0  # over a smaller range of locations a logarithm is nearly straight, and is not tried
_LOG_LINK_MARGIN = 1.0  # in the log-likelihood; with less evidence the terms add
# Over so wide a range of locations they multiply, unless adding is better by this much: a wiggly sum can fit the rows
# as well as a straight product, and is worse between them. By simulated floods against a catchment's area.
_VAST_RANGE, _SUM_MARGIN = 10.0, 5.0


@dataclass(frozen=True)
class Estimate:
    """`theta` minimises the loss plus precision @ theta^2 / 2, and `starts_agreeing` of the `starts` reach it.

    Intervals are made about `band_theta`, which does so under `band_precision`, and whose error is `loadings` times
    standard normals. Plug-in bands widen that by `small_sample`. `lams` and `paths` are the location's.
    """

    designs: Designs
    links: Links
    theta: Array
    precision: Array
    band_theta: Array
    band_precision: Array
    loadings: Array
    small_sample: float
    edf: Array
    loss: float
    lams: Array
    paths: tuple[Path, ...]
    starts: int
    starts_agreeing: int


def fit_maxima(
    sample: Sample,
    designs: Designs,
    links: Sequence[MedianLink],
    lams: Array,
    prior: bool,
    smoothing: SmoothingTuning,
    tuning: MaximaTuning,
) -> Estimate:
    """Fit with the first of the location's `links`, or with a logarithmic second if that is the better.

    `lams` are the location's, with NaN for each that is to be learnt.
    """
    first, *others = (Likelihood(sample, designs, Links(link, IndexLink(tuning.index_centre))) for link in links)
    try:
        best = _fit(first, lams, prior, smoothing, tuning)
    except SolverError:
        if not others:
            raise
        return _fit(others[0], lams, prior, smoothing, tuning)
    for other in others:
        link, location = other.links.location, Likelihood(sample, best.designs, best.links).parameters(best.theta)[0]
        factors = 1 + link.rate * (location - link.centre)
        if factors.max() > _WIDE_RANGE * factors.min():
            # The first fit stands if the second has no maximum.
            with suppress(SolverError, ValueError):
                found = _fit(other, lams, prior, smoothing, tuning)
                margin = -_SUM_MARGIN if factors.max() > _VAST_RANGE * factors.min() else _LOG_LINK_MARGIN
                best = found if _akaike(found, sample) < _akaike(best, sample) - margin else best
    return best


def _akaike(estimate: Estimate, sample: Sample) -> float:
    """Return half of Akaike's criterion, with the rows counted by their weights' effective number."""
    return float(estimate.loss * sample.effective_size / sample.weights.sum() + estimate.edf.sum())


def _fit(
    likelihood: Likelihood, lams: Array, prior: bool, smoothing: SmoothingTuning, tuning: MaximaTuning
) -> Estimate:
    sample, designs, theta = likelihood.sample, likelihood.designs, likelihood.start(0.0)
    information = [np.diag(likelihood.information(theta))[span] for span in likelihood.spans]

    def penalty(k: int, typical: float) -> Penalty:
        if prior:
            return Shrinkage(sample, designs[k], typical, smoothing)
        return Roughness(sample, designs[k], np.nan * lams, information[k], smoothing)

    # 1. Learn the penalties, under a prior that keeps the search among sane indices.
    location = Roughness(sample, designs[0], lams, information[0], smoothing)
    penalties = [location, penalty(1, tuning.typical_log_scale), penalty(2, tuning.typical_index)]
    theta = learn(likelihood, theta, penalties, tuning.index_spread)
    for_bands = list(penalties)
    if isinstance(penalties[1], Shrinkage):
        for_bands[1] = Loosened(penalties[1], tuning.band_scale_variance)

    # 2. Let the log-scale follow that location, and learn again what it needs of its own.
    if prior and designs[0].size > 1 and set(designs[0].owner) <= set(designs[1].owner):
        shape, own_size = designs[0].transform[:, 1:] @ theta[1 : designs[0].size], _own_size(likelihood, theta, tuning)
        likelihood = Likelihood(sample, (designs[0], _with_direction(designs[1], shape), designs[2]), likelihood.links)
        penalties[1:2] = penalty(1, own_size), Slope(sample, tuning.typical_scale_slope)
        theta = learn(likelihood, np.insert(theta, likelihood.spans[2].start - 1, 0.0), penalties, tuning.index_spread)
        for_bands[2:] = penalties[2:]

    # 3. Maximise from there, and from constant scales and indices.
    spans, spreads = likelihood.spans, (tuning.index_spread, tuning.band_index_spread) if prior else (_FLAT, _FLAT)
    own, wide = precision_of(penalties, spreads[0]), precision_of(for_bands, spreads[1])
    starts = [theta, *(likelihood.start(index, theta[spans[0]]) for index in tuning.start_indices)]
    theta, agreeing = _best_maximum(likelihood, starts, own)

    # 4. The fit that intervals are made about, with weaker priors on the index and the scale, and its error.
    band_theta, converged = likelihood.maximise(theta, wide)
    band_theta = band_theta if converged else theta
    biases = np.concatenate([part.smoothing_bias for part in for_bands])
    biases[spans[2].start] = np.sqrt(penalties[-1].dispersion * wide[spans[2].start])
    edf = coordinate_edf(likelihood.information(theta), own)
    return Estimate(
        designs=likelihood.designs,
        links=likelihood.links,
        theta=theta,
        precision=own,
        band_theta=band_theta,
        band_precision=wide,
        loadings=_loadings(likelihood, band_theta, wide, biases, edf),
        small_sample=(1 - min(edf.sum() / sample.effective_size, 0.5)) ** -0.5
        if prior and sample.groups is None
        else 1.0,
        edf=edf,
        loss=likelihood.loss(theta),
        lams=location.prior.lams,
        paths=tuple(location.prior.paths),
        starts=len(starts),
        starts_agreeing=agreeing,
    )


def _own_size(likelihood: Likelihood, theta: Array, tuning: MaximaTuning) -> float:
    """The log-scale's typical departure of its own. A location that hardly varies gives it nothing to follow."""
    location, log_scale, _ = likelihood.parameters(theta)
    variation = (np.std(location) / np.exp(np.mean(log_scale)) / tuning.location_to_follow) ** 4
    share = variation / (1 + variation)
    return float(tuning.typical_own_log_scale**share * tuning.typical_log_scale ** (1 - share))


def _with_direction(design: Design, coefficients: Array) -> Design:
    """A last coordinate that belongs to no one term."""
    return replace(
        design,
        transform=np.column_stack([design.transform, coefficients]),
        owner=np.append(design.owner, INTERCEPT),
        penalties=np.pad(design.penalties, [(0, 0), (0, 1)]),
    )


def _best_maximum(likelihood: Likelihood, starts: list[Array], precision: Array) -> tuple[Array, int]:
    """The highest of the local maxima, and how many starts reach it."""
    found = [theta for theta, converged in (likelihood.maximise(start, precision) for start in starts) if converged]
    if not found:
        raise SolverError(
            "The likelihood has no maximum that Newton's method could reach. Check y for many equal values, make the "
            "scale and the index constant, or use fewer terms. A short record also needs the prior."
        )
    values = np.array([likelihood.objective(theta, precision) for theta in found])
    agreeing = np.flatnonzero(values <= values.min() + _SAME_MAXIMUM)
    return found[agreeing[0]], len(agreeing)


def _loadings(likelihood: Likelihood, theta: Array, precision: Array, biases: Array, edf: Array) -> Array:
    """From the observed information, with the scores' covariance measured between any groups."""
    sample, weights = likelihood.sample, likelihood.sample.weights
    first, second = likelihood.slopes(theta)
    information = likelihood.matrix(second)
    # Observed information is not positive in directions that the rows barely see, or for an irregular index.
    if linalg.lapack.dpotrf(information + np.diag(precision / 2))[1]:
        information = likelihood.information(theta)
    inverse = solve_positive(information + np.diag(precision + 1e-11 * information[0, 0]), np.eye(len(theta)))
    if sample.groups is None:
        noise = covariance_root(float(weights @ weights / weights.sum()) * information + np.diag(biases**2))
        return inverse @ noise
    parts = zip(likelihood.columns, first, likelihood.spans, strict=True)
    noise = np.hstack(
        [group_scores(columns, weights * row, sample.groups, edf[span].sum()) for columns, row, span in parts]
    )
    return inverse @ np.hstack([noise.T, np.diag(biases)])


def without_prior_on_index(estimate: Estimate, sample: Sample, spread: float) -> tuple[Array, float]:
    """Return the theta that the data alone prefer, and how strongly they object to a prior of this `spread`.

    The objection is twice what the prior costs the penalised log-likelihood. If the true index were drawn from the
    prior, it would be about chi-squared with one degree of freedom.
    """
    likelihood, flat = Likelihood(sample, estimate.designs, estimate.links), estimate.precision.copy()
    of_index = likelihood.spans[2].start
    dispersion, flat[of_index] = flat[of_index] * spread**2, 0.0
    # Any point on the way is better than the start, so a search that stops short only understates the objection.
    theta = likelihood.maximise(estimate.theta, flat, 1e-4)[0]
    cost = likelihood.objective(estimate.theta, estimate.precision) - likelihood.objective(theta, flat)
    return theta, 2 * cost / dispersion


def refitted(estimate: Estimate, sample: Sample, undersmoothing: float) -> Estimate:
    """On other data, as intervals see it, and with less smoothing. A failure is NaN, which the bootstrap counts."""
    likelihood, precision = (
        Likelihood(sample, estimate.designs, estimate.links),
        estimate.band_precision * undersmoothing,
    )
    precision[likelihood.spans[2].start] /= undersmoothing
    theta, converged = likelihood.maximise(estimate.band_theta, precision, 1e-7)
    return replace(estimate, theta=theta if converged else np.nan * theta)
