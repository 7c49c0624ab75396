"""The error of a quantile curve with few rows beyond it, by the extremal bootstrap.

That error is skewed and not normal (Chernozhukov and Fernández-Val 2011), and the heavy smoothing that so few rows call
for biases the curve by more than the curve can show. So a pilot tail is fitted where rows are plentiful, and the curve
is fitted again to samples from it. Each sample comes from its own draw of the pilot's error.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import exprel, ndtri, softmax

from xqcvx._progress import progress
from xqcvx._types import Array
from xqcvx.basis.design import Columns
from xqcvx.data.sample import Sample
from xqcvx.inference.curves import plug_in_errors
from xqcvx.inference.linearised import Linearised, covariance_root
from xqcvx.problems.quantile import on_curve_tolerance
from xqcvx.problems.smooth import negative_log_density
from xqcvx.smoothing.density import density_at_curve
from xqcvx.smoothing.dependence import design_effect
from xqcvx.smoothing.log_linear import fit_spread
from xqcvx.smoothing.quantile_curve import QuantileCurve, quantile_problem, quantile_scores
from xqcvx.smoothing.selection import Rule, fit_curve
from xqcvx.solvers.exact import solve
from xqcvx.solvers.newton import solve_positive

_LARGEST_TAIL = 0.15  # nearer the middle, few rows beyond means few rows in all, and no tail to speak of
_FEWEST_EXCESSES = 15
_INDICES, _LOG_SCALES = np.linspace(-0.6, 1.5, 43), np.linspace(-1, 1.5, 51)
_INDEX_PRIOR = 0.1, 0.3
_REACH, _WINDOW = 1.645, 0.3  # the skew is read this many standard errors out, from windows so wide


@dataclass(frozen=True)
class SimulatedErrors:
    """Each column of `draws` is a simulated fit's theta, less the true one.

    `threshold` is the theta of the pilot's curve. The truth lies beyond it, on the side that `sign` gives.
    """

    draws: Array
    threshold: Array
    sign: float

    def linearised(self, estimate: Array, basis: Array) -> Linearised:
        """With the draws' median and their reach on either side. The truth lies the opposite way from the error."""
        # No error so large that the truth would lie in the bulk of the data.
        room = np.maximum(self.sign * (estimate - basis @ self.threshold), 0.0)
        errors = self.sign * np.minimum(self.sign * basis @ self.draws, room[:, None])
        scores = ndtri(np.arange(1, errors.shape[1] + 1) / (errors.shape[1] + 1))
        windows = softmax(-(((scores - np.array([[-_REACH], [0], [_REACH]])) / _WINDOW) ** 2) / 2, axis=1)
        (low, middle, high), reach = windows @ np.sort(errors, axis=1).T, windows[2] @ scores
        up, down = np.maximum(middle - low, 1e-12), np.maximum(high - middle, 1e-12)
        skew = np.log(up / down) / reach
        std_error = up / (reach * exprel(skew * reach))
        centred = errors - errors.mean(axis=1, keepdims=True)
        loadings = centred * (std_error / np.maximum(np.linalg.norm(centred, axis=1), 1e-300))[:, None]
        return Linearised(estimate, middle, loadings, skew / std_error)


@dataclass(frozen=True)
class _Pilot:
    """A threshold with the share `tail` of the rows beyond it, and above it a generalized Pareto tail of one index.

    The threshold and half the log-scale's shape each have a theta and a root of its covariance. `posterior` weighs
    the columns of `grid`, which are an index and a log-scale. Dependence multiplies variances by `effect`.
    """

    tail: float
    threshold: tuple[Array, Array]
    columns: Columns
    shape: tuple[Array, Array]
    grid: Array
    posterior: Array
    effect: float
    projector: Array

    def draw(self, rng: np.random.Generator) -> tuple[Array, Array, float]:
        """The threshold's theta, the scale at each row, and the index."""
        index, log_scale = self.grid[:, rng.choice(len(self.posterior), p=self.posterior)]
        theta, shape = (mean + root @ rng.standard_normal(root.shape[1]) for mean, root in (self.threshold, self.shape))
        return theta, np.exp(log_scale + 2 * (self.columns @ shape)), index


def _fit_pilot(sample: Sample, tail: float, sign: float, rule: Rule) -> _Pilot | None:
    method, design, level = rule.method, sample.design, 1 - tail if sign > 0 else tail
    curve = fit_curve(sample, level, replace(rule, name="auto", lams=np.full(len(rule.lams), np.nan)))
    residuals = curve.residuals(sample)
    above = np.flatnonzero(sign * residuals > on_curve_tolerance(residuals))
    if len(above) < _FEWEST_EXCESSES:
        return None
    errors = plug_in_errors(sample, [curve], [density_at_curve(sample, residuals, level, method)])

    # The scale borrows its shape from all the rows, and leaves it as far as the excesses ask.
    coarse, excesses = design.smoothest(method.tuning.density_dimension), sample.take(above)
    bulk = fit_spread(sample, coarse, residuals, method)
    relative = sign * residuals[above] * np.exp(-2 * bulk.at(excesses.rows))
    own = fit_spread(excesses, coarse, relative, method)
    information = excesses.columns_of(coarse).gram(excesses.weights) + np.diag(own.precision)
    shape_root = covariance_root(own.dispersion * solve_positive(information, np.eye(coarse.size)))
    shape_root[0] = 0.0  # the grid has the overall scale

    ridge, scores = 2 * design.ridge(curve.lams), sample.weights * quantile_scores(residuals, level)
    effect = design_effect(sample.columns, scores, sample.groups, sample.gram, ridge)
    scaled = relative * np.exp(-2 * own.at(excesses.rows))
    grid = np.stack(np.meshgrid(_INDICES, np.log(np.median(scaled)) + _LOG_SCALES)).reshape(2, -1)
    shares = excesses.weights * excesses.effective_size / excesses.weights.sum()
    costs = np.minimum(negative_log_density(scaled, grid[1][:, None], grid[0][:, None]), 1e6) @ shares
    return _Pilot(
        tail,
        (curve.theta - errors.bias[0], errors.response[0] * errors.mixing[0, 0]),
        sample.columns_of(coarse),
        (bulk.theta + own.theta, shape_root),
        grid,
        softmax(-costs / effect - ((grid[0] - _INDEX_PRIOR[0]) / _INDEX_PRIOR[1]) ** 2 / 2),
        effect,
        solve_positive(sample.gram + np.diag(1e-6 * ridge + 1e-9 * sample.gram[0, 0]), np.eye(design.size)),
    )


def simulate_errors(sample: Sample, curve: QuantileCurve, rule: Rule) -> SimulatedErrors | None:
    """None if enough rows lie beyond the curve for the normal law, or too few in all for a pilot."""
    method, tuning = rule.method, rule.method.tuning
    sign, tail = (1.0, 1 - curve.level) if curve.level > 0.5 else (-1.0, curve.level)
    is_extreme = tail <= _LARGEST_TAIL and sample.effective_size * tail < tuning.few_beyond - 1e-6
    if not (is_extreme and tuning.extremal_draws) or sample.is_dominated:
        return None
    pilot = _fit_pilot(sample, min(max(tuning.pilot_excesses / sample.effective_size, 3 * tail), 0.5), sign, rule)
    if pilot is None:
        return None

    # A fixed stream: this is numerical integration, and the band must be reproducible.
    rng, problem = np.random.default_rng(0), quantile_problem(sample, curve.level, curve.lams)
    errors, normalisers = [], []
    for _ in progress(range(tuning.extremal_draws), "draw"):
        truth, scale, index = pilot.draw(rng)
        rarity = np.log(pilot.tail / np.append(tail, 1 - rng.random(len(sample))))
        excess = sign * rarity * exprel(index * rarity)
        truth = truth + pilot.projector @ sample.columns.weighted_sum(sample.weights * scale * excess[0])
        response = sample.columns @ truth + scale * (excess[1:] - excess[0])
        errors.append(solve(replace(problem, response=response), method.solver, truth).theta - truth)
        normalisers.append(np.exp(-np.sqrt(pilot.effect) * _log_scale_error(rarity[1:][rarity[1:] > 0], rarity[0])))
    middle = np.median(errors, axis=0)[:, None]
    spread = tuning.extremal_widening * np.sqrt(pilot.effect) * np.array(normalisers)
    return SimulatedErrors(middle + spread * (np.array(errors).T - middle), pilot.threshold[0], sign)


def _log_scale_error(excesses: Array, rarity: float) -> float:
    """To first order, how far a pilot fitted to these standard exponential excesses would misjudge the scale out at
    `rarity`. Errors are taken relative to that scale, since a sample with a light tail makes both look small.
    """
    if len(excesses) == 0:
        return 0.0
    return float(np.mean(excesses - 1) + (min(rarity, 4.0) - 1) * np.mean(excesses**2 / 2 - 2 * excesses + 1))
