"""Interruptions of real processes. Each must end in the uninterrupted answer."""

import errno
import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from small import QUICK_FLAGS, ball, frames, run

import redpsm3d as rp
from redpsm3d.runtime.scheduling import ThreadRunner
from redpsm3d.storage import stores

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs fork and signals")


@posix_only
def test_sigkill_at_twenty_moments(tmp_path):
    output = subprocess.check_output(
        [sys.executable, Path(__file__).parents[1] / "killer.py", tmp_path], timeout=300
    )
    outcomes = json.loads(output)
    assert len(outcomes) == 20
    assert all(o["same"] and o["reached"] is not None and o["generations"] == 1 for o in outcomes)
    assert len({o["reached"] for o in outcomes}) > 1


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


def test_every_task_may_run_twice(tmp_path, monkeypatch):
    options = {"rank": 2, "temporal_dim": 3, "tile": 12, "prior_step": "exact", "iterations": 2}
    expected, once = frames(run(ball()[0], **options)), ThreadRunner.map

    def twice(self, task, count):
        return once(self, lambda index: task(index // 2), 2 * count)[1::2]

    monkeypatch.setattr(ThreadRunner, "map", twice)
    np.testing.assert_array_equal(frames(run(ball()[0], tmp_path / "r", **options)), expected)


@pytest.mark.parametrize("writes", [3, 20, 45, 70])
@pytest.mark.parametrize(
    "options", [{"tile": 12}, {"tile": 12, "basis": "local", "rank": 13}], ids=["global", "local"]
)
def test_a_full_disk_loses_nothing(tmp_path, monkeypatch, writes, options):
    """The disk fills at some write, and stays full."""
    allowed = iter(range(writes))

    def filling(path, mode):
        if mode == "wb" and next(allowed, None) is None:
            Path(path).write_bytes(b"part")
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return open(path, mode)

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space") as caught:
        patch.setattr(stores, "open", filling, raising=False)
        run(ball()[0], tmp_path / "r", **options)
    assert "same command again" in caught.value.__notes__[0]
    np.testing.assert_array_equal(
        frames(run(ball()[0], tmp_path / "r", **options)), frames(run(ball()[0], **options))
    )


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
