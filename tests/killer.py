"""Run by test_faults.py: kill a job at 20 seeded moments, rerun it, and print how the answers compare.

Jobs are forked from a process that has imported and compiled everything, so each moment falls in real work.
"""

import json
import os
import signal
import sys
import time
import warnings
from pathlib import Path

import numpy as np
from small import ball, frames, run

import redpsm3d as rp

OPTIONS = {"rank": 2, "temporal_dim": 3, "tile": 12, "iterations": 3, "workers": 2}


def main(folder):
    scan = ball()[0]
    expected = frames(run(scan, folder / "warm", **OPTIONS))
    started = time.perf_counter()
    run(scan, folder / "timed", **OPTIONS)
    duration, outcomes = time.perf_counter() - started, []
    for number, share in enumerate(np.random.default_rng(0).uniform(0, 1, 20)):
        path = folder / f"killed-{number}"
        if not (child := os.fork()):
            run(scan, path, **OPTIONS)
            os._exit(0)
        time.sleep(share * duration)
        os.kill(child, signal.SIGKILL)
        os.waitpid(child, 0)
        try:
            with warnings.catch_warnings(action="ignore"):
                left = rp.open_result(path)
            reached = len(left.history) if np.isfinite(left.frame(0)).all() else None
        except rp.InputError as error:
            reached = None if "damaged" in str(error) else 0
        same = np.array_equal(frames(run(scan, path, **OPTIONS)), expected)
        outcomes.append(
            {"reached": reached, "same": same, "generations": len(list(path.glob("generations/*/")))}
        )
    print(json.dumps(outcomes))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
