"""Timings against release 0.1, from Git's history. Each is installed in a temporary folder. Use an idle machine.

Each timing is a process of its own, with one thread. The two versions take turns, and the best of each counts.
"""

import argparse
import os
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from arena.several import PROBLEMS
from common import HERE, data_folder, hardware, show

import xqcvx
from xqcvx.datasets import make_paper_data

RELEASE = "fddbcba"
COLORADO = data_folder() / "colorado_precipitation.csv.gz"
ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"), "1")
ARENA = {problem.name: problem for problem in PROBLEMS}
Work = Callable[[], Any]


def fit(X: Any, y: Any) -> Work:
    return partial(xqcvx.TailSpline(0.999).fit, X, y)


def band() -> Work:
    problem = ARENA["additive"]
    rows = np.random.default_rng(0).uniform(-1, 1, (200_000, problem.columns))
    X, y = problem.sample(0)
    return partial(fit(X, y)().band, pd.DataFrame(rows, columns=X.columns))


def colorado(share: float) -> Work:
    days = pd.read_csv(COLORADO, parse_dates=["date"]).sample(frac=share, random_state=0).sort_index()
    terms = xqcvx.surface("lon", "lat") + xqcvx.smooth("elev") + xqcvx.cyclic("date", "year")
    return partial(xqcvx.TailSpline(0.999, terms=terms).fit, days, days["prcp"], groups=days["date"])


def stations(workers: int) -> Work:
    days = pd.read_csv(COLORADO, parse_dates=["date"])
    model = xqcvx.TailSpline(0.999, terms=xqcvx.cyclic("date", "year"))
    options = {"by": days["station"], "groups": days["date"].dt.year, "n_jobs": workers}
    return partial(xqcvx.fit_each, model, days, days["prcp"], **options)


CASES: dict[str, Callable[[], Work]] = {
    "haystack: 30 columns, 2,000 rows": lambda: fit(*ARENA["haystack"].sample(0)),
    "bump: 10 columns, 5,000 rows": lambda: fit(*ARENA["bump"].sample(0)),
    "one covariate, 1,000,000 rows": lambda: fit(*make_paper_data(1_000_000, random_state=0)),
    "band on 200,000 rows of additive": band,
    "ladder, 100,000 rows": lambda: partial(
        xqcvx.WeissmanSpline(0.9999).fit, *make_paper_data(100_000, random_state=0)
    ),
}
# The release has no surface, and no fit_each.
OWN_CASES: dict[str, Callable[[], Work]] = {
    "Colorado: a tenth of the days": partial(colorado, 0.1),
    "Colorado: all 404,326 days": partial(colorado, 1.0),
    "64 stations, one worker": partial(stations, 1),
    "64 stations, two workers": partial(stations, 2),
}
MORE_TURNS = {"first fit after installing": 3, "--help": 20}  # these are close, and need more to tell
FIRST_FIT = "import xqcvx; xqcvx.TailSpline(0.999).fit(*xqcvx.datasets.make_paper_data(2000, random_state=0))"


def time_here(case: str) -> None:
    """Print the seconds, and the peak memory of the whole process in GiB."""
    warnings.simplefilter("ignore")
    fit(*make_paper_data(20_000, random_state=0))().band([0.5])  # loads the compiled code
    work, started = (CASES | OWN_CASES)[case](), time.perf_counter()
    work()
    print(time.perf_counter() - started, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20)


def run(package: Path, *words: str, **environment: str) -> tuple[float, float]:
    """The process's own account, or else its whole time."""
    started, settings = time.perf_counter(), os.environ | ONE_THREAD | {"PYTHONPATH": str(package)} | environment
    done = subprocess.run([sys.executable, *words], env=settings, cwd=HERE, stdout=subprocess.PIPE, check=True)
    if "--case" not in words:
        return time.perf_counter() - started, np.nan
    seconds, memory = map(float, done.stdout.split())
    return seconds, memory


def first_fit(package: Path) -> tuple[float, float]:
    with tempfile.TemporaryDirectory() as cache:
        return run(package, "-c", FIRST_FIT, NUMBA_CACHE_DIR=cache)


def install(source: Path, folder: Path) -> Path:
    subprocess.run([sys.executable, "-m", "pip", "install", "-q", "--no-deps", "-t", folder, source], check=True)
    return folder


def release_archive(folder: Path) -> Path:
    archive = folder / "release.tar.gz"
    subprocess.run(["git", "archive", "--prefix=xqcvx/", "-o", archive, RELEASE], cwd=HERE.parent, check=True)
    return archive


def compare(measure: Callable[[Path], tuple[float, float]], packages: dict[str, Path], repeats: int) -> dict[str, str]:
    """Work of over a minute is timed once."""
    best = dict.fromkeys(packages, (np.inf, np.nan))
    for turn in range(repeats):
        for name, package in packages.items():
            if turn == 0 or best[name][0] < 60:
                best[name] = min(best[name], measure(package))
    row = {name: f"{seconds:.3g} s" + f", {peak:.2f} GiB" * (peak > 0) for name, (seconds, peak) in best.items()}
    return row | {"times faster": f"{best['release'][0] / best['now'][0]:.3g}"} if "release" in best else row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--only", default="", help="the rows whose names contain this")
    parser.add_argument("--case", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.case:
        return time_here(args.case)
    if not COLORADO.exists():
        print(f"Skipped Colorado: set XQCVX_DATA to the folder that holds {COLORADO.name}.")
    measures: dict[str, Any] = {name: lambda path, name=name: run(path, __file__, "--case", name) for name in CASES}
    measures |= {"first fit after installing": first_fit, "--help": lambda path: run(path, "-m", "xqcvx", "--help")}
    own = {name: lambda path, name=name: run(path, __file__, "--case", name) for name in OWN_CASES if COLORADO.exists()}
    with tempfile.TemporaryDirectory() as folder:
        now = {"now": install(HERE.parent, Path(folder, "now"))}
        both = now | {"release": install(release_archive(Path(folder)), Path(folder, "release"))}
        rows = [
            {"work": name} | compare(measure, now if name in own else both, args.repeats * MORE_TURNS.get(name, 1))
            for name, measure in (measures | own).items()
            if args.only in name
        ]
    show(hardware(), pd.DataFrame(rows).fillna(""))


if __name__ == "__main__":
    main()
