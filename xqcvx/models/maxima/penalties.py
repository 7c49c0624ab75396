"""The penalties of the three splines, and how they are learnt."""

import numpy as np
from scipy.special import softmax

from xqcvx._types import Array
from xqcvx.basis.design import Design
from xqcvx.data.sample import Sample
from xqcvx.models.maxima.likelihood import Likelihood
from xqcvx.smoothing.dependence import design_effect
from xqcvx.smoothing.evidence import RoughnessPrior
from xqcvx.smoothing.learning import Quadratic, log_evidence, marginalise
from xqcvx.smoothing.shrinkage import ShrinkagePrior
from xqcvx.smoothing.tuning import SmoothingTuning

_ROUNDS, _SETTLED = 10, 0.1
_COLLAPSED = -12.0  # a log-scale, in y's own spread
_AMPLITUDES = np.geomspace(0.1, 3.0, 12)


class Penalty:
    """Of some consecutive coordinates, in the units of the loss, which is `dispersion` times a log-likelihood."""

    def __init__(self, sample: Sample) -> None:
        # With few places, start as if each were one row, or the first fit would hide how far they scatter.
        self.dispersion = len(sample) / (sample.n_places or len(sample))

    @property
    def precision(self) -> Array:
        raise NotImplementedError

    @property
    def smoothing_bias(self) -> Array:
        """The standard deviation of the penalty's gradient at the true theta."""
        return np.sqrt(self.dispersion * self.precision)

    def update(self, likelihood: Quadratic) -> float:
        raise NotImplementedError


class Roughness(Penalty):
    """It leaves straight lines and factors free. `lams` is NaN for each that is to be learnt."""

    def __init__(
        self, sample: Sample, design: Design, lams: Array, information: Array, tuning: SmoothingTuning
    ) -> None:
        super().__init__(sample)
        learnt = [own for _, own, _ in design.components if own and np.isnan(lams[own]).any()]
        lams = np.nan_to_num(lams)
        for own in learnt:
            # Start where the third smoothest direction is shrunk by half.
            mine = np.flatnonzero(design.penalties[own].any(axis=0))[:3][-1]
            lams[own] = information[mine] / (2 * design.roughness[mine])
        most_edf = min(len(sample) / (5 * max(len(learnt), 1)), (sample.n_places or np.inf) / 2)
        self.prior = RoughnessPrior(design, lams, learnt, most_edf, tuning.variance_prior_power)

    @property
    def precision(self) -> Array:
        return 2 * self.prior.design.ridge(self.prior.lams)

    def update(self, likelihood: Quadratic) -> float:
        return self.prior.update(likelihood)


class Shrinkage(Penalty):
    """It leaves a constant only on evidence."""

    def __init__(self, sample: Sample, design: Design, typical: float, tuning: SmoothingTuning) -> None:
        super().__init__(sample)
        self.prior = ShrinkagePrior([(design, typical)], tuning, self.dispersion)

    @property
    def precision(self) -> Array:
        return self.prior.penalty

    @property
    def smoothing_bias(self) -> Array:
        return self.precision * np.sqrt(self.prior.band_variance)

    def update(self, likelihood: Quadratic) -> float:
        return self.prior.update(likelihood)


class Loosened(Penalty):
    """For intervals: a learnt prior, leaning less towards a constant and with its variance times `factor`."""

    def __init__(self, learnt: Shrinkage, factor: float) -> None:
        self.dispersion, self.variance = learnt.dispersion, factor * learnt.prior.band_variance

    @property
    def precision(self) -> Array:
        return self.dispersion / np.where(self.variance > 0, self.variance, np.inf)


class Slope(Penalty):
    """One coordinate, shrunk by its posterior mean amount over a range of sizes about the `typical` one."""

    def __init__(self, sample: Sample, typical: float) -> None:
        super().__init__(sample)
        self.sizes, self.variance = (typical * _AMPLITUDES) ** 2, typical**2

    @property
    def precision(self) -> Array:
        return np.array([self.dispersion / self.variance])

    def update(self, likelihood: Quadratic) -> float:
        strength = np.maximum(likelihood.information[0] / likelihood.dispersion, 1e-12)
        posterior = softmax(log_evidence(strength, likelihood.target / likelihood.dispersion, self.sizes))
        before, kept = 1 / (1 + self.variance * strength[0]), float(posterior @ (1 / (1 + self.sizes * strength)))
        self.variance = (1 / kept - 1) / strength[0] + 1e-12
        return abs(kept - before)


def precision_of(penalties: list[Penalty], index_spread: float) -> Array:
    """The last penalty is the index's, whose mean has a normal prior."""
    parts = [penalty.precision for penalty in penalties]
    parts[-1][0] = penalties[-1].dispersion / index_spread**2
    return np.concatenate(parts)


def learn(likelihood: Likelihood, theta: Array, penalties: list[Penalty], index_spread: float) -> Array:
    """Sweep over the penalties, each with the other coordinates integrated out. Returns a theta near the maximum."""
    sample, ends = likelihood.sample, np.cumsum([len(penalty.precision) for penalty in penalties])
    unequal = float(sample.weights @ sample.weights / sample.weights.sum())
    for _ in range(_ROUNDS):
        precision = precision_of(penalties, index_spread)
        theta = likelihood.maximise(theta, precision, 0.01)[0]
        if np.median(likelihood.parameters(theta)[1]) < _COLLAPSED:
            raise ValueError(
                "The fit leaves no scatter in y, so it has no distribution. Check y for many equal values, check that "
                "no covariate is made from y, or use fewer terms. A very short record may need linear terms."
            )
        information, scores = likelihood.information(theta), -sample.weights * likelihood.slopes(theta)[0]
        effects = [
            design_effect(columns, own, sample.clusters, information[span, span], precision[span])
            for columns, own, span in zip(likelihood.columns, scores, likelihood.spans, strict=True)
        ]
        effects_by_coordinate = np.repeat(effects, [design.size for design in likelihood.designs])
        target, changes = information @ theta + precision * theta, []
        for penalty, mine in zip(penalties, np.split(np.arange(len(theta)), ends[:-1]), strict=True):
            penalty.dispersion = unequal * effects_by_coordinate[mine[0]]
            own = marginalise(information, target, precision, mine)
            changes.append(penalty.update(Quadratic(*own, penalty.dispersion)))
        if max(changes) < _SETTLED:
            break
    return theta
