"""Whole default jobs and the Fourier route, beside a release in the same run. Needs git.

    python benchmarks/overnight.py [parallel cone projector dendrite draft] [--release c8d8bb9] [--keep FOLDER]

U is the release's `backproject` of all the views of the same slab. Each contender has a process of its own, and
compiles on a small problem first. `--keep` holds the simulated scans, which take minutes, for the next run.
"""

import argparse
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import threading
import time
from contextlib import suppress
from pathlib import Path

import disc_scenes
import numpy as np
import psutil
from scenes import fetch

import redpsm3d as rp

ROOT = Path(__file__).resolve().parents[1]
PER_HALF_TURN = 300
SIZES = {"parallel": (16, 1024, 16), "cone": (64, 256, 8)}  # rows, columns, half turns


def geometry_of(name, rows, columns, half_turns, per_half_turn=PER_HALF_TURN):
    angles = np.arange(half_turns * per_half_turn) * np.pi / per_half_turn
    if name == "parallel":
        return rp.Geometry.parallel(angles, (rows, columns), 1.0)
    return rp.Geometry.cone(
        angles, (rows, columns), 2.0, source_to_axis=4 * columns, source_to_detector=8 * columns
    )


def simulated(name):
    """Parallel: another drainage in each row. Cone: one drainage, four rows thick, after another."""
    rows, columns, half_turns = SIZES[name]
    if name == "parallel":
        return disc_scenes.scan(
            [disc_scenes.Drainage(columns, row) for row in range(rows)], columns, PER_HALF_TURN, half_turns
        ).views
    geometry, scenes = (
        geometry_of(name, *SIZES[name]),
        [disc_scenes.Drainage(columns, row) for row in range(rows // 4)],
    )
    lines = []
    for first in range(0, len(geometry), 20):
        volume = np.repeat([disc_scenes.draw(at(first / len(geometry)), columns) for at in scenes], 4, axis=0)
        lines.append(rp.project(volume * (1.6 / columns), geometry[first : first + 20]))
    return -np.log(
        np.random.default_rng(0).poisson(4000 * np.exp(-np.concatenate(lines))).clip(1) / 4000
    ).astype("f4")


def seconds(work):
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def unit(name, path):
    views, geometry = np.load(path), geometry_of(name, *SIZES[name])
    rp.backproject(views[:8], geometry[:8])
    return seconds(lambda: rp.backproject(views, geometry))


def size_of(folder):
    total = 0
    for parent, _, names in os.walk(folder):
        for name in names:
            with suppress(FileNotFoundError):
                total += os.path.getsize(os.path.join(parent, name))
    return total


def job(name, path):
    from redpsm3d.job.forecast import forecast
    from redpsm3d.options import Options
    from redpsm3d.storage.stores import TRAFFIC

    small = geometry_of(name, 8, 128, 8, 64)
    rp.reconstruct(
        rp.Scan(np.random.default_rng(0).random(small.projection_shape), small), progress=False, iterations=3
    )
    scan, sizes, done = rp.Scan(np.load(path), geometry_of(name, *SIZES[name])), [], threading.Event()
    resident = []
    with tempfile.TemporaryDirectory() as folder:

        def watch():
            while not done.wait(0.2):
                sizes.append(size_of(folder))
                resident.append(psutil.Process().memory_info().rss)

        threading.Thread(target=watch, daemon=True).start()
        taken = seconds(lambda: rp.reconstruct(scan, f"{folder}/result", progress=False))
        done.set()
        size, written = size_of(folder), TRAFFIC.written
    foreseen = forecast(scan, Options(), timed=True)
    return {
        "seconds": taken,
        "forecast": foreseen["Time"],
        "peak disk over the result": max(*sizes, size) / size,
        "written over the result": written / size,
        "peak GiB": (max(resident) - scan.projections.nbytes) / 2**30,
        "planned memory": foreseen["Memory"],
    }


def algotom(name, path):
    """FBP of each half turn of each row."""
    from algotom.rec.reconstruction import dfi_reconstruction, fbp_reconstruction

    views, angles = np.load(path), np.arange(PER_HALF_TURN) * np.pi / PER_HALF_TURN
    given = {"center": (views.shape[2] - 1) / 2, "angles": angles, "apply_log": False, "filter_name": None}
    methods = {
        "fbp": lambda s: fbp_reconstruction(s, gpu=False, **given),
        "dfi": lambda s: dfi_reconstruction(s, **given),
    }
    found = {}
    for label, method in methods.items():
        method(views[:PER_HALF_TURN, 0])
        found[label] = (
            seconds(lambda method=method: method(views[:PER_HALF_TURN])) * len(views) / PER_HALF_TURN
        )
    return found


def our_fbp(name, path):
    scan = rp.Scan(np.load(path), geometry_of(name, *SIZES[name]))
    middles = np.arange(PER_HALF_TURN // 2, len(scan.times), PER_HALF_TURN)
    rp.windowed_fbp(scan, 0, window=PER_HALF_TURN)
    return seconds(lambda: [rp.windowed_fbp(scan, time, window=PER_HALF_TURN).shape for time in middles])


def projector(rows):
    geometry = geometry_of("parallel", int(rows), 1024, 1, 1000)
    volume = np.random.default_rng(0).random(geometry.volume_shape, np.float32)
    return min(seconds(lambda: rp.backproject(rp.project(volume, geometry), geometry)) for _ in range(3))


def dendrite():
    from scipy.io import loadmat

    data = loadmat(fetch("dendrite/RealDataDend.mat"))
    geometry = rp.Geometry.parallel(data["anglesRad"].ravel(), (1, 1260), 1.0, center=627)
    scan = rp.Scan(data["sinoRD"].T[:, None], geometry)
    rp.reconstruct(scan, iterations=1, progress=False)
    return seconds(lambda: rp.reconstruct(scan, progress=False))


def foam(effort):
    """Another in each of 8 rows. With the effort ``fbp``, only the score of tuned FBP."""
    from scores import as_scan, psnr, tuned_fbp

    made = disc_scenes.scan([disc_scenes.foam(256, row) for row in range(8)], 256, 150, 24)
    if effort == "fbp":
        return tuned_fbp(made)
    rp.reconstruct(as_scan(disc_scenes.scan([disc_scenes.foam(160)] * 2, 160, 100, 12)), progress=False)
    start = time.perf_counter()
    result = rp.reconstruct(as_scan(made), progress=False, **{"effort": effort} if effort == "draft" else {})
    return time.perf_counter() - start, psnr(made, [result.frame(view) for view in made.scored])


def draft(release):
    (old, best), (new, score) = measured(release, foam, "full"), measured(ROOT, foam, "draft")
    print(
        f"foam: {old:.0f} s for {best:.1f} dB; a draft {new:.1f} s for {score:.1f}, {old / new:.1f} times as fast"
    )
    print(f"  tuned FBP: {measured(ROOT, foam, 'fbp'):.1f} dB", flush=True)


def measured(code, function, *arguments):
    """By the redpsm3d in the folder ``code``."""
    path = os.pathsep.join([str(code), str(code / "kernels"), os.environ.get("PYTHONPATH", "")])
    command = [sys.executable, __file__, "--call", function.__name__, *map(str, arguments)]
    done = subprocess.run(command, env=os.environ | {"PYTHONPATH": path}, stdout=subprocess.PIPE, check=True)
    return json.loads(done.stdout.splitlines()[-1])


def whole_job(name, release, folder):
    if not (path := folder / f"{name}.npy").exists():
        np.save(path, simulated(name))
    u, ours = measured(release, unit, name, path), measured(ROOT, job, name, path)
    print(f"{name}: U is {u:.1f} s, and the job takes {ours['seconds'] / u:.1f} U: {ours}", flush=True)
    if name == "parallel":
        print(f"  windowed_fbp of every half turn: {measured(ROOT, our_fbp, name, path):.1f} s", flush=True)
        with suppress(subprocess.CalledProcessError):
            print(
                f"  algotom, from one half turn, in seconds: {measured(ROOT, algotom, name, path)}",
                flush=True,
            )


def race(release, function, *arguments):
    old, new = (measured(code, function, *arguments) for code in (release, ROOT))
    print(
        f"{function.__name__} {arguments}: {old:.3g} s and now {new:.3g} s, {old / new:.1f} times as fast",
        flush=True,
    )


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="*", default=[*SIZES, "projector", "dendrite"])
    parser.add_argument("--release", default="c8d8bb9")
    parser.add_argument("--keep", type=Path)
    parser.add_argument("--call", nargs="+", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.call:
        return print(json.dumps(globals()[arguments.call[0]](*arguments.call[1:])))
    with tempfile.TemporaryDirectory() as temporary:
        folder = arguments.keep or Path(temporary)
        if not (release := folder / arguments.release).exists():
            archive = subprocess.check_output(["git", "archive", arguments.release], cwd=ROOT)
            with tarfile.open(fileobj=io.BytesIO(archive)) as files:
                files.extractall(release, filter="data")
        for part in arguments.parts:
            if part in SIZES:
                whole_job(part, release, folder)
            for rows in (1, 16) * (part == "projector"):
                race(release, projector, rows)
            if part == "dendrite":
                race(release, dendrite)
            if part == "draft":
                draft(release)
    return None


if __name__ == "__main__":
    main()
