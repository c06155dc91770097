"""Train the network that a local basis uses where matter rests, starting from the shipped single network.

VOLUMES is the folder that train_shipped_weights.py takes.

    python scripts/train_shipped_rest.py VOLUMES OUTPUT_FOLDER
"""

import argparse
from dataclasses import replace
from pathlib import Path

import torch
from train_shipped_pair import shipped_material
from train_shipped_weights import CREDIT

from redpsm3d.priors.weights import SHIPPED, SHIPPED_REST, read_weights
from redpsm3d.training.through_steps import fit_through_steps

RECIPE = {"steps": 1300, "learning_rate": 0.0006, "seed": 0}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("volumes", type=Path, help="folder with qim3d's example volumes as TIFF stacks")
    parser.add_argument("output", type=Path, help="folder for the weights file")
    arguments = parser.parse_args()
    if (path := arguments.output / SHIPPED_REST.name).exists():
        parser.error(f"{path} exists already. Choose another folder.")
    arguments.output.mkdir(parents=True, exist_ok=True)
    torch.set_num_threads(1)
    weights = fit_through_steps(read_weights(SHIPPED["patch"]), shipped_material(arguments.volumes), **RECIPE)
    path.write_bytes(replace(weights, notes=RECIPE | {"data": CREDIT}).to_bytes())


if __name__ == "__main__":
    main()
