"""Whole default jobs on a GPU, beside all the cores of the same machine.

    python benchmarks/on_gpu.py [CASE ...] [--devices cuda cpu] [--keep FOLDER]

Both compile on a small problem first. The result goes to disk. All rows of a scan show one scene, with noise of
their own. `--keep` holds the simulated scans for the next run; with no devices, they are only made.
"""

import argparse
import tempfile
import time
from collections import defaultdict
from pathlib import Path
from types import SimpleNamespace

import disc_scenes
import numpy as np
from overnight import geometry_of
from scores import as_scan, psnr
from timed_job import timed

import redpsm3d as rp
from redpsm3d.job import stages

CASES = {  # the scene, then rows, columns, half turns, views in each
    "pores": (disc_scenes.Drainage, 16, 512, 16, 300),
    "wide": (disc_scenes.Drainage, 64, 1024, 16, 300),
    "foam": (disc_scenes.foam, 8, 256, 24, 150),
    "tall-foam": (disc_scenes.foam, 32, 512, 24, 300),
    "cone": (disc_scenes.Drainage, 64, 256, 8, 300),
}
PHOTONS, STILL_VIEWS = 4000, 20


def simulate(name, scene, rows, columns, half_turns, per_half_turn):
    """The cone's views are projected by the product, so its score only compares."""
    made = disc_scenes.scan([scene(columns)], columns, per_half_turn, half_turns, photons=1e12)
    lines, geometry = made.views, geometry_of(name, rows, columns, half_turns, per_half_turn)
    if name == "cone":
        firsts = range(0, len(lines), STILL_VIEWS)
        matter = (made.truth(at + STILL_VIEWS // 2).repeat(rows, 0) for at in firsts)
        parts = (geometry[at : at + STILL_VIEWS] for at in firsts)
        lines = np.concatenate(list(map(rp.project, matter, parts)))
    views = np.random.default_rng(0).standard_normal(geometry.projection_shape, np.float32)
    views *= np.sqrt(np.exp(lines) / PHOTONS)
    views += lines
    truths = np.array([made.truth(view) for view in made.scored])
    return {"views": views, "truths": truths, "scored": made.scored, "scale": made.scale}


def loaded(name, folder):
    if not (path := folder / f"{name}.npz").exists():
        np.savez(path, **simulate(name, *CASES[name]))
    made = SimpleNamespace(**np.load(path), geometry=geometry_of(name, *CASES[name][1:]))
    made.truth = dict(zip(made.scored, made.truths, strict=True)).get
    return made


def compile_kernels(device):
    for name, size in (("foam", (2, 160, 12, 100)), ("cone", (8, 48, 8, 60))):
        made = SimpleNamespace(**simulate(name, CASES[name][0], *size), geometry=geometry_of(name, *size))
        rp.reconstruct(as_scan(made), progress=False, device=device)


def job(made, device, spent):
    """Seconds, those of the iterations, the voxel-frames, and the middle slice at the scored times."""
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        result = rp.reconstruct(as_scan(made), f"{folder}/result", progress=False, device=device)
        seconds, (rows, *plane) = time.perf_counter() - start, result.geometry.volume_shape
        frames = np.array([result.frame(view)[rows // 2] for view in made.scored])
        return seconds, spent["solving"][-1], result.settings["rank"] * rows * np.prod(plane), frames


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("cases", nargs="*", default=list(CASES), metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--devices", nargs="*", default=["cuda", "cpu"], choices=["cuda", "cpu"])
    parser.add_argument("--keep", type=Path)
    arguments, spent = parser.parse_args(), defaultdict(list)
    timed(stages, "solve", spent, "solving")
    for device in arguments.devices:
        compile_kernels(device)
    print("| Case | Device | Seconds | Of them solving | ns a voxel-frame | dB |\n" + "|---" * 6 + "|")
    with tempfile.TemporaryDirectory() as temporary:
        folder = arguments.keep or Path(temporary)
        folder.mkdir(parents=True, exist_ok=True)
        for name in arguments.cases:
            made = loaded(name, folder)
            for device in arguments.devices:
                seconds, solving, work, frames = job(made, device, spent)
                cells = (
                    f"{seconds:.1f} | {solving:.1f} | {1e9 * seconds / work:.0f} | {psnr(made, frames):.2f}"
                )
                print(f"| {name} | {device} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
