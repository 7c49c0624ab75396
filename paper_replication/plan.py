"""Which tasks make up each part of the replication."""

import os
from collections.abc import Callable, Iterable
from dataclasses import replace
from itertools import product
from pathlib import Path

from paper_replication import beijing, methods, theory, variants
from paper_replication.design import MODELS, SIZES, Result
from paper_replication.runner import Task
from xqcvx.datasets import load_beijing

Plan = dict[str, list[Task]]


def make_plan(quick: bool) -> Plan:
    """The parts in the order that they run. A quick plan has the same settings, and fewer and smaller samples."""
    plan: Plan = {}

    def add(part: str, function: Callable[..., Result], cells: Iterable[tuple], full: int, few: int = 2) -> None:
        tasks = product(range(few if quick else full), cells)
        plan[part] = [Task(part, function, (*cell, replication)) for replication, cell in tasks]

    every = list(product(MODELS, SIZES))
    ends = list(product(MODELS, (200,) if quick else (200, 1000)))
    normality = list(product(theory.DESIGNS, (1000,) if quick else (1000, 4000)))
    add("pse-i", methods.pse_direct, every, 400, 3)
    add("pse-e", methods.pse_extrapolated, every, 400, 3)
    add("competitors", methods.local_methods, every, 400, 3)
    add("index-path", methods.index_path, product("a", SIZES), 1, 1)
    add("irls-i", variants.irls_direct, ends if quick else every, 30)
    add("irls-e", variants.irls_extrapolated, ends, 20)
    add("auto", variants.automatic_lambda, ends, 50)
    add("exhaustive", variants.exhaustive_gacv, ends, 10)
    add("penalties", variants.penalties, product(MODELS, (200,) if quick else (600,)), 40)
    add("rates", theory.convergence, product((500, 2000) if quick else (500, 2000, 8000, 32000)), 40)
    add("normality", theory.estimation_errors, normality, 200, 10)
    plan["moments"] = [Task("moments", theory.moments, cell) for cell in normality]
    years, max_k = ((2013,), 160) if quick else (beijing.PRINTED_INDEX, 700)
    plan["beijing"] = [Task("beijing", beijing.one_year, (year, max_k)) for year in years]
    add("tailspline", methods.tail_spline, every, 400, 3)
    return plan


def with_beijing_data(tasks: list[Task], path: Path | None) -> list[Task] | None:
    """The tasks with their year's rows, or None if nobody named the data. It never downloads."""
    if path is None:
        folder = os.environ.get("XQCVX_DATA")
        if not folder or not (Path(folder) / "beijing_pm25.csv").is_file():
            return None
        path = Path(folder)
    frame = load_beijing(path, years=[int(task.labels[0]) for task in tasks])
    years = [frame[frame["year"] == task.labels[0]] for task in tasks]
    return [
        replace(task, data=(rows["TEMP"].to_numpy(float), rows["pm2.5"].to_numpy(float)))
        for task, rows in zip(tasks, years, strict=True)
    ]
