"""TailSpline's tuned numbers. Those that all models share are in smoothing/tuning.py."""

from dataclasses import dataclass


@dataclass(frozen=True)
class TailTuning:
    """A fit keeps the record that it was made with, so changing a default leaves saved models alone.

    "Simulation" below means benchmarks/arena, its real tables included, and the tuning problems of
    benchmarks/problems.py.
    """

    # The spread and the chance of clearing a point mass keep this many of the smoothest directions of a term of one
    # column, and of two. By simulation.
    spread_dimension: tuple[int, int] = (16, 120)
    # The tail cannot resolve fine detail. Thresholds and scales keep this many, and the index fewer; a term of two
    # columns keeps two or three times as many. Beyond `terms_at_full_dimension` the terms share them, down to a third
    # each. By simulation.
    terms_at_full_dimension: int = 2
    scale_dimension: int = 16
    index_dimension: int = 8

    # Thresholds. The first is exceeded by this share of the rows, each next by at least `threshold_step` of the
    # share before, and the last by the larger of `excesses_per_root` * sqrt(n) and `fewest_excesses`. By simulation.
    first_tail: float = 0.3
    threshold_step: float = 0.65
    most_thresholds: int = 5
    excesses_per_root: float = 1.5
    fewest_excesses: int = 25
    # Between the median and the first threshold, quantile curves stand at least this close in share. By judgement.
    body_step: float = 0.55
    # A threshold's typical departure from a constant, as a share of its height. By simulation.
    typical_threshold_departure: float = 0.3
    # A scale follows its threshold's relative height r as (r + sqrt(r^2 + this)) / 2, which stays positive.
    # By judgement.
    height_softness: float = 0.04

    # The mean index has a Student's t prior with this centre, scale and degrees of freedom. By simulation.
    index_centre: float = 0.12
    index_spread: float = 0.17
    index_prior_df: float = 4.0
    # The typical departure from a constant of the log-scale. By simulation.
    typical_log_scale: float = 0.25
    # A heavy tail's index varies in proportion to its size. With h the mean index kept within [0, `heaviest`],
    # its typical departure is first + second * h. By simulation.
    heaviest: float = 0.45
    typical_index_departure: tuple[float, float] = (0.05, 0.2)

    # Weights. A step up to the next threshold gains this much log-likelihood by chance, with about this standard
    # deviation; only the rest counts, times `evidence_weight`. By simulation.
    chance_gain: float = 1.1
    gain_noise: float = 1.0
    evidence_weight: float = 0.5
    # The prior weight of each threshold after the second, relative to the one before. By simulation.
    threshold_decay: float = 0.6
    # A rejected tail can be so wild that any weight at all would show, so less than this is none. By judgement.
    least_weight: float = 0.02

    # Bands only. A heavy tail's index can vary along one term by far more than a few excesses show. With T terms and
    # k excesses, bands multiply the prior variance of its departures by 1 + first * h / T * min(1, second / k).
    # By simulation; `paper-b` at 0.999 set the first.
    band_index_variance: tuple[float, float] = (16.0, 170.0)
    # In most distributions the index rises on the way out. The weights leave a threshold only once that shows, so
    # a drift of the order of the index's standard error remains. Bands allow for this share of one. By simulation.
    band_index_drift: float = 0.5
    # Where the tail's scale departs from the bulk's, that departure may go on changing beyond the data. This is the
    # index's further standard error for each unit of standard deviation in the log-scale. By simulation.
    band_extrapolation_error: float = 0.1
    # The limits on how much further a band reaches up than down, at one standard error. By judgement.
    band_skew_limits: tuple[float, float] = (0.5, 4.0)
    # The bootstrap's refits see neither the index's bias nor what its prior hides. Each is moved by these multiples of
    # the bias that plug-in bands remove, and of a draw of the index's smoothing bias. By simulation.
    bootstrap_shift: tuple[float, float] = (1.5, 1.0)

    def band_index_prior(self, heaviness: float, n_terms: int, n_excesses: float) -> tuple[float, float]:
        """For bands: the factor on the variance of the index's departures, and the standard deviation of its mean."""
        size, few = self.band_index_variance
        return 1 + size * heaviness / max(n_terms, 1) * min(1.0, few / n_excesses), self.index_spread


@dataclass(frozen=True)
class SearchTuning:
    """How terms and the link are chosen. A fitted model holds the choice, so it does not depend on these."""

    # A column or a pair is kept if its Bayes factor passes these odds times the number of candidates. A wrong column
    # costs little, as it is shrunk. By judgement; the second keeps pairs out of noise (benchmarks/structure.py).
    column_odds: float = 1 / 3
    pair_odds: float = 10.0
    # Each pair adds to the time of every curve. By judgement.
    most_pairs: int = 4
    # A pair gets so many segments each way if its degrees of freedom in the search are below so many. By judgement.
    pair_segments: tuple[tuple[float, int], ...] = ((10, 5), (22, 8), (float("inf"), 12))
    # The gain in log evidence for which the terms multiply. By judgement.
    log_link_margin: float = 3.0
    # The search looks at a random choice of this many rows. By judgement.
    most_rows: int = 20_000
