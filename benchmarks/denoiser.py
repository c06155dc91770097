"""Speed of the denoisers on one core, beside this CPU's matrix-multiply rate at the same precision.

The two are timed in turn, so that their ratio holds on a busy machine. Useful multiply-adds leave out those
with zero padding, and those on patches that hang over the tile's edge. The volume is noisy everywhere, so no
patch is skipped.

    python benchmarks/denoiser.py
"""

import argparse
import time
from collections.abc import Callable
from functools import partial

import numpy as np
import torch

from redpsm3d.priors import Block, Step, load_denoiser
from redpsm3d.priors.learned import LearnedDenoiser
from redpsm3d.training import assess_denoiser
from redpsm3d.training.procedural import procedural_slices

SIGMA = 0.05
MATRIX_SIZES = (512, 1024, 1536)


def seconds(work: Callable[[], object]) -> float:
    start = time.thread_time()
    work()
    return time.thread_time() - start


def matrix_rate(dtype: torch.dtype) -> float:
    """Multiply-adds a second at the best of a few sizes."""
    matrices = [torch.randn(size, size).to(dtype) for size in MATRIX_SIZES]
    return max(len(matrix) ** 3 / seconds(partial(torch.mm, matrix, matrix)) for matrix in matrices)


def measure(name: str, float32: bool, block: Block, rounds: int) -> str:
    denoiser = load_denoiser(name, float32=float32)
    assert denoiser is not None
    _, depth, height, width = block.frames.shape
    calls = [partial(denoiser, block, Step(SIGMA, turn, 0, (depth, height, width))) for turn in range(rounds)]
    calls[0]()
    if not isinstance(denoiser, LearnedDenoiser):
        each = np.median([seconds(call) for call in calls]) / block.frames.size
        return f"| {name} | float32 | {1e9 * each:.0f} | | | | |"
    dtype = denoiser.evaluator.dtype
    useful = denoiser.weights.architecture.multiply_adds * getattr(denoiser, "grids", 1)
    times, peaks = np.array([(seconds(call) / block.frames.size, matrix_rate(dtype)) for call in calls]).T
    shares = useful / times / peaks
    return (
        f"| {name} | {str(dtype).removeprefix('torch.')} | {1e9 * np.median(times):.0f} | {useful:,.0f} "
        f"| {useful / np.median(times) / 1e9:.0f} | {np.median(peaks) / 1e9:.0f} "
        f"| {np.median(shares):.0%} ({shares.min():.0%} to {shares.max():.0%}) |"
    )


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--size", type=int, default=128, help="edge of the cubic tile")
    parser.add_argument("--rounds", type=int, default=3, help="three cover the xy, xz and yz planes")
    parser.add_argument(
        "--quality", nargs="*", metavar="VOLUME", help="also assess them, on these volumes if any"
    )
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    clean = procedural_slices(arguments.size, arguments.size, seed=1)[None]
    noisy = clean + SIGMA * np.random.default_rng(0).standard_normal(clean.shape, np.float32)
    whole = slice(0, arguments.size)
    block = Block(noisy, (0, 0, 0), (whole, whole, whole))
    print("| Denoiser | Precision | ns a voxel | Multiply-adds a voxel | G a second | Matmul rate | Share |")
    print("| --- " * 7 + "|")
    for name, float32 in (("patch", False), ("patch", True), ("image", False), ("tv", True)):
        print(measure(name, float32, block, arguments.rounds), flush=True)
    if arguments.quality is not None:
        for name in ("patch", "image", "tv"):
            print(f"\n{name}\n{assess_denoiser(name, arguments.quality or None, device='cpu')}")


if __name__ == "__main__":
    main()
