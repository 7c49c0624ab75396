"""What the studies share: resumable replications, real data, and Markdown tables."""

import argparse
import hashlib
import os
import platform
import warnings
from collections.abc import Callable, Iterable
from functools import cache
from pathlib import Path
from typing import Any

import joblib
import numpy as np
import pandas as pd
from tqdm import tqdm

import xqcvx

HERE = Path(__file__).parent
_BATCH = 20


def arguments(description: str | None, samples: int = 200) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--samples", type=int, default=samples, help="replications of each problem")
    parser.add_argument("--jobs", type=int, default=-1, help="worker processes")
    return parser


@cache
def _cache_folder() -> Path:
    """One for each state of the code, so that a stale result is never reused."""
    sources = sorted([*Path(xqcvx.__file__).parent.rglob("*.py"), *HERE.glob("*.py"), *HERE.glob("arena/*.py")])
    folder = HERE / ".cache" / hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:16]
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def replicate(name: str, one: Callable[[Any], list[dict[str, Any]]], seeds: Iterable[Any], jobs: int) -> pd.DataFrame:
    """The rows that `one` returns for every seed. Finished batches are kept, so a killed run resumes."""
    seeds, folder = list(seeds), _cache_folder()

    def batch(part: list[Any]) -> list[dict[str, Any]]:
        path = folder / joblib.hash((name, part))
        if not path.exists():
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", xqcvx.exceptions.XqcvxWarning)
                joblib.dump([row for seed in part for row in one(seed)], path.with_suffix(".part"))
            path.with_suffix(".part").replace(path)
        return joblib.load(path)

    size = min(_BATCH, -(-len(seeds) // 4))
    parts = [seeds[start : start + size] for start in range(0, len(seeds), size)]
    results = joblib.Parallel(jobs, return_as="generator")(joblib.delayed(batch)(part) for part in parts)
    return pd.DataFrame([row for rows in tqdm(results, name, len(parts), leave=False, disable=None) for row in rows])


def covered(band: xqcvx.Band, truth: np.ndarray) -> np.ndarray:
    """An undefined band covers nothing."""
    return (band.lower <= truth) & (truth <= band.upper)


def data_folder() -> Path:
    return Path(os.environ.get("XQCVX_DATA") or HERE.parents[1] / "shared" / "data")


def real_data(name: str) -> pd.DataFrame | None:
    """A real data set with `y`, `date` and `year` columns, or None, saying so, if it is absent."""
    path = data_folder() / f"{name}.csv"
    if not path.exists():
        print(f"Skipped {name}: set XQCVX_DATA to the folder that holds {path.name}.")
        return None
    if name == "beijing_pm25":
        return xqcvx.datasets.load_beijing(path).rename(columns={"pm2.5": "y"})
    frame = pd.read_csv(path, parse_dates=["date"]).dropna()
    return frame.assign(y=frame.iloc[:, 1], year=frame["date"].dt.year)


def show(title: str, table: pd.DataFrame, digits: int = 3) -> None:
    def text(value: Any) -> str:
        return f"{value:.{digits}f}" if isinstance(value, float) else str(value)

    lines = [list(map(str, table.columns)), ["---"] * table.shape[1]]
    lines += [[text(value) for value in row] for row in table.itertuples(index=False)]
    print(f"\n{title}\n\n" + "\n".join(f"| {' | '.join(line)} |" for line in lines), flush=True)


def hardware() -> str:
    info = Path("/proc/cpuinfo")
    names = [line for line in info.read_text().splitlines() if "model name" in line] if info.exists() else []
    processor = names[0].split(":")[1].strip() if names else platform.processor()
    return f"{processor}, {os.cpu_count()} cores, Python {platform.python_version()}"


def band_scores(band: xqcvx.Band, truth: np.ndarray, unit: np.ndarray) -> dict[str, float]:
    """Over the points where the band is defined. Errors and widths are in `unit`s."""
    defined = ~np.isnan(band.upper)
    return {
        "coverage": covered(band, truth)[defined].mean(),
        "truth above": (truth > band.upper)[defined].mean(),
        "width": np.mean(((band.upper - band.lower) / unit)[defined]),
        "squared error": np.mean(((band.estimate - truth) / unit)[defined] ** 2),
    }


def band_table(draws: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """From rows of `band_scores`."""
    groups = draws.groupby(keys, sort=False)
    columns = {"coverage": groups["coverage"].mean(), "its error": groups["coverage"].sem()}
    columns["truth above"] = groups["truth above"].mean()
    columns["looseness"] = groups["width"].median() / (3.92 * np.sqrt(groups["squared error"].mean()))
    return pd.DataFrame(columns).reset_index()
