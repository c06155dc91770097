"""Whole default jobs, with calibration and trials, beside a release and our own FBP in the same run. Needs git.

    python benchmarks/overnight.py [foam drainage cone region] [--release b88cd13] [--keep FOLDER]

Each contender has a process of its own, and compiles on a small problem first. `--keep` holds the simulated scans,
which take minutes, for the next run. With `--release none` only this code runs.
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
from types import SimpleNamespace

import disc_scenes
import numpy as np
import psutil
from scores import as_scan, psnr, tuned_fbp

import redpsm3d as rp

ROOT = Path(__file__).resolve().parents[1]
SIZES = {  # rows, columns, half turns, views in each
    "foam": (8, 256, 24, 150),
    "drainage": (16, 512, 16, 300),
    "cone": (64, 256, 8, 300),
    "region": (8, 1024, 16, 300),
}
BOX = np.s_[:, 300:556, 420:676]
SCORED = 8  # frames


def geometry_of(name, rows, columns, half_turns, per_half_turn):
    angles = np.arange(half_turns * per_half_turn) * np.pi / per_half_turn
    if name != "cone":
        return rp.Geometry.parallel(angles, (rows, columns), 1.0)
    return rp.Geometry.cone(
        angles, (rows, columns), 2.0, source_to_axis=4 * columns, source_to_detector=8 * columns
    )


def in_a_cone(rows, columns, *length):
    """One drainage, four rows thick, after another. It is projected by the product, so its score only compares."""
    geometry, scenes = (
        geometry_of("cone", rows, columns, *length),
        [disc_scenes.Drainage(columns, row) for row in range(rows // 4)],
    )
    count, scale = len(geometry), 1.6 / columns

    def truth(view):
        return (
            np.repeat([disc_scenes.draw(at(view // 20 * 20 / count), columns) for at in scenes], 4, 0) * scale
        )

    lines = np.concatenate([rp.project(truth(at), geometry[at : at + 20]) for at in range(0, count, 20)])
    views = -np.log(np.random.default_rng(0).poisson(4000 * np.exp(-lines)).clip(1) / 4000).astype("f4")
    scored = np.linspace(0, count, SCORED + 2)[1:-1].astype(int)
    return SimpleNamespace(views=views, truth=truth, scored=scored, scale=scale)


def simulate(name, path):
    """In parallel beam, each row has a scene of its own."""
    rows, columns, half_turns, per_half_turn = SIZES[name]
    if name == "cone":
        made = in_a_cone(*SIZES[name])
    else:
        scene = disc_scenes.foam if name == "foam" else disc_scenes.Drainage
        made = disc_scenes.scan(
            [scene(columns, row) for row in range(rows)], columns, per_half_turn, half_turns
        )
    truths = np.array([made.truth(view) for view in made.scored], np.float32)
    np.savez(path, views=made.views, truths=truths, scored=made.scored, scale=made.scale)


def loaded(name, path):
    made = SimpleNamespace(
        **np.load(path), geometry=geometry_of(name, *SIZES[name]), per_half_turn=SIZES[name][3]
    )
    made.truth = dict(zip(made.scored, made.truths, strict=True)).get
    return made


def size_of(folder):
    total = 0
    for parent, _, names in os.walk(folder):
        for name in names:
            with suppress(FileNotFoundError):
                total += os.path.getsize(os.path.join(parent, name))
    return total


def compile_kernels(name):
    small = disc_scenes.scan([disc_scenes.foam(160)] * 2, 160, 100, 12)
    if name == "cone":
        small = in_a_cone(8, 48, 8, 60)
        small.geometry = geometry_of(name, 8, 48, 8, 60)
    rp.reconstruct(as_scan(small), progress=False)


def job(name, path, kind="full"):
    from redpsm3d.storage.stores import TRAFFIC

    compile_kernels(name)
    made, sizes, resident, done = loaded(name, path), [0], [], threading.Event()
    options = {"full": {}, "draft": {"effort": "draft"}, "region": {"region": BOX}}[kind]
    with tempfile.TemporaryDirectory() as folder:

        def watch():
            while not done.wait(0.2):
                sizes.append(size_of(folder))
                resident.append(psutil.Process().memory_info().rss)

        threading.Thread(target=watch, daemon=True).start()
        start, before = time.perf_counter(), TRAFFIC.written
        result = rp.reconstruct(as_scan(made), f"{folder}/result", progress=False, **options)
        seconds, size = time.perf_counter() - start, size_of(folder)
        done.set()
        frames = np.array([result.frame(view) for view in made.scored])
        voxel_frames = result.settings["rank"] * frames[0].size
    if name == "region":
        errors = (frames if kind == "region" else frames[:, *BOX]) - made.truths[:, *BOX]
        score = 10 * np.log10(made.scale**2 / np.mean(errors**2))
    else:
        score = psnr(made, frames)
    return {
        "seconds": seconds,
        "dB": float(score),
        "µs of a core for each voxel-frame": 1e6 * seconds * os.cpu_count() / voxel_frames,
        "peak disk over the result": max(*sizes, size) / size,
        "written over the result": (TRAFFIC.written - before) / size,
        "peak GiB beside the scan": (max(resident) - made.views.nbytes - made.truths.nbytes) / 2**30,
    }


def fbp(name, path):
    """Of every half turn."""
    scan, window = as_scan(loaded(name, path)), SIZES[name][3]
    rp.windowed_fbp(scan, 0, window=window)
    start, used = time.perf_counter(), time.process_time()
    for middle in range(window // 2, len(scan.times), window):
        rp.windowed_fbp(scan, middle, window=window)
    return {"seconds": time.perf_counter() - start, "seconds of a core": time.process_time() - used}


def forecast(name, path):
    from redpsm3d.job.forecast import forecast
    from redpsm3d.options import Options

    return {"time": forecast(as_scan(loaded(name, path)), Options(), timed=True)["Time"]}


def tuned(name, path):
    return {"dB": tuned_fbp(loaded(name, path))}


def measured(label, code, function, *arguments):
    """By the redpsm3d in the folder ``code``."""
    path = os.pathsep.join([str(code), str(code / "kernels"), os.environ.get("PYTHONPATH", "")])
    command = [sys.executable, __file__, "--call", function.__name__, *map(str, arguments)]
    done = subprocess.run(command, env=os.environ | {"PYTHONPATH": path}, stdout=subprocess.PIPE, check=True)
    found = json.loads(done.stdout.splitlines()[-1])
    cells = (f"{value:.4g} {name}" if isinstance(value, float) else value for name, value in found.items())
    print(f"  {label}: {', '.join(cells)}", flush=True)
    return found


def compare(name, release, folder):
    if not (path := folder / f"{name}.npz").exists():
        simulate(name, path)
    print(name)
    ours, filtered = measured("defaults", ROOT, job, name, path), measured("FBP", ROOT, fbp, name, path)
    ratios = {"cost over FBP's": ours["seconds"] * os.cpu_count() / filtered["seconds of a core"]}
    measured("forecast", ROOT, forecast, name, path)
    if name == "region":
        ratios["the region's speedup"] = (
            ours["seconds"] / measured("region", ROOT, job, name, path, name)["seconds"]
        )
    elif release:
        old = measured("the release", release, job, name, path)["seconds"]
        ratios["speedup"] = old / ours["seconds"]
        if name == "foam":
            ratios["the draft's"] = old / measured("draft", ROOT, job, name, path, "draft")["seconds"]
            measured("tuned FBP", ROOT, tuned, name, path)
    print("  " + ", ".join(f"{label}: {ratio:.3g}" for label, ratio in ratios.items()), flush=True)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="*", default=list(SIZES))
    parser.add_argument("--release", default="b88cd13")
    parser.add_argument("--keep", type=Path)
    parser.add_argument("--call", nargs="+", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.call:
        return print(json.dumps(globals()[arguments.call[0]](*arguments.call[1:])))
    with tempfile.TemporaryDirectory() as temporary:
        folder = arguments.keep or Path(temporary)
        folder.mkdir(parents=True, exist_ok=True)
        release = None if arguments.release == "none" else folder / arguments.release
        if release and not release.exists():
            archive = subprocess.check_output(["git", "archive", arguments.release], cwd=ROOT)
            with tarfile.open(fileobj=io.BytesIO(archive)) as files:
                files.extractall(release, filter="data")
        for part in arguments.parts:
            compare(part, release, folder)
    return None


if __name__ == "__main__":
    main()
