"""Run by test_faults.py: kill each kind of job at 20 seeded moments, rerun it, and print how the answers compare.

Jobs are forked from a process that has imported and compiled everything, so each moment falls in real work. They
inherit its choice of settings too: trials write nothing, and would take most of the moments.
"""

import json
import os
import signal
import sys
import time
import warnings
from pathlib import Path
from unittest.mock import patch

import numpy as np
from faulty_jobs import JOBS

import redpsm3d as rp
from redpsm3d.job import run


def progress_of(path):
    """How far the result that was left has got, or None if it is not sound."""
    try:
        with warnings.catch_warnings(action="ignore"):
            left = rp.open_result(path)._so_far()
        frame = left.frame(left.times[0])
        return len(left.history) * len(frame) if np.isfinite(frame).all() else None
    except rp.InputError as error:
        return None if "damaged" in str(error) else 0


def outcomes(job, folder):
    decisions, decide = [], run.decide
    with patch.object(run, "decide", lambda *given: decisions.append(decide(*given)) or decisions[0]):
        assert job.uninterrupted.finished
    with patch.object(run, "decide", lambda *_: decisions[0]):
        started = time.perf_counter()
        job.run(folder / "timed", workers=2)
        duration = time.perf_counter() - started
        for number, share in enumerate(np.random.default_rng(0).uniform(0, 1, 20)):
            path = folder / f"killed-{number}"
            if not (child := os.fork()):
                try:
                    job.run(path, workers=2)
                finally:
                    os._exit(0)
            time.sleep(share * duration)
            os.kill(child, signal.SIGKILL)
            os.waitpid(child, 0)
            yield {
                "reached": progress_of(path),
                "error": job.error(job.run(path, workers=2)),
                "generations": len(list(path.glob("generations/*/"))),
            }


if __name__ == "__main__":
    print(json.dumps({kind: list(outcomes(job, Path(sys.argv[1], kind))) for kind, job in JOBS.items()}))
