"""How well the uncertainty covers and ranks the errors of long scans, and each result's verdict.

    python benchmarks/belief.py [SCENE[@PHOTONS] ...] [--flaws]

PHOTONS multiplies the scene's usual number. The default is each scene at a tenth, once and ten times that.
With --flaws, the scenes of one slice have their usual photons and the typical flaws of flaws.py.
An error is wide if it is over 0.15 of the density in all of 3 x 3 voxels.
"""

import argparse
import inspect
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
from flaws import with_typical_flaws
from long_scans import SCENES
from scenes import available
from scipy import ndimage
from scores import as_scan

import redpsm3d as rp

DISTINCT = [name for name in SCENES if name not in ("dim", "bright")]
USUAL = [name + dose for name in DISTINCT for dose in ("@0.1", "", "@10")]


def made_of(name, factor):
    usual = inspect.signature(SCENES[name]).parameters["photons"].default
    return SCENES[name](photons=usual * float(factor or 1))


def row(name, flawed_file):
    made = made_of(*name.partition("@")[::2])
    scan, start = with_typical_flaws(made, flawed_file) if flawed_file else as_scan(made), time.perf_counter()
    result = rp.reconstruct(scan, progress=False)
    solved, views, size = time.perf_counter(), made.scored[1::3], made.views.shape[2]
    tube = np.hypot(*np.indices((size, size)) - (size - 1) / 2) < 0.47 * size
    inside = np.broadcast_to(getattr(made, "inside", tube), result.geometry.volume_shape)
    expected = np.concatenate([result.uncertainty(view, scan=scan)[inside] for view in views])
    share = (time.perf_counter() - solved) / len(views) / (solved - start)
    errors = np.array([np.abs(result.frame(view) - made.truth(view)) for view in views])
    wide = (ndimage.minimum_filter(errors, (1, 1, 3, 3)) > 0.15 * made.scale)[:, inside].ravel()
    errors = errors[:, inside].ravel()
    best, *_, worst = (np.sqrt(np.mean(part**2)) for part in np.array_split(errors[np.argsort(expected)], 5))
    covered, word = errors < 2 * expected, result.verdict.split(".")[0]
    ranking = worst / best if best else np.inf
    of_wide = f"{covered[wide].mean():.0%} of {wide.sum()}" if wide.any() else ""
    return f"| {name} | {covered.mean():.1%} | {of_wide} | {ranking:.1f} | {share:.1%} | {word} |"


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("scenes", nargs="*", metavar="SCENE", help=", ".join(SCENES))
    parser.add_argument("--flaws", action="store_true")
    arguments = parser.parse_args()
    names = arguments.scenes or (
        [name for name in DISTINCT if name != "spheres"] if arguments.flaws else USUAL
    )
    print(
        "| Scene | Within twice | Of wide errors | Worst over best | One frame's time, of the job's | Verdict |\n"
        + "|---" * 6
        + "|"
    )
    with (
        tempfile.TemporaryDirectory() as folder,
        warnings.catch_warnings(action="ignore", category=rp.InputWarning),
    ):
        for name in available(names):
            print(row(name, arguments.flaws and Path(folder) / "scan.h5"), flush=True)


if __name__ == "__main__":
    main()
