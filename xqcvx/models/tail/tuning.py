"""TailSpline's tuned numbers. Those that all models share are in smoothing/tuning.py."""

from dataclasses import dataclass


@dataclass(frozen=True)
class TailTuning:
    """A fit keeps the record that it was made with, so changing a default leaves saved models alone.

    "Simulation" below means the one-covariate arena and the tuning problems of benchmarks/problems.py.
    """

    # The tail cannot resolve fine detail, so its curves keep only this many of a term's smoothest directions:
    # the spread, thresholds and scales, and then the index. By simulation.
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

    # Bands only. The data say least about the index, so bands grant it more freedom than the estimate does: the
    # prior variance of its penalised coordinates is times first + second * h, and its mean has the standard
    # deviation first + second * h. By simulation; `paper-b` at 0.999 set the second of each.
    band_index_variance: tuple[float, float] = (2.0, 6.0)
    band_index_spread: tuple[float, float] = (0.25, 0.6)
    # Where the tail's scale departs from the bulk's, that departure may go on changing beyond the data. This is the
    # index's further standard error for each unit of standard deviation in the log-scale. By simulation.
    band_extrapolation_error: float = 0.1
    # The limits on how much further a band reaches up than down, at one standard error. By judgement.
    band_skew_limits: tuple[float, float] = (0.5, 4.0)
