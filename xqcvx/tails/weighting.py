"""How much to trust each threshold."""

import numpy as np

from xqcvx._types import Array
from xqcvx.problems.scale import negative_log_density
from xqcvx.tails.model import TailModel
from xqcvx.tails.pareto import distance_of


def features(model):
    sample = model.sample
    median, spread, thresholds, scales, indices = model.unpack(model.predictors(sample.points))
    z, w = (sample.response - median) / spread, sample.weights
    thresholds, records = thresholds[model.n_body :], model.thresholds[model.n_body :]
    J = len(model.paretos)
    out = np.zeros((J, J, 4))
    for j in range(J):
        for k in range(j + 1, J):
            low, high = z - thresholds[j], z - thresholds[k]
            a, b = (
                (low > 1e-6) & (sample.response != model.mass),
                (high > 1e-6) & (sample.response != model.mass),
            )
            dist = distance_of((thresholds[k] - thresholds[j]) / scales[j], indices[j]).clip(1e-3, 30)
            own = np.minimum(negative_log_density(low[b], np.log(scales[j][b]), indices[j][b]), 50) - dist[b]
            new = np.minimum(negative_log_density(high[b], np.log(scales[k][b]), indices[k][b]), 50)
            ratio = records[k].tail / records[j].tail
            mid = a & (high < -1e-6)
            bern = w[b] @ (np.log(ratio) + dist[b]) + w[mid] @ (np.log1p(-ratio) - np.log(-np.expm1(-dist[mid])))
            out[j, k] = w[b] @ (own - new), bern, model.paretos[k].edf.sum(), records[k].edf.sum()
    return out


def threshold_weights(model: TailModel) -> Array:
    return np.full(len(model.paretos), 1 / len(model.paretos))
