"""Train the pair of networks that a local basis uses, starting from the shipped single network.

VOLUMES is the folder that train_shipped_weights.py takes.

    python scripts/train_shipped_pair.py VOLUMES OUTPUT_FOLDER
"""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np
import tifffile
from train_shipped_weights import CREDIT, SEED, VOLUMES

from redpsm3d.priors.weights import PAIR_GUIDES, SHIPPED, SHIPPED_PAIR, read_weights
from redpsm3d.training.movies import Material
from redpsm3d.training.pair import fit_pair
from redpsm3d.training.student import woken

RECIPE = {"steps": 40_000, "learning_rate": 0.004, "seed": SEED}
UNSCANNED = 0.65


def shipped_material(folder: Path) -> Material:
    volumes = [tifffile.imread(folder / f"{name}.tif").astype(np.float32) for name in VOLUMES]
    volumes = [volume / np.percentile(volume, 99.9) for volume in volumes]
    slices = [image for volume in volumes for axis in range(3) for image in np.moveaxis(volume, axis, 0)]
    return Material(slices, 0.22, (0.625, 1.5))


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("volumes", type=Path, help="folder with qim3d's example volumes as TIFF stacks")
    parser.add_argument("output", type=Path, help="folder for the two weights files")
    arguments = parser.parse_args()
    paths = [arguments.output / path.name for path in SHIPPED_PAIR]
    if any(path.exists() for path in paths):
        parser.error(f"{arguments.output} holds weights already. Choose another folder.")
    arguments.output.mkdir(parents=True, exist_ok=True)
    time, space = (woken(read_weights(SHIPPED["patch"]), guides) for guides in PAIR_GUIDES)
    pair = fit_pair((time, space), shipped_material(arguments.volumes), **RECIPE, unscanned=UNSCANNED)
    for path, weights in zip(paths, pair, strict=True):
        path.write_bytes(replace(weights, notes=RECIPE | {"data": CREDIT}).to_bytes())


if __name__ == "__main__":
    main()
