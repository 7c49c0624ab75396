"""How often `summary()` finds fault with a model that is right, and with one that is wrong.

python benchmarks/diagnostics.py [SAMPLES]
"""

import sys
import time
import warnings

import numpy as np
from scipy import signal, special, stats

from xqcvx import TailSpline, WeissmanSpline
from xqcvx.estimators.base import fitted_model
from xqcvx.fitted.findings import findings

ROWS = 2000
KINDS = {
    "QQ": "QQ plot",
    "rates": "uneven",
    "drift": "drifts",
    "varies": "varies",
    "heavy": "doubtful",
    "failed": "not be",
}


def pareto(index, dependent=False):
    def draw(rng, x):
        noise = rng.normal(size=ROWS + 100)
        if dependent:
            noise = signal.lfilter([0.6], [1, -0.8], noise)
        return np.sin(2 * np.pi * x) + (1 + x) * stats.genpareto.ppf(special.ndtr(noise[100:]), index)

    return draw


def scaled_pareto(rng, x):
    return (2 + np.sin(2 * np.pi * x)) * rng.uniform(size=ROWS) ** -0.3


def varying_index(rng, x):
    return rng.uniform(size=ROWS) ** -(0.05 + 0.8 * x**2)


def mixture(rng, x):
    return x + rng.normal(size=ROWS) * np.where(rng.uniform(size=ROWS) < 0.015, 12, 1)


CASES = {
    "right: TailSpline, index 0.3": (TailSpline(0.999), pareto(0.3)),
    "right: TailSpline, index 0": (TailSpline(0.999), pareto(0.0)),
    "right: TailSpline, index -0.25": (TailSpline(0.999), pareto(-0.25)),
    "right: TailSpline, constant index": (TailSpline(0.999, index="constant"), pareto(0.2)),
    "right: TailSpline, serial, groups": (TailSpline(0.999), pareto(0.1, dependent=True)),
    "right: Weissman, normalised": (WeissmanSpline(0.999, normalize=True), scaled_pareto),
    "wrong: Weissman, bounded tail": (WeissmanSpline(0.999), lambda rng, x: 2 + x + rng.beta(2, 2, ROWS)),
    "wrong: Weissman, varying index": (WeissmanSpline(0.999, normalize=True), varying_index),
    "wrong: TailSpline, low threshold": (TailSpline(0.999, threshold=0.7), mixture),
}


def main(samples):
    warnings.simplefilter("ignore")
    print(f"{'case':36}{'any':>7}{''.join(f'{kind:>7}' for kind in KINDS)}  seconds")
    for name, (model, draw) in CASES.items():
        counts, seconds = np.zeros(1 + len(KINDS), dtype=int), 0.0
        for seed in range(samples):
            rng = np.random.default_rng(seed)
            serial = "serial" in name
            x = np.arange(ROWS) % 200 / 200 if serial else rng.uniform(size=ROWS)
            model.fit(x, draw(rng, x), groups=np.arange(ROWS) // 40 if serial else None)
            start = time.process_time()
            text = " ".join(findings(fitted_model(model)))
            seconds += time.process_time() - start
            counts += [bool(text), *(phrase in text for phrase in KINDS.values())]
        print(f"{name:36}{''.join(f'{count:7}' for count in counts)}{seconds / samples:9.2f}", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 100)
