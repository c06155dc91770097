"""What each flaw of an instrument costs, through `load_scan` and `reconstruct` at their defaults.

    python benchmarks/flaws.py [FLAW[+FLAW...] ...] [--scene drainage|vortex] [--amount 1] [--lost-rays]
        [--mace SHARPNESS ...]

Only a white beam is declared. FBP is tuned with the truth, on the scan as it was loaded and with the job's corrections.
"""

import argparse
import tempfile
import time
import warnings
from pathlib import Path
from types import SimpleNamespace

import disc_scenes
import h5py
import numpy as np
import peers
from scipy import ndimage
from scores import as_scan, psnr, tuned_fbp

import redpsm3d as rp

SIZE, PER_HALF_TURN, HALF_TURNS, PHOTONS = 160, 100, 24, 5000
SCENES = {"drainage": disc_scenes.Drainage, "vortex": disc_scenes.vortex}
FLAWS = ("blur", "jitter", "drift", "runout", "speed", "hardening", "metal", "post", "dump", "flicker")
TYPICAL = "blur+jitter+speed+dump+flicker"
SWITCHED_OFF = dict.fromkeys(("shifts", "speed", "blur", "flicker", "steps"), "off")


def transmission(made, size, random):
    """``(view, column)``, where ``size(flaw)`` is 0 for a flaw that is absent, and 1 for a usual one."""
    phases, angles = np.linspace(0, 1, len(made.angles)), made.angles * (1 + 0.002 * size("speed"))
    shifts = 0.6 * size("jitter") * random.normal(size=len(angles)) + 0.8 * size("drift") * np.cos(4 * phases)
    shifts += 0.55 * size("runout") * (np.cos(2 * angles) + np.sin(3 * angles + 2))
    dense = [(22, 14, 3 * size("metal"), 85), (-260, 90, 22 * size("post"), 20)]
    lines = np.empty((len(angles), SIZE))
    for view, (phase, angle, shift) in enumerate(zip(phases, angles, shifts, strict=True)):
        discs = np.vstack([made.scene(phase), dense])
        discs[:, :2] += shift * np.array([-np.sin(angle), np.cos(angle)])
        lines[view] = made.scale * disc_scenes.chords(discs, angle, SIZE)
    passed = np.mean([np.exp(-lines * 2 ** (size("hardening") * step)) for step in (-1, 0, 1)], axis=0)
    passed[900 : 900 + round(30 * size("dump"))] = 0
    return passed


def write(path, passed, angles, size, random, photons=PHOTONS):
    """``passed`` is ``(view, column)``. The detector's flaws are added, and it becomes a Data Exchange file."""
    modes = ndimage.gaussian_filter1d(random.normal(size=(3, passed.shape[1])), 4)

    def counts(passed):
        profile = random.normal(size=(len(passed), 3)) @ modes * 0.012 * size("flicker") / modes.std()
        light = ndimage.gaussian_filter(
            1.0 * random.poisson(photons * passed * np.exp(profile)), (0, 0.9 * size("blur"))
        )
        return random.normal(4 * light + 200, 12)[:, None].round().astype("u2")

    with h5py.File(path, "w") as file:
        file["exchange/data"], file["exchange/theta"] = counts(passed), np.rad2deg(angles)
        for name, level in (("white", 1), ("dark", 0)):
            file[f"exchange/data_{name}"] = counts(np.full((60, passed.shape[1]), level))


def record(made, flaws, amount, path):
    def size(flaw):
        return amount * (flaw in flaws)

    random = np.random.default_rng(1)
    write(path, transmission(made, size, random), made.angles, size, random)


def with_typical_flaws(made, path):
    """Of any scene in one slice, whose views are resampled for the jitter."""
    random = np.random.default_rng(1)
    shifts = random.normal(0, 0.6, len(made.lines))
    passed = np.exp(
        [
            -ndimage.shift(view[0], shift, order=5, mode="nearest")
            for view, shift in zip(made.lines, shifts, strict=True)
        ]
    )
    passed[900:930] = 0
    write(path, passed, made.angles / 1.002, lambda flaw: flaw in TYPICAL, random, made.photons)
    return rp.load_scan(path, pixel_size=1.0)


def scored(made, flaws):
    """The pin is not scored, and a white beam has no grey scale of its own."""
    y, x = np.indices((SIZE, SIZE)) - (SIZE - 1) / 2
    inside = (np.hypot(x, y) < 0.47 * SIZE) & ~(("metal" in flaws) & (np.hypot(x - 22, y - 14) < 9))
    return SimpleNamespace(**vars(made), inside=inside, any_scale="hardening" in flaws)


def row(made, name, amount, folder, mace):
    flaws, path = set(name.split("+")), folder / "scan.h5"
    record(made, flaws, amount, path)
    made, start = scored(made, flaws), time.perf_counter()
    scan = rp.load_scan(path, pixel_size=1.0, beam_hardening="auto" if "hardening" in flaws else None)
    result = rp.reconstruct(scan, progress=False)
    seconds, plain = time.perf_counter() - start, rp.load_scan(path, pixel_size=1.0, bad_rays="off")
    uncorrected = rp.reconstruct(plain, progress=False, **SWITCHED_OFF)
    scores = [psnr(made, list(map(each.frame, scan.times[made.scored]))) for each in (result, uncorrected)]
    corrected = result._calibration.applied(scan)
    scores += [tuned_fbp(made, each) for each in (corrected, plain)]
    scores += [psnr(made, peers.mace4d(corrected, made.scored, sharpness)) for sharpness in mace]
    return f"| {name} | {' | '.join(f'{score:.1f}' for score in scores)} | {seconds:.0f} |"


def lost_rays(made):
    """A twentieth of the rays hold NaN, and have weight 0."""
    scan, random, views = as_scan(made), np.random.default_rng(0), np.arange(len(made.views))[:, None, None]
    kinds = {
        "none": np.ones((1, 1, 1)),
        "single rays": random.random(made.views.shape) > 0.05,
        "single views": random.random(views.shape) > 0.05,
        "runs of 30 views": (views + 250) % 600 >= 30,
        "single columns": np.arange(SIZE) % 20 != 7,
        "a gap of 8 columns": np.abs(np.arange(SIZE) - 50.5) > 4,
    }
    for kind, weights in kinds.items():
        spoiled = rp.Scan(np.where(weights, made.views, np.nan), scan.geometry, weights=1.0 * weights)
        frames = list(map(rp.reconstruct(spoiled, progress=False).frame, made.scored))
        print(f"| {kind} | {psnr(made, frames):.2f} |", flush=True)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("flaws", nargs="*", default=["none", *FLAWS, TYPICAL], help=", ".join(FLAWS))
    parser.add_argument("--scene", choices=SCENES, default="drainage")
    parser.add_argument("--amount", type=float, default=1.0)
    parser.add_argument(
        "--lost-rays", action="store_true", help="instead, the cost of rays that are given weight 0"
    )
    parser.add_argument(
        "--mace",
        type=float,
        nargs="+",
        default=[],
        metavar="SHARPNESS",
        help="also mbirtorch's MACE4D, on the corrected scan",
    )
    arguments = parser.parse_args()
    if unknown := set("+".join(arguments.flaws).split("+")) - {"none", *FLAWS}:
        parser.error(f"no such flaw: {', '.join(sorted(unknown))}")
    made = disc_scenes.scan([SCENES[arguments.scene](SIZE)], SIZE, PER_HALF_TURN, HALF_TURNS, PHOTONS)
    if arguments.lost_rays:
        return lost_rays(made)
    peer = "".join(f" MACE4D, sharpness {sharpness:g} |" for sharpness in arguments.mace)
    print(f"| Flaw | Defaults | Corrections off | FBP, corrected | FBP |{peer} Seconds |")
    print("|---" * (6 + len(arguments.mace)) + "|")
    with (
        tempfile.TemporaryDirectory() as folder,
        warnings.catch_warnings(action="ignore", category=rp.InputWarning),
    ):
        for name in arguments.flaws:
            print(row(made, name, arguments.amount, Path(folder), arguments.mace), flush=True)


if __name__ == "__main__":
    main()
