"""Write the stores that test_released_stores.py opens, with the redpsm3d that is on the path.

    PYTHONPATH=RELEASE:RELEASE/kernels python -P tests/formats/write_stores.py tests/formats/NAME.zip

RELEASE is an unpacked release. An archive stands for the files that its users have, so it is never written again:
a later release gets an archive of its own.
"""

import json
import multiprocessing
import os
import shutil
import signal
import sys
import tempfile
from pathlib import Path

import numpy as np

import redpsm3d as rp
from redpsm3d.cli import main
from redpsm3d.storage.results import Record

GIVEN = {"strength": 1, "detector_sharpness": 0, "iterations": 4}
CALLS = {
    "plain": GIVEN | {"rank": 3, "temporal_dim": 3, "motion": "off"},
    "moving": GIVEN | {"rank": 2, "temporal_dim": 2, "motion": "on"},
    "learned": GIVEN | {"rank": 2, "temporal_dim": 5, "motion": "off", "tile": 8},
    "spline": GIVEN | {"rank": 4, "temporal_dim": 5, "motion": "off", "basis": "spline"},
    "unfinished": {},
}
TIMES = [0.0, 0.37, 1.0]
KILLED_IN = 8


def run_until_killed(folder):
    """The iteration's arrays are written, but its header is not."""
    commit = Record.commit

    def commit_or_die(record, store):
        if record.iteration == KILLED_IN:
            os.kill(os.getpid(), signal.SIGKILL)
        return commit(record, store)

    Record.commit = commit_or_die
    scan = rp.load_scan(folder / "scan.zarr")
    rp.reconstruct(scan, folder / "unfinished.zarr", progress=False, **CALLS["unfinished"])


def write_stores(folder):
    assert main(["simulate", str(folder / "scan.zarr"), "--size", "14", "--views", "40"]) == 0
    scan = rp.load_scan(folder / "scan.zarr")
    results = {
        name: rp.reconstruct(scan, folder / f"{name}.zarr", progress=False, **options)
        for name, options in CALLS.items()
        if name != "unfinished"
    }
    job = multiprocessing.get_context("spawn").Process(target=run_until_killed, args=(folder,))
    job.start()
    job.join()
    assert job.exitcode == -signal.SIGKILL
    results["unfinished"] = rp.open_result(folder / "unfinished.zarr")
    results["uninterrupted"] = rp.reconstruct(scan, progress=False, **CALLS["unfinished"])

    arrays = {"projections": scan.projections[:], "times": scan.times, "vectors": scan.geometry.vectors}
    for name, result in results.items():
        arrays[f"{name} frames"] = np.array([result.frame(time) for time in TIMES])
        arrays[f"{name} displacement"] = result.displacement(TIMES[-1])
    np.savez(folder / "expected.npz", **arrays)
    described = {
        "frame_times": TIMES,
        "calls": CALLS,
        "settings": {name: result.settings for name, result in results.items()},
        "history": {name: result.history for name, result in results.items()},
    }
    (folder / "expected.json").write_text(json.dumps(described, indent=1))


if __name__ == "__main__":
    archive = Path(sys.argv[1])
    if archive.exists():
        sys.exit(f"{archive} exists, and must stay as it is.")
    with tempfile.TemporaryDirectory() as temporary:
        write_stores(Path(temporary))
        shutil.make_archive(str(archive.with_suffix("")), "zip", temporary)
    print(f"Wrote {archive} with {rp.__file__}")
