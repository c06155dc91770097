"""Train the networks in redpsm3d/priors/shipped/ from procedural slices and four public volumes.

The volumes are the bone, cement, NT and fibers examples of qim3d (https://github.com/qim-center/qim3d,
MIT licence, copyright 2023 QIM). Its fifth, the shell, is kept for scoring. The same CPU and libraries give
the same weights.

    python scripts/train_shipped_weights.py VOLUMES OUTPUT_FOLDER
"""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np
import tifffile
import torch

from redpsm3d.priors.weights import Architecture
from redpsm3d.training.assessment import assess_slices
from redpsm3d.training.fit import fit, random_weights
from redpsm3d.training.procedural import procedural_slices
from redpsm3d.training.sampling import SIZE, Sample, sample_volumes

VOLUMES = ("bone_128x128x128", "cement_128x128x128", "NT_128x128x128", "fibers_150x150x150")
CREDIT = (
    "Procedural slices, and qim3d's bone, cement, NT and fibers volumes (MIT licence, copyright 2023 QIM)"
)
SEED = 0
LEARNING_RATE = 0.006
RECIPES = {
    "patch": (Architecture("patch", depth=5, width=48, fold=2), 45_000),
    "image": (Architecture("image", depth=7, width=48, fold=2), 14_000),
}


def shipped_sample(folder: Path) -> Sample:
    """Three quarters procedural: the measured volumes are few, and carry noise of their own."""
    volumes = [tifffile.imread(folder / f"{name}.tif").astype(np.float32) for name in VOLUMES]
    measured = sample_volumes(volumes, SEED, count=1400)
    # Binned, they have less noise and finer detail. The held-out band is the same middle eighth.
    halves = [
        volume.reshape([size for edge in volume.shape for size in (edge // 2, 2)]) for volume in volumes
    ]
    binned = sample_volumes([half.mean((1, 3, 5)) for half in halves], SEED, count=1000)
    return Sample(
        np.concatenate([procedural_slices(8000, SIZE, SEED), measured.training, binned.training]),
        np.concatenate([procedural_slices(128, SIZE, SEED + 1), measured.validation]),
    )


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("volumes", type=Path, help="folder with qim3d's example volumes as TIFF stacks")
    parser.add_argument("output", type=Path, help="folder for patch.safetensors and image.safetensors")
    parser.add_argument("--only", choices=RECIPES)
    arguments = parser.parse_args()
    paths = {
        name: arguments.output / f"{name}.safetensors" for name in RECIPES if arguments.only in (None, name)
    }
    for path in paths.values():
        if path.exists():
            parser.error(f"{path} exists. Choose another folder.")
    arguments.output.mkdir(parents=True, exist_ok=True)
    torch.set_num_threads(1)  # the order of sums, and so the weights, would depend on the number of cores
    sample = shipped_sample(arguments.volumes)
    for name, path in paths.items():
        architecture, steps = RECIPES[name]
        start = random_weights(architecture, SEED)
        weights = fit(start, sample.training, steps=steps, learning_rate=LEARNING_RATE, seed=SEED)
        notes = {"data": CREDIT, "steps": steps, "learning_rate": LEARNING_RATE, "seed": SEED}
        path.write_bytes(replace(weights, notes=notes).to_bytes())
        print(f"{path}\n{assess_slices(path, sample.validation)}")


if __name__ == "__main__":
    main()
