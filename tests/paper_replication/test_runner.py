import numpy as np
import pytest

from paper_replication import __main__ as command
from paper_replication import design, methods, runner
from paper_replication.plan import make_plan
from paper_replication.runner import Cache, Task

TASKS = [Task("competitors", methods.local_methods, (model, 200, r)) for model in design.MODELS for r in range(2)]


def assert_same_as_serial(cache):
    for task in TASKS:
        stored = cache.load(task.part, task.labels)
        for name, values in task.function(*task.labels).items():
            np.testing.assert_array_equal(stored[name], values)


def test_every_replication_has_its_own_sample():
    labels = [(model, n, r) for model in design.MODELS for n in design.SIZES for r in range(20)]
    assert len({design.sample(*label)[0][0] for label in labels}) == len(labels)


@pytest.mark.parametrize("quick", [False, True])
def test_no_two_tasks_share_a_file(tmp_path, quick):
    tasks = [task for part in make_plan(quick).values() for task in part]
    assert len({Cache(tmp_path).path(task.part, task.labels) for task in tasks}) == len(tasks)


@pytest.mark.slow
def test_results_depend_on_neither_workers_nor_order(tmp_path):
    assert runner.run(TASKS[::-1], Cache(tmp_path), jobs=2) == []
    assert_same_as_serial(Cache(tmp_path))


def test_dask_gives_the_same_results(tmp_path):
    distributed = pytest.importorskip("dask.distributed", reason="the dask extra is not installed")
    settings = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0", "scheduler_port": 0}
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, processes=False, **settings) as cluster:
        with runner.dask_cluster(cluster.scheduler_address):
            assert runner.run(TASKS, Cache(tmp_path), jobs=-1) == []
        assert sum(worker.state.executed_count for worker in cluster.workers.values()) > 0
    assert_same_as_serial(Cache(tmp_path))


def test_an_interrupted_run_resumes_where_it_stopped(tmp_path):
    calls, cache = [], Cache(tmp_path)

    def square(number):
        calls.append(number)
        if calls == [0, 1, 2]:
            raise KeyboardInterrupt
        return {"square": np.array(number**2)}

    tasks = [Task("squares", square, (number,)) for number in range(4)]
    with pytest.raises(KeyboardInterrupt):
        runner.run(tasks, cache)
    runner.run(tasks, cache)
    assert calls == [0, 1, 2, 2, 3]
    assert [cache.load("squares", [number])["square"] for number in range(4)] == [0, 1, 4, 9]


def test_a_write_that_is_cut_short_leaves_no_result(tmp_path, monkeypatch):
    def cut_short(file, **arrays):
        file.write(b"PK")
        raise KeyboardInterrupt

    monkeypatch.setattr(np, "savez", cut_short)
    with pytest.raises(KeyboardInterrupt):
        Cache(tmp_path).save(TASKS[0], {})
    assert not Cache(tmp_path).has(TASKS[0])


def test_a_failed_task_is_reported_and_the_rest_are_kept(tmp_path):
    tasks = [Task("inverse", lambda number: {"inverse": np.array(1 / number)}, (number,)) for number in (0, 1)]
    (failure,) = runner.run(tasks, Cache(tmp_path))
    assert "inverse (0,)" in failure and "ZeroDivisionError" in failure
    assert [Cache(tmp_path).has(task) for task in tasks] == [False, True]


def test_only_and_redo_touch_one_part_and_beijing_is_skipped(tmp_path, monkeypatch, capsys):
    monkeypatch.delenv("XQCVX_DATA", raising=False)
    monkeypatch.setattr(command, "make_plan", lambda quick: make_plan(quick) | {"competitors": TASKS[:1]})
    arguments = ["--quick", "--jobs", "1", "--out", str(tmp_path), "--only", "competitors"]
    cache = Cache(tmp_path / ".cache")
    cache.save(TASKS[0], {"stale": np.zeros(1)})

    assert command.main(arguments) == 0
    assert list(cache.load("competitors", TASKS[0].labels)) == ["stale"]
    assert command.main([*arguments, "--redo", "competitors"]) == 0
    assert "KSE-E" in cache.load("competitors", TASKS[0].labels)
    assert {path.name for path in tmp_path.rglob("*") if path.is_dir()} == {".cache", "competitors"}
    output = capsys.readouterr().out
    assert "Skipping Beijing" in output and "Still to compute: pse-i" in output


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--quick", "--out", str(command.COMMITTED)], "would overwrite"),
        (["--jobs", "0"], "cannot be 0"),
        (["--only", "rates", "--redo", "auto"], "leaves out"),
        (["--redo", "everything"], "invalid choice"),
    ],
)
def test_bad_options_are_refused(arguments, message, capsys):
    with pytest.raises(SystemExit):
        command.parse(arguments)
    assert message in capsys.readouterr().err


def test_a_missing_beijing_file_is_an_error_if_it_was_named(tmp_path, capsys):
    assert command.main(["--quick", "--out", str(tmp_path), "--beijing", str(tmp_path / "absent.csv")]) == 2
    assert "absent.csv" in capsys.readouterr().err
