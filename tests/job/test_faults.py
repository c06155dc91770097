"""Interruptions of real processes. Each must end in the uninterrupted answer."""

import errno
import json
import os
import signal
import subprocess
import sys
import time
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from faulty_jobs import JOBS, notes_in
from fsspec.implementations.memory import MemoryFileSystem
from small import QUICK_FLAGS, ball, frames, run

import redpsm3d as rp
from redpsm3d.runtime.scheduling import ThreadRunner
from redpsm3d.storage import stores
from redpsm3d.storage.arrays import stored_header

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs fork and signals")


@pytest.fixture(scope="module")
def kills(tmp_path_factory):
    command = [sys.executable, Path(__file__).parents[1] / "killer.py", tmp_path_factory.mktemp("kills")]
    return json.loads(subprocess.check_output(command, timeout=600))


@pytest.mark.slow
@posix_only
@pytest.mark.parametrize("kind", JOBS)
def test_sigkill_at_twenty_moments(kills, kind):
    outcomes = kills[kind]
    assert len(outcomes) == 20
    assert all(o["error"] == 0 and o["reached"] is not None and o["generations"] == 1 for o in outcomes)
    assert len({o["reached"] for o in outcomes}) > 1


def test_the_job_with_paths_stores_some(tmp_path, monkeypatch):
    put, stored = stores.FolderStore.put, []

    def noting(store, key, values, *rest):
        stored.append("/paths/c." in key and values.any())
        put(store, key, values, *rest)

    monkeypatch.setattr(stores.FolderStore, "put", noting)
    JOBS["paths"].run(tmp_path / "r")
    assert any(stored)


@posix_only
@pytest.mark.parametrize("stop", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_stops_cleanly_and_the_lock_is_real(tmp_path, stop):
    scan, path = ball()[0], tmp_path / "result.zarr"
    scan.save(tmp_path / "scan.zarr")
    command = [sys.executable, "-m", "redpsm3d", "reconstruct", tmp_path / "scan.zarr", path, *QUICK_FLAGS]
    job = subprocess.Popen(
        [*command, "--iterations", "100000"],
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    try:
        deadline = time.monotonic() + 120
        while (
            not list(path.glob("generations/[2-9]*")) and time.monotonic() < deadline and job.poll() is None
        ):
            time.sleep(0.01)
        with pytest.raises(rp.InputError, match="Another job"):
            run(scan, path)
        with pytest.warns(rp.InputWarning, match="unfinished"):
            watched = rp.open_result(path)
        time.sleep(0.2)  # the generation that was opened is replaced meanwhile
        assert watched.frame(0).any() and not watched.finished
        job.send_signal(stop)
        message = job.communicate(timeout=60)[1]
    finally:
        job.kill()
    assert job.returncode == 1 and "same command again" in message and "Traceback" not in message
    assert not (path / "scratch").exists()
    total = json.loads((path / "zarr.json").read_text())["attributes"]["redpsm3d"]["iteration"] + 1
    np.testing.assert_array_equal(
        frames(run(scan, path, iterations=total)), frames(run(scan, iterations=total))
    )


@pytest.mark.parametrize("kind", JOBS)
def test_every_task_may_run_twice(tmp_path, monkeypatch, kind):
    options, once = {"prior_step": "exact"} if kind == "global" else {}, ThreadRunner.map
    job = replace(JOBS[kind], options=JOBS[kind].options | options) if options else JOBS[kind]
    assert job.uninterrupted.finished

    def twice(self, task, count):
        return once(self, lambda index: task(index // 2), 2 * count)[1::2]

    monkeypatch.setattr(ThreadRunner, "map", twice)
    assert job.error(job.run(tmp_path / "r")) == 0


@pytest.mark.parametrize("kind", JOBS)
def test_a_full_disk_loses_nothing(tmp_path, monkeypatch, kind):
    """Each attempt finds room for a few writes more than the last, and the disk then stays full."""
    job, reached = JOBS[kind], set()

    def filling(allowed, path, mode):
        if mode == "wb" and next(allowed, None) is None:
            Path(path).write_bytes(b"part")
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return open(path, mode)

    for writes in range(0, 200, {"global": 11, "motion": 5, "paths": 5}.get(kind, 3)):
        monkeypatch.setattr(stores, "open", partial(filling, iter(range(writes))), raising=False)
        try:
            result = job.run(tmp_path / "r")
            break
        except OSError as error:
            assert error.errno == errno.ENOSPC and "same command again" in error.__notes__[0]
        header = stored_header(stores.open_store(tmp_path / "r"))
        reached.add(
            (header.get("iteration", 0), (header.get("slabs") or {}).get("slices"), notes_in(tmp_path / "r"))
        )
    assert len(reached) > 1 and job.error(result) == 0
    assert not list(tmp_path.rglob(".writing-*"))


def test_a_store_that_goes_away_is_named_and_loses_nothing(tmp_path, monkeypatch):
    """As botocore's do, its errors need not be an ``OSError``."""
    job, path, allowed = JOBS["slabs"], f"memory://{tmp_path.name}", iter(range(25))
    pipe_file = MemoryFileSystem.pipe_file

    def failing(*arguments):
        if next(allowed, None) is None:
            raise RuntimeError("Could not connect")
        pipe_file(*arguments)

    with (
        monkeypatch.context() as patch,
        pytest.raises(OSError, match=f"{path}/.*Could not connect") as caught,
    ):
        patch.setattr(MemoryFileSystem, "pipe_file", failing)
        job.run(path)
    assert "same command again" in caught.value.__notes__[0]
    assert job.error(job.run(path)) == 0


@posix_only
def test_a_real_write_failure_is_reported_and_resumed(tmp_path):
    """A limit on file size fails writes in the kernel, as a full disk or a quota does."""
    import resource

    scan, path = ball()[0], tmp_path / "result.zarr"
    scan.save(tmp_path / "scan.zarr")
    run(scan, path, iterations=2)
    failed = subprocess.run(
        [sys.executable, "-m", "redpsm3d", "reconstruct", tmp_path / "scan.zarr", path, *QUICK_FLAGS],
        capture_output=True,
        text=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000)),
    )
    assert failed.returncode == 1 and str(path) in failed.stderr and "Traceback" not in failed.stderr
    np.testing.assert_array_equal(frames(run(scan, path)), frames(run(scan)))
