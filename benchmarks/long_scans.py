"""Long scans at the defaults, beside FBP and a filter that are tuned with the truth.

    python benchmarks/long_scans.py [SCENE ...] [--pictures FOLDER]

The scenes `sandstone` and `heart` need public data (examples/public_data.py), and are passed over without them.
"""

import argparse
import time
from functools import partial
from pathlib import Path

import disc_scenes
import numpy as np
import textured
from disc_scenes import Drainage
from PIL import Image
from scenes import available
from scores import as_scan, blemish, psnr, rise_and_timing, tuned_fbp

import redpsm3d as rp


def of_discs(scene, size=256, per_half_turn=150, half_turns=40, photons=4000):
    return disc_scenes.scan([scene(size)], size, per_half_turn, half_turns, photons)


def of_texture(scene, photons=2000):
    return textured.scan(scene(), photons=photons)


FOR_TUNING = {
    "drainage": partial(of_discs, Drainage),
    "dim": partial(of_discs, Drainage, photons=1000),
    "bright": partial(of_discs, Drainage, photons=40000),
    "wide": partial(of_discs, Drainage, 1024, 300),
    "foam": partial(of_discs, disc_scenes.foam),
    "shear": partial(of_discs, disc_scenes.shear),
    "sandstone": partial(of_texture, textured.sandstone),
    "heart": partial(of_texture, textured.heart),
    "roots": partial(of_texture, textured.roots),
    "block": partial(of_texture, textured.block),
    "sliding": partial(of_discs, disc_scenes.sliding),
    "spheres": textured.spheres,
}
HELD_OUT = {
    "ragged": partial(of_texture, textured.ragged),
    "vortex": partial(of_discs, disc_scenes.vortex, 160, 100, 24),
}
"""No constant may be set on these."""
SCENES = FOR_TUNING | HELD_OUT


def draw(path, made, frames):
    """An early and a late frame, each above its truth."""
    middle = len(frames[0]) // 2
    columns = [np.vstack([frames[at][middle], made.truth(made.scored[at])[middle]]) for at in (1, 5)]
    Image.fromarray((np.hstack(columns) / made.scale * 204).clip(0, 255).astype(np.uint8)).save(path)


def row(name, pictures):
    made = SCENES[name]()
    start = time.perf_counter()
    result = rp.reconstruct(as_scan(made), progress=False)
    seconds, frames = time.perf_counter() - start, [result.frame(view) for view in made.scored]
    ours, theirs, cells = psnr(made, frames), tuned_fbp(made), ["", ""]
    if hasattr(made, "scene"):
        cells[0] = f"{blemish(made, frames):.3f}"
        if (
            isinstance(made.scene, Drainage) and name != "wide"
        ):  # scoring its pores would take longer than the job
            cells[1] = "{:.1f}, {:.2f}".format(*rise_and_timing(made, result.frame))
    if pictures:
        draw(pictures / f"{name}.png", made, frames)
    chosen = "{basis}, rank {rank}, strength {strength:g}".format(**result.settings)
    cells = [name, f"{theirs:.1f}", f"{ours:.1f}", f"{ours - theirs:+.1f}", *cells, chosen, f"{seconds:.0f}"]
    return f"| {' | '.join(cells)} |"


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("scenes", nargs="*", default=list(SCENES), metavar="SCENE", help=", ".join(SCENES))
    parser.add_argument("--pictures", type=Path, help="a folder for a picture of each scene")
    arguments = parser.parse_args()
    print(
        "| Scene | Tuned FBP | Defaults | Gain | Blemish | Rise, timing | Chosen | Seconds |\n"
        + "|---" * 8
        + "|"
    )
    for name in available(arguments.scenes):
        print(row(name, arguments.pictures), flush=True)


if __name__ == "__main__":
    main()
