"""Run tasks through joblib, keeping each result in a file of its own so that a run can resume."""

import contextlib
import os
import shutil
import time
import traceback
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import joblib
import numpy as np
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from paper_replication.design import Result
from xqcvx import exceptions

# The studies provoke these on purpose, and measure what they warn of.
EXPECTED_WARNINGS = (
    exceptions.ApproximationWarning,
    exceptions.DependenceWarning,
    exceptions.ExtrapolationWarning,
    exceptions.SparseTailWarning,
    exceptions.UndefinedResultWarning,
)


@dataclass(frozen=True)
class Task:
    """`function(*labels, *data)`. The part and the labels name the result."""

    part: str
    function: Callable[..., Result]
    labels: tuple[str | int, ...]
    data: tuple[Any, ...] = ()


@dataclass(frozen=True)
class Cache:
    folder: Path

    def path(self, part: str, labels: Sequence[str | int]) -> Path:
        return self.folder / part / f"{'_'.join(map(str, labels))}.npz"

    def has(self, task: Task) -> bool:
        return self.path(task.part, task.labels).exists()

    def load(self, part: str, labels: Sequence[str | int]) -> Result:
        with np.load(self.path(part, labels)) as stored:
            return dict(stored)

    def save(self, task: Task, result: Result) -> None:
        path = self.path(task.part, task.labels)
        path.parent.mkdir(parents=True, exist_ok=True)
        # A run that is killed while writing must leave no file that looks finished.
        partial = path.with_suffix(f".{os.getpid()}.partial")
        with partial.open("wb") as file:
            np.savez(file, **result)
        partial.replace(path)

    def forget(self, part: str) -> None:
        if (self.folder / part).exists():
            shutil.rmtree(self.folder / part)


def run(tasks: Sequence[Task], cache: Cache, jobs: int = 1, label: str = "") -> list[str]:
    """Compute the tasks that the cache lacks, and return a traceback for each that failed.

    Only this process writes, so the workers need no shared disk.
    """
    pending, failures = [task for task in tasks if not cache.has(task)], []
    if not pending:
        return failures
    pool = joblib.Parallel(jobs, return_as="generator_unordered")
    with threadpool_limits(1):
        outcomes = pool(joblib.delayed(_attempt)(position, task) for position, task in enumerate(pending))
        done = len(tasks) - len(pending)
        for position, outcome in tqdm(outcomes, desc=label, total=len(tasks), initial=done, mininterval=2.0):
            task = pending[position]
            if isinstance(outcome, str):
                failures.append(f"{task.part} {task.labels} failed:\n{outcome}")
            else:
                cache.save(task, outcome)
    return failures


def _attempt(position: int, task: Task) -> tuple[int, Result | str]:
    start = time.thread_time()
    try:
        with warnings.catch_warnings():
            for category in EXPECTED_WARNINGS:
                warnings.simplefilter("ignore", category)
            result = task.function(*task.labels, *task.data)
    except Exception:
        return position, traceback.format_exc()
    return position, {**result, "cpu_seconds": np.array(time.thread_time() - start)}


@contextlib.contextmanager
def dask_cluster(address: str) -> Iterator[None]:
    """Send the block's joblib work to the Dask scheduler at `address`."""
    try:
        from dask.distributed import Client
    except ImportError as error:
        raise OSError("--dask needs Dask: pip install 'xqcvx[dask]'.") from error
    with Client(address), joblib.parallel_config(backend="dask"):
        yield
