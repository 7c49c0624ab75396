"""Whether the data bear out what Weissman's formula assumes."""

from collections.abc import Iterator

import numpy as np

from xqcvx._messages import TAIL_SPLINE, K, Message
from xqcvx.data.sample import Sample
from xqcvx.inference import stability
from xqcvx.inference.stability import CLEAR_SCORE, Inflation, hill_error, pareto_error
from xqcvx.models.tail import SingleTail
from xqcvx.models.weissman.ladder import Ladder

_FEWEST_RUNGS = 10
VARYING_INDEX = TAIL_SPLINE + ", or " + Message("index='local'", "--index local")
FROM_MEDIAN = Message("center='median', normalize=True", "--center median --normalize")


def drift_findings(ladder: Ladder, sample: Sample, inflation: Inflation) -> Iterator[str]:
    # The printed index depends on k even for an exact Pareto tail, so the normalised one is judged.
    counts = np.array([len(ladder.rungs), len(ladder.rungs) // 4])
    if counts[1] < _FEWEST_RUNGS:
        return
    index = ladder.index_path(sample)[1][counts - 2]
    errors, places = hill_error(index.max(), counts, inflation), [f"k = {k}" for k in counts]
    weights, remedy = np.array([1.0, 0.0]), "a smaller " + K
    yield from stability.drift_findings(index, errors, counts, weights, places, "normalised tail index", remedy)


def heavy_tail_findings(
    ladder: Ladder, sample: Sample, used: float, pareto: SingleTail, inflation: Inflation
) -> Iterator[str]:
    """`used` is the index that the model extrapolates with."""
    index, error = pareto.index, float(pareto_error(pareto.index, pareto.n_excesses, inflation))
    hill = ladder.index_path(sample)[1][-1]
    apart = hill - index > CLEAR_SCORE * np.hypot(error, hill_error(hill, len(ladder.rungs), inflation))
    if index < 2 * error and (apart or index < -CLEAR_SCORE * error):
        yield (
            f"A heavy tail is doubtful: a generalized Pareto fit puts the index at {index:.2f} (standard error "
            f"{error:.2f}), while Weissman's formula needs it positive and uses {used:.2f}. "
            "Far quantiles may overshoot; use " + TAIL_SPLINE + "."
        )


def origin_findings(
    ladder: Ladder, sample: Sample, undefined: float, pareto: SingleTail, inflation: Inflation
) -> Iterator[str]:
    """A generalized Pareto fit does not depend on where zero lies, and Hill's index does."""
    if ladder.centre:
        return
    index, error = pareto.index, float(pareto_error(pareto.index, pareto.n_excesses, inflation))
    hill = ladder.index_path(sample)[1][-1]
    # The two share their largest rows, so their difference varies less than the noisier does.
    apart = abs(hill - index) > CLEAR_SCORE * max(error, float(hill_error(index, len(ladder.rungs), inflation)))
    if undefined:
        evidence = f"a curve of the ladder reaches zero on {undefined:.0%} of x"
    elif apart or (hill < index / 4 and index > 2 * error):
        evidence = (
            f"the normalised Hill index is {hill:.2g}, and a generalized Pareto fit gives {index:.2f} (standard error "
            f"{error:.2f})"
        )
    else:
        return
    yield (
        f"The tail is not Pareto about zero: {evidence}. The curve is then biased, and its band covers too little. "
        "Use " + FROM_MEDIAN + ", or " + TAIL_SPLINE + "."
    )
