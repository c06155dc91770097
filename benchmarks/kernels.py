"""Each kernel's share of one core's peak, and the denoisers beside the matrix-multiply rate.

    python benchmarks/kernels.py [--rounds 9]

The peak is a loop of nothing but fused multiply-adds in float32. It is timed just before and after each call, so
that the shares hold on a busy machine. For a projector, only the multiply-adds on data count: K to contract a
voxel, and one for each detector column and row that it meets. Finding footprints, permuting and moving data do not.
"""

import argparse
import time
from dataclasses import replace
from functools import partial

import numba
import numpy as np
import torch
from projectors import VIEWS, circular
from threadpoolctl import threadpool_limits

from redpsm3d.model.motion.field import Deformation
from redpsm3d.priors import Block, Step, load_denoiser
from redpsm3d.priors.patch import PatchDenoiser
from redpsm3d.projector.operator import Partials
from redpsm3d.projector.projection import as_stored, operator_in_memory
from redpsm3d.storage.stores import MemoryStore
from redpsm3d.storage.tiling import whole
from redpsm3d.training.procedural import procedural_slices
from redpsm3d_kernels import winograd
from redpsm3d_kernels.patch_shape import PATCH
from redpsm3d_kernels.simd import LANES, WIDE_REGISTERS, address, load, store

SIZE, SIGMA, TURNS = 128, 0.05, 4_000_000
CHAINS = 10 if WIDE_REGISTERS else 5


class InPyTorch(PatchDenoiser):
    needs_torch = True


@numba.njit(fastmath={"contract"})
def multiply_add(values):
    at = address(values)
    m, a, b, c, d, e = load(at, 0), load(at, 1), load(at, 2), load(at, 3), load(at, 4), load(at, 5)
    f, g, h, i, j = load(at, 6), load(at, 7), load(at, 8), load(at, 9), load(at, 10)
    for _ in range(TURNS):
        a, b, c, d, e = a * m + m, b * m + m, c * m + m, d * m + m, e * m + m
        if WIDE_REGISTERS:
            f, g, h, i, j = f * m + m, g * m + m, h * m + m, i * m + m, j * m + m
    store(at, 2 * LANES, a + b + c + d + e + f + g + h + i + j)


def seconds(work):
    start = time.thread_time()
    work()
    return time.thread_time() - start


def peak_rate():
    return TURNS * CHAINS * LANES / seconds(partial(multiply_add, np.full(3 * LANES, 0.5, np.float32)))


def matrix_rate(dtype):
    """Multiply-adds a second at the best of a few sizes and, in float32, of two libraries."""
    matrices = [torch.randn(size, size).to(dtype) for size in (512, 1024, 1536)]
    matrices += [matrix.numpy() for matrix in matrices if dtype == torch.float32]
    return max(len(matrix) ** 3 / seconds(partial(matrix.__matmul__, matrix)) for matrix in matrices)


def beside(yardstick, work, rounds):
    """The seconds of ``work(round)``, and the yardstick's rate around each."""
    work(0), yardstick()
    rates, times = [yardstick()], []
    for turn in range(rounds):
        times.append(seconds(partial(work, turn)))
        rates.append(yardstick())
    return np.array(times), np.maximum(rates[:-1], rates[1:])


def median_and_range(shares):
    return f"{np.median(shares):.0%} ({shares.min():.0%} to {shares.max():.0%})"


def projector_row(name, geometry, rank, taps, rounds, motion=None):
    random = np.random.default_rng(0)
    operator = operator_in_memory(geometry, random.normal(size=(VIEWS, rank)), 1)
    tile = replace(operator, motion=motion, phases=np.linspace(0, 1, VIEWS)).tile(0)
    values = random.random((rank, *operator.tiles.box), np.float32)
    views, work = as_stored(random.random(geometry.projection_shape, np.float32)), values[0].size * VIEWS
    cells = []
    for call in (
        lambda _: tile.forward(values, Partials(MemoryStore(), "")),
        lambda _: tile.back(values, views),
    ):
        times, peaks = beside(peak_rate, call, rounds)
        cells += [
            f"{1e9 * np.median(times) / work:.2f}",
            median_and_range((rank + taps) * work / times / peaks),
        ]
    print(
        f"| {name}, rank {rank} | {rank + taps} | {' | '.join(cells)} | {np.median(peaks) / 1e9:.0f} |",
        flush=True,
    )


def denoiser_row(name, denoiser, block, rounds):
    """Useful multiply-adds are the plain convolutions', less idle channels, padding and patches' overhang."""

    def work(turn):
        denoiser(block, Step(SIGMA, turn, 0, block.frames.shape[1:]))

    if not hasattr(denoiser, "weights"):
        print(f"| {name} | {1e9 * np.median(beside(peak_rate, work, rounds)[0]) / SIZE**3:.0f} | | | | |")
        return
    fold, patches = denoiser.weights.architecture.fold, isinstance(denoiser, PatchDenoiser)
    pairs, cells = sum(weight[..., 0, 0].size for weight, _ in denoiser.weights.layers()), PATCH // fold
    useful = pairs * (denoiser.grids * (3 * cells - 2) ** 2 / PATCH**2 if patches else 9 / fold**2)
    dtype = denoiser.evaluator.dtype if denoiser.needs_torch else torch.float32
    times, rates = beside(partial(matrix_rate, dtype), work, rounds)
    executed = ""
    if not denoiser.needs_torch:
        others, peaks = beside(peak_rate, work, rounds)
        executed = median_and_range(
            pairs * denoiser.grids * winograd.POINTS / PATCH**2 * SIZE**3 / others / peaks
        )
    print(
        f"| {name}, {str(dtype).removeprefix('torch.')} | {1e9 * np.median(times) / SIZE**3:.0f} | {useful:,.0f} "
        f"| {np.median(rates) / 1e9:.0f} | {median_and_range(useful * SIZE**3 / times / rates)} | {executed} |",
        flush=True,
    )


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--rounds", type=int, default=9, help="every three cover the denoisers' planes")
    rounds = parser.parse_args().rounds
    torch.set_num_threads(1)
    threadpool_limits(1)

    print("| Kernel | Multiply-adds a voxel-view | Forward, ns | Share | Back, ns | Share | Peak, G/s |")
    print("| --- " * 7 + "|")
    for mode, taps in (("parallel", 2), ("cone", 4)):
        for rank in (1, 8):
            projector_row(mode, circular(mode, SIZE, SIZE), rank, taps, rounds)
    motion = Deformation(np.random.default_rng(0).normal(0, 0.01, (1, 3, 12, 12, 12)), 1.0)
    projector_row("cone with motion", circular("cone", SIZE, SIZE), 1, 4 + 6, max(rounds // 3, 1), motion)
    projector_row("fan slice", circular("cone", 1024, 1), 1, 2, rounds)

    print(
        "\n| Denoiser | ns a voxel | Useful multiply-adds | Matmul, G/s | Useful, of that | Executed, of the peak |"
    )
    print("| --- " * 6 + "|")
    clean = procedural_slices(SIZE, SIZE, seed=1)[None]
    noisy = clean + SIGMA * np.random.default_rng(0).standard_normal(
        clean.shape, np.float32
    )  # no patch is flat
    block, patch = Block(noisy, (0, 0, 0), whole(noisy.shape[1:])), load_denoiser("patch")
    denoiser_row("patch", patch, block, rounds)
    denoiser_row("patch in PyTorch", InPyTorch(patch.weights), block, max(rounds // 3, 1))
    for name in ("image", "tv"):
        denoiser_row(name, load_denoiser(name), block, max(rounds // 3, 1))


if __name__ == "__main__":
    main()
