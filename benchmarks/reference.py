"""What a reference gains, at the defaults. Needs ../shared.

    python benchmarks/reference.py [SCENE ...] [--kinds KIND ...]

Each reference shows the scene's first instant with ten times the dose of a half turn,
1.5 voxels from where the scan has it. "Changed" is the PSNR in the voxels that differ from that instant by over
a tenth of the matter's density, and "past" the share of that difference which the frames still show.
"""

import argparse
import time
import warnings
from functools import cache

import disc_scenes
import numpy as np
import textured
from scipy import ndimage
from scores import as_scan, psnr

import redpsm3d as rp
from redpsm3d.geometry.geometry import regrid_volume

SHIFT = (0.0, 0.9, 1.2)  # z, y, x
KINDS = ("photons", "views", "result", "fbp", "faint", "other")


class Discs:
    def __init__(self, make, half_turns=8, views=150):
        self.make, self.half_turns, self.views = make, half_turns, views

    def scan(self):
        made = disc_scenes.scan([self.make(256)], 256, self.views, self.half_turns)
        made.scored = [min(view, len(made.angles) - 1) for view in made.scored]
        return made

    def before(self, views=1, photons=1, seed=0):
        discs = self.make(256, seed)(0) + np.array([SHIFT[2], SHIFT[1], 0, 0])
        return as_scan(disc_scenes.scan([lambda _: discs], 256, 150 * views, 1, 4000 * photons, seed=1))


class Textured:
    def __init__(self, make):
        self.make = make

    def scan(self):
        return textured.scan(self.make(), half_turns=8)

    def before(self, views=1, photons=1, seed=0):
        image = ndimage.shift(self.make()(0)[:: -1 if seed else 1], np.multiply(SHIFT[1:], 2), order=3)
        angles = np.arange(75 * views) * np.pi / (75 * views)
        geometry = rp.Geometry.parallel(angles, (1, textured.SIZE))
        lines = (
            rp.project(image, regrid_volume(geometry, (1, *image.shape), (1, 0.5, 0.5))) * 1.6 / textured.SIZE
        )
        counts = np.random.default_rng(1).poisson(2000 * photons * np.exp(-lines))
        return rp.Scan(-np.log(counts.clip(1) / (2000 * photons)), geometry)


class Spheres:
    def scan(self):
        return textured.spheres(half_turns=8)

    def before(self, views=1, photons=1, seed=0):
        made = textured.spheres(
            per_half_turn=25 * views, half_turns=2, photons=1000 * photons, at_rest=(0.7, 0.9, 1.0)
        )
        return rp.Scan(made.views[:, :: -1 if seed else 1], made.geometry)


def melting():
    """Half of a grainy ground has melted to its mean density by the second half turn."""
    ground = textured.roots()(0)
    half = textured.TUBE * (textured.X > 0)
    molten = ground + half * (np.average(ground, weights=half) - ground)
    return lambda t: molten if t > 0.1 else ground


SCENES = {
    "drainage": Discs(disc_scenes.Drainage),
    "long": Discs(disc_scenes.Drainage, 32),
    "sparse": Discs(disc_scenes.Drainage, 4, 32),
    "shear": Discs(disc_scenes.shear),
    "foam": Discs(disc_scenes.foam),
    "sandstone": Textured(textured.sandstone),
    "melting": Textured(melting),
    "roots": Textured(textured.roots),
    "spheres": Spheres(),
}


def references(scene):
    @cache
    def dense():
        return scene.before(views=10)

    return {
        "photons": lambda: scene.before(photons=10),
        "views": dense,
        "result": lambda: rp.reconstruct(dense(), rank=1, motion="off", progress=False, workers=1).frame(0),
        "fbp": lambda: rp.windowed_fbp(dense(), 0, window=len(dense().times)),
        "faint": scene.before,
        "other": lambda: scene.before(photons=10, seed=1),
    }


def in_changes(made, frames):
    truths = np.array([made.truth(view) for view in made.scored])
    errors, past = frames - truths, made.truth(0) - truths
    changed = np.abs(past) > 0.1 * made.scale
    errors, past = errors[changed], past[changed]
    return 10 * np.log10(made.scale**2 / np.mean(errors**2)), errors @ past / (past @ past)


def measure(made, reference):
    start = time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=rp.InputWarning):
        result = rp.reconstruct(as_scan(made), reference=reference, progress=False, workers=1)
    seconds = time.perf_counter() - start
    return np.array([result.frame(view) for view in made.scored]), result.settings, seconds


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("scenes", nargs="*", default=list(SCENES), metavar="SCENE", help=", ".join(SCENES))
    parser.add_argument("--kinds", nargs="+", default=KINDS, choices=KINDS)
    arguments = parser.parse_args()
    names = (
        "Scene",
        "Reference",
        "dB",
        "Gain",
        "Changed",
        "Past",
        "Seconds",
        "Shift",
        "Grey scale",
        "Agreement",
    )
    print("| " + " | ".join(names) + " |\n" + "|---" * len(names) + "|")
    for name in arguments.scenes:
        made, makers, plain = SCENES[name].scan(), references(SCENES[name]), None
        for kind in (None, *arguments.kinds):
            frames, settings, seconds = measure(made, kind and makers[kind]())
            ours, (changed, past) = psnr(made, frames), in_changes(made, frames)
            plain = plain or ours
            found = [str(settings.get(f"reference_{key}", "")) for key in ("shift", "scale", "agreement")]
            print(
                f"| {name} | {kind or 'none, ' + settings['basis']} | {ours:.2f} | {ours - plain:+.2f} | "
                f"{changed:.2f} | {past:.3f} | {seconds:.0f} | {' | '.join(found)} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
