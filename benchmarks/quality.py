"""Picture quality on scenes that differ in kind, as PSNR in dB. Most need the public data in ../shared/data.

    python benchmarks/quality.py [SCENE ...] [--grid]

FBP gets the best of four windows and TV the rank of plain RED-PSM, which has a global basis and no motion.
 The truth chooses nothing in our own columns.
``--grid`` adds the best of a grid around the defaults, chosen with the truth, to show what choosing loses.
"""

import argparse
import itertools
import time
from functools import partial

import numpy as np
from scenes import SCENES, available

import redpsm3d as rp


def displacement_error(scene, result):
    """In voxels, rms inside the object and over time."""
    inside = scene.truth(0.0) > 0.1 * scene.truth(0.0).max()
    errors = [
        ((result.displacement(t) - scene.displacement(t)) ** 2).sum(axis=0)[inside]
        for t in scene.scored_times(8)
    ]
    return np.sqrt(np.mean(errors)) / result.geometry.voxel_size[2]


def row(name, grid, device):
    scene = SCENES[name]()
    run = partial(rp.reconstruct, scene.scan, progress=False, device=device)
    start = time.perf_counter()
    default = run()
    seconds, chosen = time.perf_counter() - start, default.settings
    same = partial(run, detector_sharpness=chosen["detector_sharpness"], basis=chosen["basis"])
    plain = (
        default if (chosen["motion"], chosen["basis"]) == ("off", "dct") else run(motion="off", basis="dct")
    )
    tv = run(
        motion="off",
        denoiser="tv",
        strength=1,
        **{key: plain.settings[key] for key in ("rank", "detector_sharpness")},
    )
    views = len(scene.scan.times)
    fbp = max(
        scene.score(partial(rp.windowed_fbp, scene.scan, window=views // part)) for part in (1, 2, 4, 8)
    )
    scores = [fbp, *(scene.score(result.frame) for result in (tv, plain, default))]
    if grid:
        ranks = {max(round(chosen["rank"] * 0.6), 1), min(round(chosen["rank"] * 1.5), len(default.times))}
        others = itertools.chain(((rank, 1) for rank in ranks), ((chosen["rank"], s) for s in (0.3, 3)))
        tried = [
            scene.score(same(motion=chosen["motion"], rank=rank, strength=s).frame) for rank, s in others
        ]
        scores.append(max(*tried, *scores[2:]))
    choice = f"{chosen['basis']}, rank {chosen['rank']}, strength {chosen['strength']:g}, motion {chosen['motion']}"
    if scene.displacement:
        choice += f"; field off by {displacement_error(scene, default):.2f} voxels"
    return f"| {name} | {' | '.join(f'{score:.1f}' for score in scores)} | {choice} | {seconds:.0f} |"


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("scenes", nargs="*", default=list(SCENES), metavar="SCENE", help=", ".join(SCENES))
    parser.add_argument("--grid", action="store_true")
    parser.add_argument("--device", default="cpu", choices=("cpu", "cuda"))
    arguments = parser.parse_args()
    columns = [
        "Scene",
        "Windowed FBP",
        "TV",
        "Plain RED-PSM",
        "Defaults",
        *["Best of grid"] * arguments.grid,
        "Chosen",
        "Seconds",
    ]
    print(f"| {' | '.join(columns)} |\n{'|---' * len(columns)}|")
    for name in available(arguments.scenes):
        print(row(name, arguments.grid, arguments.device), flush=True)


if __name__ == "__main__":
    main()
