"""The tuned numbers that all models share, and the route by which their problems are solved."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class SmoothingTuning:
    """A fit keeps the record that it was made with, so changing a default leaves saved models alone.

    "Simulation" below means the one-covariate arena and the tuning problems of benchmarks/problems.py.
    """

    # The prior on a quantile curve's variance is variance^this on the log scale: between flat in the curve's
    # amplitude (1/2) and flat in its logarithm (0). By simulation.
    variance_prior_power: float = 0.25
    # A shrunk term's amplitude a, over the typical one, has the log-scale prior a^power (1 + (a / scale)^2 / 3)^-2.
    # Estimates use the first pair, and bands the second, which leans less towards a constant. By simulation.
    amplitude_prior: tuple[float, float] = (0.5, 1.0)
    band_amplitude_prior: tuple[float, float] = (1.0, 1.25)
    # The typical departure from a constant of the logarithm of the spread's root, and of a log-odds. By simulation.
    typical_log_root_spread: float = 0.2
    typical_log_odds: float = 0.5
    # The spread is fitted to sqrt|residual| kept within these multiples of its median. The floor keeps the spread
    # positive where y does not vary, and the cap bounds the effect of one gross error. By judgement.
    root_distance_limits: tuple[float, float] = (0.1, 30.0)
    # With fewer rows beyond a curve, its density comes from the tail formula. The paper's Remark 3.
    few_beyond: int = 30
    # The density's window reaches min(first, second * (n tau (1 - tau))^(-1/4)) in the logit of the level.
    # By simulation.
    density_window: tuple[float, float] = (1.5, 1.8)
    # The basis dimension of each term in the curves that the density needs. By judgement.
    density_dimension: int = 12
    # The bootstrap cannot see smoothing bias, so its refits use this share of each penalty. By simulation.
    undersmoothing: float = 0.25
    # Up a ladder, lambda varies as (1 - tau)^this: Theorem 2's gamma + 1 / (2m + 1), for gamma = 0.3 and m = 2.
    ladder_lam_power: float = 0.5
    # With groups, whether a ladder's lowest rung measures the noise for all, or else each rung its own.
    noise_from_foot: bool = True
    # The error of Hill's index is proportional to the index, so with groups a band reaches further up. This limits
    # that lopsidedness, as the relative change in the error over one standard error. By judgement.
    most_index_skew: float = 0.4
    # With under `few_beyond` rows beyond it, a direct fit's band comes from this many simulated fits, if any, and their
    # pilot has this many excesses. By judgement.
    extremal_draws: int = 120
    pilot_excesses: int = 120
    # Those fits keep the lambda that the data chose, so their errors are widened for that choice. By simulation.
    extremal_widening: float = 1.15
    # NumPy's name for how percentiles are read from draws. With this one, few draws do not narrow a band.
    percentile_rule: str = "weibull"
    # Beyond the level that so many rows pass, limits are kept from falling as the level rises; with 0 they are not.
    # By the random cases of tests/laws.
    unsteady_rows: float = 16.0


@dataclass(frozen=True)
class Method:
    """`solver` is "auto" or "clarabel"."""

    solver: str = "auto"
    tuning: SmoothingTuning = field(default_factory=SmoothingTuning)
