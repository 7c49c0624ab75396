"""Which columns, and which pairs of columns, does y depend on?

A quick stand-in for the model, with a location, a log-scale and Student's t noise, gains terms one at a time. Its
scores are bounded, so no far value decides anything. A candidate is judged by its Bayes factor in the Gaussian
approximation at the current fit, with the terms that are already there integrated out.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import combinations, pairwise

import numpy as np
from scipy import linalg, sparse
from scipy.special import logsumexp, ndtri

from xqcvx._types import Array
from xqcvx.basis.factor import level_contrasts
from xqcvx.basis.margins import Levels, Margin, SplineMargin
from xqcvx.basis.tensor import eigenfunctions
from xqcvx.data.groups import merge_groups
from xqcvx.smoothing.learning import diagonalise, log_evidence

Key = tuple[int, ...]  # a column of the points, or a pair of them

_DF = 4.0
_MAIN_DIMENSION, _PAIR_DIMENSION = 16, 7
_MOST_PAIRED_LEVELS = 12
_SHORTLIST = 5
_TAIL = 0.15
# The prior on an effect's root mean square: in units of the noise for the location, and for the log-scale as it is.
_AMPLITUDES = np.geomspace(0.03, 3000.0, 41)
_LOG_PRIOR = -np.log1p(_AMPLITUDES / 0.5)
_LOG_PRIOR -= logsumexp(_LOG_PRIOR)


@dataclass
class Effect:
    """Functions of one or two columns at the rows, and the shapes that the prior on their coefficients may take."""

    key: Key
    basis: Array
    spectra: Array
    variances: list[Array] = field(default_factory=list)  # as learnt, for the location and for the log-scale


def _functions(margin: Margin, unit: Array, count: int) -> tuple[Array, Array]:
    """The smoothest functions along a margin but the constant, at the rows, and their frequencies."""
    if isinstance(margin, Levels):
        contrasts = level_contrasts(np.bincount(unit.astype(int), minlength=margin.size)) * np.sqrt(margin.size)
        return contrasts[unit.astype(int)], np.ones(contrasts.shape[1])
    assert isinstance(margin, SplineMargin)
    functions, roughness = (
        eigenfunctions(margin.basis, min(2, margin.basis.degree))
        if margin.basis.degree
        else (np.eye(margin.size), np.zeros(margin.size))
    )
    values = margin.rows(unit) @ np.ascontiguousarray(functions[:, 1 : count + 1])
    return values - values.mean(axis=0), np.maximum(roughness[1 : count + 1] ** 0.25 / np.pi, 1.0)


def _effect(key: Key, basis: Array, frequency: Array) -> Effect:
    """The spectra run from nearly straight to rough."""
    relative = frequency / frequency.min(initial=np.inf)
    spectra = (
        np.array([relative**-8, relative**-4, relative**-1.5])
        if np.ptp(np.append(relative, 1))
        else np.ones((1, len(relative)))
    )
    return Effect(key, basis, spectra / np.maximum(spectra @ np.mean(basis**2, axis=0), 1e-12)[:, None])


class _Channel:
    """One linear predictor at the current fit: its scores, their information, and the terms that it has."""

    def __init__(
        self, rows: "Rows", scores: Array, information: Array, unit: float, basis: Array, precision: Array, theta: Array
    ) -> None:
        self.rows, self.unit, self.basis = rows, unit, basis
        self.scores, self.information = rows.weights * scores, rows.weights * information
        self.dispersion = max(float(self.scores @ self.scores / self.information.sum()), 1e-6)
        self.weighted = basis * self.information[:, None]
        self.gram, self.gradient = self.weighted.T @ basis, self.scores @ basis
        self.precision, self.theta = precision, theta
        self._factorise()

    def _factorise(self) -> None:
        system = self.gram + np.diag(self.dispersion * self.precision + 1e-10 * np.diag(self.gram) + 1e-200)
        self.factor = linalg.cho_factor(system, check_finite=False)
        self.step = self._solve(self.gradient - self.dispersion * self.precision * self.theta)

    def _solve(self, right: Array) -> Array:
        return linalg.cho_solve(self.factor, right, check_finite=False)

    def edf(self, mine: slice) -> float:
        return float(np.trace(self._solve(self.gram[:, mine])[mine]))

    def weigh(self, effect: Effect) -> tuple[float, Array]:
        """The log Bayes factor for adding the effect, and its likeliest prior variances."""
        cross, own = self.weighted.T @ effect.basis, effect.basis.T @ (effect.basis * self.information[:, None])
        information = own - cross.T @ self._solve(cross) + 1e-11 * np.diag(np.diag(own))
        return self._weigh(effect, information, self.scores @ effect.basis - self.step @ cross)

    def reweigh(self, effect: Effect, mine: slice) -> tuple[float, Array]:
        """The same for one that is there already."""
        covariance = self._solve(np.eye(len(self.theta))[:, mine])[mine]
        total = linalg.inv(covariance)
        information = total - np.diag(self.dispersion * self.precision[mine] * (1 - 1e-9))
        return self._weigh(effect, information, total @ (self.theta + self.step)[mine])

    def _weigh(self, effect: Effect, information: Array, signal: Array) -> tuple[float, Array]:
        dispersion = self.dispersion * self.rows.design_effect(effect, self.scores)
        variances = (self.unit * _AMPLITUDES) ** 2
        rotated = (diagonalise(information / dispersion, signal / dispersion, spectrum) for spectrum in effect.spectra)
        evidence = np.array([log_evidence(*pair, variances) for pair in rotated]) + _LOG_PRIOR
        spectrum, amplitude = np.unravel_index(evidence.argmax(), evidence.shape)
        best = effect.spectra[spectrum] * variances[amplitude] * self.dispersion / dispersion
        return float(logsumexp(evidence) - np.log(len(evidence))), best


@dataclass(frozen=True)
class Rows:
    weights: Array
    groups: Array | None

    def design_effect(self, effect: Effect, scores: Array) -> float:
        """The variance of the groups' total scores over that of independent rows, in the effect's directions."""
        if self.groups is None:
            return 1.0
        terms = effect.basis * np.sqrt(effect.spectra[-1]) * scores[:, None]
        terms -= terms.mean(axis=0)
        members = sparse.csr_array((np.ones(len(scores)), (merge_groups(self.groups), np.arange(len(scores)))))
        return max(1.0, float(np.sum((members @ terms) ** 2) / max(np.sum(terms**2), 1e-300)))


class Screen:
    """The stand-in model of `response`, with its `active` terms."""

    def __init__(
        self, margins: Sequence[Margin], points: Array, response: Array, weights: Array, groups: Array | None
    ) -> None:
        self.margins, self.response, self.rows = margins, response, Rows(weights / weights.mean(), groups)
        self.functions = [
            _functions(margin, unit, _MAIN_DIMENSION) for margin, unit in zip(margins, points.T, strict=True)
        ]
        self.active: list[Effect] = []
        self.unpaired: set[int] = set()
        centre = np.median(response)
        self.thetas = [np.array([centre]), np.log([np.median(np.abs(response - centre)) / 0.74 + 1e-6])]
        self.refit(1)

    @property
    def keys(self) -> list[Key]:
        return [effect.key for effect in self.active]

    def effect(self, key: Key) -> Effect:
        if len(key) == 1:
            return _effect(key, *self.functions[key[0]])
        (first, down), (second, across) = map(self._pair_functions, key)
        basis = (first[:, :, None] * second[:, None, :]).reshape(len(first), -1)
        return _effect(key, basis - basis.mean(axis=0), np.hypot.outer(down, across).ravel())

    def _pair_functions(self, j: int) -> tuple[Array, Array]:
        count = None if isinstance(self.margins[j], Levels) else _PAIR_DIMENSION
        return self.functions[j][0][:, :count], self.functions[j][1][:count]

    def _slices(self) -> list[slice]:
        ends = np.cumsum([1, *(effect.basis.shape[1] for effect in self.active)]).tolist()
        return [slice(*pair) for pair in pairwise(ends)]

    def refit(self, rounds: int = 2) -> None:
        """Fisher scoring for the two predictors in turn, learning each effect's prior as it goes."""
        basis = np.hstack([np.ones((len(self.response), 1)), *(effect.basis for effect in self.active)])
        for _ in range(rounds):
            for c in (0, 1):
                channel = self._channel(c, basis)
                step = channel.step / (max(1.0, np.abs(basis @ channel.step).max() / 2) if c else 1.0)
                self.thetas[c] = self.thetas[c] + step
                for effect, mine in zip(self.active, self._slices(), strict=True):
                    effect.variances[c] = channel.reweigh(effect, mine)[1]
        self.channels = [self._channel(c, basis) for c in (0, 1)]

    def _channel(self, c: int, basis: Array) -> _Channel:
        log_scale = basis @ self.thetas[1]
        self.scale = np.exp(np.maximum(log_scale, np.quantile(log_scale, 0.9) - 10))
        self.location = basis @ self.thetas[0]
        self.z = z = (self.response - self.location) / self.scale
        damping = (_DF + 1) / (_DF + z**2)
        precision = np.concatenate([[0.0], *(1 / effect.variances[c] for effect in self.active)])
        if c == 1:
            return _Channel(
                self.rows,
                damping * z**2 - 1,
                np.full(len(z), 2 * _DF / (_DF + 3)),
                1.0,
                basis,
                precision,
                self.thetas[1],
            )
        information = (
            np.average(damping * (_DF - z**2) / (_DF + z**2), weights=self.rows.weights).clip(0.5, None) / self.scale**2
        )
        unit = float(np.mean(self.scale**-2) ** -0.5)
        return _Channel(self.rows, damping * z / self.scale, information, unit, basis, precision, self.thetas[0])

    def weigh(self, effect: Effect) -> float:
        factors, variances = zip(*(channel.weigh(effect) for channel in self.channels), strict=True)
        effect.variances = list(variances)
        return _either(factors)

    def add(self, effect: Effect) -> None:
        self.active.append(effect)
        self.thetas = [np.append(theta, np.zeros(effect.basis.shape[1])) for theta in self.thetas]

    def edf(self, key: Key) -> float:
        """An active effect's degrees of freedom, in the channel where it has more."""
        return max(channel.edf(self._slices()[self.keys.index(key)]) for channel in self.channels)

    def complexity(self) -> float:
        """What the marginal likelihood falls short of the likelihood by, in Laplace's approximation."""
        total = 0.0
        for channel in self.channels:
            total += channel.precision @ channel.theta**2 / 2 + np.log(np.diag(channel.factor[0])[1:]).sum()
            total -= np.log(channel.dispersion * channel.precision[1:]).sum() / 2
        return float(total)

    def weigh_in_tail(self, column: int) -> float:
        """Against how far into the upper tail each row lies, less what its location and scale explain."""
        rank = (np.argsort(np.argsort(self.z)) + 0.5) / len(self.z)
        scores = np.maximum(np.log(_TAIL / (1 - rank)), 0.0)
        known = np.column_stack([np.ones(len(rank)), ndtri(rank), self.z**2 / (_DF + self.z**2)])
        return self.weigh_against(column, scores - known @ np.linalg.lstsq(known, scores)[0])

    def weigh_against(self, column: int, values: Array) -> float:
        """The log Bayes factor for a column's effect on a quantity that no term models."""
        scores, ones = (
            (values - np.average(values, weights=self.rows.weights)) / max(values.std(), 1e-12),
            np.ones(len(values)),
        )
        channel, effect = (
            _Channel(self.rows, scores, ones, 1.0, ones[:, None], np.zeros(1), np.zeros(1)),
            self.effect((column,)),
        )
        return channel.weigh(effect)[0] if effect.basis.size else -np.inf

    def shortlist(self, pairs: Sequence[Key]) -> Sequence[Key]:
        """The pairs whose products correlate most with the scores, taking the products as uncorrelated."""
        if len(pairs) <= _SHORTLIST:
            return pairs
        columns = sorted({j for pair in pairs for j in pair})
        parts = [np.linalg.qr(self._pair_functions(j)[0]).Q for j in columns]
        ends = np.cumsum([0, *(part.shape[1] for part in parts)])
        spans, stacked = {j: slice(ends[i], ends[i + 1]) for i, j in enumerate(columns)}, np.hstack(parts)
        strength = np.full(len(pairs), -np.inf)
        for channel in self.channels:
            scores = channel.scores / np.sqrt(channel.information)
            squares = (stacked.T @ (stacked * scores[:, None])) ** 2 / (
                (stacked**2).T @ (stacked * scores[:, None]) ** 2 + 1e-300
            )
            for i, (a, b) in enumerate(pairs):
                block = squares[spans[a], spans[b]]
                corners = [block[:size, :size] for size in (1, 2, 4, None)]
                strength[i] = max(
                    strength[i], *((corner.sum() - corner.size) / np.sqrt(corner.size + 2) for corner in corners)
                )
        return [pairs[i] for i in np.argsort(-strength)[:_SHORTLIST]]

    def can_pair(self, first: int, second: int) -> bool:
        """Two factors make no term, and one with many levels too large a one."""
        levels = [self.margins[j].size for j in (first, second) if isinstance(self.margins[j], Levels)]
        has_functions = all(self.functions[j][0].shape[1] for j in (first, second))
        return (
            has_functions
            and not self.unpaired & {first, second}
            and len(levels) < 2
            and sum(levels) <= _MOST_PAIRED_LEVELS
        )


def _either(log_factors: Iterable[float]) -> float:
    """The log Bayes factor for an effect in any of several channels, each as likely to have one as not."""
    factors = np.array(list(log_factors))
    total = np.sum(np.logaddexp(0.0, factors))
    return float(total + np.log(-np.expm1(-max(total, 1e-12))) - np.log(2 ** len(factors) - 1))


def search(
    screen: Screen, given: Sequence[Key], columns: Sequence[int], most_pairs: int, column_odds: float, pair_odds: float
) -> None:
    """Fit the `given` keys, then add the best of `columns`, or failing that the best pair, while one is clear.

    A Bayes factor is clear if it passes the odds against it, which grow with the number of candidates.
    """
    for effect in map(screen.effect, given):
        if effect.basis.size:
            screen.weigh(effect)
            screen.add(effect)
    screen.refit(2 if given else 1)
    singles = [effect for j in columns if (effect := screen.effect((j,))).basis.size]
    while True:
        waiting = [effect for effect in singles if effect.key not in screen.keys]
        if best := _clearest(screen, waiting, column_odds * max(len(singles), 3)):
            screen.add(best)
            screen.refit()
            continue
        screen.refit()
        if sum(len(key) == 2 for key in screen.keys) >= most_pairs:
            return
        pairs = [p for p in combinations(range(len(screen.margins)), 2) if p not in screen.keys and screen.can_pair(*p)]
        if not (
            best := _clearest(screen, [screen.effect(key) for key in screen.shortlist(pairs)], pair_odds * len(pairs))
        ):
            return
        for effect in [best, *(effect for effect in waiting if effect.key[0] in best.key)]:
            screen.add(effect)
        screen.refit()


def _clearest(screen: Screen, effects: list[Effect], odds: float) -> Effect | None:
    factors = [screen.weigh(effect) for effect in effects]
    return effects[int(np.argmax(factors))] if effects and max(factors) > np.log(odds) else None
