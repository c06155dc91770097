"""Projection plus backprojection beside other libraries, and the cost of rank and of motion.

    python benchmarks/projectors.py [--parts rank cone parallel slices] [--sizes 128 256] [--rounds 3] [--device cpu]

All contenders take turns in each round, and ratios are given as the median and range over rounds. Ours goes
through the public functions, with their checks. Peers that are not installed are left out.
"""

import argparse
import itertools
import time
from dataclasses import replace
from functools import partial

import numpy as np
import peers

import redpsm3d as rp
from redpsm3d.model.motion.field import Deformation
from redpsm3d.projector.projection import adjoint, forward, operator_in_memory
from redpsm3d.runtime.scheduling import available_cores, local_threads

VIEWS = 128
RIVALS = {"cone": (peers.rtk, peers.mbirjax), "parallel": (peers.mbirjax, peers.svmbir, peers.astra)}
PARTS = ("rank", *RIVALS, "slices")


def circular(mode, size, rows):
    if mode == "parallel":
        return rp.Geometry.parallel(rp.sequential_angles(VIEWS), (rows, size))
    to_axis = peers.DISTANCE * size
    angles = rp.sequential_angles(VIEWS, 2 * np.pi)
    return rp.Geometry.cone(
        angles,
        (rows, size),
        peers.MAGNIFICATION,
        source_to_axis=to_axis,
        source_to_detector=peers.MAGNIFICATION * to_axis,
    )


def gaussian(geometry):
    """A centred Gaussian and its exact line integrals, the same in every view."""
    width = geometry.volume_shape[2] / 9
    z, y, x = np.ix_(*(np.arange(n) - (n - 1) / 2 for n in geometry.volume_shape))
    miss = (z**2 + x**2)[:, 0]
    if geometry.mode == "cone":
        miss = miss / (1 + miss / (peers.DISTANCE * geometry.volume_shape[2]) ** 2)
    volume = np.exp(-(z**2 + y**2 + x**2) / (2 * width**2)).astype(np.float32)
    return volume, np.sqrt(2 * np.pi) * width * np.exp(-miss / (2 * width**2))


def race(pairs, rounds):
    """``pairs`` maps a name to forward, back and the input. Return each one's seconds, and its projections."""
    seconds, projections = {name: [] for name in pairs}, {}
    for _ in range(rounds + 1):  # the first round compiles
        for name, (project, backproject, volume) in pairs.items():
            start = time.perf_counter()
            projections[name] = np.ascontiguousarray(project(volume), np.float32)
            middle = time.perf_counter()
            backproject(projections[name])
            seconds[name].append((middle - start, time.perf_counter() - middle))
    return {name: np.array(times[1:]) for name, times in seconds.items()}, projections


def show(title, geometry, seconds, notes):
    print(
        f"\n{title}\n\n| | Forward, G voxel-views/s | Back | Time over the first row's | Error |\n|---|---|---|---|---|"
    )
    work, first = np.prod(geometry.volume_shape) * VIEWS / 1e9, next(iter(seconds.values())).sum(axis=1)
    for name, times in seconds.items():
        ratio, rates = times.sum(axis=1) / first, work / np.median(times, axis=0)
        summary = f"{np.median(ratio):.2f} ({ratio.min():.2f} to {ratio.max():.2f})"
        print(f"| {name} | {rates[0]:.2f} | {rates[1]:.2f} | {summary} | {notes.get(name, '')} |", flush=True)


def beside_peers(title, geometry, rivals, arguments, workers=None):
    volume, exact = gaussian(geometry)
    ours = {"geometry": geometry, "workers": workers, "device": arguments.device}
    pairs = {"redpsm3d": (partial(rp.project, **ours), partial(rp.backproject, **ours), volume)}
    for rival in rivals if arguments.device == "cpu" else (peers.astra_gpu, peers.tigre_gpu):
        try:
            if rival.__name__ not in arguments.skip:
                pairs[rival.__name__] = (*rival(geometry), volume)
        except ImportError as error:
            print(f"{rival.__name__} is left out: {error}")
    seconds, projections = race(pairs, arguments.rounds)
    errors = {
        name: f"{np.sqrt(np.mean((found - exact) ** 2) / np.mean(exact**2)):.2%}"
        for name, found in projections.items()
    }
    show(title, geometry, seconds, errors)


def rank_and_motion(geometry, arguments):
    random, pairs = np.random.default_rng(0), {}
    motion = Deformation(random.normal(0, 0.01, (1, 3, 12, 12, 12)), 1.0)
    with local_threads(available_cores()) as runner:
        for rank, moving in ((1, False), (8, False), (1, True), (8, True)):
            operator = operator_in_memory(
                geometry, random.normal(size=(VIEWS, rank)), available_cores(), arguments.device
            )
            if moving:
                operator = replace(operator, motion=motion, phases=np.linspace(0, 1, VIEWS))
            volumes = random.random((rank, *geometry.volume_shape), np.float32)
            pairs[f"rank {rank}" + ", motion" * moving] = (
                partial(forward, operator, runner),
                partial(adjoint, operator, runner),
                volumes,
            )
        show(f"Rank and motion, {geometry}", geometry, race(pairs, 3 * arguments.rounds)[0], {})


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--sizes", type=int, nargs="*", default=[128, 256])
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--device", default="cpu", choices=("cpu", "cuda"))
    parser.add_argument("--skip", nargs="*", default=[], help="peers to leave out")
    parser.add_argument("--parts", nargs="*", default=PARTS, choices=PARTS)
    arguments = parser.parse_args()
    if "rank" in arguments.parts:
        rank_and_motion(circular("cone", 128, 128), arguments)
    for size, (mode, rivals) in itertools.product(arguments.sizes, RIVALS.items()):
        if mode in arguments.parts:
            beside_peers(f"{mode.capitalize()} beam, {size}³", circular(mode, size, size), rivals, arguments)
    for mode in RIVALS if "slices" in arguments.parts else ():
        beside_peers(
            f"One 1024² slice, {mode} beam, one core",
            circular(mode, 1024, 1),
            (peers.astra,),
            arguments,
            workers=1,
        )


if __name__ == "__main__":
    main()
