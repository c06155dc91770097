"""The worker processes of ``scheduler="processes"``: their answers, their errors and their lives."""

import os
import signal
import subprocess
import sys
import threading
import time
from contextlib import closing, suppress
from unittest.mock import patch

import numpy as np
import psutil
import pytest
from dying import dying_once
from faulty_jobs import JOBS
from hypothesis import given, settings
from hypothesis import strategies as st
from long_scan import drainage, movie
from small import QUICK_FLAGS, ball, frames, run

import redpsm3d as rp
from redpsm3d.job import deployment
from redpsm3d.job.survey import InPlace
from redpsm3d.runtime.processes import local_workers
from redpsm3d.tuning import long_scans

posix = pytest.mark.skipif(os.name != "posix", reason="needs signals")


@pytest.fixture(scope="module")
def runner():
    with local_workers([2, 2], [{}, {}]) as runner:
        yield runner


@pytest.fixture
def appears():
    def wait(path):  # local, so that it is sent by value
        deadline = time.monotonic() + 60
        while not path.exists() and time.monotonic() < deadline:
            time.sleep(0.01)
        return path.exists()

    return wait


def is_gone(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@settings(max_examples=25, deadline=None, derandomize=True)
@given(count=st.integers(0, 12), size=st.sampled_from([0, 1, 9000, 300_000]), seed=st.integers(0, 99))
def test_results_of_any_size_come_back_in_order(runner, count, size, seed):
    values = np.random.default_rng(seed).random(size)
    found = runner.map(lambda index: values + index, count)
    assert len(found) == count
    assert all(np.array_equal(each, values + index) for index, each in enumerate(found))


def test_a_free_worker_does_not_wait_for_a_slow_one(runner, tmp_path, appears):
    def task(index):
        (tmp_path / str(index)).touch()
        return index, os.getpid(), appears(tmp_path / {0: "4", 1: "0"}.get(index, "1"))

    indices, pids, waited = zip(
        *(result for new in runner.in_order(task, 5, 2) for result in new), strict=True
    )
    assert indices == (0, 1, 2, 3, 4) and all(waited)
    assert pids[0] not in pids[1:]  # though it has a free thread: a slab takes a whole GPU


def test_a_worker_runs_a_call_in_each_of_its_threads(runner, tmp_path, appears):
    def task(index):
        (tmp_path / str(index)).touch()
        return os.getpid(), appears(tmp_path / str(1 - index))

    first, second = runner.map(task, 2)
    assert first == second and first[1]


def test_an_error_arrives_with_its_traceback_and_nothing_runs_on(tmp_path, appears):
    def refusing(index):
        if index:
            (tmp_path / "busy").touch()
            time.sleep(600)
        appears(tmp_path / "busy")
        raise rp.InputError("not this")

    with local_workers([1, 1], [{}, {}]) as runner:
        pids = runner.on_each(os.getpid).values()
        with pytest.raises(rp.InputError, match="not this") as caught:
            runner.map(refusing, 2)
        assert "in refusing" in str(caught.value.__cause__)
        assert len(set(pids)) == 2 and all(map(is_gone, pids))


def test_leaving_long_tasks_ends_them():
    with local_workers([1], [{}]) as runner:
        with closing(runner.in_order(lambda index: time.sleep(600 * index) or os.getpid(), 3, 1)) as results:
            (pid,) = next(results)
        assert is_gone(pid)


def test_an_error_that_cannot_be_sent_is_still_named():
    def task(_):
        raise ValueError("locked", threading.Lock())

    with local_workers([1], [{}]) as runner, pytest.raises(RuntimeError, match=r"ValueError.*locked"):
        runner.map(task, 1)


@posix
def test_a_dead_worker_is_replaced_but_not_for_ever():
    with local_workers([2], [{"CUDA_VISIBLE_DEVICES": "4"}]) as runner:
        (first,) = runner.on_each(os.getpid).values()

        def task(_):
            if os.getpid() == first:
                os.kill(first, signal.SIGKILL)
            return os.environ["CUDA_VISIBLE_DEVICES"]

        assert runner.map(task, 3) == ["4"] * 3
        os.kill(*runner.on_each(os.getpid).values(), signal.SIGKILL)  # while it is idle
        assert runner.map(task, 1) == ["4"]
        with pytest.raises(ChildProcessError, match="died again and again"):
            runner.map(lambda _: os.kill(os.getpid(), signal.SIGKILL), 1)


def test_a_worker_that_cannot_start_fails_at_once(tmp_path):
    (tmp_path / "sitecustomize.py").write_text("import os; os._exit(3)")
    with (
        local_workers([1], [{"PYTHONPATH": os.pathsep.join([str(tmp_path), *sys.path])}]) as runner,
        pytest.raises(ChildProcessError, match="died again and again"),
    ):
        runner.map(abs, 1)


@posix
def test_a_script_needs_no_guard_and_its_workers_die_with_it(tmp_path):
    script = tmp_path / "unguarded.py"
    script.write_text(
        "import os, time\n"
        "from redpsm3d.runtime.processes import local_workers\n"
        "print('once', flush=True)\n"
        "with local_workers([1], [{}]) as runner:\n"
        "    runner.map(lambda _: print(os.getpid(), flush=True) or time.sleep(600), 1)\n"
    )
    with subprocess.Popen(
        [sys.executable, script], stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
    ) as job:
        try:
            assert job.stdout.readline() == "once\n"
            worker = int(job.stdout.readline())
        finally:
            job.kill()
    deadline = time.monotonic() + 20
    while not is_gone(worker) and time.monotonic() < deadline:
        time.sleep(0.05)
    assert is_gone(worker)


@posix
@pytest.mark.parametrize("kind", ["slabs", "motion"])
def test_a_worker_killed_as_it_writes(tmp_path, monkeypatch, kind):
    job, mark = JOBS[kind], tmp_path / "killed"
    monkeypatch.setattr(
        deployment, "check_workers", lambda runner, *_: runner.on_each(dying_once(kind, mark))
    )
    result = job.run(tmp_path / "r", scheduler="processes", workers=2)
    assert mark.exists() and job.error(result) < 1e-4


@posix
def test_a_job_opens_no_socket_and_continues_after_a_signal(tmp_path, appears):
    scan, path = ball()[0], tmp_path / "r"
    scan.save(tmp_path / "scan")
    command = [sys.executable, "-m", "redpsm3d", "reconstruct", tmp_path / "scan", path, *QUICK_FLAGS]
    flags = ["--tile", "12", "--iterations", "100000", "--scheduler", "processes", "--workers", "2"]
    job = psutil.Popen([*map(str, command), *flags], stderr=subprocess.PIPE, text=True)
    try:
        assert appears(path / "generations")
        while not list(path.glob("generations/[2-9]*")):
            assert job.poll() is None
            time.sleep(0.01)
        workers = [each for each in job.children() if "popen_loky" in " ".join(each.cmdline())]
        assert len(workers) == 2 and not any(each.net_connections() for each in (job, *workers))
        job.terminate()
        message = job.communicate(timeout=60)[1]
    finally:
        with suppress(psutil.NoSuchProcess):
            job.kill()
    assert "same command again" in message and "Traceback" not in message
    assert all(is_gone(worker.pid) for worker in workers) and not (path / "scratch").exists()
    with pytest.warns(rp.InputWarning, match="unfinished"):
        options = {"tile": 12, "iterations": len(rp.open_result(path).history) + 1}
    np.testing.assert_array_equal(frames(run(scan, path, **options)), frames(run(scan, **options)))


def test_a_store_that_workers_cannot_see_is_refused():
    with pytest.raises(rp.InputError, match="process 1, it does not see the files"):
        run(ball()[0], "memory://only-in-the-job", scheduler="processes", workers=1)


def test_workers_read_the_trials_sample_and_the_trials_keep_to_workers(tmp_path):
    drainage(12)[0].save(tmp_path / "scan")
    scan, options = rp.load_scan(tmp_path / "scan"), {"basis": "local", "iterations": 1, "progress": False}
    with (
        patch.object(long_scans, "Trials", wraps=long_scans.Trials) as trials,
        patch.object(InPlace, "pieces", side_effect=AssertionError("read by the client")),
    ):
        found = rp.reconstruct(scan, tmp_path / "r", scheduler="processes", workers=1, **options)
    assert trials.call_args.args[3].threads == 1
    np.testing.assert_allclose(movie(found), movie(rp.reconstruct(scan, **options)), atol=1e-6)
