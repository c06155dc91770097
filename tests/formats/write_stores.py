"""Write the stores that test_released_stores.py opens, with the redpsm3d that is on the path.

    PYTHONPATH=RELEASE:RELEASE/kernels:tests python -P tests/formats/write_stores.py tests/formats/NAME.zip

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
from functools import partial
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


def run_until_killed(folder, name, scan, options, is_due):
    """The arrays of an iteration or a slab are written, but its header is not."""
    commit = Record.commit

    def commit_or_die(record, store):
        if is_due(record):
            os.kill(os.getpid(), signal.SIGKILL)
        return commit(record, store)

    Record.commit = commit_or_die
    rp.reconstruct(rp.load_scan(folder / scan), folder / f"{name}.zarr", **{"progress": False} | options)


def in_iteration(number, record):
    return record.iteration == number


def in_the_second_slab(record):
    return bool(record.slabs) and record.slabs["slices"] > 15


def killed(*arguments):
    job = multiprocessing.get_context("spawn").Process(target=run_until_killed, args=arguments)
    job.start()
    job.join()
    assert job.exitcode == -signal.SIGKILL


def write_long_scans(folder):
    """One killed among its slabs, and one with paths. Each has the whole run beside it, and that one's export."""
    from faulty_jobs import JOBS

    for name, is_due in (("slabs", in_the_second_slab), ("paths", partial(in_iteration, 6))):
        job = JOBS[name]
        job.scan.save(folder / f"{name}-scan.zarr")
        killed(folder, name, f"{name}-scan.zarr", job.options, is_due)
        whole = rp.reconstruct(job.scan, folder / f"{name}-whole.zarr", **job.options)
        np.save(folder / f"{name}.npy", [whole.frame(time) for time in whole.times[::16]])
        rp.export(whole, folder / f"{name}.ome.zarr", times=whole.times[::16], dtype="uint16", progress=False)


def write_stores(folder):
    assert main(["simulate", str(folder / "scan.zarr"), "--size", "14", "--views", "40"]) == 0
    scan = rp.load_scan(folder / "scan.zarr")
    results = {
        name: rp.reconstruct(scan, folder / f"{name}.zarr", progress=False, **options)
        for name, options in CALLS.items()
        if name != "unfinished"
    }
    killed(folder, "unfinished", "scan.zarr", CALLS["unfinished"], partial(in_iteration, KILLED_IN))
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
        write_long_scans(Path(temporary))
        shutil.make_archive(str(archive.with_suffix("")), "zip", temporary)
    print(f"Wrote {archive} with {rp.__file__}")
