"""Write a scan of a ball whose pores drift and grow, from exact line integrals, one view an instant."""

import argparse
from typing import TYPE_CHECKING

from ..errors import InputError

if TYPE_CHECKING:
    from ..geometry.geometry import Geometry


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "scan", metavar="SCAN", help="the Zarr folder or URL to create; or a .h5 file, for raw counts"
    )
    parser.add_argument("--size", type=int, default=64, help="voxels along each edge (default: 64)")
    parser.add_argument("--views", type=int, default=256, help="(default: 256)")
    parser.add_argument(
        "--beam", choices=("cone", "parallel", "fan"), default="cone", help="fan gives one slice"
    )
    parser.add_argument("--order", choices=("golden", "bit-reversed", "sequential"), default="golden")
    parser.add_argument("--turns", type=float, default=8, help="of a sequential scan (default: 8)")
    parser.add_argument(
        "--photons", type=float, default=5e4, help="in each pixel; 0 for no noise (default: 50000)"
    )
    parser.add_argument(
        "--flaws", action="store_true", help="blur, jitter, lost beam and an axis off centre; for a .h5 file"
    )
    parser.add_argument("--seed", type=int, default=0)


def make_geometry(
    size: int, views: int, beam: str = "cone", order: str = "golden", turns: float = 8
) -> "Geometry":
    """Voxels of 0.1 mm, and in cone beam a magnification of 2."""
    import numpy as np

    from ..geometry.angles import bit_reversed_angles, golden_angles, sequential_angles
    from ..geometry.geometry import Geometry

    span = np.pi if beam == "parallel" else 2 * np.pi
    if order == "sequential":
        angles = sequential_angles(views, 2 * np.pi * turns)
    else:
        angles = (golden_angles if order == "golden" else bit_reversed_angles)(views, span)
    if beam == "parallel":
        return Geometry.parallel(angles, (size, size), 0.1)
    shape = (1 if beam == "fan" else size, size)
    return Geometry.cone(angles, shape, 0.2, source_to_axis=0.4 * size, source_to_detector=0.8 * size)


def run(arguments: argparse.Namespace) -> None:
    from ..scans.phantoms import porous_ball, simulate

    if not (0 <= arguments.photons <= 1e15 and arguments.seed >= 0 and arguments.views <= 1_000_000):
        raise InputError("--photons must be from 0 to 1e15, --seed at least 0, and --views at most 1000000.")
    geometry = make_geometry(
        arguments.size, arguments.views, arguments.beam, arguments.order, arguments.turns
    )
    if not arguments.scan.lower().endswith(".h5"):
        if arguments.flaws:
            raise InputError("--flaws is for raw counts. End the scan's name in .h5.")
        simulate(porous_ball(geometry, arguments.seed), geometry, arguments.photons, arguments.seed).save(
            arguments.scan
        )
        print(f"Wrote {arguments.scan}: {geometry}")
        return
    from ..results.drafts import destination, drafted
    from ..scans.recording import FILL, Recording

    phantom = porous_ball(geometry, arguments.seed, fill=FILL)
    with drafted(destination(arguments.scan)) as draft:
        Recording(phantom, geometry, arguments.photons, arguments.flaws, arguments.seed).write_counts(draft)
    cone = f"--pixel-size 0.2 --source-to-axis {0.4 * arguments.size:g} --source-to-detector {0.8 * arguments.size:g}"
    flags = "--pixel-size 0.1" if arguments.beam == "parallel" else cone
    print(f"Wrote {arguments.scan}: {geometry}\nThe file holds no lengths. Load it with: {flags}")
