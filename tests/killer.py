"""Run by test_faults.py: kill each kind of job at 20 seeded moments, rerun it, and print how the answers compare.

A moment is 0.1 to 10 ms after the start of some write. Jobs are forked from a process that has imported and compiled
everything. They inherit its choice of settings too, as trials write nothing and would take most of the time.
"""

import itertools
import json
import os
import signal
import sys
import threading
import time
import warnings
from pathlib import Path
from unittest.mock import patch

import numpy as np
from faulty_jobs import JOBS, notes_in

import redpsm3d as rp
from redpsm3d.job import stages
from redpsm3d.storage.stores import FolderStore


def progress_of(path):
    """How far the result that was left has got, or None if it is not sound."""
    try:
        with warnings.catch_warnings(action="ignore"):
            left = rp.open_result(path)._so_far()
        frame = left.frame(left.times[0])
        return len(left.history) * len(frame) if np.isfinite(frame).all() else None
    except rp.InputError as error:
        return None if "damaged" in str(error) else 0


def run_until_killed(job, path, write, delay):
    """In a child. Counting writes spreads the moments over the job, however busy the machine is."""
    writes, put = itertools.count(), FolderStore.put

    def put_and_die(*given):
        if next(writes) == write:
            threading.Timer(delay, os.kill, (os.getpid(), signal.SIGKILL)).start()
        put(*given)

    FolderStore.put = put_and_die
    try:
        job.run(path, workers=2)
        time.sleep(60)  # a late moment may fall after the end
    finally:
        os._exit(1)


def outcomes(job, folder):
    decisions, decide, random = [], stages.decide, np.random.default_rng(0)
    with patch.object(stages, "decide", lambda *given: decisions.append(decide(*given)) or decisions[0]):
        assert job.uninterrupted.finished
    with patch.object(stages, "decide", lambda *_: decisions[0]):
        with patch.object(FolderStore, "put", autospec=True, side_effect=FolderStore.put) as counted:
            job.run(folder / "counted", workers=2)
        for number, write in enumerate(random.integers(counted.call_count, size=20)):
            path, delay = folder / f"killed-{number}", 10 ** random.uniform(-4, -2)
            if not (child := os.fork()):
                run_until_killed(job, path, write, delay)
            assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == -signal.SIGKILL
            yield {
                "reached": None if (progress := progress_of(path)) is None else progress + notes_in(path),
                "error": job.error(job.run(path, workers=2)),
                "generations": len(list(path.glob("generations/*/"))),
            }


if __name__ == "__main__":
    print(json.dumps({kind: list(outcomes(job, Path(sys.argv[1], kind))) for kind, job in JOBS.items()}))
