"""MaximaSpline's tuned numbers. Those that all models share are in smoothing/tuning.py."""

from dataclasses import dataclass


@dataclass(frozen=True)
class MaximaTuning:
    """A fit keeps the record that it was made with. "Simulation" below is that of benchmarks/maxima.py."""

    # The mean index has a normal prior with this centre and standard deviation. By simulation.
    index_centre: float = 0.08
    index_spread: float = 0.2
    # An interval must hold for an index far from that centre too, so it comes from a fit with this one. By simulation.
    band_index_spread: float = 0.5
    # The typical departures from a constant of the log-scale and of the index. By judgement.
    typical_log_scale: float = 0.15
    typical_index: float = 0.06
    # A scale that has the location's terms also follows the location: typically by the first, for each of y's median
    # absolute deviations. Its own typical departure is then the second. On Colorado's maxima and by simulation.
    typical_scale_slope: float = 0.15
    typical_own_log_scale: float = 0.03
    # That holds halfway once the location's standard deviation is this many scales. By judgement.
    location_to_follow: float = 0.25
    # Intervals come from a fit in which the log-scale's prior has this many times the variance, as a contrast between
    # two x would otherwise be all bias. On the simulation's curves.
    band_scale_variance: float = 9.0
    # They keep this many of the smoothest directions of a term of one column, and three times as many of two.
    # By judgement.
    scale_dimension: int = 12
    index_dimension: int = 6
    # The search also starts from constant curves with these indices. By judgement.
    start_indices: tuple[float, ...] = (-0.3, 0.0, 0.3, 0.6)
    # A plug-in band reaches further up than down, as a higher level means a larger scale and index, and so a larger
    # error. The first multiplies the part that the quantile's own curvature gives, and the second limits the whole: the
    # logarithm of the two reaches' ratio, at one standard error. By simulation.
    band_skew: tuple[float, float] = (1.5, 0.6)
    # Maximum likelihood puts a bounded tail's index low. Under the prior, a plug-in band allows for first + second *
    # index times its variance, within 0 and 4. By simulation.
    band_index_bias: tuple[float, float] = (1.0, -10.0)
