"""Simulate a flawed cone-beam scan of a moving ball, reconstruct, score and report. Running it again resumes."""

import argparse
from pathlib import Path

from ..errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "folder", metavar="FOLDER", nargs="?", default="redpsm3d-demo", help="(default: redpsm3d-demo)"
    )
    parser.add_argument("--size", type=int, default=48, help="voxels along each edge (default: 48)")
    parser.add_argument("--views", type=int, help="(default: 480, in four turns)")


def run(arguments: argparse.Namespace) -> None:
    if not (8 <= arguments.size <= 192 and (arguments.views is None or 4 <= arguments.views <= 10_000)):
        raise InputError(
            "The demo holds its truth in memory: --size must be from 8 to 192, and --views from 4 to 10000. "
            "For more, use 'redpsm3d simulate' and 'redpsm3d reconstruct'."
        )
    if "://" in arguments.folder:
        raise InputError(f"{arguments.folder} is a URL. Give the demo a folder on a local or mounted disk.")
    from .demonstration import run_demo

    run_demo(Path(arguments.folder).expanduser(), arguments.size, arguments.views)
