"""Timings on model (a) with 40 segments, against plain cvxpy and other packages. Run it on an idle machine.

--all also runs scikit-learn and statsmodels at n = 100,000, which takes many minutes.
"""

import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import peers
from common import hardware, real_data, show
from real_data import WEATHER, fortnights

from xqcvx import QuantileSpline, TailSpline, WeissmanSpline, smooth
from xqcvx.datasets import make_paper_data
from xqcvx.exceptions import XqcvxWarning

LAM, LEVEL = 1e-4, 0.99
Row = tuple[str, str, str, str]


def seconds(work: Callable[[], Any], repeats: int = 5) -> float:
    """The best of several runs."""
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return min(times)


def duration(value: float) -> str:
    return f"{1000 * value:.3g} ms" if value < 1 else f"{value:.3g} s"


def plain(x: np.ndarray, y: np.ndarray, levels: Any, repeats: int) -> float:
    model = QuantileSpline(LEVEL, lam=LAM).fit(x, y)
    values, vectors = np.linalg.eigh(LAM * model.penalty_matrix().toarray())
    design, root = model.design_matrix(x), (vectors[:, 2:] * np.sqrt(values[2:])).T
    return seconds(lambda: [peers.plain_cvxpy(design, y, level, root) for level in levels], repeats)


def against_plain() -> Iterator[Row]:
    for n in (1000, 10_000, 100_000):
        x, y = make_paper_data(n, random_state=0)
        reference = plain(x, y, [LEVEL], 5 if n < 100_000 else 1)
        ours = seconds(partial(QuantileSpline(LEVEL, lam=LAM).fit, x, y))
        yield f"one fit, n = {n:,}", duration(ours), f"plain: {duration(reference)}", f"{reference / ours:.0f}x faster"
        ours = seconds(lambda x=x, y=y: TailSpline(0.999).fit(x, y).band(np.linspace(0.02, 0.98, 97)), 3)
        work = f"TailSpline's fit and band, n = {n:,}"
        yield work, duration(ours), f"one plain fit: {duration(reference)}", f"{ours / reference:.2f}x its time"
    x, y = make_paper_data(10_000, random_state=0)
    model = WeissmanSpline(0.999, lam=LAM)
    ours = seconds(partial(model.fit, x, y))
    reference = plain(x, y, model.levels_, 1)
    yield "ladder, n = 10,000", duration(ours), f"plain: {duration(reference)}", f"{reference / ours:.0f}x faster"


def in_new_process(code: str, **environment: str) -> list[float]:
    run = subprocess.run([sys.executable, "-c", code], env=os.environ | environment, capture_output=True, check=True)
    return [float(word) for word in run.stdout.split()]


def scaling() -> Iterator[Row]:
    small, large, peak = in_new_process(f"""
import resource, time, xqcvx
for n in (10_000, 100_000, 1_000_000):
    data, started = xqcvx.datasets.make_paper_data(n, random_state=0), time.perf_counter()
    xqcvx.WeissmanSpline(0.9999, lam={LAM}).fit(*data)
    if n > 10_000:
        print(time.perf_counter() - started)
print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20)
""")
    ratio = f"{large / small:.1f}x its time"
    yield "ladder, n = 1,000,000", f"{duration(large)}, {peak:.2f} GiB", f"n = 100,000: {duration(small)}", ratio
    first_fit = "import xqcvx; xqcvx.QuantileSpline(0.99).fit(*xqcvx.datasets.make_paper_data(10_000))"
    with tempfile.TemporaryDirectory() as cache:
        cold, warm = (seconds(partial(in_new_process, first_fit, NUMBA_CACHE_DIR=cache), 1) for _ in range(2))
    yield "first fit: start, import and compile", duration(cold), f"once cached: {duration(warm)}", ""
    if (beijing := real_data("beijing_pm25")) is not None:
        one, five = (
            seconds(partial(TailSpline(LEVEL, terms=terms).fit, beijing, beijing["y"], groups=fortnights(beijing)), 2)
            for terms in (smooth("TEMP"), WEATHER)
        )
        yield (
            "TailSpline on Beijing, five terms",
            duration(five),
            f"one term: {duration(one)}",
            f"{five / one:.1f}x its time",
        )


def unpenalised() -> Iterator[dict[str, str]]:
    rivals = {
        "R quantreg, rq.fit.sfn": partial(peers.quantreg, "rq.fit.sfn"),
        "R quantreg, rq.fit.fnb": partial(peers.quantreg, "rq.fit.fnb"),
        "scikit-learn QuantileRegressor": peers.scikit_learn,
        "statsmodels QuantReg": peers.statsmodels,
    }
    for n in (10_000, 100_000):
        (x, y), model = make_paper_data(n, random_state=0), QuantileSpline(LEVEL, lam=0)
        ours = seconds(partial(model.fit, x, y))
        design = model.design_matrix(x)
        for name, rival in ({"xqcvx": lambda *_, t=ours, b=model.coef_: (t, b)} | rivals).items():
            if n > 10_000 and name.startswith(("scikit", "stats")) and "--all" not in sys.argv:
                continue
            if (result := rival(design, y, LEVEL)) is None:
                print(f"Skipped {name}: not installed.")
                continue
            residuals = y - design @ result[1]
            excess = residuals @ (LEVEL - (residuals < 0)) / model.certificate_.objective - 1
            row = {"n": f"{n:,}", "solver": name, "time": duration(result[0])}
            yield row | {"over ours": f"{result[0] / ours:.1f}x", "excess objective": f"{excess:.0e}"}


def main() -> None:
    warnings.simplefilter("ignore", XqcvxWarning)
    print(hardware())
    rows = [*against_plain(), *scaling()]
    show("Penalised fits", pd.DataFrame(rows, columns=["work", "xqcvx", "compared with", "ratio"]))
    show(f"One unpenalised fit at level {LEVEL}", pd.DataFrame(unpenalised()))


if __name__ == "__main__":
    main()
