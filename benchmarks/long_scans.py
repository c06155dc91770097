"""Long scans at the defaults, beside FBP and a filter that are tuned with the truth. Needs ../shared.

    python benchmarks/long_scans.py [SCENE ...] [--pictures FOLDER]

The disc scenes and all scores are those of ../shared/beamline.py.
"""

import argparse
import sys
import time
from pathlib import Path

import numpy as np
import textured
from PIL import Image
from scenes import DATA
from scipy import ndimage
from skimage.restoration import denoise_tv_chambolle

import redpsm3d as rp

sys.path.append(str(DATA.parent))
import beamline


def discs(scene, size=256, per_half_turn=150, half_turns=40, photons=4000):
    made = beamline.scan([scene], size, per_half_turn, half_turns, photons)
    made.scene = scene
    return made


def sliding(size=256):
    """Grains in a matrix. A block of them slides by a third of the field between still ones."""
    random = np.random.default_rng(0)
    grains = beamline.packing(0.45 * size, (2.0, 6.0), 3.0, random)
    density, (x, y, radius) = random.choice([-0.5, 0.5, 0.3], len(grains)), grains.T
    moves = (np.abs(y) + radius < 0.2 * size) & (np.abs(x) + radius < 0.24 * size)
    kept = moves | (np.abs(y) - radius > 0.2 * size)

    def at(t):
        discs = np.c_[x + moves * (t - 0.5) * size / 3, y, radius, density]
        return np.vstack([(0, 0, 0.47 * size, 0.5), discs[kept]])

    return at


SCENES = {
    "drainage": lambda: discs(beamline.drainage(256)),
    "foam": lambda: discs(beamline.foam(256)),
    "shear": lambda: discs(beamline.shear(256)),
    "sliding": lambda: discs(sliding()),
    "block": lambda: textured.scan(textured.block()),
    "sandstone": lambda: textured.scan(textured.sandstone()),
    "heart": lambda: textured.scan(textured.heart()),
    "roots": lambda: textured.scan(textured.roots()),
    "dim": lambda: discs(beamline.drainage(256), photons=1000),
    "bright": lambda: discs(beamline.drainage(256), photons=40000),
    "spheres": textured.spheres,
    "wide": lambda: discs(beamline.drainage(1024), 1024, 300, 40),
}


def as_scan(made):
    return rp.Scan(made.views, made.geometry) if hasattr(made, "geometry") else beamline.as_scan(made)


def score(made, frames):
    """In 3D, inside the ball."""
    if not hasattr(made, "geometry"):
        return beamline.score(made, [frame[0] for frame in frames])
    errors = [
        (frame - made.truth(view))[made.inside] for frame, view in zip(frames, made.scored, strict=True)
    ]
    return 10 * np.log10(made.scale**2 / np.mean(np.square(errors)))


def usual(made):
    """The score of the best window and filter. In 3D the window is FDK's, and the filters are 3D."""
    if not hasattr(made, "geometry"):
        return beamline.best_usual(made)[0]
    scores = []
    for half_turns in (1.2, 2, 4, 8):
        window = round(half_turns * made.per_half_turn)
        raw = [rp.windowed_fbp(as_scan(made), view, window=window) / made.scale for view in made.scored]
        tried = [[ndimage.gaussian_filter(frame, width) for frame in raw] for width in (0.5, 0.8)]
        tried += [
            [denoise_tv_chambolle(frame, weight=w).clip(0) for frame in raw]
            for w in (0.025, 0.05, 0.12, 0.25)
        ]
        scores += [score(made, np.array(frames) * made.scale) for frames in tried]
    return max(scores)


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
    ours, theirs, cells = score(made, frames), usual(made), ["", ""]
    if hasattr(made, "scene"):
        cells[0] = f"{beamline.blemish(made, [frame[0] for frame in frames]):.3f}"
        if hasattr(made.scene, "when") and name != "wide":  # scoring its pores would take longer than the job
            cells[1] = "{:.1f}, {:.2f}".format(
                *beamline.events(made, made.scene, lambda t: result.frame(t)[0])
            )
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
    for name in arguments.scenes:
        print(row(name, arguments.pictures), flush=True)


if __name__ == "__main__":
    main()
