"""Regenerate the paper's figures, the tables behind them, and the verdicts on its claims."""

import argparse
import contextlib
import sys
from collections.abc import Sequence
from pathlib import Path

from paper_replication import runner
from paper_replication.plan import make_plan, with_beijing_data

HERE = Path(__file__).resolve().parent
COMMITTED = HERE / "results"
_NO_BEIJING = (
    "Skipping Beijing: no data. Get https://archive.ics.uci.edu/static/public/381/beijing+pm2+5+data.zip "
    "and pass --beijing FILE."
)


def parse(arguments: Sequence[str] | None) -> argparse.Namespace:
    parts = list(make_plan(quick=False))
    parser = argparse.ArgumentParser(
        prog="python -m paper_replication", description=__doc__, epilog=f"The parts are {', '.join(parts)}."
    )
    add = parser.add_argument
    add("--quick", action="store_true", help="a few replications of every study, to check that it runs")
    add("--out", type=Path, metavar="DIR", help="default: paper_replication/results, or paper_replication/quick")
    add("--jobs", type=int, default=-1, metavar="N", help="worker processes (default: one a core)")
    add("--dask", metavar="ADDRESS", help="run on the Dask cluster whose scheduler is at ADDRESS")
    add("--only", nargs="+", choices=parts, metavar="PART", help="compute no other parts")
    add("--redo", nargs="+", choices=parts, default=[], metavar="PART", help="discard these parts' cached results")
    add("--beijing", type=Path, metavar="FILE", help="the Beijing data (default: in the folder XQCVX_DATA names)")
    options = parser.parse_args(arguments)
    options.out = (options.out or (HERE / "quick" if options.quick else COMMITTED)).resolve()
    if options.quick and options.out == COMMITTED:
        parser.error("--quick would overwrite the full run's results; give another --out.")
    if options.jobs == 0:
        parser.error("--jobs cannot be 0; give a count, or -1 for one a core.")
    if options.only and not set(options.redo) <= set(options.only):
        parser.error("--redo names a part that --only leaves out; add it to --only.")
    return options


def replicate(options: argparse.Namespace) -> int:
    plan, cache = make_plan(options.quick), runner.Cache(options.out / ".cache")
    wanted = [part for part in plan if part in (options.only or plan)]
    if "beijing" in options.redo or not all(map(cache.has, plan["beijing"])):
        if tasks := with_beijing_data(plan["beijing"], options.beijing):
            plan["beijing"] = tasks
        elif "beijing" in (*options.redo, *(options.only or ())):
            raise ValueError("The part beijing needs its data; pass --beijing FILE.")
        else:
            print(_NO_BEIJING)
            del plan["beijing"]

    failures = []
    with runner.dask_cluster(options.dask) if options.dask else contextlib.nullcontext():
        for part in options.redo:
            cache.forget(part)
        for part in filter(plan.__contains__, wanted):
            failures += runner.run(plan[part], cache, -1 if options.dask else options.jobs, part)
    if failures:
        print(*failures[:3], f"{len(failures)} task(s) failed, so nothing was reported.", sep="\n", file=sys.stderr)
        return 1
    if unfinished := [part for part, tasks in plan.items() if not all(map(cache.has, tasks))]:
        print(f"No tables or figures yet. Still to compute: {', '.join(unfinished)}.")
        return 0

    from paper_replication.report import write_report
    from paper_replication.results import Results

    readme = HERE / "README.md" if options.out == COMMITTED else None
    print(f"Wrote {write_report(Results(plan, cache), options.out, readme, options.quick)}.")
    return 0


def main(arguments: Sequence[str] | None = None) -> int:
    options = parse(arguments)
    try:
        return replicate(options)
    except (OSError, ValueError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("Stopped. To resume, run the same command without any --redo.", file=sys.stderr)
        return 130


if __name__ == "__main__":
    sys.exit(main())
