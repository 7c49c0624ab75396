"""One Pareto tail with a constant index, against which the index is tested."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from xqcvx.data.sample import Sample
from xqcvx.inference.index_test import IndexTest, trend_test
from xqcvx.inference.stability import CLEAR_P_VALUE
from xqcvx.models.tail.excesses import ParetoTail
from xqcvx.models.tail.fit import TailMethod, continuous_part, fit_tail_above
from xqcvx.models.tail.median_link import MedianLink
from xqcvx.models.tail.pareto import fisher_information, regular_scores
from xqcvx.models.tail.thresholds import candidate_tails, excesses
from xqcvx.models.tail.tuning import TailTuning
from xqcvx.smoothing.selection import Rule, fit_curve


@dataclass(frozen=True)
class SingleTail:
    """A Pareto tail with a constant index, above the second of the usual thresholds."""

    pareto: ParetoTail
    excesses: Sample

    @classmethod
    def fit(cls, sample: Sample, rule: Rule, tuning: TailTuning, link: MedianLink | None = None) -> "SingleTail":
        ties, sample = continuous_part(sample)
        link = link or MedianLink()
        median = fit_curve(sample.with_response(link.linked(sample.response)), 0.5, rule)
        tails = candidate_tails(sample, median, link, ties.mass, tuning)[:2][-1:]
        curves = fit_tail_above(sample, median, tails, ties.mass, TailMethod(rule, link, False, tuning), None)
        ((_, threshold, pareto),) = curves.members
        return cls(pareto, excesses(sample, curves.standardised(sample), threshold, ties.mass))

    @property
    def index(self) -> float:
        return float(self.pareto.link(self.pareto.index.theta[0])[0])

    @property
    def n_excesses(self) -> int:
        return len(self.excesses)

    def constant_index_test(self) -> IndexTest:
        if not self.excesses.design.in_use.any():
            return IndexTest(0.0, 0, 1.0, self.n_excesses)  # every column was left out, so there is no trend to test
        return _score_test(self.pareto, self.excesses)

    def varying_index_findings(self, remedy: str) -> Iterator[str]:
        try:
            test = self.constant_index_test()
        except ValueError:
            return  # too few excesses to be evidence of anything
        if test.p_value < CLEAR_P_VALUE:
            finding = f"The tail index varies with x (p = {test.p_value:.1g}), but the model uses one index for all x."
            yield finding + " Use " + remedy + "."


def _score_test(pareto: ParetoTail, excesses: Sample) -> IndexTest:
    """Each excess's score for the index is stripped of its part that a change of scale could explain,
    so errors in the scale curve do not matter to first order. The test asks whether it trends with x.
    """
    likelihood = pareto.likelihood(excesses)
    log_scale, index, _ = likelihood.curves(np.append(pareto.scale.theta, pareto.index.theta))
    by_scale, by_index = regular_scores(excesses.response * np.exp(-log_scale), index)
    information = fisher_information(index)
    scores = by_index - information[1] / information[0] * by_scale
    return trend_test(scores, excesses, "excesses")
